"""The gRPC server that Envoy asks, in the place of the dispatcher's relay."""

import asyncio
import contextlib
import errno
import os
import socket
from collections.abc import AsyncIterator
from time import monotonic
from typing import Any

# gRPC reads this on loading. Its handlers would only hold up the start of the learning and planning processes.
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")

import grpc

from paceline_dispatcher.balancer import Balancer
from paceline_dispatcher.http.shared import Shared
from paceline_dispatcher.inference.api import Api
from paceline_dispatcher.planning.driver import keep_running
from paceline_dispatcher.settings.addresses import Address
from paceline_dispatcher.settings.config import Config
from paceline_plugins.envoy import protocol
from paceline_plugins.envoy.call import Call, Picking
from paceline_plugins.envoy.endpoints import Endpoints

_SWEEP_S = 0.1  # time limits are checked this often
_SERVING = b"\x08\x01"  # a health check's answer
_LARGEST_MESSAGE = 2**31 - 1  # Envoy limits a body that it buffers, and the call limits what it keeps
_BACKLOG = 100_000  # of calls that have yet to be taken up. gRPC's own limit of 1,000 would drop a burst
_OPTIONS = {
    "grpc.so_reuseport": 0,  # or a second picker would silently take half of the calls
    "grpc.http2.max_ping_strikes": 0,  # Envoy may ping as often as it likes
    "grpc.max_receive_message_length": _LARGEST_MESSAGE,
    "grpc.server.max_pending_requests": _BACKLOG,
    "grpc.server.max_pending_requests_hard_limit": _BACKLOG,
}


async def _write(answers: "asyncio.Queue[bytes]", stream: Any) -> None:
    while True:
        answer = await answers.get()
        with contextlib.suppress(grpc.aio.BaseError):  # the stream has ended, as its reader will find
            await stream.write(answer)
        answers.task_done()


class Picker:
    def __init__(self, balancer: Balancer, api: Api | None, tls: bool = True) -> None:
        """`tls` says whether a configured certificate is for the picker."""
        self.shared = Shared(balancer, balancer.connections)
        self.calls: set[Call] = set()
        self._picking = Picking(self.shared, Endpoints(balancer.router), api)
        self._tls = tls
        self.configure(balancer.config)

    def configure(self, config: Config) -> None:
        self.shared.configure(config)
        self._certificate = None
        if self._tls and (chain := config.tls.certificate):
            pair = (config.tls.key or chain).read_bytes(), chain.read_bytes()
            self._certificate = grpc.ssl_server_certificate_configuration([pair])

    async def start(self, address: Address) -> Address:
        services = {
            "envoy.service.ext_proc.v3.ExternalProcessor": {
                "Process": grpc.stream_stream_rpc_method_handler(self._process)
            },
            "envoy.service.accesslog.v3.AccessLogService": {
                "StreamAccessLogs": grpc.stream_unary_rpc_method_handler(self._read_log)
            },
            "grpc.health.v1.Health": {"Check": grpc.unary_unary_rpc_method_handler(self._check)},
        }
        handlers = [grpc.method_handlers_generic_handler(*service) for service in services.items()]
        self._server = grpc.aio.server(handlers=handlers, options=list(_OPTIONS.items()))
        port = self._bind(address)
        await self._server.start()
        self._sweeper = asyncio.create_task(keep_running(self._sweep))
        return Address(address.host, port)

    def _bind(self, address: Address) -> int:
        check_free(address)
        try:
            if self._certificate is None:
                return int(self._server.add_insecure_port(str(address)))
            newest = grpc.dynamic_ssl_server_credentials(self._certificate, lambda: self._certificate)
            return int(self._server.add_secure_port(str(address), newest))
        except RuntimeError as error:
            raise OSError(errno.EADDRNOTAVAIL, str(error)) from None

    async def close(self, drain_s: float) -> None:
        """Take no more calls, and go on with the present ones for up to `drain_s`."""
        self.shared.draining = True
        stopping = asyncio.create_task(self._server.stop(drain_s))
        try:
            while self.calls and not stopping.done():  # the access log's stream never ends
                await asyncio.sleep(0.02)
        finally:
            self._sweeper.cancel()
            await asyncio.gather(self._server.stop(0), stopping)
            self.shared.close(wait_s=2.0)

    async def _process(self, _: object, stream: Any) -> None:
        answers: asyncio.Queue[bytes] = asyncio.Queue()
        writer = asyncio.create_task(_write(answers, stream))
        call = Call(self._picking, answers.put_nowait)
        self.calls.add(call)
        try:
            while (data := await stream.read()) is not grpc.aio.EOF:
                call.receive(protocol.Event(data))
                while call.congested:
                    await asyncio.sleep(_SWEEP_S)
                await answers.join()
        finally:
            writer.cancel()
            self.calls.discard(call)
            call.close()

    async def _read_log(self, pieces: AsyncIterator[bytes], _: object) -> bytes:
        async for piece in pieces:
            for address in protocol.broken_off(piece):
                self._picking.endpoints.broke_off(address)
        return b""

    async def _check(self, *_: object) -> bytes:
        return _SERVING

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_S)
            now = monotonic()
            for call in list(self.calls):
                call.check_time(now)


def check_free(address: Address) -> Address:
    """Raises the OSError that gRPC and Envoy would bury in their logs. Returns the address with its host resolved."""
    family, *_, found = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0]
    with socket.create_server(found[:2], family=family):
        return Address(str(found[0]), address.port)
