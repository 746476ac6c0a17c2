"""What the clients got in one stretch of a run."""

from collections.abc import Sequence
from dataclasses import dataclass

from paceline_testbed.running.records import HUNG_UP, INTERRUPTED, Record, is_refusal


@dataclass(frozen=True)
class Goodput:
    """A reply counts where it arrives, so that a backlog which is served later cannot pass for more capacity.

    The other figures concern the requests that began in the stretch.
    """

    goodput_per_s: float | None = None
    goodput_over_capacity: float | None = None
    served_share: float | None = None
    left: int = 0  # the client hung up on its last attempt
    refused: int = 0  # the last attempt got a 5xx or 429
    retries: int = 0


def replied_at_s(records: Sequence[Record]) -> list[float]:
    """When each reply that was no error reached its client."""
    return [record.due_s + record.response_s for record in records if not record.error]


def goodput(records: Sequence[Record], start_s: float, end_s: float, capacity_per_s: float | None) -> Goodput:
    per_s = sum(start_s <= at_s < end_s for at_s in replied_at_s(records)) / (end_s - start_s)
    begun = [record for record in records if start_s <= record.due_s < end_s and record.error != INTERRUPTED]
    return Goodput(
        goodput_per_s=per_s,
        goodput_over_capacity=per_s / capacity_per_s if capacity_per_s else None,
        served_share=sum(not record.error for record in begun) / len(begun) if begun else None,
        left=sum(record.error == HUNG_UP for record in begun),
        refused=sum(is_refusal(record.status) for record in begun),
        retries=sum(record.attempts - 1 for record in begun),
    )
