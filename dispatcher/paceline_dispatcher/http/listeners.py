"""The listening sockets, by what they are for. They may have come from systemd, or from the process before this one."""

import asyncio
import contextlib
import errno
import os
import socket

from paceline_dispatcher.settings.addresses import Address
from paceline_planner import InputError

BACKLOG = 4096


def _bind(address: Address) -> list[socket.socket]:
    """One for each address of its host."""
    found = socket.getaddrinfo(*address, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
    made: list[socket.socket] = []
    unusable: list[OSError] = []  # as IPv6 is, where it is turned off
    with contextlib.ExitStack() as unless_all:
        for family, host in dict.fromkeys((entry[0], entry[4][0]) for entry in found):
            port = made[0].getsockname()[1] if made else address.port
            try:
                made.append(
                    unless_all.enter_context(socket.create_server((host, port), family=family, backlog=BACKLOG))
                )
            except OSError as error:
                if error.errno not in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT):
                    raise OSError(error.errno, os.strerror(error.errno or 0).lower()) from None
                unusable.append(error)
        if not made:
            raise unusable[0]
        unless_all.pop_all()
    return made


def peer_of(transport: asyncio.BaseTransport) -> str:
    return str((transport.get_extra_info("peername") or ["unknown"])[0]).removeprefix("::ffff:")


def purpose_of(index: int) -> str:
    """Of one of the addresses in `listen`."""
    return f"listen {index + 1}" if index else "listen"


def cannot_listen(flag: str, address: Address, error: OSError) -> InputError:
    return InputError(f"cannot listen on {address} ({error.strerror or error}); choose another with {flag}")


class Listeners:
    def __init__(self) -> None:
        self.sockets: dict[str, list[socket.socket]] = {}

    def open(self, purpose: str, address: Address) -> tuple[list[socket.socket], Address]:
        """Those that are there already, or else new ones, and their real address. Whoever serves them closes them."""
        if purpose not in self.sockets:
            self.sockets[purpose] = _bind(address)
            return self.sockets[purpose], Address(address.host, self.sockets[purpose][0].getsockname()[1])
        return self.sockets[purpose], Address(*self.sockets[purpose][0].getsockname()[:2])
