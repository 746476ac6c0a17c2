"""Each backend's estimate: the learner's findings, and a guess where there are none."""

from collections.abc import Callable, Mapping, Sequence
from operator import attrgetter

from paceline_dispatcher.routing.evidence.batches import Findings
from paceline_dispatcher.routing.evidence.snapshot import Snapshot
from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.fleet.fit import Fit
from paceline_dispatcher.routing.traffic.rate import Traffic
from paceline_planner import Curve, Sizes

# Until it is measured, a backend that is labelled slow is taken to be this many times slower than the quickest.
_SLOW_GUESS_FACTOR = 3.0
# The rate at which a backend finishes requests is shown as its mean over about this long.
_SMOOTHED_S = 10.0
# Curves that another process has learned are hearsay until this one has finished so many requests.
_BEARS_OUT_REQUESTS = 200
# A process that has just started may itself add this much to a request. Quicker curves cannot be judged then, and need
# not be, since their requests come soon enough for the learner to find a change.
_STARTING_S = 0.02
# So many kinds of machine are remembered, of which each node is one.
_MOST_KINDS = 10_000


class Estimates:
    def __init__(self) -> None:
        self.sizes = Sizes()
        self.measured = 0  # requests that the curves rest on
        self.known = False  # whether every backend's curve is more than a guess
        # An API may know a backend's service time before its replies show it.
        self.hints_s: Callable[[Sequence[Backend]], Mapping[Backend, float]] = lambda backends: {}
        self._kinds: dict[str, Fit] = {}  # what each kind of machine has shown. It outlasts the backends themselves
        self._updated_at = 0.0
        self._hearsay_for = 0  # so many more requests
        self._dropped = False  # whether hearsay has been dropped, and the learner has yet to be told

    @staticmethod
    def name(backends: Sequence[Backend]) -> None:
        """Give each new backend its key. Only behind another proxy can two have one address."""
        taken = {backend.estimate.key for backend in backends}
        for backend in backends:
            if not backend.estimate.key:
                key = f"{backend.endpoint.url} {backend.endpoint.address}"
                backend.estimate.key = f"{key} {backend.settings.name}" if key in taken else key
                taken.add(key)

    def take(self, backends: Sequence[Backend], findings: Findings) -> None:
        self.sizes = findings.sizes
        for backend in backends:
            if fit := findings.fits.get(backend.estimate.key):
                backend.estimate.take(fit)
        self._note_kinds(backends)

    def _note_kinds(self, backends: Sequence[Backend]) -> None:
        """The backend that has served most speaks for its kind."""
        measured = [b for b in backends if b.estimate.known and not b.estimate.guessed]
        for backend in sorted(measured, key=attrgetter("estimate.served")):
            for kind in backend.settings.kinds:
                self._kinds.pop(kind, None)
                self._kinds[kind] = backend.estimate.fit
        self._kinds = dict(list(self._kinds.items())[-_MOST_KINDS:])

    def restore(self, backends: Sequence[Backend], snapshot: Snapshot) -> None:
        self.take(backends, Findings(dict(snapshot.fits().items()), Sizes(cv2=snapshot.cv2), {}))
        slowest_s = 0.0
        for backend in backends:
            estimate = backend.estimate
            estimate.served += estimate.fit.requests * (not estimate.guessed)
            slowest_s = max(slowest_s, estimate.service_s * (not estimate.guessed))
        self._hearsay_for = _BEARS_OUT_REQUESTS * (slowest_s > _STARTING_S)

    @property
    def hearsay(self) -> bool:
        """Whether the curves are another process's, and have yet to be borne out."""
        return self._hearsay_for > 0

    def drop(self, backends: Sequence[Backend]) -> None:
        """Start as if nothing had been learned."""
        self._hearsay_for = 0
        self._dropped = True
        self._kinds.clear()
        for backend in backends:
            backend.estimate.guessed = True

    def take_dropped(self) -> bool:
        dropped, self._dropped = self._dropped, False
        return dropped

    def guess(self, backends: Sequence[Backend], by_label: bool) -> None:
        """A backend that has served nothing is taken to be like others on its kind of machine.

        Failing those it is taken to be like the quickest of its label, which gets it tried.
        """
        measured = sorted((b for b in backends if not b.estimate.guessed), key=lambda b: -b.estimate.service_s)
        quickest = {b.settings.label: b.estimate.fit for b in measured}
        reference_s = quickest.get("fast", measured[-1].estimate.fit).curve.service_s if measured else 1.0
        for label in (None, "fast", "slow"):
            slower = _SLOW_GUESS_FACTOR if label == "slow" and not by_label else 1.0
            quickest.setdefault(label, Fit(Curve(slower * reference_s), promising=not label))
        for backend in backends:
            if backend.estimate.guessed:
                of_kind = next(filter(None, map(self._kinds.get, backend.settings.kinds)), None)
                backend.estimate.like_its_kind = of_kind is not None
                backend.estimate.fit = of_kind or quickest[backend.settings.label]
        self.measured = sum({b.estimate.fit.curve: b.estimate.fit.requests for b in measured}.values())
        for backend, service_s in self.hints_s(() if by_label else backends).items():
            fit = backend.estimate.fit
            backend.estimate.fit = fit._replace(curve=fit.curve._replace(service_s=service_s))
        self.known = bool(backends) and all(b.estimate.known for b in backends if b.on_duty)

    def update(self, backends: Sequence[Backend], traffic: Traffic, now: float) -> None:
        """Bring up to date how many requests each backend finishes."""
        elapsed_s = now - (self._updated_at or now)
        self._updated_at = now
        kept_s = min(traffic.window.seconds, _SMOOTHED_S)
        for backend in backends:
            estimate = backend.estimate
            finished = estimate.counted if estimate.counters else estimate.finished
            estimate.finished = estimate.counted = 0
            self._hearsay_for -= finished
            estimate.work_per_s = (estimate.work_per_s * kept_s + finished) / (kept_s + elapsed_s or 1)
            if finished:
                estimate.measured_at = now
