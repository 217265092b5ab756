"""The distributions of the estimates: box, violin and ridgeline plots, with the truth marked."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from simstudy.numerics.arrays import Floats
from simstudy.present.plots.canvas import Canvas, Direction
from simstudy.present.plots.facets import arrange
from simstudy.present.plots.marks import (
    Slots,
    draw_failure,
    finite,
    key_estimators,
    labels_in,
    oriented,
    outside,
)
from simstudy.present.plots.scales import Range, bulk
from simstudy.present.plots.selection import Selection, Series
from simstudy.present.plots.style import INK, REFERENCE_LINE

_MOST_SHAPES = 48
_MOST_OUTLIERS = 40
"""Drawn on each side of a box."""

Shape = Callable[[Axes, Slots, Series, Floats, Range], None]


def box(selection: Selection) -> Canvas:
    canvas = _distributions(selection, _draw_box, "y", inches_each=0.135)
    canvas.notes.append(
        "Boxes span the quartiles, and whiskers up to 1.5 times as far again; "
        f"at most {_MOST_OUTLIERS} of the points beyond each whisker are drawn."
    )
    return canvas


def violin(selection: Selection) -> Canvas:
    canvas = _distributions(selection, _draw_violin, "y", inches_each=0.2)
    canvas.notes.append("Each violin is scaled to the same width; its bar spans the quartiles.")
    return canvas


def ridgeline(selection: Selection) -> Canvas:
    canvas = _distributions(selection, _draw_ridge, "x", inches_each=0)
    canvas.notes.append("Each density is scaled to the same height.")
    return canvas


def estimates(
    selection: Selection, series: Sequence[Series]
) -> tuple[dict[Series, Floats], dict[Series, float], str]:
    """Each series' estimates and truth, and their name. If a truth varies, these are errors."""
    samples = {key: selection.sample(*key, "estimate") for key in series}
    if any(isinstance(sample.truth, np.ndarray) for sample in samples.values()):
        errors = {key: finite(sample.errors()) for key, sample in samples.items()}
        return errors, dict.fromkeys(series, 0.0), "Estimate minus truth"
    truths = {key: float(sample.truth) for key, sample in samples.items()}
    return {key: finite(sample.estimate) for key, sample in samples.items()}, truths, "Estimate"


def _distributions(
    selection: Selection, draw: Shape, direction: Direction, inches_each: float
) -> Canvas:
    series = selection.having("mean", "point estimates")
    most_levels = min(_MOST_SHAPES / len(labels_in(selection, series)), 16)
    factor = selection.inner_factor(most_levels=most_levels)
    slots = Slots(selection, series, factor)
    columns = slots.columns_that_fit(inches_each) if direction == "y" else 4
    panels = arrange(selection, series, inside=factor, most_columns=columns, most=6 * columns)
    if direction == "y":
        canvas = Canvas(panels, aspect=0.85, wide=slots.count > 16)
    else:
        canvas = Canvas(panels, height=max(0.45 * len(slots.levels), 1.5))
    values, truths, name = estimates(selection, [key for panel in panels for key in panel.series])
    needs = {
        panel: bulk((values[k] for k in panel.series), include=(truths[k] for k in panel.series))
        for panel in panels
    }
    canvas.scale(direction, needs, name)
    slots.draw_axis(canvas, "x" if direction == "y" else "y", dividers=direction == "y")
    if factor:
        key_estimators(canvas, selection, areas=True)
    if np.isfinite(list(truths.values())).any():
        canvas.key("Truth", **REFERENCE_LINE)
    for panel, axes in canvas:
        limits = canvas.limits[direction][panel]
        if direction == "x":
            axes.set_ylim(len(slots.levels) - 0.9, -1.15)
        for key in panel.series:
            if len(values[key]):
                draw(axes, slots, key, values[key], limits)
            else:
                at = slots.position(*key) - 0.4 * (direction == "x")
                draw_failure(canvas, axes, at, selection.colour(key[1]), direction)
        _draw_truth(axes, {slots.group(*key): truths[key] for key in panel.series}, direction)
        canvas.remark(panel, outside(limits.holds(values[key]) for key in panel.series))
    return canvas


