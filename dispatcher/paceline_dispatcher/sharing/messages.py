"""What one dispatcher tells the others, as JSON. A message that does not fit this format is counted and ignored.

Backends, request classes and prompts appear only as hashes, and nothing of a client appears at all. Times are on the
sender's own clock, and each listener works out the difference from its own.
"""

from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field

from paceline_dispatcher.routing.job import Level

VERSION: Literal[1] = 1
MOST_BYTES = 4 * 1024**2
MOST_BACKENDS = 10_000
MOST_COUNTED = 10**6
MOST_CHANGES = 500
MOST_LANES, MOST_NEXT = 16, 16
MOST_READS, MOST_PREFIXES = 32, 128
FLEET_SAMPLE = 8
LONGEST_NAME = 100

Hash = Annotated[str, Field(max_length=16)]
Time = Annotated[float, Field(ge=-1e12, le=1e12)]
Count = Annotated[int, Field(ge=0, le=MOST_COUNTED)]
Total = Annotated[int, Field(ge=0, le=10**18)]
Cost = Annotated[float, Field(ge=0, le=1e9)]
Prefixes = Annotated[list[Total], Field(max_length=MOST_PREFIXES)]


class Change(NamedTuple):
    """In the number of the sender's requests that are at work at one backend."""

    backend: Hash
    at: Time
    after: Count
    what: Literal["began", "served", "failed", "untimed"] = "untimed"
    request: Total = 0
    kind: Hash = ""
    work: Cost = 0.0  # that was finished, in mean requests
    limit: Count = 0  # the sender's own view of how many the backend may have, or 0


class Lane(NamedTuple):
    """As `routing.admission.peers.Waiting`."""

    among: Hash
    cost: Annotated[float, Field(ge=1e-9, le=1e9)]
    requests: Total
    overtakes: bool
    since: Annotated[list[Time], Field(max_length=MOST_NEXT)]


class Heartbeat(BaseModel):
    """It comes with all the counts, so that a listener needs no more, whatever it has missed."""

    name: Annotated[str, Field(max_length=LONGEST_NAME)]
    fleet: Annotated[list[Hash], Field(max_length=FLEET_SAMPLE)]  # its backends with the lowest hashes
    measured: Total  # requests behind its curves
    backs_off: bool


class Message(BaseModel):
    """Keys that a later release adds are passed over."""

    model_config = ConfigDict(strict=True)

    version: Literal[1]
    sender: Hash  # a random name for the process
    number: Total  # counts its messages
    at: Time
    requests: Total  # that have arrived since it started, and were load
    changes: Annotated[tuple[Change, ...], Field(max_length=MOST_CHANGES)] = ()
    # Its requests at each backend, which make up for any message that was lost.
    counts: Annotated[dict[Hash, Count], Field(max_length=MOST_BACKENDS)] | None = None  # all that are not 0
    waiting: Annotated[tuple[Lane, ...], Field(max_length=MOST_LANES)] = ()
    # Along `waiting`. Those that are left out are normal.
    levels: Annotated[tuple[Annotated[int, Field(ge=Level.HIGH, le=Level.LOW)], ...], Field(max_length=MOST_LANES)] = ()
    patience_s: Annotated[float, Field(ge=0, le=1e9)] = 0.0  # how long its clients wait, if they leave a crowded pool
    read: Annotated[tuple[tuple[Hash, Prefixes], ...], Field(max_length=MOST_READS)] = ()  # by a backend, of prompts
    heartbeat: Heartbeat | None = None
    snapshot: dict[str, Any] | None = None  # for a newcomer: what has been learned, as in the state file

    def encode(self) -> bytes:
        return self.model_dump_json(exclude_defaults=True).encode()

    @staticmethod
    def decode(data: bytes) -> "Message":
        """Raises ValueError."""
        if len(data) > MOST_BYTES:
            raise ValueError("too long")
        return Message.model_validate_json(data)
