"""Both ends of the pipe to a process that does heavy work for the dispatcher."""

import asyncio
import contextlib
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


def _frame(message: object) -> bytes:
    data = pickle.dumps(message)
    return len(data).to_bytes(4) + data


class Process(Generic[Q, A]):
    """Runs a module that calls `answer_all`. Started at the first question, and again after any failure."""

    def __init__(self, module: str) -> None:
        self._module = module
        self._process: asyncio.subprocess.Process | None = None

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process else None

    async def ask(self, question: Q) -> A:
        """Raises OSError or EOFError if the process fails."""
        try:
            if self._process is None:
                pipe = asyncio.subprocess.PIPE
                self._process = await asyncio.create_subprocess_exec(
                    sys.executable, "-P", "-m", self._module, stdin=pipe, stdout=pipe, env=os.environ | _ONE_THREAD
                )
                os.setpriority(os.PRIO_PROCESS, self._process.pid, os.getpriority(os.PRIO_PROCESS, 0) + 10)
            questions, answers = self._process.stdin, self._process.stdout
            if questions is None or answers is None or questions.is_closing() or self._process.returncode is not None:
                raise EOFError("it has exited")
            questions.write(_frame(question))
            async with asyncio.timeout(_ANSWER_S):
                answer: A = pickle.loads(await answers.readexactly(int.from_bytes(await answers.readexactly(4))))
            return answer
        except BaseException:
            await self.close()
            raise

    async def close(self) -> None:
        process = self._process
        self._process = None
        if process:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            await process.communicate()


def answer_all(answer: Callable[[Q], A]) -> NoReturn:
    """Until the input closes."""
    for number in (signal.SIGINT, signal.SIGHUP):  # meant for the dispatcher, whose process group this shares
        signal.signal(number, signal.SIG_IGN)
    source, sink = sys.stdin.buffer, sys.stdout.buffer
    with contextlib.suppress(BrokenPipeError):
        while length := int.from_bytes(source.read(4)):
            sink.write(_frame(answer(pickle.loads(source.read(length)))))
            sink.flush()
    os._exit(0)  # without waiting for a thread
