"""A measure as a coloured table."""

import math
from collections.abc import Mapping, Sequence
from statistics import NormalDist

import numpy as np
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize

from simstudy.present.plots.canvas import LETTER, Canvas
from simstudy.present.plots.marks import label_ticks, labels_in
from simstudy.present.plots.panels import (
    AxisRange,
    Key,
    MeasureScale,
    Panel,
    set_ticks,
    spanning,
    thinned,
    wrapped,
)
from simstudy.present.plots.selection import PlotData, PlotPoint, Series
from simstudy.present.plots.style import INK, MUTED, fitted

_MOST_ROWS = 60
_TILES_ACROSS = 12
_TILE_HEIGHT = 0.24
_LEAST_REACH = 10
"""The least distance from the colour scale's middle to its ends, in typical MCSEs."""

Tiles = Mapping[tuple[int, int], tuple[PlotPoint, float]]
"""By row and column: a point, and the value whose colour it gets."""


def heatmap(selection: PlotData) -> Canvas:
    """The heatmap: a panel for each estimator; with one factor or none, a column for each."""
    points = selection.points()
    labels = labels_in(selection, points)
    across = selection.inner_factor(most_levels=_TILES_ACROSS)
    if len(selection.factors) < 2 and selection.x is None:
        across = None
    down = [name for name in selection.factors if name != across]
    columns = selection.factors[across] if across else labels
    row_of = {cell: tuple(selection.levels(cell)[name] for name in down) for cell, _ in points}
    rows = _rows(selection, down, list(row_of.values()))
    series = [key for key in points if row_of[key[0]] in rows]
    groups = (
        [[key for key in series if key[1] == label] for label in labels] if across else [series]
    )
    texts = [
        ", ".join(fitted(selection.level(*pair)) for pair in zip(down, row, strict=True))
        for row in rows
    ]
    widest = max(map(len, texts))
    panels = wrapped(
        [Panel(group) for group in groups if group],
        [[selection.name(group[0][1])] if across else [] for group in groups if group],
        max((_TILES_ACROSS - widest // 7) // len(columns), 1),
    )
    canvas = Canvas(
        panels, height=max(_TILE_HEIGHT * len(rows), 0.9), wide=len(columns) + widest / 8 > 7
    )
    colours, shades = _colours(canvas, selection, {key: points[key] for key in series})
    scale = selection.display.scale(selection.measure)
    kind = selection.measure.kind if scale == 1 else "signed"

    def tile(key: Series) -> tuple[int, int]:
        column = selection.levels(key[0])[across] if across else key[1]
        return rows.index(row_of[key[0]]), columns.index(column)  # type: ignore[arg-type]

    for panel, axes in canvas:
        tiles = {tile(key): (points[key], shades[key]) for key in panel.series}
        _draw_tiles(axes, tiles, (len(rows), len(columns)), colours, kind)
        gap = (canvas.panel_width - (0.4 + LETTER * widest) / canvas.columns) / len(columns)
        label_ticks(
            canvas,
            axes,
            np.arange(len(columns)) + 0.5,
            [selection.level(across or "estimator", level) for level in columns],
            gap,
        )
        axes.set_yticks(np.arange(len(rows)) + 0.5, texts, rotation=0)
        axes.tick_params(length=0)
    canvas.label("x", selection.name(across or ""), dict.fromkeys(panels, 0))
    canvas.label("y", ", ".join(map(selection.name, down)), dict.fromkeys(panels, 0))
    _colour_bar(canvas, colours, selection)
    if any(point.unstable for point in points.values()):
        canvas.notes.append("* Unstable: a few replicates dominate the value.")
    if len(series) < len(rows) * len(columns) * len(panels):
        canvas.notes.append("A dash marks a combination without a value.")
    return canvas


def _rows(selection: PlotData, down: Sequence[str], keys: Sequence[Key]) -> list[Key]:
    def order(key: Key) -> list[int]:
        return [selection.ranks[name][v] for name, v in zip(down, key, strict=True)]

    return thinned(sorted(set(keys), key=order), len(down), _MOST_ROWS)


def _colours(
    canvas: Canvas, selection: PlotData, points: Mapping[Series, PlotPoint]
) -> tuple[ScalarMappable, dict[Series, float]]:
    """The scale, and the value whose colour each tile gets. Noise alone never gives a strong one.

    The scale diverges about an ideal value, or else is sequential. Unstable values do not set it.
    """
    shades = {key: point.value for key, point in points.items()}
    steady = [point for point in points.values() if not point.unstable]
    stable = spanning(point.value for point in steady)
    limits = (stable or spanning(shades.values()) or AxisRange(0, 1)).padded(1e-3, 1e-3)
    errors = [point.mcse for point in steady if math.isfinite(point.mcse)]
    least = _LEAST_REACH * float(np.median(errors or [0]))
    if (ideal := _ideal(selection, list(points.values()), limits)) is not None:
        # With Bonferroni's limit, a map of pure noise is blank 19 times in 20.
        critical = -NormalDist().inv_cdf(0.025 / len(points))
        for key, point in points.items():
            if abs(point.value - ideal) <= critical * np.fmax(point.noise, point.mcse):
                shades[key] = ideal
        canvas.notes.append(
            f"A tile is coloured only if it is more than {critical:.1f} Monte Carlo standard "
            f"errors from {ideal:g}, which allows for the number of tiles."
        )
        reach = max(least, *(abs(end - ideal) for end in limits))
        diverging = sns.color_palette("vlag_r", as_cmap=True)
        return ScalarMappable(Normalize(ideal - reach, ideal + reach), diverging), shades
    if stable is not None and MeasureScale.of(selection.measure, steady).log:
        return ScalarMappable(LogNorm(*stable), sns.color_palette("mako_r", as_cmap=True)), shades
    if limits.span < 2 * least:  # Then noise stays at the pale end.
        limits = AxisRange(limits.low, limits.low + 2 * least)
    return ScalarMappable(Normalize(*limits), sns.color_palette("mako_r", as_cmap=True)), shades


def _ideal(selection: PlotData, points: Sequence[PlotPoint], limits: AxisRange) -> float | None:
    """The value that every tile should have. Power has none, though size does."""
    ideals = {point.ideal for point in points if not point.failed}
    if len(ideals) != 1 or not math.isfinite(ideal := ideals.pop()):
        return None
    is_power = selection.measure.threshold is not None and not selection.is_null
    return None if is_power and limits.high > 5 * ideal else ideal


def _draw_tiles(
    axes: Axes, tiles: Tiles, shape: tuple[int, int], colours: ScalarMappable, kind: str
) -> None:
    values = np.full(shape, np.nan)
    for at, (_, shade) in tiles.items():
        values[at] = np.clip(shade, colours.norm.vmin, colours.norm.vmax)
    sns.heatmap(
        values,
        ax=axes,
        cmap=colours.cmap,
        norm=colours.norm,
        vmin=colours.norm.vmin,
        vmax=colours.norm.vmax,
        linewidths=0.8,
        cbar=False,
        xticklabels=False,
        yticklabels=False,
    )
    axes.set_facecolor("#f4f4f4")
    for at in np.ndindex(shape):
        ink = MUTED
        if not np.isnan(values[at]):
            shade = sns.utils.relative_luminance(colours.to_rgba(values[at]))
            ink = INK if shade > 0.25 else "white"
        text = _tile_text(tiles[at][0], kind) if at in tiles else "–"
        axes.text(
            at[1] + 0.5, at[0] + 0.5, text, color=ink, size=6.5, ha="center", va="center"
        ).set_in_layout(False)


def _tile_text(point: PlotPoint, kind: str) -> str:
    """At most three significant digits, and fewer where they would not fit a tile."""
    if point.failed:
        return "failed"
    size = abs(point.value)
    if math.isinf(size):
        text = "∞"
    elif kind == "proportion":
        text = f"{point.value:.3f}"
    elif size >= 1e5 or 2 * point.mcse < size < 1e-3:
        text = f"{point.value:.0e}".replace("e+0", "e").replace("e+", "e").replace("e-0", "e-")
    else:
        decimals = 0 if point.value.is_integer() else 3 - min(len(str(int(size)).lstrip("0")), 3)
        text = f"{point.value:z.{decimals}f}"
    return text.replace("-", "−") + "*" * point.unstable


def _colour_bar(canvas: Canvas, colours: ScalarMappable, selection: PlotData) -> None:
    inches = canvas.panel_height * canvas.rows
    length = min(inches, 2.5)
    bar = canvas.figure.colorbar(
        colours,
        ax=list(canvas.axes.values()),
        shrink=length / inches,
        aspect=length / 0.1,
        pad=0.02,
    )
    bar.set_label(selection.title)
    bar.ax.spines["outline"].set_visible(False)
    limits = AxisRange(*bar.ax.get_ylim())
    if selection.measure.kind == "proportion":
        whole = selection.display.scale(selection.measure)
        limits = AxisRange(max(limits.low, 0), min(limits.high, whole))
        bar.ax.set_ylim(limits)
    set_ticks(bar.ax.yaxis, limits, log=isinstance(colours.norm, LogNorm), inches=length)
