"""A run's progress and messages, as text."""

import shlex
from collections import Counter
from typing import TYPE_CHECKING, Any

from simstudy.language.conditions import as_condition, show_level
from simstudy.present.escaping import terminal
from simstudy.present.formats import write
from simstudy.present.grid import Grid

if TYPE_CHECKING:
    import pandas

_MOST_ROWS = 300
_MOST_MESSAGES = 20


def status_text(status: "pandas.DataFrame", location: str, *, width: int) -> str:
    counts = status.drop(columns="messages")
    total = counts.sum()
    state = "partial" if total["pending"] else "complete"
    shown = counts
    if len(counts) > _MOST_ROWS:  # Those that need attention come first.
        shown = counts.sort_values(["failed", "pending"], ascending=False, kind="stable")
    body = [
        [*map(show_level, key), *(f"{count:,}" for count in row)]
        for key, *row in shown.head(_MOST_ROWS).itertuples()
    ]
    hidden = len(counts) - len(body)
    grid = Grid(
        header=[[*map(str, status.index.names), *counts.columns]],
        body=body,
        labels=status.index.nlevels,
        title=f"{location} is {state}: " + ", ".join(f"{n:,} {name}" for name, n in total.items()),
        notes=[f"{hidden:,} more rows; choose cells with --where."] if hidden else [],
    )
    return "\n".join([write(grid, width=width).rstrip("\n"), *_messages(status, location)])


def _messages(status: "pandas.DataFrame", location: str) -> list[str]:
    """Each message once for an estimator, with the command that replays its first case."""
    counts: Counter[tuple[str, str, str]] = Counter()
    examples: dict[tuple[str, str, str], tuple[dict[str, Any], int]] = {}
    for (*levels, label), messages in status["messages"].items():
        for kind, text, count, first in messages:
            counts[label, kind, text] += count
            cell = dict(zip(status.index.names, levels, strict=False))
            examples.setdefault((label, kind, text), (cell, first))
    lines = []
    for (label, kind, text), count in counts.most_common(_MOST_MESSAGES):
        cell, replicate = examples[label, kind, text]
        where = ["--where", as_condition(cell)] if cell else []
        replay = shlex.join(["simstudy", "replay", location, *where, "--replicate", str(replicate)])
        lines += [
            "",
            terminal(f"{label} {kind} {count:,} time(s): {text}"),
            f"  {terminal(replay)}",
        ]
    if len(counts) > _MOST_MESSAGES:
        lines += ["", f"{len(counts) - _MOST_MESSAGES:,} more messages; simstudy.status() has all."]
    return lines
