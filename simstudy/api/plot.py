"""Figures from a store."""

import os
from typing import TYPE_CHECKING

from simstudy.analysis.choices import Names, check_name
from simstudy.analysis.summary.summary import summarise
from simstudy.api.results import Results, as_results
from simstudy.api.selection import chosen_cells
from simstudy.errors import InputError
from simstudy.present.plots import style
from simstudy.present.plots.kinds import KINDS, OF_A_MEASURE, draw
from simstudy.present.plots.published import published
from simstudy.present.plots.selection import Selection
from simstudy.store.location import Location

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PUBLISHED = "published"


def plot(
    results: Results | Location,
    kind: str = "line",
    *,
    measure: str | None = None,
    x: str | None = None,
    columns: str | None = None,
    where: str | None = None,
    estimators: Names = None,
    term: str | None = None,
    reference: str | None = None,
    caption: bool = True,
    out: str | os.PathLike[str] | None = None,
) -> "Figure":
    """Draw a study's results, in panels by its factors.

    Parameters
    ----------
    results
        A store, or the results of a run.
    kind
        Of a measure: ``line``, ``lollipop``, ``heatmap`` or ``nested-loop``. Of the replicates:
        ``zipper``, ``box``, ``violin``, ``ridgeline``, ``qq``, ``pairs``, ``se`` or
        ``length-ratio``. Of a paper's printed figures: ``published``.
    measure
        A variable of the summary; ``rmse`` by default.
    x, columns
        The factor that varies within a panel, and the one that varies across panels.
    where
        A condition on the factors, which chooses cells.
    estimators, term
        By default all estimators, and the first term.
    reference
        The estimator that the others are set against; by default the study's own.
    caption
        Print the notes below the figure. They are in ``figure.caption`` either way.
    out
        Also save the figure, as PNG, SVG or PDF.
    """
    kind = check_name("kind of plot", kind.lower().replace("_", "-"), [*KINDS, _PUBLISHED])
    if measure is not None and kind not in OF_A_MEASURE:
        raise InputError(
            f"a {kind} plot shows no measure; for {measure}, choose from {', '.join(OF_A_MEASURE)}"
        )
    if out is not None:
        style.file_format(out)
    results = as_results(results)
    is_own = reference in (None, results.summary.attrs["reference"])
    selection = Selection.of(
        results.store,
        results.summary if is_own else summarise(results.store, reference=reference),
        measure=measure or "rmse",
        x=x,
        columns=columns,
        cells=chosen_cells(results.store.manifest, where),
        estimators=estimators,
        term=term,
    )
    if kind == _PUBLISHED:
        figure = _published(results, selection, bool(estimators), term, caption)
    else:
        figure = draw(selection, kind, caption=caption)
    if out is not None:
        style.save(figure, out)
    return figure


def _published(
    results: Results, selection: Selection, by_estimator: bool, term: str | None, caption: bool
) -> "Figure":
    from simstudy.api.comparison import compare

    comparison = compare(results)
    if comparison is None:
        raise InputError(f"{results.store.location}: its scenario has no 'published' block")
    figures = comparison.figures
    if by_estimator:
        figures = figures[figures["estimator"].isin(selection.estimators)]
    if term is not None:
        figures = figures[figures["term"] == term]
    if len(selection.cells) < len(results.store.manifest.cells):
        chosen = {tuple(selection.levels(cell).values()) for cell in selection.cells}
        levels = figures[list(comparison.factors)].itertuples(index=False, name=None)
        figures = figures[[each in chosen for each in levels]]
    return published(figures, results.store.manifest.labels, caption=caption)
