"""What passes between the live planner and the planning process, and the asking end of that pipe."""

import asyncio
import contextlib
import os
import pickle
import sys
from dataclasses import dataclass

from paceline_planner import Goal, Plan, Prediction, System

_ANSWER_S = 60.0


@dataclass(frozen=True)
class Question:
    system: System
    goal: Goal
    model: str
    plan: Plan | None = None  # predict for this plan instead of choosing one


@dataclass(frozen=True)
class Answer:
    plan: Plan
    refined: bool = False  # by simulation
    mean_field: Prediction | None = None
    finite: Prediction | None = None

    @property
    def prediction(self) -> Prediction | None:
        return self.finite or self.mean_field


def frame(message: object) -> bytes:
    data = pickle.dumps(message)
    return len(data).to_bytes(4) + data


class PlanningProcess:
    """Started at the first question, and again after any failure. It exits when its input closes."""

    def __init__(self) -> None:
        self._process: asyncio.subprocess.Process | None = None

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process else None

    async def ask(self, question: Question) -> Answer:
        """Raises OSError or EOFError if the process fails."""
        try:
            if self._process is None:
                pipe = asyncio.subprocess.PIPE
                module = "paceline_dispatcher.planning.solver"
                self._process = await asyncio.create_subprocess_exec(
                    sys.executable, "-P", "-m", module, stdin=pipe, stdout=pipe
                )
                os.setpriority(os.PRIO_PROCESS, self._process.pid, os.getpriority(os.PRIO_PROCESS, 0) + 10)
            questions, answers = self._process.stdin, self._process.stdout
            if questions is None or answers is None or questions.is_closing() or self._process.returncode is not None:
                raise EOFError("it has exited")
            questions.write(frame(question))
            async with asyncio.timeout(_ANSWER_S):
                answer: Answer = pickle.loads(await answers.readexactly(int.from_bytes(await answers.readexactly(4))))
            return answer
        except BaseException:
            await self.close()
            raise

    async def close(self) -> None:
        process, self._process = self._process, None
        if process:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            await process.communicate()
