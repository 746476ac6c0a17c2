"""The dispatcher as a process, which answers signals, its control socket and systemd."""

import asyncio
import contextlib
import gc
import logging
import resource
import signal
from collections import Counter
from collections.abc import Callable, Coroutine, Sequence
from typing import Any

from paceline_dispatcher import outputs
from paceline_dispatcher.dispatcher import Dispatcher, FrontMaker, own_relay
from paceline_dispatcher.operating import systemd
from paceline_dispatcher.operating.commands import Commands
from paceline_dispatcher.operating.control import ControlSocket
from paceline_dispatcher.operating.parent import STOP, Parent
from paceline_dispatcher.operating.parent import find as find_parent
from paceline_dispatcher.operating.remainder import Remainder
from paceline_dispatcher.operating.state import StateFile
from paceline_dispatcher.operating.upgrade import Predecessor, Successor
from paceline_dispatcher.overview.problems import DRAINING
from paceline_dispatcher.settings.addresses import Address, Listener
from paceline_dispatcher.settings.config import Config
from paceline_planner import InputError
from paceline_planner.plan import POLICIES

log = logging.getLogger("paceline")

Ready = Callable[[Sequence[Listener], Address], None]  # is given the listeners and the admin server
_REPLACED = 0  # in place of a signal


def raise_file_limit() -> None:
    with contextlib.suppress(ValueError, OSError):
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard if 0 < hard < 1 << 20 else 1 << 20, hard))


def run(main: Coroutine[Any, Any, None]) -> None:
    """For a process that serves. It runs on uvloop where that is installed."""
    outputs.unblock()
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
    def __init__(
        self,
        config: Config,
        load: Callable[[], Config],
        front: FrontMaker,
        predecessor: Predecessor,
        parent: Parent | None,
    ) -> None:
        self._received = signals(signal.SIGHUP, signal.SIGTERM, signal.SIGINT, STOP)
        self._stops: Counter[bool] = Counter()  # by whether they came through the parent
        self._load = load
        self._predecessor = predecessor
        self._parent = parent
        self._notify = parent.notify if parent else systemd.notify
        self._successor: Successor | None = None
        self._dispatcher = Dispatcher(config, front)
        self._remainder = Remainder(self._dispatcher)
        self._state = StateFile(config.state or systemd.state_file(), self._dispatcher)
        commands = Commands(self._dispatcher, self._remainder, self.reload, self.upgrade)
        self._control = ControlSocket(config.control, self._dispatcher.site.listeners, commands.carry_out)
        self._tasks: list[asyncio.Task[None]] = []  # these end with the process

    async def run(self, ready: Ready) -> None:
        dispatcher = self._dispatcher
        if self._parent:
            self._parent.watch()
        if self._predecessor.lives:
            await self._predecessor.inherit(dispatcher, self._remainder)
        else:
            dispatcher.site.listeners.sockets = systemd.activated(dispatcher.config)
            dispatcher.memories = self._state.read()
        async with self._control, dispatcher:
            gc.freeze()  # what is loaded by now lives for ever, and need not be scanned during requests
            gc.set_threshold(20_000)
            self._state.start()
            ready(dispatcher.listening, dispatcher.admin_address)
            self._notify("READY=1")
            self._tasks.append(systemd.start_watchdog(self._notify))
            self._control.start()
            while await self._next_signal() == signal.SIGHUP:
                with contextlib.suppress(InputError):
                    await self.reload()
            async with dispatcher.changing:  # an upgrade may be under way
                dispatcher.site.draining = True
            dispatcher.site.whole.tell("stop", DRAINING)
            await (self._give_way(self._successor) if self._successor else self._stop())
            log.info("draining")
            self._tasks.append(asyncio.create_task(self._cancel_at_second_stop(asyncio.current_task())))

    async def _next_signal(self) -> int:
        number = await self._received.get()
        if number not in (signal.SIGHUP, _REPLACED):
            self._stops[number == STOP] += 1
        return number

    async def _stop(self) -> None:
        self._notify(systemd.STOPPING)
        await self._state.stop(save=True)

    async def _give_way(self, successor: Successor) -> None:
        """Until its last request has ended, or it is told to stop."""
        await self._state.stop(save=False)
        finishing = asyncio.create_task(successor.finish())
        finishing.add_done_callback(lambda _: self._received.put_nowait(_REPLACED))
        while not (self._stops or finishing.done()):
            await self._next_signal()
        finishing.cancel()

    async def _cancel_at_second_stop(self, task: "asyncio.Task[Any] | None") -> None:
        while max(self._stops.values(), default=0) < 2:
            await self._next_signal()
        if task:
            task.cancel()

    async def reload(self) -> None:
        whole = self._dispatcher.site.whole
        policies = dict(POLICIES)
        with systemd.reloading(self._notify):
            try:
                await self._dispatcher.reload(await asyncio.to_thread(self._load))
            except InputError as error:
                POLICIES.update(policies)  # loading has taken up any change in the file of a user's policy
                whole.reloaded(error)
                log.error("not reloaded; the old configuration stays: %s", error)
                raise InputError(f"not reloaded; the old configuration stays: {error}") from None
        whole.reloaded(None)
        log.info("configuration reloaded")

    async def upgrade(self) -> int:
        """Returns the new process's id."""
        assert self._parent  # it comes with the control socket
        async with self._dispatcher.changing:
            if self._dispatcher.site.draining:
                raise ChildProcessError("this process is stopping, or has been replaced already")
            successor = Successor(self._dispatcher, self._parent, self._remainder)
            await successor.start()
            self._successor = successor
            self._control.give_up()
            self._tasks.append(asyncio.create_task(successor.keep_reporting()))
            await successor.step_aside()
        log.info("process %d has taken over", successor.pid)
        self._received.put_nowait(_REPLACED)
        return successor.pid


def serve(load: Callable[[], Config], ready: Ready, front: FrontMaker = own_relay) -> None:
    """SIGHUP calls `load` again. SIGTERM and SIGINT drain; a second one stops at once."""
    with Predecessor() as predecessor:
        config = load()
        parent = find_parent(needed=config.control is not None)

        async def main() -> None:
            await Service(config, load, front, predecessor, parent).run(ready)

        run(main())
