"""Logs of fleets whose truth is known, written in simulated time by a balancer that shares no code with the replay."""

import itertools
import random
from datetime import UTC, datetime
from typing import NamedTuple

from paceline_planner import Curve, Sizes
from paceline_testbed.replaying.replay import replay
from paceline_testbed.traces import logs
from support.learning import Server
from support.simulated import Clock

BEGAN_AT = 1_800_000_000


class Request(NamedTuple):
    at: float
    took_s: float
    backend: str
    path: str
    size: float


def served(fleet, load, count=3000, rule="leastconn", seed=1, classes=(("/", 1, 1),), sizes=None, first=1, at=0):
    """In order of finishing. `classes` has a path, a share and a cost for each. Addresses count from `first`.

    A request of cost 0 is a long poll.
    """
    clock, rng, turns = Clock(), random.Random(seed), itertools.count()
    servers = [Server(clock, group.curve) for group in fleet.groups for _ in range(group.count)]
    polls = Server(clock, Curve(1.0, 10_000))
    weights = [server.curve.capacity_per_s for server in servers]
    counts, done, draw = [0] * len(servers), [], (sizes or Sizes()).sampler(rng)
    rules = {
        "leastconn": lambda order: min(order, key=counts.__getitem__),
        "weighted": lambda order: min(order, key=lambda n: counts[n] / weights[n]),
        "two": lambda order: min(order[:2], key=counts.__getitem__),
        "roundrobin": lambda order: next(turns) % len(order),
        "random": lambda order: rng.choices(range(len(order)), weights)[0],
    }

    def send():
        began, chosen = clock.now, rules[rule](rng.sample(range(len(servers)), len(servers)))
        path, _, cost = rng.choices(classes, [share for _, share, _ in classes])[0]
        size = cost * draw()

        def ended():
            counts[chosen] -= 1
            done.append(Request(BEGAN_AT + at + began, clock.now - began, f"10.0.0.{first + chosen}:80", path, size))

        counts[chosen] += 1
        servers[chosen].serve(size, ended) if cost else polls.serve(rng.uniform(2, 8), ended)

    for _ in range(count):
        clock.advance(clock.now + rng.expovariate(load * fleet.capacity_per_s))
        send()
    while len(done) < count:
        clock.advance(clock.now + 1)
    return done


def stamp(at, form):
    return datetime.fromtimestamp(at, UTC).strftime(form)


def combined(r, status=200):
    time = stamp(r.at + r.took_s, "%d/%b/%Y:%H:%M:%S +0000")
    return f'203.0.113.7 - - [{time}] "GET {r.path}?token=secret HTTP/1.1" {status} 612 "-" "Mozilla/5.0 (X11; Linux)"'


def nginx(r, status=200):
    return f'{combined(r, status)} msec={r.at + r.took_s:.3f} rt={r.took_s:.3f} ua="{r.backend}" urt="{r.took_s:.3f}"'


def ingress(r, pool="default-web-80"):
    return f"{combined(r)} 78 {r.took_s:.3f} [{pool}] [] {r.backend} 612 {r.took_s:.3f} 200 5f2b8c1d"


def replay_of(lines, pool=None):
    reader = logs.Reader()
    reader.take(["\n".join(lines)], "log")
    return replay(reader.finish(), pool)
