"""What the user sees of long work: its progress on standard error, and a prompt end at Ctrl-C."""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from paceline.output import err
from paceline_planner import progress

INTERRUPTED = 130  # the shell's status for SIGINT
_QUIET_S = 2.0  # work that ends sooner shows nothing
_TICK_S = 0.2
_LOG_EVERY_S = 5.0  # in a file or a pipe, where every line stays
_ERASE = "\r\x1b[K"


def _show(tasks: list[progress.Task], finished: threading.Event) -> None:
    began_at = time.monotonic()
    next_s = _QUIET_S
    drawn = False
    while not finished.wait(_TICK_S):
        elapsed_s = time.monotonic() - began_at
        doing = ", ".join(map(str, tasks.copy()))
        line = f"{elapsed_s:.0f} s: {doing}" if doing and elapsed_s >= next_s else ""
        if err.is_terminal and (line or drawn):
            print(_ERASE + line[: err.width - 1], end="", file=sys.stderr, flush=True)
            drawn = bool(line)
        elif line:
            err.print(line)
            next_s = elapsed_s + _LOG_EVERY_S
    if drawn:
        print(_ERASE, end="", file=sys.stderr, flush=True)


@contextmanager
def _shown() -> Iterator[None]:
    finished = threading.Event()
    with progress.watching() as tasks:
        display = threading.Thread(target=_show, args=(tasks, finished), daemon=True)
        display.start()
        try:
            yield
        finally:
            finished.set()
            display.join()


@contextmanager
def working() -> Iterator[None]:
    """Shows every `progress.task` inside it. Print the results afterwards."""
    try:
        with _shown():
            yield
    except KeyboardInterrupt:
        sys.stdout.flush()
        print("Interrupted.", file=sys.stderr, flush=True)
        os._exit(INTERRUPTED)  # an ordinary exit would wait for the thread that may be compiling the simulator
