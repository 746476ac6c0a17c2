"""How large an input may be. docs/limits.md lists these for users."""

from paceline_planner.errors import InputError, figure

# Any number, and the text around it.
LARGEST = 10**20  # above any 64-bit way of writing "no limit", and products of a few stay finite
SMALLEST = 1e-18  # of those that must be above 0
DIGITS = 40  # a seed may have 128 bits
FILE_BYTES = 8 * 1024**2  # takes seconds to parse
NESTING = 32
CHARACTERS = 100_000
ENTRIES = 100_000  # of a list or table: backends, say, or a stage for every second of a day

# Routing.
PROBES = 10**10  # nines, or 2**32, can say "every backend"; with more, the analysis runs out of digits
PROBE_BUDGET = 1_000_000  # that the planner splits between the classes
SLOTS = 1_000_000  # more count as this many, which is above the connections that a process can hold
DISPATCHERS = 1000
POOLS = 1000
LISTENERS = 32
CERTIFICATES = 1000  # each is loaded at every reload, which takes a millisecond or two
PRIORITIES = 100  # a request that waits is held against each
CLAIMS = 100_000  # pairs of a host and a path, over all pools
CV2 = 1000
SPEED_CLASSES = 32  # the time to plan grows with the cube of this
POLICY_BYTES = 1024**2

# A scenario.
AT_ONCE = 10_000  # a worker's slots or cores
GROUP = 100_000
WORKERS = 500_000  # each is an object, and all take a second to make
BURSTS = 1000
STEPS = 100_000
WORKER_STEPS = 20_000_000  # each takes 64 bytes
CONTENDERS = 100
LOADS = 100  # in a sweep
REQUEST_CLASSES = 50  # the dispatcher has room for a few more
SPREAD = 10**9  # between two service times, and between the rate and the capacity

# Simulating.
REQUESTS = 10**10  # about half an hour
HELD = 20_000_000  # requests that are in memory together
SERVICE_TIMES = 10**15  # a clock that has gone further cannot resolve one more
VIEWS = 2_000_000  # of a backend, which a policy in Python has for each dispatcher
TUNED_WORKERS = 100_000  # tuning runs dozens of plans, each for 30 requests a slot
TUNED_SLOTS = 2_000_000

# Emulating.
EMULATED_WORKERS = 2000
EMULATED_DISPATCHERS = 32
PROCESSES = 256  # each takes about 40 MB
EMULATED_DAYS = 7  # every second adds a status to memory


def at_most(what: str, count: float, limit: float, advice: str = "") -> None:
    """`what` is a plural, such as "requests in the warm-up"."""
    if not count <= limit:
        raise InputError(f"too many {what}: {figure(count)}, and the limit is {figure(limit)}{advice and '; '}{advice}")
