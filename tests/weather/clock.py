"""An event loop whose clock jumps to the next timer, and a process on it that can be stopped."""

import asyncio
import functools
from collections import deque
from contextvars import Context, ContextVar
from weakref import WeakSet

from paceline_benchmarks.rigs.virtual import SkippingLoop

_PROCESS = ContextVar("process", default=None)
OUTSIDE = Context()  # for timers that belong to no process


def now():
    return asyncio.get_running_loop().time()


class Process:
    """Timers and tasks that are started within `run` are its own, and do not run while it is stalled."""

    def __init__(self):
        self.wakes = 0  # by its own timers
        self.timers = WeakSet()
        self._backlog = None

    def run(self, action, *arguments):
        if self._backlog is not None:
            return self._backlog.append((action, arguments))
        token = _PROCESS.set(self)
        try:
            return action(*arguments)
        finally:
            _PROCESS.reset(token)

    def wake(self, action, *arguments):
        self.wakes += 1
        self.run(action, *arguments)

    async def stall(self, for_s):
        if self._backlog is not None:
            return
        self._backlog = backlog = deque()
        await asyncio.sleep(for_s)
        self._backlog = None
        for action, arguments in backlog:
            self.run(action, *arguments)


class VirtualLoop(SkippingLoop):
    """A fault in any callback or task ends the run."""

    def __init__(self):
        super().__init__()
        self.fault = None
        self.set_exception_handler(self._failed)

    def _failed(self, _, context):
        if not self.fault:
            self.fault = context.get("exception") or AssertionError(context["message"])
            for task in asyncio.all_tasks(self):
                task.cancel()

    def call_at(self, when, callback, *arguments, context=None):
        if context is not OUTSIDE and (process := _PROCESS.get()):
            timer = super().call_at(when, process.wake, callback, *arguments, context=context)
            process.timers.add(timer)
            return timer
        return super().call_at(when, callback, *arguments, context=context)


def run(main):
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        loop = runner.get_loop()
        try:
            return runner.run(main)
        finally:
            if loop.fault:
                raise loop.fault


def simulated(test):
    """Run an asynchronous test in simulated time."""
    return functools.wraps(test)(lambda **arguments: run(test(**arguments)))
