"""The distributions of estimates, intervals and p-values: box, violin, ridgeline and zip plots."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from simstudy.numerics.arrays import Booleans, Floats, covers
from simstudy.present.plots.canvas import Canvas, Direction
from simstudy.present.plots.marks import (
    NULL_BAND,
    Slots,
    draw_failure,
    finite,
    key_estimators,
    labels_in,
    oriented,
    outside,
)
from simstudy.present.plots.panels import AxisRange, arrange, bulk
from simstudy.present.plots.selection import PlotData, Series
from simstudy.present.plots.style import INK, REFERENCE_LINE

_MOST_SHAPES = 48
_MOST_OUTLIERS = 40
"""The most outliers that are drawn on each side of a box."""

Shape = Callable[[Axes, Slots, Series, Floats, AxisRange], None]


def box(selection: PlotData) -> Canvas:
    canvas = _distributions(selection, _draw_box, "y", inches_each=0.135)
    canvas.notes.append(
        "Boxes span the quartiles, and whiskers up to 1.5 times as far again; "
        f"at most {_MOST_OUTLIERS} of the points beyond each whisker are drawn."
    )
    return canvas


def violin(selection: PlotData) -> Canvas:
    canvas = _distributions(selection, _draw_violin, "y", inches_each=0.2)
    canvas.notes.append("Each violin is scaled to the same width; its bar spans the quartiles.")
    return canvas


def ridgeline(selection: PlotData) -> Canvas:
    canvas = _distributions(selection, _draw_ridge, "x", inches_each=0)
    canvas.notes.append("Each density is scaled to the same height.")
    return canvas


def estimates(
    selection: PlotData, series: Sequence[Series]
) -> tuple[dict[Series, Floats], dict[Series, float], str]:
    """Each series' estimates and truth, and their name. If a truth varies, these are errors."""
    samples = {key: selection.sample(*key, "estimate") for key in series}
    if any(isinstance(sample.truth, np.ndarray) for sample in samples.values()):
        errors = {key: finite(sample.errors()) for key, sample in samples.items()}
        return errors, dict.fromkeys(series, 0.0), "Estimate minus truth"
    truths = {key: float(sample.truth) for key, sample in samples.items()}
    return {key: finite(sample.estimate) for key, sample in samples.items()}, truths, "Estimate"


