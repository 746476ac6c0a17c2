"""The folder of a run, whether emulated, simulated or planned, and its run.json."""

import json
import platform
import tempfile
from datetime import datetime
from importlib.metadata import version
from pathlib import Path

from paceline_planner import InputError
from paceline_testbed.scenarios.scenario import Scenario
from paceline_workers.version import VERSION

FORMAT = 1
_FILES = ("requests.csv", "run.json", "status.jsonl", "report.html", "results.csv", "classes.csv", "queues.csv")


def as_text(cell: object) -> object:
    """A spreadsheet would run a cell that starts like a formula."""
    if isinstance(cell, float):
        return round(cell, 6)
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def new_folder(folder: Path | None) -> Path:
    try:
        if folder is None:
            Path("paceline-runs").mkdir(exist_ok=True)
            return Path(tempfile.mkdtemp(prefix=f"{datetime.now():%Y%m%d-%H%M%S}-", dir="paceline-runs"))
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot create {error.filename} ({error.strerror}); choose a folder with --out") from None
    if any((folder / name).exists() for name in _FILES):
        raise InputError(f"{folder} already holds a run; choose another folder with --out")
    return folder


class Folder:
    def __init__(self, scenario: Scenario, path: Path | None) -> None:
        self.path = new_folder(path)
        self._about = {
            "version": FORMAT,
            "started": datetime.now().astimezone().isoformat(timespec="seconds"),
            "seed": scenario.seed,
            "scenario": scenario.model_dump(mode="json", by_alias=True, exclude_none=True),
            "versions": {"python": platform.python_version(), "paceline": VERSION}
            | {name: version(name) for name in ("aiohttp", "httptools", "numba", "numpy")},
        }

    def describe(self, **more: object) -> None:
        (self.path / "run.json").write_text(json.dumps(self._about | more, indent=1) + "\n", "utf-8")
