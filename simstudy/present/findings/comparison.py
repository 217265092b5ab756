"""A comparison with a paper, in any format."""

import math
from collections.abc import Iterator
from decimal import Decimal

import numpy as np
import pandas as pd

from simstudy.analysis.comparison.result import (
    DIFFERS,
    KNOWN_DIFFERENCE,
    NOT_COMPARABLE,
    SAME_DIGITS,
    VERDICTS,
    WITHIN_ERROR,
    Comparison,
)
from simstudy.analysis.summary.frames import counted
from simstudy.present.findings.parts import MOST_LISTED, document, row_labels, tally, varying
from simstudy.present.writing.digits import place, rounded
from simstudy.present.writing.formats import WIDTH, frame_as_csv
from simstudy.present.writing.grid import Grid

_SAMPLE = 6


def comparison_report(
    comparison: Comparison, format: str = "text", *, every: bool = False, width: int = WIDTH
) -> str:
    """The verdicts' counts and the figures that matter most, or ``every`` figure.

    CSV always has every figure. Text ends with the headline, and Markdown starts with it.
    """
    figures = comparison.figures
    if format == "csv":
        return frame_as_csv(figures)
    is_text = format == "text"
    parts: list[Grid | str | list[str]] = [
        f"{comparison.name} against {comparison.source or 'the printed table'}",
        tally(figures, [*varying(figures, ["table"]), "estimator"], VERDICTS, stacked=is_text),
        *(_listing(comparison, *each, is_text) for each in _listed(figures, every, is_text)),
        _reasons(figures),
        comparison.notes,
    ]
    parts.insert(len(parts) if is_text else 1, comparison.headline)
    return document(parts, format, width)


def _listed(
    figures: pd.DataFrame, every: bool, is_text: bool
) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each list of figures, with its title."""
    if every or len(figures) <= MOST_LISTED:
        yield "", figures
        return
    differ = figures[figures["verdict"] == DIFFERS]
    agree = figures[figures["verdict"].isin([SAME_DIGITS, WITHIN_ERROR])]
    if is_text and len(differ) > MOST_LISTED:
        yield (
            f"The {MOST_LISTED} largest differences (--all lists every figure)",
            _furthest(differ, MOST_LISTED),
        )
    elif len(differ):
        yield "Differences", differ
    elif (agree["verdict"] == WITHIN_ERROR).any():
        yield "The largest gaps among those that agree", _furthest(agree, _SAMPLE)
    elif len(agree):
        spaced = np.unique(np.linspace(0, len(agree) - 1, _SAMPLE).astype(int))
        yield "A sample (--all lists every figure)" if is_text else "A sample", agree.iloc[spaced]
    if not is_text:
        yield "Known differences", figures[figures["verdict"] == KNOWN_DIFFERENCE]


def _furthest(figures: pd.DataFrame, count: int) -> pd.DataFrame:
    return figures.loc[figures["z"].abs().fillna(math.inf).nlargest(count).index].sort_index()


def _listing(comparison: Comparison, title: str, rows: pd.DataFrame, compact: bool) -> Grid:
    figures = comparison.figures
    columns = [
        *varying(figures, ["table", *comparison.factors]),
        "estimator",
        *varying(figures, ["term"]),
        "measure",
    ]
    headings, labels, notes = row_labels(rows, columns, comparison.factors, compact=compact)
    values = {
        "printed": list(rows["printed"]),
        "ours": list(map(_like, rows["ours"], rows["printed"], rows["mcse"], rows["verdict"])),
    }
    if rows["pinned"].notna().any():
        values["pinned"] = ["" if math.isnan(pin) else f"{pin:g}" for pin in rows["pinned"]]
    if not title or rows["z"].any():
        values["z"] = ["" if math.isnan(z) else f"{z:z.1f}" for z in rows["z"]]
    if rows["dropped"].any():
        values["left out"] = [f"{count:,}" if count else "" for count in rows["dropped"]]
    if not (compact and title):
        values["verdict"] = list(rows["verdict"])
    if not compact and rows["reason"].any():
        values["reason"] = list(rows["reason"])
    body = [[*label, *own] for label, *own in zip(labels, *values.values(), strict=True)]
    return Grid([[*headings, *values]], body, len(headings), notes, title)


def _like(ours: float, printed: str, mcse: float, verdict: str) -> str:
    """Ours to one more decimal place than the printed figure, so that its rounding shows.

    Unless the digits are the same, it ends at the latest at the second digit of its MCSE.
    """
    if not abs(ours) < 1e6:
        return rounded(ours, mcse)
    number = Decimal(printed.lstrip("<>=≤≥ +-−–").rstrip("% "))
    places = min(max(-int(number.as_tuple().exponent), 0) + 1, 12)
    if verdict != SAME_DIGITS and 0 < mcse < math.inf and (supported := 1 - place(mcse)) < places:
        return f"{ours:z.{max(supported, 0)}f}"
    # A final 5 would leave open which way it rounds.
    return f"{ours:z.{places + f'{ours:.{places}f}'.endswith('5')}f}"


def _reasons(figures: pd.DataFrame) -> list[str]:
    return [
        f"{verdict.capitalize()}, {counted(len(rows), 'figure')} "
        f"of {', '.join(rows['estimator'].unique())}: {reason}"
        for verdict in (DIFFERS, KNOWN_DIFFERENCE, NOT_COMPARABLE)
        for reason, rows in figures[figures["verdict"] == verdict].groupby("reason", sort=False)
        if reason
    ]
