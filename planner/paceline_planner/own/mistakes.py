"""What is wrong with a user's policy, in words and with its line."""

import inspect
import reprlib
import traceback
from collections.abc import Callable, Container
from pathlib import Path
from typing import Any

from paceline_planner.choosing import Sample, Wait
from paceline_planner.errors import InputError
from paceline_planner.own.view import BackendView

CAUGHT = (Exception, SystemExit)
_LONGEST = 300  # characters of an exception's message
_PLANNER = str(Path(__file__).parents[1])


class PolicyError(InputError):
    """Its message begins with the place in the user's file."""


def raised(error: BaseException, file: str | None) -> PolicyError:
    """The place is the last line of the policy's file on the way to the error, or else the last that is not ours."""
    if isinstance(error, PolicyError):
        return error
    if isinstance(error, SyntaxError) and error.filename:
        return PolicyError(f"{error.filename}, line {error.lineno}: {type(error).__name__}: {error.msg}")
    places = [(frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)]
    own = [place for place in places if place[0] == file]
    own = own or [place for place in places if not place[0].startswith((_PLANNER, "<"))]
    where = f"{own[-1][0]}, line {own[-1][1]}" if own else file or "the policy"
    what = " ".join(traceback.format_exception_only(error)[0].split())
    return PolicyError(f"{where}: {what[:_LONGEST]}")


def in_method(method: Callable[..., object], what: str) -> PolicyError:
    code = getattr(inspect.unwrap(method), "__code__", None)
    where = f"{code.co_filename}, line {code.co_firstlineno}" if code else "the policy"
    return PolicyError(f"{where}: {getattr(method, '__name__', 'a method')} {what}")


def answered(method: Callable[..., object], answer: object, holds: bool) -> PolicyError:
    """For an answer of `pick` or `choose` that cannot be used."""
    if isinstance(answer, Wait):
        fix = "its seconds must be a number above 0" if holds else "for that, the class needs holds = True"
        return in_method(method, f"returned {answer}; {fix}")
    if isinstance(answer, BackendView):
        return in_method(method, "returned a backend that is no longer in pool.members")
    return in_method(method, f"returned {reprlib.repr(answer)}, and not a backend from pool.members")


def check_sample(pick: Callable[..., object], sample: Sample[Any], members: Container[object]) -> None:
    if not isinstance(sample.first, list | tuple) or not (sample.first or sample.slow):
        raise in_method(pick, "returned a Sample without a list of backends in it")
    for backend in (*sample.first, *sample.slow):
        if backend not in members:
            raise in_method(pick, f"returned a Sample with {reprlib.repr(backend)}, which is not in pool.members")


def is_wait(answer: object, holds: bool) -> bool:
    return holds and isinstance(answer, Wait) and isinstance(answer.seconds, int | float) and answer.seconds > 0
