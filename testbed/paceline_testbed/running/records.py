"""What a run leaves in its folder. Rows are written as they happen, so an interrupted run keeps them."""

import csv
import json
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

from paceline_testbed.running.folder import Folder, as_text
from paceline_testbed.scenarios.scenario import Scenario

# Errors that the load generator gives a request.
HUNG_UP = "hung up"
INTERRUPTED = "interrupted"
NOT_SENT = "not sent: too many outstanding"


class Record(NamedTuple):
    """Times are on the scenario's clock. `worker` and the three after it come from the worker, if it answered.

    A request that was tried again has one record, with the outcome of its last attempt.
    """

    contender: str
    request: int
    dispatcher: int
    due_s: float  # below 0 during the warm-up
    size: float
    lag_s: float  # how late the load generator sent it
    response_s: float  # from when it was due
    status: int  # 0 without a reply
    error: str
    worker: str = ""
    waiting_s: float | None = None
    service_s: float | None = None
    late_s: float | None = None
    request_class: str = ""  # a column only if the scenario has request classes
    attempts: int = 1  # a column only if its clients try again


def is_refusal(status: int) -> bool:
    return status >= 500 or status == 429


class Recorder:
    def __init__(self, scenario: Scenario, folder: Path | None) -> None:
        made = Folder(scenario, folder)
        self.folder = made.path
        self.describe = made.describe
        self.records: defaultdict[str, list[Record]] = defaultdict(list)
        self.statuses: defaultdict[str, list[dict[str, Any]]] = defaultdict(list)
        self.describe(complete=False)
        self._requests = (self.folder / "requests.csv").open("w", 1, "utf-8", "replace", newline="")
        self._statuses = (self.folder / "status.jsonl").open("w", 1, "utf-8")
        self._csv = csv.writer(self._requests)
        wanted = {"request_class": bool(scenario.requests), "attempts": bool(scenario.clients.retries)}
        self._columns = [name for name in Record._fields if wanted.get(name, True)]
        self._csv.writerow(self._columns)

    def add(self, record: Record) -> None:
        self.records[record.contender].append(record)
        self._csv.writerow(as_text(getattr(record, name)) for name in self._columns)

    def add_status(self, contender: str, at_s: float, status: dict[str, Any]) -> None:
        """A dispatcher's `/status`, less its long lists. Its figures are on the wall clock."""
        kept = {"contender": contender, "at_s": at_s}
        long_lists = ("backends", "history", "trend", "events", "incidents")
        kept |= {key: value for key, value in status.items() if key not in long_lists}
        self.statuses[contender].append(kept)
        self._statuses.write(json.dumps(kept) + "\n")

    def close(self) -> None:
        self._requests.close()
        self._statuses.close()
