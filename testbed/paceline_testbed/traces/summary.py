"""How a file was read, which every result states."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from paceline_planner.errors import counted


def show_span(span_s: float) -> str:
    for unit, unit_s in (("days", 86400), ("h", 3600), ("min", 60)):
        if span_s >= 2 * unit_s:
            return f"{span_s / unit_s:,.1f} {unit}"
    return f"{span_s:.3g} s"


@dataclass
class Summary:
    format: str = ""
    time_column: str = ""
    size_column: str | None = None
    time_unit: str = "date"  # or that of a plain number
    time_marks: str = "start"  # or the end of a request
    rows: int = 0
    span_s: float = 0.0
    skipped: Counter[str] = field(default_factory=Counter)  # lines, by cause
    notes: list[str] = field(default_factory=list)

    def describe(self) -> dict[str, Any]:
        kept = {key: value for key, value in vars(self).items() if key != "notes"}
        return kept | {"skipped": self.skipped.total(), "skipped_by_cause": dict(+self.skipped)}

    def lines(self) -> list[str]:
        unit = "as dates" if self.time_unit == "date" else f"in {self.time_unit}"
        sizes = f"sizes from {self.size_column}" if self.size_column else "no sizes"
        skipped = "; ".join(f"{count:,} {cause}" for cause, count in (+self.skipped).items()) or "none"
        taken = (
            f"Read as {self.format}: {counted(self.rows, 'request')} over {show_span(self.span_s)}, "
            f"{self.time_marks} times from {self.time_column} {unit}, {sizes}. Lines skipped: {skipped}."
        )
        return [taken, *self.notes]
