"""What the tables of a comparison, a diff and a search have in common."""

import html
from collections.abc import Iterable, Sequence

import pandas as pd

from simstudy.language.conditions import show_level
from simstudy.present.writing.escaping import latex, markdown
from simstudy.present.writing.formats import write
from simstudy.present.writing.grid import Grid
from simstudy.present.writing.text_format import wrapped

MOST_LISTED = 20


def document(parts: Iterable[Grid | str | Sequence[str]], format: str, width: int) -> str:
    """Grids, paragraphs and lists of notes, in any format but CSV. Empty parts are left out."""
    return "\n".join(filter(None, (_part(part, format, width) for part in parts)))


def _part(part: Grid | str | Sequence[str], format: str, width: int) -> str:
    if isinstance(part, Grid):
        return write(part, format, width=width) if part.body else ""
    lines = [part] if isinstance(part, str) else part
    if format == "markdown":
        bullet = "" if isinstance(part, str) else "- "
        return "".join(f"{bullet}{markdown(line)}\n" for line in lines if line)
    if format == "html":
        kind = "" if isinstance(part, str) else ' class="note"'
        return "".join(f"<p{kind}>{html.escape(line)}</p>\n" for line in lines if line)
    if format == "latex":
        return "".join(f"\\noindent {latex(line)}\\par\n" for line in lines if line)
    return "".join(f"{part}\n" for line in lines for part in wrapped(line, width))


def tally(
    frame: pd.DataFrame, keys: Sequence[str], verdicts: Sequence[str], *, stacked: bool = False
) -> Grid:
    """How many rows have each verdict, by ``keys``. ``stacked`` headings take two lines."""

    def counts(rows: pd.DataFrame) -> list[str]:
        return [f"{(rows['verdict'] == verdict).sum():,}" for verdict in verdicts]

    body = [[*map(str, key), *counts(rows)] for key, rows in frame.groupby(list(keys), sort=False)]
    if len(body) > 1:
        body.append(["all", *[""] * (len(keys) - 1), *counts(frame)])
    headings = [*keys, *verdicts]
    if not stacked:
        return Grid([headings], body, len(keys))
    parts = [heading.rpartition(" ") for heading in headings]
    return Grid([[part[0] for part in parts], [part[2] for part in parts]], body, len(keys))


def varying(frame: pd.DataFrame, columns: Sequence[str]) -> list[str]:
    return [column for column in columns if frame[column].nunique() > 1]


def row_labels(
    frame: pd.DataFrame, columns: Sequence[str], factors: Sequence[str], *, compact: bool
) -> tuple[list[str], list[list[str]], list[str]]:
    """Headings, each row's labels, and notes. ``compact`` puts several factors in one column."""
    labels = {name: [show_level(level) for level in frame[name]] for name in columns}
    joined = [name for name in columns if name in factors]
    if not compact or len(joined) < 2:
        return list(labels), list(map(list, zip(*labels.values(), strict=True))), []
    cells = [
        f"({', '.join(cell)})" for cell in zip(*(labels[name] for name in joined), strict=True)
    ]
    kept = [name for name in columns if name not in joined[1:]]
    labels[joined[0]] = cells
    headings = ["cell" if name == joined[0] else name for name in kept]
    rows = [[labels[name][row] for name in kept] for row in range(len(frame))]
    return headings, rows, [f"A cell is ({', '.join(joined)})."]
