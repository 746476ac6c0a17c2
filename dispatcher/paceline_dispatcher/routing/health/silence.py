"""One rule for silence: a backend that is overdue is asked whether it is alive.

One that does not answer even that leaves service. So does, a good while later, one that answers that and nothing else.
Silence counts only by comparison: while other backends answer like requests, and beyond the time that those take there.
"""

from collections.abc import Sequence

from paceline_dispatcher.routing.fleet.backend import Backend, Silence

# A backend is overdue after this long without any reply. Asking costs little, so this need not follow its speed.
_OVERDUE_S = 1.0
# Neither load nor a pause for garbage collection explains a silence of so many service times, and so long.
_HUNG_SERVICE_TIMES = 10
_HUNG_S = 2.0
# A backend that is alive may just have long requests. It is given this many times as long,
_ALIVE_FACTOR = 3
# and far longer still if it has left fewer than this many unanswered, since one or two can be of any length.
_WITNESSES = 3
# A backend that has yet to answer anything has the curve of another, and may finish this many times less.
_UNSEEN_FACTOR = 10
# A reply elsewhere is a comparison for about this long. After that, there is no traffic that silence could harm.
_LATELY_S = 60.0


def hung_after_s(backend: Backend) -> float:
    """How long to wait for the answer to whether the backend is alive."""
    return max(_HUNG_S, _HUNG_SERVICE_TIMES * backend.estimate.service_s)


def watch(backend: Backend, fleet: Sequence[Backend], now: float) -> bool:
    """Look at the requests that the backend has not answered. Returns whether it should leave service."""
    replies, looked_at = backend.replies, backend.silence.looked_at
    if replies.answered_at > looked_at:
        backend.silence = Silence()
    silence, abandoned = backend.silence, replies.take_abandoned()
    silence.looked_at = now
    silence.overdue = False
    unanswered = [*replies.awaited(), *abandoned]
    for sent in unanswered:
        silence.kinds.add(sent.kind)
        sent.kind.waited(id(backend), (now - sent.sent_at) * backend.healthy)
    # Backups get no requests, and so have no replies to compare with.
    alone = len(fleet) > 1 and all(each.settings.backup == (each is not backend) for each in fleet)
    lately = max(replies.answered_at, now - _LATELY_S - hung_after_s(backend))
    telling = [sent for sent in unanswered if alone or sent.kind.answered_at > max(sent.sent_at, lately)]
    if not telling:
        return False
    silence.lasted_s += now - max(min(sent.sent_at for sent in telling), replies.answered_at, looked_at)
    silence.overdue = silence.lasted_s > _OVERDUE_S
    witnesses = silence.abandoned + len(telling)
    silence.abandoned += len(abandoned)
    factor = 1 if silence.mute else _ALIVE_FACTOR * max(1, _WITNESSES / witnesses) ** 2
    if silence.lasted_s < factor * hung_after_s(backend):
        return False
    # A backend may still be working through all that it has been given, whether or not the clients have stayed.
    work = silence.abandoned + 2 * _ALIVE_FACTOR * len(unanswered) * (not silence.mute)
    borrowed_curve = replies.done == 0 < backend.estimate.fit.requests
    work_s = work / backend.place.curve.capacity_per_s * _UNSEEN_FACTOR**borrowed_curve
    elsewhere_s = max(kind.longest_wait_s(but_for=id(backend)) for kind in silence.kinds)
    return silence.lasted_s > max(work_s, 2 * factor * elsewhere_s)


def asked(backend: Backend, answered: bool) -> None:
    """Take the result of asking an overdue backend for something that needs no work."""
    backend.silence.mute = not answered