def _draw_truth(axes: Axes, by_group: Mapping[int, float], direction: Direction) -> None:
    if len(set(by_group.values())) == 1:
        whole = axes.axhline if direction == "y" else axes.axvline
        whole(next(iter(by_group.values())), **REFERENCE_LINE, zorder=5)
        return
    for group, truth in by_group.items():
        ends = [group - 0.5, group + 0.5] if direction == "y" else [group - 0.9, group]
        axes.plot(*oriented(ends, [truth, truth], direction), **REFERENCE_LINE, zorder=5)


def _draw_box(axes: Axes, slots: Slots, key: Series, values: Floats, limits: Range) -> None:
    at, half, colour = slots.position(*key), 0.4 * slots.width, slots.selection.colour(key[1])
    values = np.sort(values)
    first, median, third = np.quantile(values, [0.25, 0.5, 0.75])
    within = values[Range(first, third).padded(1.5, 1.5).holds(values)]
    low, high = (within[0], within[-1]) if len(within) else (first, third)
    axes.plot([at] * 5, [low, first, np.nan, third, high], color=colour, linewidth=0.9)
    look = slots.selection.area(key[1], 0.55)
    axes.add_artist(Rectangle((at - half, first), 2 * half, third - first, linewidth=0.8, **look))
    axes.plot([at - half, at + half], [median] * 2, color=INK, linewidth=1, solid_capstyle="butt")
    shown = values[limits.holds(values)]
    tails = (shown[shown < low], shown[shown > high])
    far = np.concatenate([evenly(tail, _MOST_OUTLIERS) for tail in tails])
    axes.plot([at] * len(far), far, ".", color=colour, markersize=3, markeredgewidth=0, alpha=0.6)


def _draw_violin(axes: Axes, slots: Slots, key: Series, values: Floats, limits: Range) -> None:
    at, look = slots.position(*key), slots.selection.area(key[1], 0.6)
    grid, height = _density(values, limits)
    half = 0.46 * slots.width * height
    axes.fill_betweenx(grid, at - half, at + half, linewidth=0.6, **look)
    first, median, third = np.quantile(values, [0.25, 0.5, 0.75])
    axes.plot([at, at], [first, third], color=INK, linewidth=1, solid_capstyle="butt")
    axes.plot([at], [median], "o", color="white", markeredgecolor=INK, markersize=2.5, mew=0.5)


def _draw_ridge(axes: Axes, slots: Slots, key: Series, values: Floats, limits: Range) -> None:
    floor, look = slots.group(*key), slots.selection.area(key[1], 0.25)
    grid, height = _density(values, limits)
    axes.fill_between(grid, floor, floor - 0.85 * height, linewidth=0, **look)
    axes.plot(grid, floor - 0.85 * height, linewidth=1, **slots.selection.line(key[1]))


def evenly(values: np.ndarray, most: int) -> np.ndarray:
    """At most ``most`` of the values, evenly spaced in order, the first and last among them."""
    count = len(values)
    return values[np.linspace(0, count - 1, min(count, most)).round().astype(int)]


def _density(values: Floats, limits: Range) -> tuple[Floats, Floats]:
    """A binned Gaussian kernel estimate within ``limits``, scaled to a peak of 1.

    The bandwidth is Silverman's, from the interquartile range, which heavy tails leave alone.
    """
    first, third = np.quantile(values, [0.25, 0.75])
    bandwidth = max(0.9 * (third - first) / 1.34 * len(values) ** -0.2, limits.span / 400)
    low = max(limits.low, values.min() - 2 * bandwidth)
    high = min(limits.high, values.max() + 2 * bandwidth)
    if low >= high:
        return np.empty(0), np.empty(0)
    step = max((high - low) / 400, bandwidth / 3)
    reach = int(4 * bandwidth / step) + 1
    edges = low + step * (np.arange(-reach, int((high - low) / step) + reach + 3) - 0.5)
    counts = np.histogram(values, len(edges) - 1, (edges[0], edges[-1]))[0]
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) * step / bandwidth) ** 2)
    height = np.convolve(counts, kernel, mode="valid")
    return low + step * np.arange(len(height)), height / (height.max() or 1)
