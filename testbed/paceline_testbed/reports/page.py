"""One HTML file that needs nothing else. All text is escaped here."""

import base64
import io
import warnings
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from paceline_dispatcher.admin.server import page_file


def paragraph(text: str, soft: bool = False, lead: str = "") -> str:
    opening = ('<p class="soft">' if soft else "<p>") + f"<b>{escape(lead)}</b> " * bool(lead)
    return opening + escape(text).replace("\n", "<br>") + "</p>"


def section(title: str, *parts: str) -> str:
    return f"<section><h2>{escape(title)}</h2>{''.join(parts)}</section>"


def tiles(figures: Mapping[str, tuple[str, str]]) -> str:
    """By title: a figure, and a sentence about it."""
    parts = (
        f'<div class="tile">{escape(title)}<b>{escape(figure)}</b>{paragraph(about, soft=True)}</div>'
        for title, (figure, about) in figures.items()
    )
    return f'<div class="tiles">{"".join(parts)}</div>'


def table(columns: Sequence[str], rows: Sequence[Sequence[str]], ends_in_text: bool = False) -> str:
    """Columns that no row fills are left out."""
    kept = [index for index in range(len(columns)) if any(row[index] != "–" for row in rows)]
    head = "".join(f"<th>{escape(columns[index])}" for index in kept)
    body = "\n".join("<tr>" + "".join(f"<td>{escape(row[index])}" for index in kept) for row in rows)
    opening = '<table class="results">' if ends_in_text else "<table>"
    return f'<div class="scroll">{opening}<thead><tr>{head}</thead>\n<tbody>{body}</tbody></table></div>'


def _svg(figure: Figure) -> bytes:
    picture = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # a name may use letters that the font lacks
        figure.savefig(picture, format="svg", metadata={"Date": None})
    return picture.getvalue()


def _shown(pictures: Iterable[tuple[str, bytes]]) -> str:
    parts = []
    for text, svg in pictures:
        source = base64.b64encode(svg).decode()
        parts.append(f'<figure><img alt="{escape(text)}" src="data:image/svg+xml;base64,{source}"></figure>\n')
    return f'<section class="figures">{"".join(parts)}</section>' if parts else ""


def figures(drawn: Iterable[tuple[str, Figure | None]]) -> str:
    """From each one's description and figure."""
    return _shown((text, _svg(figure)) for text, figure in drawn if figure)


def saved_figures(folder: Path, drawn: Iterable[tuple[str, str, Figure | None]]) -> str:
    """From each one's name, description and figure. Each is also saved under that name, as an SVG file."""
    pictures: dict[str, tuple[str, bytes]] = {}
    for name, text, figure in drawn:
        if figure:
            pictures[f"{name}-{len(pictures)}" if name in pictures else name] = text, _svg(figure)
    for name, (_, svg) in pictures.items():
        (folder / f"{name}.svg").write_bytes(svg)
    return _shown(pictures.values())


def whole(title: str, *parts: str) -> str:
    body = "\n".join(parts)
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<link rel="icon" href="data:,">
<title>{escape(title)}</title>
<style>{page_file("style.css")}</style>
<main>
<h1>{escape(title)}</h1>
{body}
</main>
</html>
"""