def _distributions(
    selection: PlotData, draw: Shape, direction: Direction, inches_each: float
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


def _draw_box(axes: Axes, slots: Slots, key: Series, values: Floats, limits: AxisRange) -> None:
    at, half, colour = slots.position(*key), 0.4 * slots.width, slots.selection.colour(key[1])
    values = np.sort(values)
    first, median, third = np.quantile(values, [0.25, 0.5, 0.75])
    within = values[AxisRange(first, third).padded(1.5, 1.5).holds(values)]
    low, high = (within[0], within[-1]) if len(within) else (first, third)
    axes.plot([at] * 5, [low, first, np.nan, third, high], color=colour, linewidth=0.9)
    look = slots.selection.area(key[1], 0.55)
    axes.add_artist(Rectangle((at - half, first), 2 * half, third - first, linewidth=0.8, **look))
    axes.plot([at - half, at + half], [median] * 2, color=INK, linewidth=1, solid_capstyle="butt")
    shown = values[limits.holds(values)]
    tails = (shown[shown < low], shown[shown > high])
    far = np.concatenate([evenly(tail, _MOST_OUTLIERS) for tail in tails])
    axes.plot([at] * len(far), far, ".", color=colour, markersize=3, markeredgewidth=0, alpha=0.6)


def _draw_violin(axes: Axes, slots: Slots, key: Series, values: Floats, limits: AxisRange) -> None:
    at, look = slots.position(*key), slots.selection.area(key[1], 0.6)
    grid, height = _density(values, limits)
    half = 0.46 * slots.width * height
    axes.fill_betweenx(grid, at - half, at + half, linewidth=0.6, **look)
    first, median, third = np.quantile(values, [0.25, 0.5, 0.75])
    axes.plot([at, at], [first, third], color=INK, linewidth=1, solid_capstyle="butt")
    axes.plot([at], [median], "o", color="white", markeredgecolor=INK, markersize=2.5, mew=0.5)


def _draw_ridge(axes: Axes, slots: Slots, key: Series, values: Floats, limits: AxisRange) -> None:
    floor, look = slots.group(*key), slots.selection.area(key[1], 0.25)
    grid, height = _density(values, limits)
    axes.fill_between(grid, floor, floor - 0.85 * height, linewidth=0, **look)
    axes.plot(grid, floor - 0.85 * height, linewidth=1, **slots.selection.line(key[1]))


def evenly(values: np.ndarray, most: int) -> np.ndarray:
    """At most ``most`` of the values, evenly spaced in order, the first and last among them."""
    count = len(values)
    return values[np.linspace(0, count - 1, min(count, most)).round().astype(int)]


def _density(values: Floats, limits: AxisRange) -> tuple[Floats, Floats]:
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


_MOST_DRAWN = 300


@dataclass(frozen=True)
class Zip:
    """A zip plot's confidence sets, minus the truth, from the best centred to the worst."""

    lower: Floats
    upper: Floats
    covered: Booleans

    @classmethod
    def of(cls, selection: PlotData, key: Series) -> "Zip":
        sample = selection.sample(*key, "lower", "upper")
        if sample.lower is None or sample.upper is None:
            return cls(np.empty(0), np.empty(0), np.empty(0, dtype=bool))
        lower, upper = sample.lower - sample.truth, sample.upper - sample.truth
        exists = ~np.isnan(lower) & ~np.isnan(upper)
        lower, upper = lower[exists], upper[exists]
        covered = covers(lower, upper, 0.0)
        with np.errstate(all="ignore"):
            # The truth's distance from the middle in half-widths: |z|, up to a constant.
            distance = np.abs(lower + upper) / (upper - lower)
        distance = np.where(np.isfinite(distance) & (lower <= upper), distance, 0)
        order = np.lexsort((distance, ~covered))
        return cls(lower[order], upper[order], covered[order])


def zipper(selection: PlotData) -> Canvas:
    """The zip plot: the confidence intervals, ranked by how far they are from the truth."""
    series = selection.having("coverage", "confidence intervals and a truth to cover")
    canvas = Canvas(arrange(selection, series, per_estimator=True), aspect=0.85)
    zips = {panel: Zip.of(selection, panel.series[0]) for panel in canvas.panels}
    needs = {
        panel: bulk([each.lower, each.upper], include=[0], reach=1.5)
        for panel, each in zips.items()
    }
    canvas.scale("x", needs, "Confidence interval minus truth")
    canvas.label("y", "Centile of |z|", dict.fromkeys(canvas.panels, 0))
    level = 100 * selection.store.manifest.level
    for panel, axes in canvas:
        axes.set(ylim=(0, 100.5), yticks=sorted({0, 50, level} if level > 65 else {0, level, 100}))
        each, limits = zips[panel], canvas.limits["x"][panel]
        if not (count := len(each.covered)):
            canvas.all_failed(axes)
            continue
        drawn = evenly(np.arange(count), _MOST_DRAWN)
        rows, starts, ends = _segments(each, drawn, limits)
        colours = np.where(each.covered[rows], selection.colour(panel.series[0][1]), INK)
        width = min(72 * canvas.panel_height / len(drawn) * 1.1, 1.5)
        axes.hlines(100 * (rows + 0.5) / count, starts, ends, list(colours), linewidth=width)
        axes.axvline(0, color="white", linewidth=0.6)
        axes.axhline(level, **REFERENCE_LINE)
        cut = int((~limits.holds(each.lower) | ~limits.holds(each.upper)).sum())
        canvas.remark(panel, f"{each.covered.mean():.1%} cover", f"{cut:,} cut" if cut else "")
    canvas.notes.append(
        f"Black intervals miss the truth; at {level:g}% coverage they start at the dashed line. "
        f"Up to {_MOST_DRAWN} intervals are drawn, "
        "evenly spaced in rank; those that pass a panel's edge are counted as cut."
    )
    return canvas


def _segments(each: Zip, drawn: np.ndarray, limits: AxisRange) -> tuple[np.ndarray, Floats, Floats]:
    """Each segment's row and ends: two for a pair of rays, and none for an empty set."""
    lower, upper = each.lower[drawn], each.upper[drawn]
    interval, rays = lower <= upper, (lower > upper) & np.isfinite(lower)
    edge = np.full(rays.sum(), np.inf)
    return (
        np.concatenate([drawn[interval], drawn[rays], drawn[rays]]),
        np.clip(np.concatenate([lower[interval], -edge, lower[rays]]), *limits),
        np.clip(np.concatenate([upper[interval], upper[rays], edge]), *limits),
    )


_LEVELS = np.linspace(0, 1, 401) ** 2
_TICKS = (0, 0.01, 0.05, 0.2, 0.5, 1)


def p_values(selection: PlotData) -> Canvas:
    """The share of p-values at or below each level, which is the rejection rate at that level."""
    series = selection.having("rejection_rate", "p-values")
    canvas = Canvas(arrange(selection, series, most=16), aspect=0.95)
    values = {
        key: np.sort(finite(selection.sample(*key, "p_value").p_value))
        for panel in canvas.panels
        for key in panel.series
    }
    if not any(map(len, values.values())):
        raise selection.nothing_to_plot("p-values")
    ticks = _TICKS if canvas.panel_width > 2.2 else (0, 0.05, 0.3, 1)
    for panel, axes in canvas:
        axes.set(xlim=(0, 1), ylim=(0, 1.01))
        for set_ticks in (axes.set_xticks, axes.set_yticks):
            set_ticks(np.sqrt(ticks), [f"{tick:g}" for tick in ticks])
        panel.series = [key for key in panel.series if len(values[key])]
        if not panel.series:
            canvas.all_failed(axes)
            continue
        count = min(len(values[key]) for key in panel.series)
        reach = 1.96 * np.sqrt(_LEVELS * (1 - _LEVELS) / count)
        band = np.sqrt(np.clip([_LEVELS - reach, _LEVELS + reach], 0, 1))
        axes.fill_between(np.sqrt(_LEVELS), *band, **NULL_BAND)
        axes.plot([0, 1], [0, 1], **REFERENCE_LINE, zorder=1)
        axes.grid()
        for key in panel.series:
            shares = np.searchsorted(values[key], _LEVELS, side="right") / len(values[key])
            axes.plot(np.sqrt(_LEVELS), np.sqrt(shares), **selection.line(key[1]))
    key_estimators(canvas, selection, lines=True, marker="")
    canvas.key("Uniform", **REFERENCE_LINE)
    same = dict.fromkeys(canvas.panels, 0)
    canvas.label("x", "Level of the test", same)
    canvas.label("y", "Share of p-values at or below it", same)
    canvas.notes.append(
        "Under the null, an exact test follows the dashed line, and at any one level stays in the "
        "grey band 19 times in 20. A curve above it rejects more often. Both axes are on the "
        "square-root scale, which spreads out the small levels."
    )
    return canvas
