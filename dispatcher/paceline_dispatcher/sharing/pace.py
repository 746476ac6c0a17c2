"""How often dispatchers speak, and when that is no longer worth it."""

from collections.abc import Sequence

MESSAGES_PER_S = 1000  # for one pool, from all its dispatchers together
MOST_REQUESTS_PER_S = 5000  # in all. Every dispatcher follows every request, which then takes a tenth of its core
_DELAYS = 3  # that a request must last. Counts that are older do more harm than good
_RESUMING = 1.5  # times as favourable, so that it does not switch back and forth
_LONGEST_OFFER_S = 0.05  # longer than a busy machine keeps a process waiting
_EVEN = 0.2  # of the limits is shared out evenly, so that a quiet dispatcher can take on some traffic


def gap_s(dispatchers: int) -> float:
    """Between one dispatcher's messages, on average."""
    return max(dispatchers, 1) / MESSAGES_PER_S


def backs_off(unit_s: float, delay_s: float, rate_per_s: float, already: bool) -> bool:
    margin = _RESUMING if already else 1.0
    return unit_s < margin * _DELAYS * delay_s or margin * rate_per_s > MOST_REQUESTS_PER_S


def offer_s(unit_s: float, delay_s: float) -> float:
    """For which a free slot is left to a peer: there and back, or longer where that wastes little."""
    return max(2 * delay_s, min(_LONGEST_OFFER_S, unit_s / 4))


def share(own_per_s: float, others_per_s: Sequence[float]) -> float:
    """Of the limits, by the traffic that each had."""
    even, total_per_s = 1 / (1 + len(others_per_s)), own_per_s + sum(others_per_s)
    return round(_EVEN * even + (1 - _EVEN) * own_per_s / total_per_s, 6) if total_per_s > 1 else even
