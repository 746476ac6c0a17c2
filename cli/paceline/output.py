"""Results go to standard output and everything else to standard error. Text is never read as markup."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def print_json(result: dict[str, Any]) -> None:
    print(json.dumps(result, allow_nan=False), flush=True)


def table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    """Columns that no row fills are left out."""
    rows = list(rows)
    kept = [i for i in range(len(columns)) if not rows or any(row[i] != "–" for row in rows)]
    result = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for i in kept:
        wordy = i == 0 or columns[i] == "Plan"
        result.add_column(
            columns[i], justify="left" if wordy else "right", no_wrap=columns[i] != "Plan", overflow="fold"
        )
    for row in rows:
        result.add_row(*(row[i] for i in kept))
    return result


def print_table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Never narrower than its figures need."""
    Console(markup=False, highlight=False, emoji=False, width=max(out.width, 120 if out.is_terminal else 160)).print(
        table(columns, rows)
    )
