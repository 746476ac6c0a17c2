"""How a request ended at a backend."""

from enum import IntEnum, auto


class Outcome(IntEnum):
    SERVED = auto()  # the only outcome that says anything about speed
    DECLINED = auto()  # the backend works, but did not do the job: a 4xx
    ABANDONED = auto()  # not the backend's doing: the client left, or we ran out of something
    FAILED = auto()  # a 5xx, a broken reply or a timeout
    UNTRUSTED = auto()  # something listens there, but TLS with it fails
    UNREACHABLE = auto()


SERVED, DECLINED, ABANDONED, FAILED, UNTRUSTED, UNREACHABLE = Outcome  # quicker than attributes


def of_status(status: int) -> Outcome:
    if status < 400:
        return SERVED
    # 501 and 505 answer a request that the client got wrong. 429 is load shedding, which must not attract load.
    return FAILED if status == 429 or (status >= 500 and status not in (501, 505)) else DECLINED
