"""Runs several at a time, each in a process of its own, as far as the processor allows."""

import math
import multiprocessing
import os
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from dataclasses import dataclass
from typing import Generic, TypeVar

T = TypeVar("T")

_LOOK_S = 1.0


@dataclass(frozen=True)
class Job(Generic[T]):
    run: Callable[[], T]
    traffic_per_s: float
    busy_s: float = math.inf  # after this long, its traffic no longer counts against the budget


def end_with_parent() -> None:
    """Otherwise a process of the pool waits for ever once the benchmark is killed."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def side_by_side(jobs: Sequence[Job[T]], budget_per_s: float, at_once: int) -> list[T]:
    """Their results, in order. The busiest job that fits the budget starts next."""
    waiting = sorted(range(len(jobs)), key=lambda number: -jobs[number].traffic_per_s)
    futures: dict[int, Future[T]] = {}
    busy_until: dict[int, float] = {}  # of those that are running
    with ProcessPoolExecutor(at_once, multiprocessing.get_context("fork"), end_with_parent) as pool:
        while waiting:
            now = time.monotonic()
            used_per_s = sum(jobs[number].traffic_per_s for number, at in busy_until.items() if now < at)
            room_per_s = budget_per_s - used_per_s if used_per_s else math.inf
            fitting = [number for number in waiting if jobs[number].traffic_per_s <= room_per_s]
            if fitting and len(busy_until) < at_once:
                number = fitting[0]
                waiting.remove(number)
                futures[number] = pool.submit(jobs[number].run)
                busy_until[number] = now + jobs[number].busy_s
                continue
            running = {futures[number]: number for number in busy_until}
            for future in wait(running, _LOOK_S, FIRST_COMPLETED).done:
                future.result()
                del busy_until[running[future]]
    return [futures[number].result() for number in range(len(jobs))]
