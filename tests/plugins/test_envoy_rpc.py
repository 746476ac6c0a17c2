"""The picker's gRPC server, with grpcio as its client."""

import asyncio
from types import SimpleNamespace

import pytest

from paceline_plugins.envoy import rpc
from support import until
from support.envoy import grpc


class Echo:
    congested = closed = has_more = False

    def __init__(self, send):
        self.send, self.taken = send, 0

    def receive(self, message):
        if message == b"bad":
            raise ValueError(message)
        self.taken += len(message)
        self.send(message)

    def close(self):
        self.closed = True


@pytest.fixture
async def served():
    calls, connections = [], set()

    def echo(send):
        calls.append(Echo(send))
        return calls[-1]

    loop = asyncio.get_running_loop()
    server = await loop.create_server(lambda: rpc.Connection({b"/t/Echo": echo}, connections), "127.0.0.1", 0)
    port = server.sockets[0].getsockname()[1]
    async with grpc.aio.insecure_channel(f"127.0.0.1:{port}", [("grpc.enable_http_proxy", 0)]) as channel:
        chat = channel.stream_stream("/t/Echo")
        yield SimpleNamespace(port=port, channel=channel, chat=chat, calls=calls, connections=connections)
    server.close()


async def echoed(call, message):
    await call.write(message)
    return await call.read() == message


async def test_hundreds_of_calls_are_open_at_once_and_each_is_closed_however_it_ends(served):
    calls = [served.chat() for _ in range(300)]
    assert all(await asyncio.gather(*(echoed(call, b"x" * 300 * size) for size, call in enumerate(calls))))
    await calls[0].done_writing()
    assert await calls[0].code() == grpc.StatusCode.OK
    calls[1].cancel()
    await until(lambda: sum(call.closed for call in served.calls) == 2)
    (connection,) = served.connections
    connection.drain()
    assert await echoed(calls[2], b"x" * 3_000_000)
    connection.transport.abort()
    await until(lambda: all(call.closed for call in served.calls))


async def test_a_congested_call_is_paused_and_others_are_not(served):
    paused = served.chat()
    assert await echoed(paused, b"")
    handler = served.calls[0]
    handler.congested = True
    writing = asyncio.create_task(paused.write(b"x" * 1_000_000))
    assert await echoed(served.chat(), b"x" * 3_000_000)
    assert handler.taken == 0
    handler.congested = False
    handler.send(b"go on")
    await writing
    await until(lambda: handler.taken == 1_000_000)


async def test_a_bad_call_or_connection_harms_no_other(served, caplog):
    bystander = served.chat()
    assert await echoed(bystander, b"before")
    for path, message, options, code in (
        ("/t/Other", b"", {}, "UNIMPLEMENTED"),
        ("/t/Echo", b"x" * 1000, {"compression": grpc.Compression.Gzip}, "UNIMPLEMENTED"),
        ("/t/Echo", b"bad", {}, "INTERNAL"),
    ):
        assert (await served.channel.unary_unary(path)(message, **options).code()).name == code
    reader, writer = await asyncio.open_connection("127.0.0.1", served.port)
    writer.write(b"GET / HTTP/1.1\r\nHost: picker\r\n\r\n")
    await reader.read()
    writer.close()
    assert "a connection that is not gRPC" in caplog.text
    assert await echoed(bystander, b"after")
