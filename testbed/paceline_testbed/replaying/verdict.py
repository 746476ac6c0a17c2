"""What a replay's figures allow one to say, in plain words."""

import math
from typing import NamedTuple

from paceline_planner.units import show
from paceline_testbed.replaying.replay import FEWEST, FEWEST_EACH, Forecast, Replay

_WORTHWHILE = 0.05  # of the logged mean
_POSSIBLE = 0.2  # of the logged mean: a gain this large at the end of the range is not ruled out
_TRUSTED = 0.2  # of the logged mean: how far the check may miss it
_UNREAD = 0.2  # of the requests: with more lines unread, the counts at the backends are too low
_SHORTEST_S = 0.003  # Paceline learns no limits below this, and its own hop begins to count


class Verdict(NamedTuple):
    kind: str  # gain, no_gain, unsure or too_thin
    text: str


def miss(replay: Replay, forecast: Forecast) -> float:
    """Of the simulated logged routing, as a share of the logged mean."""
    return abs(forecast.check.mean_s / max(replay.logged.mean_s, 1e-9) - 1)


def doubt(replay: Replay, forecast: Forecast) -> str | None:
    """Why the learned fleet cannot be relied on, if so. Nothing is then said of its capacity."""
    log = replay.log
    if forecast.blurred:
        return f"Its times are in whole seconds, which hides how requests overlapped. {log.format.advice}"
    if log.unread > _UNREAD * log.summary.rows:
        return f"{log.unread:,} of its lines could not be read. If those were requests, the backends were busier."
    if miss(replay, forecast) > _TRUSTED:
        return (
            f"Simulating the logged routing misses the logged mean by {miss(replay, forecast):.0%}. The backends "
            "may have other senders or a shared bottleneck, or the balancer may follow a rule that was not recognised."
        )
    if forecast.changes[0].paceline is None:
        return (
            "More requests came than the backends were seen to finish. Paceline would hold the excess and drop the "
            "requests whose clients leave, and the log does not say how long they would wait."
        )
    return None


def show_rate(rate_per_s: float) -> str:
    return f"{rate_per_s:,.0f}" if rate_per_s >= 100 else f"{rate_per_s:.3g}"


def headroom(replay: Replay) -> tuple[str, str]:
    """By how much the peak could grow, as a figure and in a sentence. A lower bound never shows that there is none."""
    forecast = replay.forecast
    if forecast is None or doubt(replay, forecast):
        return "not known", "The log is not good enough to tell the fleet's capacity."
    low, high = forecast.capacity_range_per_s
    least, most = low / replay.peak_per_s - 1, (high or math.inf) / replay.peak_per_s - 1
    if high is None:
        capacity = f"at least {show_rate(low)}"
        room = f"at least {least:.0%}" if least >= 0.01 else "not known"
    else:
        capacity = f"{show_rate(low)} to {show_rate(high)}"
        room = "none" if most <= 0 else f"{max(least, 0):.0%} to {most:.0%}"
    return room, f"The fleet can carry {capacity} requests a second, and the peak was {show_rate(replay.peak_per_s)}."


def _too_thin(replay: Replay) -> Verdict:
    needed = max(FEWEST, FEWEST_EACH * len(replay.backends))
    served = replay.log.summary.rows - replay.failed
    return Verdict(
        "too_thin",
        f"The log is too thin to tell: it has {served:,} served requests. "
        f"A replay needs {needed:,} close together, and is good from a few thousand at a busy time.",
    )


def verdict(replay: Replay) -> Verdict:
    forecast, logged_s = replay.forecast, replay.logged.mean_s
    if forecast is None:
        return _too_thin(replay)
    if len(replay.backends) == 1 and len(forecast.classes) == 1:
        return Verdict("no_gain", "There is nothing to gain: the log has one backend, so there is no choice to make.")
    if logged_s < _SHORTEST_S:
        return Verdict(
            "no_gain", f"There is nothing to gain: at {show(logged_s)}, the choice of backend hardly counts."
        )
    change = f"from {show(logged_s)} to {show(forecast.paceline.mean_s)}"
    if why := doubt(replay, forecast):
        rough = forecast.blurred and miss(replay, forecast) <= _TRUSTED
        claim = f"Paceline may take the mean {change}, but this log gives only rough figures"
        return Verdict("unsure", f"{claim if rough else 'This log cannot tell what Paceline would do'}. {why}")
    # A gain has to show against the simulated logged routing too, or it may be only the model's error.
    enough_s = (1 - _WORTHWHILE) * min(logged_s, forecast.check.mean_s)
    gains = forecast.paceline.mean_s < enough_s
    if not gains and forecast.low.mean_s > (1 - _POSSIBLE) * logged_s:
        return Verdict("no_gain", f"There is nothing to gain at this traffic: Paceline would take the mean {change}.")
    if not gains or forecast.high.mean_s >= logged_s:
        between = f"from {show(logged_s)} to between {show(forecast.low.mean_s)} and {show(forecast.high.mean_s)}"
        return Verdict("unsure", f"The log cannot tell whether there is a gain: Paceline may take the mean {between}.")
    gain, least, most = (1 - times.mean_s / logged_s for times in (forecast.paceline, forecast.high, forecast.low))
    cut = f"{gain:.0%} ({least:.0%} to {most:.0%})"
    return Verdict("gain", f"Paceline would cut the mean response time by {cut}, {change}.")
