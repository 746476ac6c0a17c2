"""Records a backend's count of requests for the learner. Nothing in routing reads it."""

from typing import Final, NamedTuple

# Between two batches of evidence, so many changes are recorded, and the rest go unseen.
_ENOUGH_CHANGES: Final = 300
# So many more are recorded for each request at work, so that few requests are cut short by the gap.
_CHANGES_FOR_EACH: Final = 40

Key = str | int  # of a backend or a request class


class CountHistory(NamedTuple):
    """Every change in the number of our requests at work at one backend."""

    first: int  # the number of the first change
    times: list[float]
    counts: list[int]  # after each change
    # For each request still at work, the change that began it and its class. None if that is not told, as for a log.
    open: tuple[tuple[int, Key], ...] | None = None


class Recorder:
    """Changes are numbered from the backend's start. A request is known by the change that began it."""

    __slots__ = ("_history", "_open", "_recording", "last_change")

    def __init__(self) -> None:
        self.last_change = -1
        self._history = CountHistory(0, [], [])
        self._recording = True
        self._open: dict[int, str] = {}

    def change(self, at: float, count: int, sampled: bool = True) -> None:
        """With `sampled`, a gap follows once enough changes have been recorded."""
        if not self._recording:
            return
        _, times, counts, _ = self._history
        times.append(at)
        counts.append(count)
        self.last_change += 1
        if len(times) > _ENOUGH_CHANGES + _CHANGES_FOR_EACH * count and sampled:
            self._recording = False
            self.last_change += 1

    def begin(self, at: float, count: int, class_name: str, sampled: bool = True) -> int | None:
        """Returns the number of the change, unless it falls into a gap."""
        if not self._recording:
            return None
        began = self.last_change + 1
        self.change(at, count, sampled)
        self._open[began] = class_name
        return began

    def close(self, began: int | None) -> None:
        """The request that began with this change has ended, or can no longer be timed."""
        if began is not None:
            del self._open[began]

    def erase(self, began: int | None) -> None:
        """Take out a request that has just ended, as if it had never been there."""
        first, times, counts, _ = self._history
        if began is None or began < first or not self._recording:
            return
        for index in range(began - first, len(counts) - 1):
            counts[index] -= 1
        if began == self.last_change - 1:
            del times[-2:], counts[-2:]
            self.last_change -= 2

    def skip(self) -> None:
        """Drop what has been recorded, and leave a gap. No request that is at work will be timed."""
        self.last_change += 1
        self.take()

    def take(self) -> CountHistory:
        """The history since the last call."""
        history = self._history
        self._history = CountHistory(self.last_change + 1, [], [])
        self._recording = True
        return history._replace(open=tuple(self._open.items()))
