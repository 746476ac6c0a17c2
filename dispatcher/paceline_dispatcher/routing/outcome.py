"""How a request ended at a backend."""

from enum import IntEnum, auto
from http import HTTPStatus
from typing import Final


class Outcome(IntEnum):
    SERVED = auto()  # the only outcome that says anything about speed
    DECLINED = auto()  # the backend works, but did not do the job: a 4xx
    ABANDONED = auto()  # not the backend's doing: the client left, or we ran out of something
    FAILED = auto()  # a 5xx, a broken reply or a timeout
    UNTRUSTED = auto()  # something listens there, but TLS with it fails
    UNREACHABLE = auto()


SERVED: Final = Outcome.SERVED
DECLINED: Final = Outcome.DECLINED
ABANDONED: Final = Outcome.ABANDONED
FAILED: Final = Outcome.FAILED
UNTRUSTED: Final = Outcome.UNTRUSTED
UNREACHABLE: Final = Outcome.UNREACHABLE

FIRST_ERROR: Final = HTTPStatus.BAD_REQUEST.value
_EXCEPTIONS: dict[int, Outcome] = {
    HTTPStatus.TOO_MANY_REQUESTS: FAILED,  # a backend that sheds load must not attract more
    HTTPStatus.NOT_IMPLEMENTED: DECLINED,  # the client got the request wrong
    HTTPStatus.HTTP_VERSION_NOT_SUPPORTED: DECLINED,
}


def of_status(status: int) -> Outcome:
    if status < FIRST_ERROR:
        return SERVED
    return _EXCEPTIONS.get(status, FAILED if status >= HTTPStatus.INTERNAL_SERVER_ERROR else DECLINED)
