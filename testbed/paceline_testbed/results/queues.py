"""Queue lengths and utilisation by speed class, from what the workers said of each request."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import islice

import numpy as np

from paceline_planner import Plan
from paceline_testbed.running.records import Record
from paceline_testbed.scenarios.scenario import Machine, Scenario
from paceline_testbed.traces.cells import Floats

Stays = dict[str, list[tuple[float, float]]]  # by worker: when each request came there, and when it left


def stays(records: Iterable[Record]) -> Stays:
    found = defaultdict(list)
    for record in records:
        if record.worker:
            left_at = record.due_s + record.response_s
            found[record.worker].append((left_at - (record.waiting_s or 0) - (record.service_s or 0), left_at))
    return dict(found)


def workers_by_class(scenario: Scenario, plan: Plan, at_s: float) -> dict[str, list[Machine]]:
    (fleet, numbers), machines = scenario.members(at_s), scenario.machines(at_s)
    classes: dict[str, list[Machine]] = {name: [] for name in plan.class_names}
    in_order = (machines[number] for number in numbers)
    for group, index in zip(fleet.groups, plan.class_of(fleet), strict=True):
        classes[plan.class_names[index]] += islice(in_order, group.count)
    return {name: members for name, members in classes.items() if members}


def _shares(own: Sequence[tuple[float, float]], start_s: float, end_s: float) -> Floats:
    """Of the time, for which one worker held 0, 1, 2... requests."""
    times_s = np.clip(np.reshape(own, (-1, 2)).T.ravel(), start_s, end_s)  # all arrivals, and then all departures
    order = np.argsort(times_s, kind="stable")
    lengths = np.cumsum(np.append(0, np.repeat([1, -1], len(own))[order]))
    lasted_s = np.diff(times_s[order], prepend=start_s, append=end_s)
    return np.trim_zeros(np.bincount(lengths, lasted_s), "b") / (end_s - start_s)


def measure(
    classes: dict[str, list[Machine]], all_stays: Stays, start_s: float, end_s: float
) -> tuple[dict[str, float], dict[str, list[float]]]:
    """The share of each class's capacity in use, and the shares of its workers with 0, 1, 2... requests."""
    utilisation, lengths = {}, {}
    for name, machines in classes.items():
        each = [_shares(all_stays.get(machine.name, []), start_s, end_s) for machine in machines]
        longest = max(map(len, each))
        lengths[name] = np.mean([np.pad(shares, (0, longest - len(shares))) for shares in each], axis=0).tolist()
        done_per_s = sum(
            share * machine.curve.rate_per_s(count)
            for machine, shares in zip(machines, each, strict=True)
            for count, share in enumerate(shares.tolist())
            if count
        )
        utilisation[name] = done_per_s / sum(machine.curve.capacity_per_s for machine in machines)
    return utilisation, lengths
