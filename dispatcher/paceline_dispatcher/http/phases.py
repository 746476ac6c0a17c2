"""The phases of an exchange, and the only ways from one to another. This file must not know of sockets."""

from enum import IntEnum, auto


class Phase(IntEnum):
    GATHERING = auto()  # reading a body, before the request may take a slot
    WAITING = auto()  # with the router
    CONNECTING = auto()  # it has a lease
    SENT = auto()  # the backend has its head, and has not begun a reply
    REPLYING = auto()
    TUNNEL = auto()  # a WebSocket
    ENDED = auto()


GATHERING, WAITING, CONNECTING, SENT, REPLYING, TUNNEL, ENDED = Phase

NEXT = {
    GATHERING: (WAITING, ENDED),
    WAITING: (CONNECTING, ENDED),
    CONNECTING: (SENT, WAITING, ENDED),  # back to waiting for another backend
    SENT: (REPLYING, TUNNEL, CONNECTING, WAITING, ENDED),  # or to a new connection to the same one
    REPLYING: (ENDED,),
    TUNNEL: (ENDED,),
    ENDED: (),
}
