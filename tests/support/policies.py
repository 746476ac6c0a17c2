"""Policies as users write them, and the fleet of three speeds."""

from paceline_planner import Fleet, Group, Policy, Sample, Wait

THREE_SPEEDS = "".join(f'[[workers]]\ncount = 4\nservice_time = "{ms}ms"\n' for ms in (60, 150, 300))


def three_speeds(count):
    """Speeds 5:2:1, in the paper's units."""
    return Fleet(tuple(Group(count, 8 / 3 / speed) for speed in (5, 2, 1)))


def written(folder, body, name="mine.py"):
    """A file whose `pick` has this body, from line 8."""
    head = "from paceline_planner import Policy, Sample, Wait\n\n\nclass Mine(Policy):\n    calls = 0\n\n"
    lines = "".join(f"        {line}\n" for line in body.splitlines())
    (folder / name).write_text(f"{head}    def pick(self, plan, pool, rng):\n{lines}")
    return str(folder / name)


class WithReplacement(Policy):
    def pick(self, plan, pool, rng):
        return min(rng.choices(pool.members, k=2), key=lambda backend: backend.requests)


class ProbesThree(Policy):
    def pick(self, plan, pool, rng):
        return Sample(rng.sample(pool.members, 3))


class CountsThree(Policy):
    def pick(self, plan, pool, rng):
        return min(rng.sample(pool.members, 3), key=lambda backend: backend.fullness())


class SafeJiq(Policy):
    def pick(self, plan, pool, rng):
        sample = [rng.choice(backends) for backends in pool.classes]
        capacities = [sum(backend.speed * backend.slots for backend in backends) for backends in pool.classes]
        return next((backend for backend in sample if backend.idle), None) or rng.choices(sample, capacities)[0]


class QuickestFree(Policy):
    holds = True

    def pick(self, plan, pool, rng):
        return max((b for b in pool.members if b.idle), key=lambda backend: backend.speed, default=Wait())


class InTurn(Policy):
    def __init__(self):
        self.sent = {}

    def pick(self, plan, pool, rng):
        backend = min(pool.members, key=lambda backend: self.sent.get(backend, 0))
        self.sent[backend] = self.sent.get(backend, 0) + 1
        return backend


class Dawdles(Policy):
    holds = True

    def pick(self, plan, pool, rng):
        return pool.members[0] if pool.waited_s > 0.2499 else Wait(0.25 - pool.waited_s)


class InPairs(Policy):
    holds = True

    def pick(self, plan, pool, rng):
        return pool.members[0] if pool.waiting > 1 else Wait()


class Never(Policy):
    holds = True

    def pick(self, plan, pool, rng):
        return Wait(1.0)
