"""What a replay's figures allow one to say, in plain words."""

import math
from typing import NamedTuple

import numpy as np

from paceline_planner.errors import counted
from paceline_planner.units import show, show_share
from paceline_testbed.replaying.replay import FEWEST, FEWEST_EACH, Forecast, Replay
from paceline_testbed.traces.summary import show_span

_WORTHWHILE = 0.05  # of the logged mean
_POSSIBLE = 0.2  # of the logged mean: a gain this large at the end of the range is not ruled out
_TRUSTED = 0.2  # of the logged mean: how far the check may miss it
_UNREAD = 0.2  # of the requests: with more lines unread, the counts at the backends are too low
_BEHIND = 0.1  # of the peak's requests: by so many the backlog grows in an overload
_TENFOLD = 9  # as headroom. No log can say how far beyond that a fleet would go
NOTABLE = 0.01  # of the requests: failures that come before anything else is said
_SHORTEST_S = 0.003  # Paceline learns no limits below this, and its own hop begins to count


class Verdict(NamedTuple):
    kind: str  # gain, no_gain, unsure or too_thin
    text: str


def miss(replay: Replay, forecast: Forecast) -> float:
    """Of the simulated logged routing, as a share of the logged mean."""
    return abs(forecast.check.mean_s / max(replay.logged.mean_s, 1e-9) - 1)


def overloaded(replay: Replay, forecast: Forecast) -> bool:
    """Whether the peak was surely beyond the fleet: by the whole range of its capacity, or by a backlog that grew."""
    log, peak = replay.log, replay.peak
    ended_at = log.at + np.nan_to_num(log.response_s)
    finished = np.sum((peak.began_at <= ended_at) & (ended_at < peak.began_at + peak.window_s))
    fell_behind = peak.requests - finished > max(_BEHIND * peak.requests, 3 * math.sqrt(peak.requests))
    beyond_all = peak.per_s > (forecast.capacity_range_per_s[1] or math.inf)
    return not forecast.blurred and (beyond_all or bool(fell_behind and peak.per_s > forecast.capacity_per_s))


def doubt(replay: Replay, forecast: Forecast) -> str | None:
    """Why the forecast cannot be relied on, if so."""
    log, misses = replay.log, miss(replay, forecast) > _TRUSTED
    if forecast.blurred:
        return f"Its times are in whole seconds, which hides how requests overlapped. {log.format.advice}"
    if log.unread > _UNREAD * log.summary.rows:
        return f"{log.unread:,} of its lines could not be read. If those were requests, the backends were busier."
    if forecast.changes[0].paceline is None or (misses and overloaded(replay, forecast)):
        return (
            "More requests came than the backends were seen to finish. Paceline would hold the excess and drop the "
            "requests whose clients leave, and the log does not say how long they would wait."
        )
    if misses:
        return (
            f"Simulating the logged routing misses the logged mean by {miss(replay, forecast):.0%}. The backends "
            "may have other senders or a shared bottleneck, or the balancer may follow a rule that was not recognised."
        )
    return None


def show_rate(rate_per_s: float) -> str:
    return f"{rate_per_s:,.0f}" if rate_per_s >= 100 else f"{rate_per_s:.3g}"


def _show_growth(share: float) -> str:
    return f"{max(share, 0):.0%}" if share < _TENFOLD else "tenfold"


def headroom(replay: Replay) -> tuple[str, str]:
    """By how much the peak could grow, as a figure and in a sentence. A lower bound never shows that there is none."""
    forecast, peak = replay.forecast, replay.peak
    seen = f"The peak was {show_rate(peak.per_s)} requests a second, over {show_span(peak.window_s)}."
    is_over = forecast is not None and overloaded(replay, forecast)
    if forecast is None or (doubt(replay, forecast) and not is_over):
        return "not known", f"{seen} The log is not good enough to tell the fleet's capacity."
    low, high = forecast.capacity_range_per_s
    least = low / peak.per_s - 1
    if high is None or least >= _TENFOLD:
        room = f"at least {_show_growth(least)}" if least >= 0.01 else "not known"
    else:
        room = f"{_show_growth(least)} to {_show_growth(high / peak.per_s - 1)}"
    capacity = f"at least {show_rate(low)}" if high is None else f"{show_rate(low)} to {show_rate(high)}"
    return "none" if is_over else room, f"{seen} The fleet can carry {capacity}."


def _too_thin(replay: Replay) -> Verdict:
    needed = max(FEWEST, FEWEST_EACH * len(replay.backends))
    served = replay.log.summary.rows - replay.failed
    return Verdict(
        "too_thin",
        f"The log is too thin to tell: it has {counted(served, 'served request')}. "
        f"A replay needs {needed:,} close together, and is good from a few thousand at a busy time.",
    )


def verdict(replay: Replay) -> Verdict:
    """Failures and an overload come first, since times say nothing of them."""
    kind, text = _on_times(replay)
    if replay.forecast and overloaded(replay, replay.forecast):
        text = f"The fleet was overloaded at its peak. {text}"
    if replay.failed_share >= NOTABLE:
        text = f"{show_share(replay.failed_share)} of the logged requests failed, and the times leave those out. {text}"
    return Verdict(kind, text)


def _on_times(replay: Replay) -> Verdict:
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
    same = abs(forecast.paceline.mean_s / logged_s - 1) < 0.01
    effect = f"leave the mean at about {show(logged_s)}" if same else f"take the mean {change}"
    if why := doubt(replay, forecast):
        rough = forecast.blurred and miss(replay, forecast) <= _TRUSTED
        claim = f"Paceline may {effect}, but this log gives only rough figures"
        return Verdict("unsure", f"{claim if rough else 'This log cannot tell what Paceline would do'}. {why}")
    # A gain has to show against the simulated logged routing too, or it may be only the model's error.
    enough_s = (1 - _WORTHWHILE) * min(logged_s, forecast.check.mean_s)
    gains = forecast.paceline.mean_s < enough_s
    if not gains and forecast.low.mean_s > (1 - _POSSIBLE) * logged_s:
        return Verdict("no_gain", f"There is nothing to gain at this traffic: Paceline would {effect}.")
    if not gains or forecast.high.mean_s >= logged_s:
        between = f"from {show(logged_s)} to between {show(forecast.low.mean_s)} and {show(forecast.high.mean_s)}"
        return Verdict("unsure", f"The log cannot tell whether there is a gain: Paceline may take the mean {between}.")
    gain, least, most = (1 - times.mean_s / logged_s for times in (forecast.paceline, forecast.high, forecast.low))
    cut = f"{gain:.0%} ({least:.0%} to {most:.0%})"
    return Verdict("gain", f"Paceline would cut the mean response time by {cut}, {change}.")
