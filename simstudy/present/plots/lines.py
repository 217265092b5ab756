"""A measure with its Monte Carlo error, as a lollipop, a line or a nested-loop plot."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from simstudy.numerics.arrays import Floats
from simstudy.present.plots.canvas import LETTER, Canvas
from simstudy.present.plots.marks import (
    BARS_NOTE,
    Slots,
    draw_nominal,
    draw_points,
    key_estimators,
    labels_in,
    off_scale,
)
from simstudy.present.plots.panels import AxisRange, MeasureScale, Panel, arrange, set_ticks
from simstudy.present.plots.selection import PlotData, PlotPoint, Series, is_numeric
from simstudy.present.plots.style import MUTED, REFERENCE_LINE, fitted
from simstudy.store.manifest import Level

_MOST_STEMS = 60


def lollipop(selection: PlotData) -> Canvas:
    """The lollipop plot: each estimator's value of the measure, with its Monte Carlo interval."""
    points = selection.points()
    factor = selection.inner_factor(most_levels=_MOST_STEMS / len(labels_in(selection, points)))
    slots = Slots(selection, list(points), factor)
    height = max(0.11 * slots.count + 0.06 * len(slots.levels), 0.3 * len(slots.levels), 1.0)
    canvas = Canvas(arrange(selection, points, inside=factor), height=height)
    scale = MeasureScale.of(selection.measure, points.values())
    has_ideal = any(math.isfinite(point.ideal) for point in points.values())
    origin = [] if has_ideal else [0.0]
    needs = {p: scale.range((points[key] for key in p.series), origin) for p in canvas.panels}
    canvas.scale("x", needs, selection.title, log=scale.log)
    slots.draw_axis(canvas, "y")
    if factor:
        key_estimators(canvas, selection)
    for panel, axes in canvas:
        limits = canvas.limits["x"][panel]
        for label in labels_in(selection, panel.series):
            placed = [
                (slots.position(*key), points[key]) for key in panel.series if key[1] == label
            ]
            colour = selection.colour(label)
            at, values, margins, ideals = np.array(
                [(at, point.value, point.margin, point.ideal) for at, point in placed]
            ).T
            starts, ends = np.clip([np.nan_to_num(ideals), values], *limits)
            axes.hlines(at, starts, ends, colour, linewidth=0.9)
            low, high = np.clip([values - margins, values + margins], *limits)
            axes.hlines(at, low, high, colour, linewidth=4.5, alpha=0.35)
            shape = selection.marker(label)
            draw_points(canvas, axes, placed, limits, direction="x", color=colour, marker=shape)
        ideal = {slots.group(*key): points[key].ideal for key in panel.series}
        ideal = {group: value for group, value in ideal.items() if math.isfinite(value)}
        if len(set(ideal.values())) == 1:
            axes.axvline(next(iter(ideal.values())), **REFERENCE_LINE, zorder=1)
        elif ideal:
            groups = np.array(list(ideal))
            axes.vlines(list(ideal.values()), groups - 0.5, groups + 0.5, **REFERENCE_LINE)
        edges = [
            (slots.group(*key) + side, points[key])
            for key in panel.series
            for side in (-0.499, 0.499)
        ]
        draw_nominal(canvas, axes, edges, "x")
        canvas.remark(panel, off_scale((points[key] for key in panel.series), limits))
    canvas.notes.insert(0, f"Bars are {BARS_NOTE}.")
    return canvas


_MOST_MARKED = 15


def line(selection: PlotData) -> Canvas:
    """The line plot of a measure along a numeric factor; without one, the lollipop plot."""
    factor = None if selection.entries else selection.inner_factor()
    if not selection.entries and (factor is None or not is_numeric(selection.factors[factor])):
        return lollipop(selection)
    # A measure that is a list goes along its entries.
    entries = [replace(selection, measure_name=name) for name in selection.entries] or [selection]
    points: dict[Series, list[tuple[Level, PlotPoint]]] = {}
    for number, entry in enumerate(entries, 1):
        for key, point in entry.points().items():
            level = selection.levels(key[0])[factor] if factor else number
            points.setdefault(key, []).append((level, point))
    canvas = Canvas(arrange(selection, points, inside=factor))
    scale = MeasureScale.of(selection.measure, [x for each in points.values() for _, x in each])
    shown = {panel: [x for key in panel.series for _, x in points[key]] for panel in canvas.panels}
    needs = {panel: scale.range(shown[panel]) for panel in canvas.panels}
    canvas.scale("y", needs, selection.title, log=scale.log)
    levels: Any = selection.factors[factor] if factor else list(range(1, len(entries) + 1))
    position = _factor_axis(canvas, selection, factor or "entry", levels)
    key_estimators(canvas, selection, lines=True)
    for panel, axes in canvas:
        limits = canvas.limits["y"][panel]
        axes.grid(axis="y")
        by_label: dict[str, list[tuple[float, PlotPoint]]] = {}
        for cell, label in panel.series:
            by_label.setdefault(label, []).extend((position[x], y) for x, y in points[cell, label])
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
        canvas.remark(panel, off_scale(shown[panel], limits))
    canvas.notes.insert(0, f"Coloured bands are {BARS_NOTE}.")
    return canvas


def _factor_axis(
    canvas: Canvas, selection: PlotData, factor: str, levels: Sequence[Level]
) -> Mapping[Level, float]:
    """Place the levels: by value, by logarithm if they grow that way, or else evenly."""
    title = selection.name(factor)
    values = np.array(levels, dtype=float)
    options = {title: values}
    if values[0] > 0:
        options[f"{title} (log scale)"] = np.log(values)
    options[f"{title} (evenly spaced)"] = np.arange(len(values), dtype=float)
    name, at = next(
        (name, at) for name, at in options.items() if np.diff(at).min() > 0.3 * np.diff(at).mean()
    )
    limits, texts = (
        AxisRange(at[0], at[-1]).padded(0.1, 0.1),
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
    placed: Sequence[tuple[float, PlotPoint]],
    limits: AxisRange,
    look: Mapping[str, Any],
    opacity: float,
) -> None:
    """Draw a band and a line through the stable values, and dots on to the others."""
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


def _draw_ideal(axes: Axes, placed: Sequence[tuple[float, PlotPoint]]) -> None:
    ideals = {at: point.ideal for at, point in placed if math.isfinite(point.ideal)}
    if len(set(ideals.values())) == 1:
        axes.axhline(next(iter(ideals.values())), **REFERENCE_LINE, zorder=1)
    elif ideals:
        axes.plot(*zip(*sorted(ideals.items()), strict=True), **REFERENCE_LINE, zorder=1)


_MOST_LISTED = 12
_BAND = 0.2
"""The height in inches of one factor's band."""


def nested_loop(selection: PlotData) -> Canvas:
    """The nested-loop plot, with the first factor slowest and ``x`` fastest.

    One cell gives the lollipop plot.
    """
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
    """Draw steps as a line, which matplotlib does far faster than its own stairs."""
    axes.plot(np.repeat(np.arange(len(values) + 1), 2)[1:-1], np.repeat(values, 2), **look)


def _draw_factors(
    canvas: Canvas, axes: Axes, selection: PlotData, factors: Sequence[str], cells: Sequence[int]
) -> None:
    """Draw a band for each factor, darker at each later level, and labelled if there is room."""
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
