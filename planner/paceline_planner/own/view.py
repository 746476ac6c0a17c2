"""All that a user's policy sees. It is the same in the simulator and in the dispatcher."""

from collections.abc import Sequence
from typing import Generic, NoReturn, TypeVar


class BackendView:
    """One backend. It can be a key in a dict, for state of the policy's own."""

    __slots__ = ()

    requests: int  # running or waiting there
    speed: float  # mean requests that one slot finishes in a second
    slots: int
    speed_class: int  # 0 is the quickest

    @property
    def idle(self) -> bool:
        """Whether it has a free slot."""
        return self.requests < self.slots

    def fullness(self) -> float:
        """Its requests for each slot."""
        return self.requests / self.slots

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"a backend's {name} cannot be set; keep state in the policy, as in self.mine[backend]")

    def __repr__(self) -> str:
        return f"<backend of class {self.speed_class} with {self.requests} requests>"


V = TypeVar("V", bound=BackendView)


class PoolView(Generic[V]):
    """The backends that may serve the request."""

    __slots__ = ("classes", "members", "now", "waited_s", "waiting")

    def __init__(self, classes: Sequence[Sequence[V]]) -> None:
        self.classes = tuple(map(tuple, classes))  # quickest first. Any of them may be empty
        self.members = tuple(backend for backends in classes for backend in backends)
        self.now = 0.0  # in seconds, from any start
        self.waiting = 1  # requests in the dispatcher, with this one
        self.waited_s = 0.0  # by this one
