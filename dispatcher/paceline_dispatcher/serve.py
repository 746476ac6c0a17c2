"""The dispatcher as a process, which answers signals, its control socket and systemd."""

import asyncio
import contextlib
import gc
import logging
import os
import resource
import signal
from collections.abc import Callable, Coroutine
from typing import Any

from paceline_dispatcher.dispatcher import Dispatcher, FrontMaker, own_relay
from paceline_dispatcher.operating import systemd
from paceline_dispatcher.operating.commands import Commands
from paceline_dispatcher.operating.control import ControlSocket
from paceline_dispatcher.operating.state import StateFile
from paceline_dispatcher.operating.upgrade import Predecessor, Successor
from paceline_dispatcher.overview.problems import DRAINING
from paceline_dispatcher.settings.addresses import Address
from paceline_dispatcher.settings.config import Config
from paceline_planner import InputError

log = logging.getLogger("paceline")

Ready = Callable[[Address, Address, bool], None]
_REPLACED = 0  # in place of a signal


def raise_file_limit() -> None:
    with contextlib.suppress(ValueError, OSError):
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard if 0 < hard < 1 << 20 else 1 << 20, hard))


def run(main: Coroutine[Any, Any, None]) -> None:
    """On uvloop where it is installed."""
    raise_file_limit()
    try:
        from uvloop import new_event_loop
    except ImportError:
        from asyncio import new_event_loop  # type: ignore[assignment]
    with contextlib.suppress(asyncio.CancelledError), asyncio.Runner(loop_factory=new_event_loop) as runner:
        runner.run(main)


def signals(*numbers: int) -> "asyncio.Queue[int]":
    received: asyncio.Queue[int] = asyncio.Queue()
    for number in numbers:
        asyncio.get_running_loop().add_signal_handler(number, received.put_nowait, number)
    return received


class Service:
    def __init__(self, load: Callable[[], Config], front: FrontMaker, predecessor: Predecessor) -> None:
        self._received = signals(signal.SIGHUP, signal.SIGTERM, signal.SIGINT)
        self._load = load
        self._predecessor = predecessor
        self._successor: Successor | None = None
        config = load()
        self._dispatcher = Dispatcher(config, front)
        self._state = StateFile(config.state or systemd.state_file(), self._dispatcher)
        commands = Commands(self._dispatcher, predecessor, self.reload, self.upgrade)
        self._control = ControlSocket(config.control, self._dispatcher.site.listeners, commands.carry_out)

    async def run(self, ready: Ready) -> None:
        dispatcher = self._dispatcher
        if self._predecessor.exists:
            await self._predecessor.inherit(dispatcher)
        else:
            dispatcher.site.listeners.sockets = systemd.activated(dispatcher.config.admin)
            dispatcher.memories = self._state.read()
        async with self._control, dispatcher:
            gc.freeze()  # what is loaded by now lives for ever, and need not be scanned during requests
            gc.set_threshold(20_000)
            self._state.start()
            ready(dispatcher.address, dispatcher.admin_address, dispatcher.config.tls.certificate is not None)
            systemd.notify("READY=1")
            self._watchdog = systemd.start_watchdog()
            self._predecessor.take_over(dispatcher)
            self._control.start()
            while (number := await self._received.get()) == signal.SIGHUP:
                with contextlib.suppress(InputError):
                    await self.reload()
            async with dispatcher.changing:  # an upgrade may be under way
                dispatcher.site.draining = True
            dispatcher.first.balancer.live.board.tell("draining", DRAINING)
            if self._successor and number != _REPLACED:
                os.kill(self._successor.pid, number)
            await (self._give_way(self._successor) if self._successor else self._stop())
            log.info("draining")
            self._stop_at_next_signal()

    async def _stop(self) -> None:
        systemd.notify("STOPPING=1")
        await self._state.stop(save=True)

    async def _give_way(self, successor: Successor) -> None:
        """Until its last request has ended, or it is told to stop."""
        await self._state.stop(save=False)
        finishing = asyncio.create_task(successor.finish(self._predecessor))
        finishing.add_done_callback(lambda _: self._received.put_nowait(_REPLACED))
        while await self._received.get() == signal.SIGHUP:
            pass
        finishing.cancel()

    @staticmethod
    def _stop_at_next_signal() -> None:
        if task := asyncio.current_task():
            for number in (signal.SIGTERM, signal.SIGINT):
                asyncio.get_running_loop().add_signal_handler(number, task.cancel)

    async def reload(self) -> None:
        with systemd.reloading():
            try:
                if self._dispatcher.site.draining:
                    raise InputError("this process is stopping, or has been replaced")
                await self._dispatcher.reload(await asyncio.to_thread(self._load))
            except InputError as error:
                self._dispatcher.first.balancer.live.counts["reload_failures"] += 1
                self._dispatcher.first.balancer.live.board.reloaded(error)
                log.error("not reloaded; the old configuration stays: %s", error)
                raise InputError(f"not reloaded; the old configuration stays: {error}") from None
        for pool in self._dispatcher.pools.values():
            pool.balancer.live.board.reloaded(None)
        log.info("configuration reloaded")

    async def upgrade(self) -> int:
        """Returns the new process's id."""
        async with self._dispatcher.changing:
            if self._dispatcher.site.draining:
                raise ChildProcessError("this process is stopping, or has been replaced already")
            successor = Successor(self._dispatcher)
            await successor.start()
            self._successor = successor
            self._control.give_up()
            await successor.step_aside(self._predecessor)
        log.info("process %d has taken over", successor.pid)
        self._received.put_nowait(_REPLACED)
        return successor.pid


async def serve(load: Callable[[], Config], ready: Ready, front: FrontMaker = own_relay) -> None:
    """SIGHUP calls `load` again. SIGTERM and SIGINT drain; a second one stops at once."""
    async with Predecessor() as predecessor:
        await Service(load, front, predecessor).run(ready)
