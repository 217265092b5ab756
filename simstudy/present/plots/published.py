"""A paper's printed figures against the reproduced ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from simstudy.analysis.comparison.verdicts import (
    DIFFERS,
    KNOWN_DIFFERENCE,
    NOT_COMPARABLE,
    SAME_DIGITS,
    Comparison,
)
from simstudy.errors import InputError
from simstudy.present.display import Display
from simstudy.present.plots import style
from simstudy.present.plots.canvas import Canvas
from simstudy.present.plots.marks import outside
from simstudy.present.plots.panels import AxisRange, Panel, set_ticks, spanning, wrapped
from simstudy.present.plots.selection import PlotData
from simstudy.present.plots.style import with_stand_ins

_MARKS: dict[str, dict[str, Any]] = {
    KNOWN_DIFFERENCE: {"marker": "D", "markerfacecolor": "white", "markersize": 4},
    NOT_COMPARABLE: {"marker": "o", "markerfacecolor": "white", "markersize": 3.5},
    DIFFERS: {"marker": "X", "markeredgecolor": style.INK, "markersize": 7, "zorder": 6},
}
_AGREES = {"markersize": 3.5, "markeredgewidth": 0, "alpha": 0.85}


def published(
    figures: pd.DataFrame, labels: Sequence[str], display: Display, *, caption: bool = True
) -> style.StyledFigure:
    """A panel for each of the paper's measures, from a comparison's ``figures``."""
    with style.styled():
        return _draw(figures, labels, display).finish(caption=caption)


def selected_figures(
    comparison: Comparison, selection: PlotData, by_estimator: bool, term: str | None
) -> pd.DataFrame:
    figures = comparison.figures
    if by_estimator:
        figures = figures[figures["estimator"].isin(selection.estimators)]
    if term is not None:
        figures = figures[figures["term"] == term]
    if len(selection.cells) < len(selection.store.manifest.cells):
        chosen = {tuple(selection.levels(cell).values()) for cell in selection.cells}
        levels = figures[list(comparison.factors)].itertuples(index=False, name=None)
        figures = figures[[each in chosen for each in levels]]
    return figures


def _draw(figures: pd.DataFrame, labels: Sequence[str], display: Display) -> Canvas:
    figures = figures[figures["ours"].notna()]
    if figures.empty:
        raise InputError("there is nothing to plot, since no printed figure has been reproduced")
    groups = [rows for _, rows in figures.groupby("measure", sort=False)]
    titles = [[with_stand_ins(display.name(str(rows["measure"].iloc[0])))] for rows in groups]
    canvas = Canvas(wrapped([Panel([]) for _ in groups], titles, 3), aspect=0.9)
    for label in labels:
        if (figures["estimator"] == label).any():
            at = labels.index(label)
            canvas.key(
                with_stand_ins(display.name(label)), color=style.colour(at), marker=_marker(at)
            )
    for verdict, look in _MARKS.items():
        if (figures["verdict"] == verdict).any():
            canvas.key(verdict.capitalize(), **look, color=style.MUTED)
    for (panel, axes), rows in zip(canvas, groups, strict=True):
        limits = _scale(canvas, panel, rows)
        axes.plot(limits, limits, **style.REFERENCE_LINE, zorder=1)
        inside = limits.holds(rows["value"].to_numpy()) & limits.holds(rows["ours"].to_numpy())
        for (label, verdict), own in rows[inside].groupby(["estimator", "verdict"], sort=False):
            colour = style.colour(labels.index(str(label)))
            if verdict not in (NOT_COMPARABLE, SAME_DIGITS):
                margin = 1.96 * own["se"].where(np.isfinite(own["se"]), 0)
                low, high = np.clip([own["ours"] - margin, own["ours"] + margin], *limits)
                axes.vlines(own["value"], low, high, colour, linewidth=0.7, alpha=0.5)
            look = _MARKS.get(str(verdict), _AGREES | {"marker": _marker(labels.index(str(label)))})
            axes.plot(own["value"], own["ours"], linestyle="", color=colour, **look)
        canvas.remark(panel, outside([inside]))
    each_its_own = {panel: position for position, panel in enumerate(canvas.panels)}
    canvas.label("x", "Printed", each_its_own)
    canvas.label("y", "Reproduced", each_its_own)
    canvas.notes.append(
        "Each point is one printed figure; on the dashed line the two are equal. "
        "Bars reach 1.96 standard errors of the difference, unless the digits are the same."
    )
    return canvas


def _marker(position: int) -> str:
    """The marker of the estimator at this position. Those of one hue differ in shape."""
    return "os*p"[position // 10 % 4]


def _scale(canvas: Canvas, panel: Panel, rows: pd.DataFrame) -> AxisRange:
    """Give both axes one scale: logarithmic, away from zero, if sizes differ widely."""
    axes = canvas.axes[panel]
    compared = rows[rows["verdict"] != NOT_COMPARABLE]
    values = (compared if len(compared) else rows)[["value", "ours"]].to_numpy(dtype=float).ravel()
    values = values[np.isfinite(values)]
    limits = spanning(values) or AxisRange(0, 1)
    typical = float(np.quantile(np.abs(values[values != 0]), 0.3)) if values.any() else 1.0
    is_wide = max(map(abs, limits)) > 30 * typical
    if is_wide and limits.low <= 0:
        linear = 10 ** np.ceil(np.log10(typical))
        limits = AxisRange(min(2 * limits.low, -linear / 5), max(2 * limits.high, linear / 5))
        axes.set_xscale("symlog", linthresh=linear)
        axes.set_yscale("symlog", linthresh=linear)
        powers = linear * 10.0 ** np.arange(20)
        step = int(np.ceil(limits.holds(np.r_[-powers, powers]).sum() / 4))
        ticks = np.r_[-powers[step - 1 :: step], 0, powers[step - 1 :: step]]
    elif is_wide:
        limits = AxisRange(limits.low / 1.5, limits.high * 1.5)
        axes.set(xscale="log", yscale="log")
    else:
        limits = limits.padded()
    for axis in (axes.xaxis, axes.yaxis):
        set_ticks(axis, limits, log=is_wide and limits.low > 0, inches=canvas.panel_width)
        if is_wide and limits.low <= 0:
            axis.set_ticks(ticks[limits.holds(ticks)])
    axes.set(xlim=limits, ylim=limits)
    if is_wide:
        panel.title.append("log scale")
    return limits
