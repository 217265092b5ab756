"""A measure against a factor, with Monte Carlo bands."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from simstudy.present.plots.canvas import LETTER, Canvas
from simstudy.present.plots.facets import arrange
from simstudy.present.plots.kinds.lollipop import lollipop
from simstudy.present.plots.marks import (
    BARS_NOTE,
    draw_nominal,
    draw_points,
    key_estimators,
    off_scale,
)
from simstudy.present.plots.scales import MeasureScale, Range, set_ticks
from simstudy.present.plots.selection import Point, Selection, is_numeric
from simstudy.present.plots.style import REFERENCE_LINE
from simstudy.store.manifest import Level

_MOST_MARKED = 15


def line(selection: Selection) -> Canvas:
    """Without a numeric factor there is nothing to join, and this is the lollipop plot."""
    factor = selection.inner_factor()
    if factor is None or not is_numeric(selection.factors[factor]):
        return lollipop(selection)
    points = selection.points()
    canvas = Canvas(arrange(selection, points, inside=factor))
    scale = MeasureScale.of(selection.measure, points.values())
    needs = {panel: scale.range(points[key] for key in panel.series) for panel in canvas.panels}
    canvas.scale("y", needs, selection.title, log=scale.log)
    position = _factor_axis(canvas, selection, factor)
    key_estimators(canvas, selection, lines=True)
    for panel, axes in canvas:
        limits = canvas.limits["y"][panel]
        axes.grid(axis="y")
        by_label: dict[str, list[tuple[float, Point]]] = {}
        for cell, label in panel.series:
            at = position[selection.levels(cell)[factor]]
            by_label.setdefault(label, []).append((at, points[cell, label]))
        # Marks at an edge would hide each other, and so would points that no line joins.
        is_one_level = len({at for placed in by_label.values() for at, _ in placed}) == 1
        step = min(0.045, 0.15 / max(len(by_label) - 1, 1)) * np.ptp(list(position.values()))
        opacity = min(0.2, 0.6 / max(len(by_label), 1))  # Many bands would hide the lines.
        for order, (label, placed) in enumerate(by_label.items()):
            shift = (order - (len(by_label) - 1) / 2) * step
            placed = [
                (at + shift * (is_one_level or not limits.low <= point.value <= limits.high), point)
                for at, point in sorted(placed)
            ]
            colour, shape = selection.colour(label), selection.marker(label)
            _draw_curve(axes, placed, limits, selection.line(label), opacity)
            marked = [
                (at, point)
                for at, point in placed
                if len(placed) <= _MOST_MARKED or point.unstable or not math.isfinite(point.value)
            ]
            draw_points(canvas, axes, marked, limits, color=colour, marker=shape)
        every = [pair for placed in by_label.values() for pair in placed]
        _draw_ideal(axes, every)
        draw_nominal(canvas, axes, every, "y")
        canvas.remark(panel, off_scale((points[key] for key in panel.series), limits))
    canvas.notes.insert(0, f"Coloured bands are {BARS_NOTE}.")
    return canvas


def _factor_axis(canvas: Canvas, selection: Selection, factor: str) -> Mapping[Level, float]:
    """Place the levels: by value, by logarithm if they grow that way, or else evenly."""
    levels, title = selection.factors[factor], selection.name(factor)
    values = np.array(levels, dtype=float)
    options = {title: values}
    if values[0] > 0:
        options[f"{title} (log scale)"] = np.log(values)
    options[f"{title} (evenly spaced)"] = np.arange(len(values), dtype=float)
    name, at = next(
        (name, at) for name, at in options.items() if np.diff(at).min() > 0.3 * np.diff(at).mean()
    )
    limits, texts = (
        Range(at[0], at[-1]).padded(0.1, 0.1),
        [selection.level(factor, v) for v in levels],
    )
    inches = (at - at[0]) / limits.span * canvas.panel_width
    shown = [0]
    for i in range(1, len(at)):
        if inches[i] - inches[shown[-1]] > LETTER * (len(texts[i] + texts[shown[-1]]) / 2 + 0.7):
            shown.append(i)
    for _, axes in canvas:
        axes.set_xlim(limits)
        if len(shown) < len(at) and name == title:
            set_ticks(axes.xaxis, limits, log=False, inches=canvas.panel_width)
        else:
            axes.set_xticks(at[shown], [texts[i] for i in shown])
    canvas.label("x", name, dict.fromkeys(canvas.panels, 0))
    return dict(zip(levels, at, strict=True))


def _draw_curve(
    axes: Axes,
    placed: Sequence[tuple[float, Point]],
    limits: Range,
    look: Mapping[str, Any],
    opacity: float,
) -> None:
    """A band and a line through the stable values, dotted on to the others."""
    colour = look["color"]
    at = [position for position, _ in placed]
    values = np.array([point.value for _, point in placed])
    margins = np.array([point.margin for _, point in placed])
    is_stable = np.array([not point.unstable for _, point in placed]) & limits.holds(values)
    stable = np.where(is_stable, values, np.nan)
    low, high = np.clip(stable - margins, *limits), np.clip(stable + margins, *limits)
    axes.fill_between(at, low, high, color=colour, alpha=opacity, linewidth=0)
    alone = is_stable & ~np.r_[False, is_stable[:-1]] & ~np.r_[is_stable[1:], False]
    if alone.any():
        axes.vlines(np.array(at)[alone], low[alone], high[alone], colour, linewidth=4, alpha=0.25)
    axes.plot(at, stable, **look)
    if not is_stable.all():
        axes.plot(at, np.clip(values, *limits), color=colour, linestyle=":", linewidth=1)


def _draw_ideal(axes: Axes, placed: Sequence[tuple[float, Point]]) -> None:
    ideals = {at: point.ideal for at, point in placed if math.isfinite(point.ideal)}
    if len(set(ideals.values())) == 1:
        axes.axhline(next(iter(ideals.values())), **REFERENCE_LINE, zorder=1)
    elif ideals:
        axes.plot(*zip(*sorted(ideals.items()), strict=True), **REFERENCE_LINE, zorder=1)
