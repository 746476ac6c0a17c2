"""Independent simulations on all cores."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from typing import TypeVar

from paceline_planner import progress

T = TypeVar("T")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _end_with_parent() -> None:
    """The parent deals with Ctrl-C, and may then exit without a word."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def run(title: str, jobs: Sequence[Callable[[], T]], in_python: bool) -> list[T]:
    """The results in order. The first error ends the work.

    The compiled simulator runs in threads at full speed. Jobs that spend their time `in_python` need processes.
    """
    count = min(len(jobs), _cores())
    if count < 2:
        return [job() for job in progress.track(title, jobs)]
    others = set(multiprocessing.active_children())
    spawning = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(count, spawning, _end_with_parent) if in_python else ThreadPoolExecutor(count)
    try:
        futures = [pool.submit(job) for job in jobs]
        with progress.task(f"{title} {len(jobs)} runs on {count} cores", len(jobs)) as task:
            for future in as_completed(futures):
                future.result()
                task.done += 1
        return [future.result() for future in futures]
    except BrokenExecutor:
        raise ChildProcessError("a simulation's process ended before its work was done") from None
    finally:
        for child in set(multiprocessing.active_children()) - others:
            child.kill()
        pool.shutdown(wait=in_python, cancel_futures=True)
