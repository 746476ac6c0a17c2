"""A client's balancer for callers that have no event loop."""

import asyncio
import os
import threading
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from paceline_plugins.client import Client

T = TypeVar("T")


class Background:
    """A balancer on an event loop in a thread of its own, which starts at the first call."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self.pid = os.getpid()
        self._loop: asyncio.AbstractEventLoop | None = None
        self._lock = threading.Lock()

    def _running(self) -> asyncio.AbstractEventLoop:
        with self._lock:
            if self._loop is None:
                self._loop = asyncio.new_event_loop()
                self._thread = threading.Thread(target=self._loop.run_forever, name="paceline", daemon=True)
                self._thread.start()
            return self._loop

    def tell(self, function: Callable[..., object], *arguments: object) -> None:
        with self._lock:
            if self._loop:
                self._loop.call_soon_threadsafe(function, *arguments)

    def wait_for(self, coroutine: Coroutine[Any, Any, T], unwanted: Callable[[T], object] | None = None) -> T:
        """With `unwanted`, an interruption such as Ctrl-C cancels the work, and any result goes there."""
        loop = self._running()
        done = threading.Event()
        task: asyncio.Task[T]

        def start() -> None:
            nonlocal task
            task = loop.create_task(coroutine)
            task.add_done_callback(lambda _: done.set())

        def withdraw() -> None:
            if not task.done():
                task.cancel()
            elif unwanted and not task.exception():
                unwanted(task.result())

        loop.call_soon_threadsafe(start)
        try:
            done.wait()
        except BaseException:
            if unwanted:
                self.tell(withdraw)
            raise
        return task.result()

    def call(self, function: Callable[..., T], *arguments: object) -> T:
        async def called() -> T:
            return function(*arguments)

        return self.wait_for(called())

    def close(self) -> None:
        self.wait_for(self.client.aclose())
        with self._lock:
            loop, self._loop = self._loop, None
        if loop:
            loop.call_soon_threadsafe(loop.stop)
            self._thread.join()
            loop.close()
