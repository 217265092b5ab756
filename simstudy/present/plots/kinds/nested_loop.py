"""A measure over every cell of the design in one panel (Rücker and Schwarzer, 2014)."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from simstudy.numerics.arrays import Floats
from simstudy.present.plots.canvas import LETTER, Canvas
from simstudy.present.plots.facets import Panel
from simstudy.present.plots.kinds.lollipop import lollipop
from simstudy.present.plots.marks import (
    draw_nominal,
    draw_points,
    key_estimators,
    labels_in,
    off_scale,
)
from simstudy.present.plots.scales import MeasureScale
from simstudy.present.plots.selection import Selection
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
        key=lambda cell: [selection.ranks[f][selection.levels(cell)[f]] for f in factors],
    )
    panel = Panel(list(points))
    canvas = Canvas([panel], height=2.7 + _BAND * len(factors), wide=len(cells) > 8)
    axes = canvas.axes[panel]
    scale = MeasureScale.of(selection.measure, points.values())
    needs = {panel: scale.range(points.values())}
    canvas.scale("y", needs, selection.title, log=scale.log)
    limits = canvas.limits["y"][panel]
    key_estimators(canvas, selection, lines=True, marker="")
    labels = labels_in(selection, points)
    for order, label in enumerate(labels):
        own = [points.get((cell, label)) for cell in cells]
        values = np.clip([point.value if point else np.nan for point in own], *limits)
        colour = selection.colour(label)
        _draw_steps(axes, values, **selection.line(label), linewidth=1.2)
        odd = [
            (at + ((order + 1) / (len(labels) + 1) if point.value != values[at] else 0.5), point)
            for at, point in enumerate(own)
            if point and (point.unstable or not math.isfinite(point.value))
        ]
        draw_points(canvas, axes, odd, limits, color=colour, marker="o", markersize=3.5)
    ideal = {cell: point.ideal for (cell, _), point in points.items()}
    if np.isfinite(list(ideal.values())).any():
        _draw_steps(axes, np.array([ideal[cell] for cell in cells]), **REFERENCE_LINE)
    place = {cell: at for at, cell in enumerate(cells)}
    edges = [(place[key[0]] + side, points[key]) for key in points for side in (0.001, 0.999)]
    draw_nominal(canvas, axes, edges, "y")
    axes.set(xlim=(0, len(cells)), xticks=[])
    axes.grid(axis="y")
    canvas.remark(panel, off_scale(points.values(), limits))
    canvas.notes.insert(0, "Each step is one cell; the bands below give its levels.")
    _draw_factors(canvas, axes, selection, factors, cells)
    return canvas


def _draw_steps(axes: Axes, values: Floats, **look: Any) -> None:
    """As a line, which matplotlib draws far faster than its own stairs."""
    axes.plot(np.repeat(np.arange(len(values) + 1), 2)[1:-1], np.repeat(values, 2), **look)


def _draw_factors(
    canvas: Canvas, axes: Axes, selection: Selection, factors: Sequence[str], cells: Sequence[int]
) -> None:
    """A band for each factor, darker at each later level, and labelled where there is room."""
    share = _BAND * len(factors) / 2.7
    bands = axes.inset_axes((0, -share - 0.02, 1, share))
    bands.set(xticks=[])
    bands.set_yticks(
        np.arange(len(factors)) + 0.5, [fitted(selection.name(name)) for name in factors]
    )
    bands.tick_params(length=0)
    bands.spines[:].set_visible(False)
    for row, factor in enumerate(factors):
        levels = selection.factors[factor]
        along = [selection.levels(cell)[factor] for cell in cells]
        runs = [(level, len(list(run))) for level, run in itertools.groupby(along)]
        lengths = np.array([length for _, length in runs])
        starts = np.cumsum(lengths) - lengths
        shades = 0.95 - 0.25 * np.array([selection.ranks[factor][v] for v in along]) / (
            len(levels) - 1
        )
        extent = (0, len(cells), row + 0.94, row + 0.06)
        look: dict[str, Any] = {"cmap": "gray", "vmin": 0, "vmax": 1, "interpolation": "nearest"}
        bands.imshow([shades], extent=extent, aspect="auto", **look)
        bands.set(xlim=(0, len(cells)), ylim=(len(factors), 0))
        room = lengths / len(cells) * canvas.panel_width / (0.82 * LETTER)
        texts = [fitted(selection.level(factor, level)) for level, _ in runs]
        if all(len(text) <= fits for text, fits in zip(texts, room, strict=True)):
            for text, middle in zip(texts, starts + lengths / 2, strict=True):
                bands.text(middle, row + 0.53, text, size=6.5, ha="center", va="center")
        else:
            names = [fitted(selection.level(factor, level)) for level in levels]
            listed = ", ".join(
                names if len(names) <= _MOST_LISTED else [*names[:2], "…", names[-1]]
            )
            canvas.notes.append(f"From light to dark, {selection.name(factor)} is {listed}.")
        if row == 0 and len(runs) <= _MOST_LISTED:
            for start in starts[1:]:
                axes.axvline(start, color=MUTED, linewidth=0.4, alpha=0.5, zorder=0)
