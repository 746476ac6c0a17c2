"""All dispatchers' requests at each backend, in order of time. Each learns the whole curve from this same evidence."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

from paceline_dispatcher.routing.evidence.batches import Evidence
from paceline_dispatcher.routing.fleet.recorder import Key, Recorder
from paceline_dispatcher.routing.lease import NO_WORK
from paceline_dispatcher.sharing.messages import Change


@dataclass(slots=True)
class _Backend:
    recorder: Recorder = field(default_factory=Recorder)
    counts: dict[str, int] = field(default_factory=dict)  # by sender
    total: int = 0
    open: dict[str, dict[int, tuple[int, str]]] = field(default_factory=dict)  # by sender: first change, and class
    spans: list[tuple[int, int, Key]] = field(default_factory=list)

    def follow(self, at: float, sender: str, change: Change) -> None:
        recorder, at_work = self.recorder, self.open.setdefault(sender, {})
        self.total += change.after - self.counts.pop(sender, 0)
        if change.after:
            self.counts[sender] = change.after
        if change.what == "began" and change.request not in at_work:
            if (began := recorder.begin(at, self.total, change.kind)) is not None:
                at_work[change.request] = began, change.kind
        else:
            recorder.change(at, self.total)
            if change.request in at_work:
                self._end(*at_work.pop(change.request), change)
        self.trim(sender, change.after)

    def _end(self, began: int, kind: str, change: Change) -> None:
        self.recorder.close(began)
        if change.what == "served":
            self.spans.append((began, self.recorder.last_change, kind))
        elif change.what == "failed" and change.work < NO_WORK:
            self.recorder.erase(began)

    def trim(self, sender: str, most: int) -> None:
        """Where the ends of some were missed, the oldest are taken for those."""
        at_work = self.open.get(sender, {})
        while len(at_work) > most:
            self.recorder.close(at_work.pop(next(iter(at_work)))[0])
        if not at_work:
            self.open.pop(sender, None)


class JointHistory:
    def __init__(self) -> None:
        self._pending: list[tuple[float, str, Change | None]] = []
        self._backends: defaultdict[str, _Backend] = defaultdict(_Backend)
        self._at = 0.0

    def add(self, at: float, sender: str, change: Change | None) -> None:
        """`at` is on our own clock. None says that the sender's requests which are at work can no longer be timed."""
        self._pending.append((at, sender, change))

    def settle(self, until: float) -> None:
        """Nothing earlier is still on its way, as a rule."""
        pending = sorted(self._pending, key=lambda each: each[0])
        self._pending = [each for each in pending if each[0] > until]
        for at, sender, change in pending[: len(pending) - len(self._pending)]:
            self._at = max(self._at, at)
            if change:
                self._backends[change.backend].follow(self._at, sender, change)
            else:
                for backend in self._backends.values():
                    backend.trim(sender, 0)

    def keep(self, names: set[str]) -> None:
        for name in self._backends.keys() - names:
            del self._backends[name]

    def in_place_of(self, own: Evidence, name: str) -> Evidence:
        """Since it was last asked for."""
        joint = self._backends[name]
        spans, joint.spans = joint.spans, []
        return replace(own, history=joint.recorder.take(), spans=spans)
