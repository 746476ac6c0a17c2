"""A backend under Nagle's rule sends no more of a reply until its head has been acknowledged."""

import socket
import sys

import pytest

from paceline_dispatcher.http.upstream import _unacknowledged
from support.sockets import OK


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells what is unacknowledged")
async def test_a_head_that_comes_alone_is_acknowledged_before_it_is_passed_on(rig):
    async def script(wire):
        wire.writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 0)
        wire.send(OK.removesuffix(b"ok") if b"/stream" in wire.head else OK)

    origin = await rig.origin(script)
    await rig.dispatcher(origin)
    client = await rig.client()
    for _ in range(30):  # Linux puts off acknowledgements once a connection has taken turns for a while
        await client.ask()
    client.send(b"GET /stream HTTP/1.1\r\nHost: site\r\n\r\n")
    await client.read_head()
    wire = origin.wires[-1]
    assert _unacknowledged(wire.writer.get_extra_info("socket").fileno()) == 0
    wire.send(b"ok")
    assert (await client.read_body()).body == b"ok"
