"""Marks and axes that several kinds of plot share."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from simstudy.numerics.arrays import Floats
from simstudy.present.plots.canvas import LETTER, Canvas, Direction
from simstudy.present.plots.panels import AxisRange, Panel
from simstudy.present.plots.selection import PlotData, PlotPoint, Series
from simstudy.present.plots.style import FAINT, REFERENCE_LINE, fitted
from simstudy.store.manifest import Level

BARS_NOTE = "95% Monte Carlo intervals"
NULL_BAND: dict[str, Any] = {"color": "#000000", "alpha": 0.09, "linewidth": 0, "zorder": 0}
_ARROWS = {"x": "<>", "y": "v^"}


def labels_in(selection: PlotData, series: Iterable[Series]) -> list[str]:
    """The estimators among ``series``, in the study's order."""
    present = {label for _, label in series}
    return [label for label in selection.estimators if label in present]


def key_estimators(
    canvas: Canvas, selection: PlotData, *, lines: bool = False, areas: bool = False, **look: Any
) -> None:
    for label in labels_in(selection, (key for panel in canvas.panels for key in panel.series)):
        own = {"color": selection.colour(label), "marker": selection.marker(label)}
        own |= selection.line(label) if lines else {}
        canvas.key(selection.name(label), **(selection.area(label, 0.55) if areas else own | look))


def draw_nominal(
    canvas: Canvas, axes: Axes, placed: Sequence[tuple[float, PlotPoint]], direction: Direction
) -> None:
    """Draw the band in which a share falls 19 times in 20 if it is at its nominal value."""
    by_place = {at: point for at, point in placed if math.isfinite(point.noise)}
    if not by_place:
        return
    at, ideal, noise = np.array(sorted((at, p.ideal, p.noise) for at, p in by_place.items())).T
    if np.ptp(ideal) == 0 and noise.max() < 1.1 * noise.min():
        span = axes.axhspan if direction == "y" else axes.axvspan
        span(ideal[0] - 1.96 * noise.max(), ideal[0] + 1.96 * noise.max(), **NULL_BAND)
    else:
        fill = axes.fill_between if direction == "y" else axes.fill_betweenx
        fill(at, ideal - 1.96 * noise, ideal + 1.96 * noise, **NULL_BAND)
    note = "A share that is truly at the nominal level falls in the grey band 19 times in 20."
    canvas.key("Nominal", note, **REFERENCE_LINE)


def draw_points(
    canvas: Canvas,
    axes: Axes,
    placed: Sequence[tuple[float, PlotPoint]],
    limits: AxisRange,
    *,
    direction: Direction = "y",
    **look: Any,
) -> None:
    """Mark values along ``direction``: hollow if unstable, and at the edge if off the scale."""
    groups: dict[tuple[str, bool], list[tuple[float, float]]] = {}
    for position, point in placed:
        if point.failed:
            draw_failure(canvas, axes, position, look["color"], direction)
            continue
        shape, value = look["marker"], float(np.clip(point.value, *limits))
        if value != point.value:
            shape = _ARROWS[direction][value == limits.high]
            canvas.key("Off the scale", marker=_ARROWS[direction][1])
        if point.unstable:
            note = "A few replicates dominate an unstable value."
            canvas.key("Unstable", note, marker="o", markerfacecolor="white")
        groups.setdefault((shape, point.unstable), []).append((position, value))
    for (shape, is_hollow), pairs in groups.items():
        if shape:
            positions, values = zip(*pairs, strict=True)
            axes.plot(
                *oriented(positions, values, direction),
                **{**look, "marker": shape},
                linestyle="",
                markerfacecolor="white" if is_hollow else look["color"],
                markeredgewidth=0.9,
                clip_on=False,
                in_layout=False,
                zorder=4,
            )


def draw_failure(
    canvas: Canvas, axes: Axes, position: float, colour: str, direction: Direction
) -> None:
    """Draw a cross at the foot of the value axis, where every fit failed."""
    transform = axes.get_xaxis_transform() if direction == "y" else axes.get_yaxis_transform()
    look: dict[str, Any] = {"marker": "x", "markersize": 5, "markeredgewidth": 1.3}
    axes.plot(*oriented([position], [0.035], direction), transform=transform, color=colour, **look)
    canvas.key("All fits failed", **look)


