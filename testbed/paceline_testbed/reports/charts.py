"""One look for every figure."""

from collections.abc import Sequence
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from paceline_planner import InputError

COLOURS = ("#1667c9", "#d9730d", "#18794e", "#8e4ec6", "#c62a2f", "#0e9bb0", "#8a7a52", "#d6409f", "#5d6b7c")

matplotlib.rcParams.update(
    {
        "axes.prop_cycle": f"cycler(color={list(COLOURS)})".replace("#", ""),
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.grid": True,
        "axes.axisbelow": True,
        "axes.titlesize": 11,
        "grid.color": "#e8ecf0",
        "legend.frameon": False,
        "legend.fontsize": 9,
        "text.parse_math": False,  # names come from users
    }
)


def panels(rows: int = 1, columns: int = 1, width: float = 5.4, height: float = 3.4) -> tuple[Figure, Sequence[Axes]]:
    figure = Figure((width * columns, height * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def time_unit(typical_s: float) -> tuple[float, str]:
    """The factor from seconds, and the unit's name."""
    return (1e3, "ms") if typical_s < 0.5 else (1.0, "s")


def save(figure: Figure, path: Path) -> None:
    try:
        figure.savefig(path, dpi=110)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write {path}: {error}") from None
