"""Records a backend's count of requests for the learner. Nothing in routing reads it."""

from paceline_dispatcher.routing.evidence import CountHistory

# Changes between two batches, and more for each request at work so that few are cut short. The rest go unseen.
_ENOUGH, _ENOUGH_EACH = 300, 40


class Recorder:
    """Changes are numbered from the backend's start. A request is known by the change that began it."""

    __slots__ = ("_history", "_open", "_recording", "last_change")

    def __init__(self) -> None:
        self.last_change = -1
        self._history = CountHistory(0, [], [])
        self._recording = True
        self._open: dict[int, str] = {}

    def change(self, at: float, count: int, sampled: bool = True) -> None:
        """With `sampled`, a gap follows once there are enough."""
        if not self._recording:
            return
        _, times, counts, _ = self._history
        times.append(at)
        counts.append(count)
        self.last_change += 1
        if len(times) > _ENOUGH + _ENOUGH_EACH * count and sampled:
            self._recording = False
            self.last_change += 1

    def begin(self, at: float, count: int, class_name: str, sampled: bool = True) -> int | None:
        """Returns the change, unless it falls into a gap."""
        if not self._recording:
            return None
        began = self.last_change + 1
        self.change(at, count, sampled)
        self._open[began] = class_name
        return began

    def close(self, began: int) -> None:
        """That request has ended, or can no longer be timed."""
        del self._open[began]

    def erase(self, began: int) -> None:
        """Take out a request that has just ended, as if it had never been there."""
        first, times, counts, _ = self._history
        if not self._recording or began < first:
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
        """Since it was last taken."""
        history = self._history
        self._history = CountHistory(self.last_change + 1, [], [])
        self._recording = True
        return history._replace(open=tuple(self._open.items()))