def oriented(positions: Any, values: Any, direction: Direction) -> tuple[Any, Any]:
    """The pair (x, y), with the values along ``direction``."""
    return (positions, values) if direction == "y" else (values, positions)


def off_scale(points: Iterable[PlotPoint], limits: AxisRange) -> str:
    count = sum(not (p.failed or limits.low <= p.value <= limits.high) for p in points)
    return f"{count} off the scale" if count else ""


def outside(inside: Iterable[np.ndarray]) -> str:
    """How many replicates lie beyond a panel's edges, from masks of those within."""
    masks = list(inside)
    total, count = sum(map(len, masks)), sum(int((~mask).sum()) for mask in masks)
    return f"{count:,} of {total:,} outside" if count else ""


def finite(values: Floats | None) -> Floats:
    return np.empty(0) if values is None else values[np.isfinite(values)]


class Slots:
    """A categorical axis: a factor's levels with the estimators side by side, or the estimators."""

    def __init__(self, selection: PlotData, series: Sequence[Series], factor: str | None) -> None:
        self.selection, self.factor = selection, factor
        self.labels = labels_in(selection, series)
        cells = {cell for cell, _ in series}
        self.levels: Sequence[Level] = selection.levels_of(factor, cells) if factor else self.labels
        self.count = len(self.levels) * (len(self.labels) if factor else 1)
        self.width = 0.8 / len(self.labels) if factor else 0.6

    def group(self, cell: int, label: str) -> int:
        return self.levels.index(self.selection.levels(cell)[self.factor] if self.factor else label)

    def position(self, cell: int, label: str) -> float:
        offset = self.labels.index(label) - (len(self.labels) - 1) / 2 if self.factor else 0
        return self.group(cell, label) + offset * self.width

    def columns_that_fit(self, inches_each: float) -> int:
        return int(np.clip(6.2 // (self.count * inches_each), 1, 4))

    def draw_axis(self, canvas: Canvas, direction: Direction, *, dividers: bool = True) -> None:
        texts = [self.selection.level(self.factor or "estimator", level) for level in self.levels]
        count = len(texts)
        for _, axes in canvas:
            if direction == "x":
                label_ticks(canvas, axes, range(count), texts, canvas.panel_width / count)
                axes.set_xlim(-0.5, count - 0.5)
            else:
                axes.set_yticks(range(count), [fitted(text, 26) for text in texts])
                axes.set_ylim(count - 0.5, -0.5)
            axes.tick_params(axis=direction, length=0)
            divide = axes.axvline if direction == "x" else axes.axhline
            for edge in range(1, count if self.factor and dividers else 0):
                divide(edge - 0.5, color=FAINT, linewidth=0.6, zorder=0)
        same: Mapping[Panel, int] = dict.fromkeys(canvas.panels, 0)
        canvas.label(direction, fitted(self.selection.name(self.factor or "")), same)


def label_ticks(
    canvas: Canvas, axes: Axes, positions: Iterable[float], texts: Sequence[str], gap: float
) -> None:
    """Label ticks that stand ``gap`` inches apart: level if they fit, or else slanted."""
    room = int((gap - 0.03) / LETTER)
    longest = max(len(word) for text in texts for word in text.split() or [""])
    if (longest <= room or room > 14) and max(map(len, texts)) <= 3 * room:
        labels = [fitted(text, room) for text in texts]
        axes.set_xticks(list(positions), labels)
        canvas.foot = 0.12 * max(label.count("\n") for label in labels)
        return
    step = math.ceil(0.12 / gap)
    labels = [fitted(text) for text in texts[::step]]
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(list(positions)[::step], labels, **(slant if gap > 0.2 else {"rotation": 90}))
    canvas.foot = LETTER * max(map(len, labels)) * (0.65 if gap > 0.2 else 0.9)
