"""A measure over every cell of the design in one panel (Rücker and Schwarzer, 2014)."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from simstudy.present.plots.canvas import LETTER, Canvas
from simstudy.present.plots.facets import Panel
from simstudy.present.plots.lollipop import lollipop
from simstudy.present.plots.marks import draw_points, key_estimators, labels_in, off_scale
from simstudy.present.plots.scales import MeasureScale
from simstudy.present.plots.selection import Selection, level_label
from simstudy.present.plots.style import MUTED, REFERENCE_LINE, fitted

_MOST_LISTED = 12
_BAND = 0.2
"""Inches: the height of one factor's band."""


def nested_loop(selection: Selection) -> Canvas:
    """The first factor changes slowest, and ``x`` fastest. One cell gives the lollipop plot."""
    if not selection.factors:
        return lollipop(selection)
    points = selection.points()
    factors = sorted(selection.factors, key=lambda name: name == selection.x)
    cells = sorted(
        {cell for cell, _ in points},
        key=lambda cell: [selection.factors[f].index(selection.levels(cell)[f]) for f in factors],
    )
    panel = Panel(list(points))
    canvas = Canvas([panel], height=2.7 + _BAND * len(factors), wide=len(cells) > 8)
    axes = canvas.axes[panel]
    scale = MeasureScale.of(selection.measure, points.values())
    needs = {panel: scale.range(points.values())}
    canvas.scale("y", needs, selection.measure.title, log=scale.log)
    limits = canvas.limits["y"][panel]
    key_estimators(canvas, selection, linestyle="-", marker="")
    edges, labels = np.arange(len(cells) + 1), labels_in(selection, points)
    for order, label in enumerate(labels):
        own = [points.get((cell, label)) for cell in cells]
        values = np.clip([point.value if point else np.nan for point in own], *limits)
        colour = selection.colour(label)
        axes.stairs(values, edges, baseline=None, color=colour, linewidth=1.2)
        odd = [
            (at + ((order + 1) / (len(labels) + 1) if point.value != values[at] else 0.5), point)
            for at, point in enumerate(own)
            if point and (point.unstable or not math.isfinite(point.value))
        ]
        draw_points(canvas, axes, odd, limits, color=colour, marker="o", markersize=3.5)
    ideal = {cell: point.ideal for (cell, _), point in points.items()}
    if np.isfinite(list(ideal.values())).any():
        axes.stairs([ideal[cell] for cell in cells], edges, baseline=None, **REFERENCE_LINE)
    axes.set(xlim=(0, len(cells)), xticks=[])
    axes.grid(axis="y")
    canvas.remark(panel, off_scale(points.values(), limits))
    canvas.notes.insert(0, "Each step is one cell; the bands below give its levels.")
    _draw_factors(canvas, axes, selection, factors, cells)
    return canvas


def _draw_factors(
    canvas: Canvas, axes: Axes, selection: Selection, factors: Sequence[str], cells: Sequence[int]
) -> None:
    """A band for each factor, darker at each later level, and labelled where there is room."""
    share = _BAND * len(factors) / 2.7
    bands = axes.inset_axes((0, -share - 0.02, 1, share))
    bands.set(xlim=(0, len(cells)), ylim=(len(factors), 0), xticks=[])
    bands.set_yticks(np.arange(len(factors)) + 0.5, [fitted(name) for name in factors])
    bands.tick_params(length=0)
    bands.spines[:].set_visible(False)
    for row, factor in enumerate(factors):
        levels = selection.factors[factor]
        along = [selection.levels(cell)[factor] for cell in cells]
        runs = [(level, len(list(run))) for level, run in itertools.groupby(along)]
        lengths = np.array([length for _, length in runs])
        starts = np.cumsum(lengths) - lengths
        shades = [str(0.95 - 0.25 * levels.index(v) / (len(levels) - 1)) for v, _ in runs]
        spans = list(zip(starts, lengths, strict=True))
        bands.broken_barh(spans, (row + 0.06, 0.88), facecolors=shades, linewidth=0)
        room = lengths / len(cells) * canvas.panel_width / (0.82 * LETTER)
        texts = [fitted(level_label(level)) for level, _ in runs]
        if all(len(text) <= fits for text, fits in zip(texts, room, strict=True)):
            for text, middle in zip(texts, starts + lengths / 2, strict=True):
                bands.text(middle, row + 0.53, text, size=6.5, ha="center", va="center")
        else:
            names = [fitted(level_label(level)) for level in levels]
            listed = ", ".join(
                names if len(names) <= _MOST_LISTED else [*names[:2], "…", names[-1]]
            )
            canvas.notes.append(f"From light to dark, {factor} is {listed}.")
        if row == 0 and len(runs) <= _MOST_LISTED:
            for start in starts[1:]:
                axes.axvline(start, color=MUTED, linewidth=0.4, alpha=0.5, zorder=0)
