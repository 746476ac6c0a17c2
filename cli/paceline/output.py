"""Results go to standard output and everything else to standard error. Text is never read as markup."""

import json
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

from rich import box
from rich.console import Console, JustifyMethod
from rich.table import Table

_LONG = 40  # characters

_console = partial(Console, markup=False, highlight=False, emoji=False)
out = _console(soft_wrap=True)
err = _console(soft_wrap=True, stderr=True)


def print_json(result: dict[str, Any]) -> None:
    print(json.dumps(result, allow_nan=False), flush=True)


def table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    """Columns that no row fills are left out. A long name or plan goes on in the next line, and no figure is cut."""
    rows = list(rows)
    kept = [i for i in range(len(columns)) if not rows or any(row[i] != "–" for row in rows)]
    result = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for i in kept:
        is_text = columns[i] == "Plan" or (i == 0 and any(len(row[i]) > _LONG for row in rows))
        justify: JustifyMethod = "left" if i == 0 or is_text else "right"
        result.add_column(columns[i], justify=justify, no_wrap=not is_text, overflow="fold")
    for row in rows:
        result.add_row(*(row[i] for i in kept))
    return result


def print_table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Never narrower than its figures need."""
    _console(width=max(out.width, 120 if out.is_terminal else 160)).print(table(columns, rows))
