"""How far long work has come. The work only keeps count; whoever is `watching` decides when and how to show it."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")


@dataclass(eq=False)
class Task:
    title: str
    total: float | None = None  # None if it is not known, or if there is nothing to count
    done: float = 0

    def __str__(self) -> str:
        if self.total:
            return f"{self.title} {self.done / self.total:.0%}"
        return f"{self.title} {self.done:,.0f}" if self.done else self.title


_under_way: ContextVar[list[Task]] = ContextVar("under_way")


@contextmanager
def watching() -> Iterator[list[Task]]:
    """The tasks under way in this thread, outermost first. Another thread may read the list."""
    token = _under_way.set([])
    try:
        yield _under_way.get()
    finally:
        _under_way.reset(token)


@contextmanager
def task(title: str, total: float | None = None) -> Iterator[Task]:
    """Set its `done` as the work goes on."""
    tasks = _under_way.get([])
    tasks.append(begun := Task(title, total))
    try:
        yield begun
    finally:
        tasks.remove(begun)


def track(title: str, items: Collection[T]) -> Iterator[T]:
    """The items, as one task. A single item has no progress to show."""
    if len(items) < 2:
        yield from items
        return
    with task(title, len(items)) as tracked:
        for item in items:
            yield item
            tracked.done += 1
