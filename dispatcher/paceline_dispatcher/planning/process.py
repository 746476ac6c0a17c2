"""Both ends of the pipe to a process that does heavy work for the dispatcher. All pools share it, each on a line."""

import asyncio
import contextlib
import itertools
import os
import pickle
import signal
import sys
from collections.abc import Callable
from typing import Generic, NoReturn, TypeVar

Q = TypeVar("Q")
A = TypeVar("A")

_ANSWER_S = 60.0
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1"}  # its matrices are small, and idle threads spin


class Restarted(EOFError):
    """The process failed on another line's question, and has forgotten this one's."""


def _frame(message: object) -> bytes:
    data = pickle.dumps(message)
    return len(data).to_bytes(4) + data


class Process(Generic[Q, A]):
    """Runs a module that calls `answer_all`. Started at the first question, and again after any failure."""

    def __init__(self, module: str) -> None:
        self._module = module
        self._process: asyncio.subprocess.Process | None = None
        self._turn = asyncio.Lock()
        self._numbers = itertools.count()
        self._known: dict[int, int] = {}  # the lines that are open, and the process that has heard each
        self._closed: list[int] = []  # since the last question

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process else None

    def line(self) -> "Line[Q, A]":
        return Line(self, next(self._numbers))

    async def ask(self, line: int, question: Q) -> A:
        """Raises OSError or EOFError if the process fails."""
        async with self._turn:
            if self._known.pop(line, self.pid) != self.pid:
                raise Restarted
            try:
                return await self._exchange(line, question)
            except BaseException:
                self._known.pop(line, None)
                await self._stop()
                raise

    async def _exchange(self, line: int, question: Q) -> A:
        if self._process is None:
            pipe = asyncio.subprocess.PIPE
            self._process = await asyncio.create_subprocess_exec(
                sys.executable, "-P", "-m", self._module, stdin=pipe, stdout=pipe, env=os.environ | _ONE_THREAD
            )
            os.setpriority(os.PRIO_PROCESS, self._process.pid, os.getpriority(os.PRIO_PROCESS, 0) + 10)
        questions, answers = self._process.stdin, self._process.stdout
        if questions is None or answers is None or questions.is_closing() or self._process.returncode is not None:
            raise EOFError("it has exited")
        self._known[line] = self._process.pid
        closed, self._closed = self._closed, []
        questions.write(_frame((line, question, closed)))
        async with asyncio.timeout(_ANSWER_S):
            answer: A = pickle.loads(await answers.readexactly(int.from_bytes(await answers.readexactly(4))))
        return answer

    async def close(self, line: int) -> None:
        """The process ends with the last line."""
        if self._known.pop(line, None):
            self._closed.append(line)
        if not (self._known or self._turn.locked()):
            await self._stop()

    async def _stop(self) -> None:
        process = self._process
        self._process = None
        self._closed = []
        if process:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            await process.communicate()


class Line(Generic[Q, A]):
    def __init__(self, process: Process[Q, A], number: int) -> None:
        self._process = process
        self._number = number

    @property
    def pid(self) -> int | None:
        return self._process.pid

    async def ask(self, question: Q) -> A:
        return await self._process.ask(self._number, question)

    async def close(self) -> None:
        await self._process.close(self._number)


def answer_all(start: Callable[[], Callable[[Q], A]]) -> NoReturn:
    """Until the input closes. `start` gives the function that answers on one line."""
    for number in (signal.SIGINT, signal.SIGHUP):  # meant for the dispatcher, whose process group this shares
        signal.signal(number, signal.SIG_IGN)
    source, sink = sys.stdin.buffer, sys.stdout.buffer
    answers: dict[int, Callable[[Q], A]] = {}
    with contextlib.suppress(BrokenPipeError):
        while length := int.from_bytes(source.read(4)):
            line, question, closed = pickle.loads(source.read(length))
            for each in closed:
                answers.pop(each, None)
            if line not in answers:
                answers[line] = start()
            sink.write(_frame(answers[line](question)))
            sink.flush()
    os._exit(0)  # without waiting for a thread
