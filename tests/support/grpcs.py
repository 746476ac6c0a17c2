"""Real gRPC servers and channels, with messages of plain bytes."""

import asyncio

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

Code = grpc.StatusCode


class Server:
    """Answers with its name, or ends its calls with `code`. A request of `hold` waits until it is `opened`."""

    def __init__(self, name=b"a", code=None, service_s=0.0):
        self.name, self.code, self.service_s = name, code, service_s
        self.opened, self.calls, self.cancelled, self.now, self.most = asyncio.Event(), [], 0, 0, 0
        self.peers = set()

    async def _work(self, request, context):
        self.calls.append((request, dict(context.invocation_metadata()), context.time_remaining()))
        self.peers.add(context.peer())
        self.now += 1
        self.most = max(self.most, self.now)
        try:
            await (self.opened.wait() if request == b"hold" else asyncio.sleep(self.service_s))
        except asyncio.CancelledError:
            self.cancelled += 1
            raise
        finally:
            self.now -= 1

    async def _end(self, context):
        context.set_trailing_metadata((("served-by", self.name.decode()), ("raw-bin", b"\0\xff")))
        if self.code:
            await context.abort(self.code, "nö: 100%")

    async def _unary(self, request, context):
        await self._work(request, context)
        await self._end(context)
        return self.name + request

    async def _down(self, request, context):
        for _ in range(3):
            yield self.name
            await self._work(request, context)
        await self._end(context)

    async def _ticks(self, request, context):
        while True:
            yield self.name
            await asyncio.sleep(0.02)

    async def _up(self, requests, context):
        return b"".join([request async for request in requests])

    async def _both(self, requests, context):
        await context.send_initial_metadata((("greeting", "hello"),))
        async for request in requests:
            yield request

    async def start(self, rig, credentials=None, options=()):
        methods = {
            "Unary": grpc.unary_unary_rpc_method_handler(self._unary),
            "Down": grpc.unary_stream_rpc_method_handler(self._down),
            "Ticks": grpc.unary_stream_rpc_method_handler(self._ticks),
            "Up": grpc.stream_unary_rpc_method_handler(self._up),
            "Both": grpc.stream_stream_rpc_method_handler(self._both),
        }
        self.server = server = grpc.aio.server(options=options)
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("test.Work", methods)])
        self.health = health.aio.HealthServicer()
        health_pb2_grpc.add_HealthServicer_to_server(self.health, server)
        reflection.enable_server_reflection([health.SERVICE_NAME, reflection.SERVICE_NAME], server)
        where = "127.0.0.1:0"
        self.port = server.add_secure_port(where, credentials) if credentials else server.add_insecure_port(where)
        self.url = f"h2c://127.0.0.1:{self.port}"
        await server.start()
        rig.defer_async(server.stop, 0)
        return self

    async def serving(self, service, is_serving):
        statuses = health_pb2.HealthCheckResponse
        await self.health.set(service, statuses.SERVING if is_serving else statuses.NOT_SERVING)


class Work:
    """A channel, with a stub for each of the server's methods."""

    def __init__(self, rig, front=None, credentials=None):
        port, options = (front or rig.dispatchers[-1]).address[1], [("grpc.enable_http_proxy", 0)]
        if credentials:
            self.channel = channel = grpc.aio.secure_channel(f"localhost:{port}", credentials, options)
        else:
            self.channel = channel = grpc.aio.insecure_channel(f"127.0.0.1:{port}", options)
        rig.defer_async(channel.close)
        self.unary, self.up = channel.unary_unary("/test.Work/Unary"), channel.stream_unary("/test.Work/Up")
        self.down, self.ticks = channel.unary_stream("/test.Work/Down"), channel.unary_stream("/test.Work/Ticks")
        self.both = channel.stream_stream("/test.Work/Both")


async def failure(call):
    """The code and the message with which it ends."""
    return await call.code(), await call.details()
