"""The load report that a backend serves at `LOAD_PATH`."""

import json
import math
from dataclasses import asdict, dataclass

LOAD_PATH = "/paceline/load"
SIZE_HEADER = "X-Paceline-Size"  # tells a worker how much work a request is
MOST_SLOTS = 100_000


@dataclass(slots=True)
class LoadReport:
    in_flight: int = 0  # waiting and in service, from every sender
    slots: int | None = None
    arrivals: int | None = None
    completions: int | None = None
    busy_seconds: float | None = None  # service time summed over slots, without waiting

    def encode(self) -> bytes:
        return json.dumps({name: value for name, value in asdict(self).items() if value is not None}).encode()

    @classmethod
    def decode(cls, body: bytes) -> "LoadReport":
        """Raises ValueError without a usable `in_flight`. Any other key that makes no sense is left out."""
        try:
            fields = json.loads(body.decode())
        except (ValueError, RecursionError):
            raise ValueError("the load report is not JSON") from None
        in_flight = _count(fields.get("in_flight")) if isinstance(fields, dict) else None
        if in_flight is None:
            raise ValueError("the load report has no in_flight count")
        busy = fields.get("busy_seconds")
        slots = _count(fields.get("slots"))
        return cls(
            in_flight,
            slots if slots and slots <= MOST_SLOTS else None,
            _count(fields.get("arrivals")),
            _count(fields.get("completions")),
            busy if type(busy) in (int, float) and 0 <= busy < 1e15 else None,
        )


def _count(value: object) -> int | None:
    if type(value) is float and math.isfinite(value) and value.is_integer():
        value = int(value)
    return value if type(value) is int and 0 <= value < 2**63 else None
