"""A real gunicorn pool of sync workers, and the application that it runs."""

import time
from collections.abc import Callable
from typing import Any

from paceline_testbed.running.processes import Processes, free_port, python

SERVICE_S = 0.1
BOOT_S = 2.0  # it forks its workers one by one, after it has begun to listen


def application(environ: dict[str, Any], start_response: Callable[..., object]) -> list[bytes]:
    """Sleeps for the size that a request states."""
    is_work = environ["PATH_INFO"] == "/" or "HTTP_X_PACELINE_SIZE" in environ
    if is_work:
        time.sleep(SERVICE_S * float(environ.get("HTTP_X_PACELINE_SIZE", 0)))
    start_response("200 OK" if is_work else "404 Not Found", [("Content-Length", "0")])
    return []


async def start(processes: Processes, workers: int) -> int:
    """Returns the port."""
    port = free_port()
    options = [f"--bind=127.0.0.1:{port}", f"--workers={workers}", "--preload"]
    home = {"HOME": str(processes.folder), "XDG_RUNTIME_DIR": str(processes.folder)}  # for its control socket
    child = processes.start(python("gunicorn", *options, f"{__name__}:application"), home)
    await processes.listening(child, port)
    return port
