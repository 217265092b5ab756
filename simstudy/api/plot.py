"""Figures from a store."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from simstudy.analysis.choices import Names, check_name
from simstudy.analysis.summary.defining import Define, defined_for
from simstudy.analysis.summary.summary import summarise
from simstudy.api.comparison import compare
from simstudy.api.results import Results, as_results
from simstudy.api.selection import chosen_cells
from simstudy.errors import InputError
from simstudy.present.display import Display, check_style, read_style
from simstudy.present.plots import style
from simstudy.present.plots.drawing import KINDS, OF_A_MEASURE, draw
from simstudy.present.plots.published import published, selected_figures
from simstudy.present.plots.selection import PlotData
from simstudy.scenario.specs import Style
from simstudy.store.location import Location

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PUBLISHED = "published"


def plot(
    results: Results | Location,
    kind: str = "line",
    *,
    measure: str | None = None,
    define: Define = None,
    x: str | None = None,
    columns: str | None = None,
    where: str | None = None,
    estimators: Names = None,
    term: str | None = None,
    reference: str | None = None,
    names: Mapping[str, str] | None = None,
    levels: Mapping[str, Mapping[Any, str]] | None = None,
    percent: Names = None,
    scale: Mapping[str, float] | None = None,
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
        ``zipper``, ``box``, ``violin``, ``ridgeline``, ``qq``, ``pairs``, ``se``,
        ``length-ratio`` or ``p-values``. Of a paper's printed figures: ``published``.
    measure
        A variable of the summary. By default it is ``rmse``, or for tests ``rejection_rate``.
    define
        Further measures, as for `simstudy.table`. The last is drawn unless ``measure`` is given.
    x, columns
        The factor that varies within a panel, and the one that varies across panels.
    where
        A condition on the factors, which chooses cells.
    estimators, term
        By default all estimators, and the first term.
    reference
        The estimator that the others are set against; by default the study's own.
    names, levels, percent, scale
        As for `simstudy.render`, on top of the scenario's ``display`` block.
    caption
        Print the notes below the figure. They are in ``figure.caption`` either way.
    out
        Also save the figure, as PNG, SVG or PDF.
    """
    kind = check_name("kind of plot", kind.lower().replace("_", "-"), [*KINDS, _PUBLISHED])
    if (measure is not None or define) and kind not in OF_A_MEASURE:
        raise InputError(
            f"a {kind} plot shows no measure; for {measure or 'one'}, choose from "
            f"{', '.join(OF_A_MEASURE)}"
        )
    if out is not None:
        style.file_format(out)
    results = as_results(results)
    store, summary = results.store, results.summary
    look = read_style(Style, {"names": names, "levels": levels, "percent": percent, "scale": scale})
    check_style(look, store.manifest, added := defined_for(store, define))
    if added or reference not in (None, summary.attrs["reference"]):
        summary = summarise(store, reference=reference, own=store.manifest.measures | added)
    selection = PlotData.of(
        store,
        summary,
        measure=measure or next(reversed(added), None),
        x=x,
        columns=columns,
        cells=chosen_cells(store.manifest, where),
        estimators=estimators,
        term=term,
        display=Display.of(store.manifest, look),
    )
    if kind != _PUBLISHED:
        figure = draw(selection, kind, caption=caption)
    elif (comparison := compare(results)) is None:
        raise InputError(f"{store.location}: its scenario has no 'published' block")
    else:
        figures = selected_figures(comparison, selection, bool(estimators), term)
        figure = published(figures, store.manifest.labels, selection.display, caption=caption)
    if out is not None:
        style.save(figure, out)
    return figure
