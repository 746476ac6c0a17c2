"""One queue in the dispatcher, with a threshold for each slower group (after Lin and Kumar, 1984).

The simulator's kernel and HAProxy's Lua module restate this rule. tests/hold/vectors.toml holds the three together.
"""

import math
from dataclasses import replace
from random import Random

from paceline_planner.choosing import B, Pool, cheapest
from paceline_planner.fleet import Fleet, Group
from paceline_planner.lanes import CHEAP
from paceline_planner.plan import Goal, Plan, Policy, Search

_WAIT_WEIGHT = 2.0  # a request that queues at a backend delays about as much as it is delayed


def _waiting_costs_s(full: list[Group], waiting: float) -> float:
    slots = sum(group.count * group.slots for group in full)
    return (slots + _WAIT_WEIGHT * waiting) / sum(group.capacity_per_s for group in full)


class Hold(Policy, built_in=True):
    name = "hold"
    settings = ("patience", "ahead")
    trusts_labels = False
    holds = True

    def pick(self, plan: Plan, pool: Pool[B], rng: Random) -> B:
        """While no backend has shown a limit, there is nothing to wait for."""
        return cheapest(pool, _WAIT_WEIGHT)

    def held(self, pool: Pool[B], waiting: float, cost: float, since: float, now: float) -> B | float:
        """A request leaves once it may use a free slot, and then takes the cheapest.

        It may when that slot's threshold is passed, or when it has waited as long as that backend would have needed.
        A backend without a limit takes more than its slots, but only once waiting here for the others costs more.
        """
        best = None
        lowest = wake_at = math.inf
        if len(pool.tiers) == 1 and (backend := pool.tiers[0].least()).open:
            return backend
        full = []
        for index, tier in enumerate(pool.tiers):
            if tier.group.service_s > lowest:
                break
            backend = tier.least()
            if not backend.open:
                full.append(tier.group)
            elif (cost_s := backend.cost(_WAIT_WEIGHT)) < lowest:
                gated = cost >= CHEAP and waiting <= pool.gates[index][0]
                wake_at = min(wake_at, since + tier.group.service_s * cost) if gated else -math.inf
                best, lowest = backend, cost_s
        if best is not None:
            if full and not best.idle and _waiting_costs_s(full, waiting) < lowest:
                wake_at = since + lowest * cost
            return best if now >= wake_at else wake_at
        waiting = max(waiting, 1)  # cheap requests are not counted, but this one does wait
        for tier, (_, ahead_at) in zip(pool.tiers, pool.gates, strict=True):
            if waiting > ahead_at and (backend := tier.least()).takes_ahead:
                return backend
        return math.inf

    def probes(self, plan: Plan) -> bool:
        return False

    def first_plan(self, goal: Goal, fleet: Fleet, load: float | None) -> Plan:
        """The patience is a rough fit to simulated optima."""
        return Plan(self.name, patience=0.0 if load is None else round(0.6 * (1 - load) ** 2 + 0.11, 2))

    def tune(self, search: Search, start: Plan) -> Plan:
        system = search.system
        levels = (start.patience, 0, 0.03, 0.07, 0.13, 0.19, 0.26, 0.38, 0.5, 0.7, 1, 1.4)
        plans = [replace(start, patience=float(patience)) for patience in levels]
        distinct = {tuple(plan.gates(system.fleet)): plan for plan in reversed(plans)}
        # Where the round trips alone would overload the fleet, thresholds can only be compared with them hidden.
        idle_share = system.delay_s * system.rate_per_s / system.fleet.slots
        ahead = 1.0 if system.load + idle_share > 0.97 and system.delay_s else None
        best = search.winner([replace(plan, ahead=ahead) for plan in reversed(distinct.values())])
        if system.delay_s == 0:
            return best
        return search.winner([replace(best, ahead=a) for a in (None, 2.0, 1.0, 0.5, 0.25, 0.0)], 0.6)

    def explain(self, plan: Plan, fleet: Fleet) -> str:
        waits = " and ".join(str(threshold + 1) for threshold, _ in plan.gates(fleet) if threshold)
        slower = f", and slower backends are used once {waits} are waiting" if waits else ""
        return f"requests wait here and go to the fastest free slot{slower}"
