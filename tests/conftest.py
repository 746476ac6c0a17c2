import asyncio
import contextlib
import gc
import os
import signal
import subprocess
from types import SimpleNamespace

import pytest
import uvloop

from paceline_dispatcher.admin.status import whole_status
from paceline_dispatcher.dispatcher import Dispatcher, own_relay
from paceline_dispatcher.settings import config
from paceline_dispatcher.watching.probes import Probes
from paceline_planner.plan import POLICIES
from paceline_testbed.running.processes import Processes
from paceline_workers.worker import Worker
from support import ROOT, browser, need, until
from support.sockets import OK, Origin, Wire


def pytest_asyncio_loop_factories(config, item):
    return {"uvloop": uvloop.new_event_loop}


def pytest_collection_finish():
    """A collection of everything imported would stall a test's event loop for longer than its shortest time limits."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def ordinary_priority():
    """Planning gives way to all other work, so on a busy machine a test could wait for a plan for ever."""
    with pytest.MonkeyPatch.context() as patch:
        for name in ("setpriority", "sched_setscheduler"):
            patch.setattr(os, name, lambda *_: None)
        patch.setenv("PYTHONPATH", str(ROOT / "tests/support/site"), prepend=os.pathsep)
        yield


@pytest.fixture(autouse=True)
def foreground():
    """Children heed SIGINT even if this is a background job: they inherit an ignored signal, but not a handled one."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(autouse=True)
def only_built_in_policies():
    """A policy that a test has loaded or defined would stay in the registry."""
    yield
    for name in [name for name, rule in POLICIES.items() if not rule.compiled]:
        del POLICIES[name]


@pytest.fixture
def patient_probes(monkeypatch):
    """Requests wait for their probes. Otherwise a pause of 10 ms in this process makes an idle backend look busy."""
    monkeypatch.setattr(Probes, "_expire", lambda _: None)


@pytest.fixture
def processes():
    with Processes() as owner:
        yield owner


class Rig:
    """Backends, dispatchers and clients on real sockets in this process. All are stopped afterwards."""

    def __init__(self, stack):
        self._stack, self.dispatchers = stack, []
        self.defer, self.defer_async = stack.callback, stack.push_async_callback

    async def origin(self, script=OK, report=None, **where):
        origin = await Origin(script, report).start(**where)
        self._stack.push_async_callback(origin.stop)
        return origin

    async def worker(self, service_s=0.001, slots=1, name="worker", **more):
        worker = Worker(service_s, slots, name=name, **more)
        worker.url = f"http://127.0.0.1:{await worker.start()}"
        self._stack.push_async_callback(worker.stop, crash=True)
        return worker

    @staticmethod
    def config(*plain, fast=(), slow=(), **settings):
        urls = ([getattr(b, "url", b) for b in group] for group in (fast, slow, plain))
        settings["timeouts"] = {"drain": 0.05} | settings.get("timeouts", {})
        defaults = {"listen": 0, "admin": 0, "backends": config.backend_entries(*urls)}
        return config.load(None, defaults | settings)

    async def dispatcher(self, *plain, planning=False, learning=False, front=own_relay, **settings):
        dispatcher = Dispatcher(self.config(*plain, **settings), front)
        for live in (pool.balancer.live for pool in dispatcher.pools.values()):
            if not planning:  # saves starting processes in tests of the relay
                live.keep_planning = asyncio.Event().wait
            if not (planning or learning):
                live.keep_learning = asyncio.Event().wait
        dispatcher.balancer = dispatcher.first.balancer
        await self._stack.enter_async_context(dispatcher)
        dispatcher.url, dispatcher.admin = f"http://{dispatcher.address}", f"http://{dispatcher.admin_address}"
        dispatcher.router, dispatcher.status = dispatcher.balancer.router, lambda: whole_status(dispatcher.reported())
        self.dispatchers.append(dispatcher)
        return dispatcher

    async def client(self, dispatcher=None, **options):
        address = (dispatcher or self.dispatchers[-1]).address
        wire = Wire(*await asyncio.open_connection(*address, limit=1 << 20, **options))
        self._stack.callback(lambda: wire.writer.transport.abort())  # keeps the wire, which hangs up when collected
        return wire

    async def through(self, script=OK, **settings):
        """One backend, and a client of a dispatcher in front of it."""
        origin = await self.origin(script)
        await self.dispatcher(origin, **settings)
        return origin, await self.client()

    async def statuses(self, count, data=None, dispatcher=None):
        """Requests in turn, each on its own connection."""
        found = []
        for _ in range(count):
            wire = await self.client(dispatcher)
            found.append((await wire.ask(data)).status)
            wire.writer.close()
        return found

    async def settled(self):
        """Every count returns to 0."""
        routers = [dispatcher.router for dispatcher in self.dispatchers]
        await until(lambda: not any(r.waiting or any(b.load.in_flight for b in r.backends) for r in routers))


@pytest.fixture
async def rig(caplog):
    async with contextlib.AsyncExitStack() as stack:
        yield Rig(stack)
    crashes = [r for r in caplog.get_records("call") + caplog.get_records("teardown") if r.exc_info]
    assert not [r.getMessage() for r in crashes if r.name in ("asyncio", "paceline", "grpc._cython.cygrpc")]


@pytest.fixture
async def page():
    async with browser.opened() as opened:
        yield opened


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    """Two self-signed certificates for localhost."""
    folder, made = tmp_path_factory.mktemp("tls"), []
    for name in "ab":
        made.append(SimpleNamespace(certificate=folder / f"{name}.pem", key=folder / f"{name}.key"))
        options = "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=localhost -addext subjectAltName=DNS:localhost"
        command = [need("openssl"), *options.split(), "-keyout", made[-1].key, "-out", made[-1].certificate]
        subprocess.run(command, check=True, capture_output=True)
    return made
