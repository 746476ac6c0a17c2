"""The picker as a process: beside a user's Envoy, or with one of its own."""

import asyncio
import contextlib
import json
import logging
import os
import shutil
import signal
import socket
import subprocess
import sysconfig
import tempfile
from collections.abc import Callable
from pathlib import Path

import aiohttp

from paceline_dispatcher import outputs
from paceline_dispatcher.dispatcher import Dispatcher
from paceline_dispatcher.serve import Ready, serve
from paceline_dispatcher.settings.addresses import Address, Listener, service_in
from paceline_dispatcher.settings.config import Config
from paceline_planner import InputError
from paceline_plugins import hosts
from paceline_plugins.envoy import configuration
from paceline_plugins.envoy.picker import Picker

log = logging.getLogger("paceline")

PICKER_ADDRESS = Address("127.0.0.1", 9002)  # the Inference Extension's usual port
_POLL_S = 0.05


def checked(config: Config, host: hosts.Host = hosts.ENVOY) -> Config:
    """Envoy may send a request elsewhere than the picker said, so a request has to suit every backend as it is."""
    hosts.refuse_what_it_lacks(config, host)
    if len({backend.speaks_http2 for backend in config.backends}) > 1:
        raise InputError("with Envoy, all backends must speak HTTP/2 or none; for a mixture use paceline serve")
    return config


def for_attach(config: Config) -> Config:
    """Here `listen` is the picker's own address."""
    default = {} if "listen" in config.model_fields_set else {"listen": (Listener(PICKER_ADDRESS),)}
    if configuration.follows_pods(config) and not all(service_in(backend.url) for backend in config.backends):
        raise InputError("with an Envoy of your own, all backends must have k8s:// or none; or use paceline envoy run")
    return checked(config, hosts.ATTACHED_ENVOY).model_copy(update=default)


def attach(load: Callable[[], Config], ready: Ready) -> None:
    serve(lambda: for_attach(load()), ready, Picker)


def run(load: Callable[[], Config], ready: Ready) -> None:
    """SIGHUP reloads, and SIGTERM drains and stops both. If this process is killed, Envoy goes on."""
    serve(lambda: checked(load()), ready, OwnEnvoy)


def _program() -> str:
    """The extra's, which is not on the PATH unless its environment is active."""
    found = shutil.which("envoy", path=os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")]))
    if found is None:
        raise InputError("envoy is not installed; the extra `envoy` has it for Linux on x86-64, or put one on the PATH")
    return found


def _free(address: Address) -> Address:
    """Raises the OSError that Envoy would bury in its log. Returns the address with its host resolved."""
    family, *_, found = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0]
    with socket.create_server(found[:2], family=family):
        return Address(str(found[0]), address.port)


class OwnEnvoy:
    """A picker on loopback, behind an Envoy that is started, reconfigured and drained with it."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._program = _program()
        self._config = dispatcher.config
        self.picker = Picker(dispatcher, own_envoy=True)
        self._site = dispatcher.site
        self._balancer = dispatcher.first.balancer
        self._pods: list[Address] = []  # that Envoy has been told of

    def configure(self, config: Config) -> None:
        self._write_files(config)
        self.picker.configure(config)
        self._config = config

    def _listed_pods(self) -> list[Address]:
        endpoints = (backend.endpoint for backend in self._balancer.listed if not backend.settings.draining)
        return [Address(each.host, each.port) for each in endpoints if each.in_kubernetes]

    def _write_files(self, config: Config) -> None:
        self._pods = self._listed_pods()
        resources = {
            "Cluster": configuration.clusters(config, self._picker_address, pods=self._pods),
            "Listener": [configuration.listener(config, self._address, tls=True)],
        }
        for kind, each in resources.items():
            new = self._folder / "new"
            new.write_text(json.dumps(configuration.watched(kind, each)))
            new.replace(self._folder / f"{kind}.json")  # Envoy notices only a move

    async def start(self, address: Address) -> Address:
        self._address = _free(address)
        async with contextlib.AsyncExitStack() as stack:
            self._folder = folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="paceline-")))
            self._picker_address = await self.picker.start(Address("127.0.0.1", 0))
            stack.push_async_callback(self.picker.close, 0.0)
            self._write_files(self._config)
            files = folder / "admin", folder / "Listener.json", folder / "Cluster.json"
            self._process = self._spawn(json.dumps(configuration.bootstrap(self._config, *files)))
            stack.callback(self._process.wait)
            stack.callback(self._process.kill)
            connector = aiohttp.UnixConnector(str(folder / "admin"))
            self._admin = await stack.enter_async_context(aiohttp.ClientSession("http://envoy", connector=connector))
            port = await self._listening()
            stack.callback(asyncio.create_task(self._watch()).cancel)
            self._stack = stack.pop_all()
        log.info("Envoy is process %d, and asks the picker at %s", self._process.pid, self._picker_address)
        return Address(address.host, port)

    def _spawn(self, bootstrap: str) -> "subprocess.Popen[bytes]":
        """It inherits a block on SIGINT, since Ctrl-C would otherwise reach it directly and cut its requests."""
        flags = ["--disable-hot-restart", "--log-level", "warn", "--config-yaml", bootstrap]
        before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            with outputs.for_child() as log_pipe:
                command = [self._program, *flags]
                return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log_pipe, stderr=log_pipe)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)

    async def _ask(self, path: str, method: str = "GET") -> str:
        """Empty unless Envoy answers with success."""
        try:
            async with self._admin.request(method, path, raise_for_status=True) as reply:
                return await reply.text()
        except aiohttp.ClientError:
            return ""

    async def _count(self, statistics: str) -> int:
        return sum(int(line.split()[-1]) for line in (await self._ask(f"/stats?filter={statistics}")).splitlines())

    async def _listening(self) -> int:
        while self._process.poll() is None and not await self._ask("/ready"):
            await asyncio.sleep(_POLL_S)
        listeners = await self._ask("/listeners")
        if not listeners or await self._count("update_rejected$"):
            raise ChildProcessError("Envoy did not start; its own message is above")
        return int(listeners.rpartition(":")[2])

    async def _watch(self) -> None:
        listed = None
        while self._process.poll() is None:
            await asyncio.sleep(_POLL_S)
            if listed is not self._balancer.listed and self._pods != self._listed_pods():
                self._write_files(self._config)
            listed = self._balancer.listed
        if not self._site.draining:
            signal.raise_signal(signal.SIGTERM)

    async def close(self, drain_s: float) -> None:
        self._site.draining = True
        async with self._stack:
            if self._process.poll() not in (None, 0):
                raise ChildProcessError("Envoy has exited")
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(drain_s):
                    await self._ask("/drain_listeners", "POST")
                    while await self._count(f"^http.{configuration.FLEET}.downstream_rq_active$"):
                        await asyncio.sleep(_POLL_S)
