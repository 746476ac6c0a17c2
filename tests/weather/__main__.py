"""Runs seeds, such as 17 or 0-1999. It tells the story of a single one, and of each that fails.

With the word peers, several dispatchers share through a store that has faults of its own.
"""

import math
import multiprocessing
import statistics
import sys
from collections import defaultdict
from functools import partial

from weather.trial import trial
from weather.world import draw

_QUANTILES = (1, 10, 50, 90, 99)
_WORSE = (1.05, 1.25)
_WORST = 5


def _row(name, ratios):
    ordered = sorted(ratios)
    mean = math.exp(statistics.fmean(map(math.log, ordered)))
    figures = [mean, *(ordered[len(ordered) * percent // 100] for percent in _QUANTILES), ordered[-1]]
    shares = [statistics.fmean(ratio > worse for ratio in ordered) for worse in _WORSE]
    cells = [name, str(len(ordered)), *(f"{figure:.2f}" for figure in figures), *(f"{share:.1%}" for share in shares)]
    return f"| {' | '.join(cells)} |"


def _print_ratios(trials):
    by_weather = defaultdict(list)
    for each in trials:
        world = draw(each.seed)
        faults = {f"Fault: {fault.kind}" for fault in world.faults} or {"No fault"}
        fleet = "unequal" if len({tuple(shape.items()) for _, shape in world.groups}) > 1 else "equal"
        application = f"Application: {world.application}"
        for name in (
            "All",
            f"Fleet: {fleet}",
            f"Traffic: {world.pattern}",
            f"Sizes: {world.sizes}",
            application,
            *faults,
        ):
            by_weather[name].append(each.ratio)
    columns = [
        "Weather",
        "Seeds",
        "Geometric mean",
        *(f"p{percent}" for percent in _QUANTILES),
        "Worst",
        *(f"Over {worse}" for worse in _WORSE),
    ]
    print("Paceline's cost over that of least-connections\n")
    print(f"| {' | '.join(columns)} |\n|{' --- |' * len(columns)}")
    for name in sorted(by_weather):
        print(_row(name, by_weather[name]))
    for each in sorted(trials, key=lambda each: -each.ratio)[:_WORST]:
        print(f"\nRatio {each.ratio:.2f}. {each.story}")


def main(words):
    try:
        ranges = [[int(end) for end in word.split("-")] for word in words if word != "peers"]
    except ValueError:
        sys.exit(__doc__)
    seeds = [seed for ends in ranges for seed in range(ends[0], ends[-1] + 1)] or sys.exit(__doc__)
    trials = []
    with multiprocessing.Pool() as pool:
        for each in pool.imap_unordered(partial(trial, peers="peers" in words), seeds):
            trials.append(each)
            if len(seeds) == 1 or not each.ours:
                print(each.story, end="\n\n", flush=True)
            if len(trials) % 100 == 0:
                print(f"{len(trials)} of {len(seeds)}", file=sys.stderr)
    passed = [each for each in trials if each.ours]
    if len(passed) > 1:
        _print_ratios(passed)
    print(f"\n{len(seeds) - len(passed)} of {len(seeds)} seeds broke an invariant.")
    return len(passed) < len(seeds)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
