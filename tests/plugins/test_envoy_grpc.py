"""gRPC calls through a real Envoy and the picker."""

import asyncio
import contextlib
import time
from collections import Counter

import pytest

from support import until
from support.envoy import column, grpc, own
from support.grpcs import Server, Work

pytestmark = pytest.mark.usefixtures("patient_envoy")


class GrpcServer:
    """Serves one call at a time, and answers with its name. With `code`, calls end in that status."""

    def __init__(self, name, service_s, code=None):
        self.name, self.service_s, self.code = name, service_s, code
        self._turn = asyncio.Lock()

    async def _unary(self, request, context):
        async with self._turn:
            await asyncio.sleep(self.service_s)
        if self.code:
            await context.abort(self.code, "no")
        return self.name

    async def _stream(self, request, context):
        async with self._turn:
            for _ in range(3):
                yield self.name
                await asyncio.sleep(self.service_s / 3)
        if self.code:
            await context.abort(self.code, "no")

    async def _chat(self, requests, context):
        async for request in requests:
            yield request

    @contextlib.asynccontextmanager
    async def running(self):
        methods = {
            "Unary": grpc.unary_unary_rpc_method_handler(self._unary),
            "Stream": grpc.unary_stream_rpc_method_handler(self._stream),
            "Chat": grpc.stream_stream_rpc_method_handler(self._chat),
        }
        server = grpc.aio.server(handlers=[grpc.method_handlers_generic_handler("test.Work", methods)])
        self.url = f"http://127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
        await server.start()
        try:
            yield self
        finally:
            await server.stop(0)


@contextlib.asynccontextmanager
async def over_grpc(rig, *servers, **settings):
    async with contextlib.AsyncExitStack() as stack:
        for server in servers:
            await stack.enter_async_context(server.running())
        dispatcher = await own(rig, *servers, **settings)
        channel = grpc.aio.insecure_channel(str(dispatcher.address), [("grpc.enable_http_proxy", 0)])
        yield dispatcher, await stack.enter_async_context(channel)


async def unary(channel):
    return await channel.unary_unary("/test.Work/Unary")(b"")


async def streaming(channel):
    first, *rest = [name async for name in channel.unary_stream("/test.Work/Stream")(b"")]
    assert rest == [first] * 2
    return first


async def test_fast_grpc_servers_get_the_larger_share(rig):
    servers = GrpcServer(b"slow", 0.3), GrpcServer(b"slow", 0.3), GrpcServer(b"fast", 0.01)
    async with over_grpc(rig, *servers, learning=True) as (dispatcher, channel):

        async def learned():
            await asyncio.gather(*(call(channel) for call in (unary, streaming) * 2))
            return column(dispatcher, "class") == ["slow", "slow", "fast"]

        await until(learned, 120)
        for call in (unary, streaming):  # one at a time, so that counting connections would show no difference
            assert Counter([await call(channel) for _ in range(30)])[b"fast"] > 20
        chat = channel.stream_stream("/test.Work/Chat")()
        for word in (b"one", b"two"):
            await chat.write(word)
            assert await chat.read() == word
        assert sum(column(dispatcher, "in_flight")) == 1
        chat.cancel()
        await rig.settled()


async def test_a_server_that_says_it_is_not_serving_gets_no_calls(rig):
    sick, sound = await Server(b"sick").start(rig), await Server(b"sound").start(rig)
    await sick.serving("", False)
    dispatcher = await own(rig, sick, sound, health={"grpc": "", "interval": 0.02})
    await until(lambda: column(dispatcher, "healthy") == [False, True])
    work = Work(rig, dispatcher)
    assert set(await asyncio.gather(*(work.unary(b"") for _ in range(20)))) == {b"sound"}


async def test_a_grpc_server_passes_its_checks_although_it_speaks_first(rig):
    async with over_grpc(rig, GrpcServer(b"", 0.0), health={"interval": 0.01}) as (dispatcher, _):
        for _ in range(100):
            time.sleep(0.005)  # as in a busy picker, where the greeting is there as soon as the connection
            await asyncio.sleep(0)
            assert dispatcher.router.backends[0].health.failed_checks == 0


@pytest.mark.parametrize("call", [unary, streaming])
@pytest.mark.parametrize(("code", "ejects"), [(grpc.StatusCode.INTERNAL, True), (grpc.StatusCode.NOT_FOUND, False)])
async def test_a_grpc_failure_counts_in_the_trailers_too_unless_it_is_the_callers(rig, call, code, ejects):
    servers = GrpcServer(b"bad", 0.0, code), GrpcServer(b"good", 0.0)
    async with over_grpc(rig, *servers, policy="random", health={"back_off": 600}) as (dispatcher, channel):
        codes = set()
        for _ in range(100):
            try:
                await call(channel)
            except grpc.aio.AioRpcError as error:
                codes.add(error.code())
        await rig.settled()
        assert (codes, column(dispatcher, "healthy")) == ({code}, [not ejects, True])
