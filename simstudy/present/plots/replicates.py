"""Plots of single replicates: QQ, estimator against estimator, SE against estimate, CI ratios."""

from collections.abc import Mapping
from dataclasses import replace
from statistics import NormalDist

import numpy as np
import seaborn as sns

from simstudy.analysis.measures.sample import resized
from simstudy.errors import InputError
from simstudy.numerics.arrays import Floats, length
from simstudy.present.plots.canvas import Canvas
from simstudy.present.plots.distributions import estimates, evenly
from simstudy.present.plots.marks import finite, key_estimators, outside
from simstudy.present.plots.panels import AxisRange, Panel, arrange, bulk
from simstudy.present.plots.selection import PlotData, Series
from simstudy.present.plots.style import REFERENCE_LINE, fitted

_MOST_POINTS = 2_000
_FURTHEST_QUANTILE = 7.0
_NORMAL = NormalDist()

Pair = tuple[Floats, Floats]


def qq(selection: PlotData) -> Canvas:
    """Normal quantile-quantile plots of the estimates."""
    series = selection.having("mean", "point estimates")
    canvas = Canvas(arrange(selection, series, most=16), aspect=0.9)
    values, _, _ = estimates(selection, [key for panel in canvas.panels for key in panel.series])
    scores = {key: _standardised(each) for key, each in values.items()}
    furthest = -_NORMAL.inv_cdf(0.5 / max(2, *map(len, scores.values())))
    reach = max(np.abs(each).max(initial=furthest) for each in scores.values())
    reach = min(float(reach), _FURTHEST_QUANTILE)
    canvas.scale(
        "x", dict.fromkeys(canvas.panels, AxisRange(-furthest, furthest)), "Normal quantile"
    )
    canvas.scale(
        "y", dict.fromkeys(canvas.panels, AxisRange(-reach, reach)), "Standardised estimate"
    )
    key_estimators(canvas, selection)
    for panel, axes in canvas:
        shown = [key for key in panel.series if len(scores[key])]
        if not shown:
            canvas.all_failed(axes)
            continue
        axes.axline((0, 0), slope=1, **REFERENCE_LINE, zorder=5)
        for key in shown:
            axes.plot(
                *_quantiles(scores[key]),
                color=selection.colour(key[1]),
                marker=selection.marker(key[1]),
                linestyle="",
                markersize=2.5,
                mew=0,
            )
        limits = canvas.limits["y"][panel]
        failed = [
            f"{selection.name(key[1])}: all fits failed" for key in panel.series if key not in shown
        ]
        beyond = outside(limits.holds(scores[key]) for key in shown)
        canvas.remark(panel, *failed, beyond)
    canvas.notes.append(
        "Estimates are centred on their median and scaled by their interquartile range, "
        "so that normal ones follow the dashed line."
    )
    return canvas


def pairs(selection: PlotData) -> Canvas:
    """Scatter plots of each estimator against the reference one, on the same data sets."""
    canvas = _against_reference(selection, "mean", "point estimates")
    points = {}
    for panel in canvas.panels:
        cell, label = panel.series[0]
        both = (selection.sample(cell, each, "estimate") for each in (selection.reference, label))
        points[panel] = _paired(*(sample.estimate for sample in both))
    _scatter(
        canvas,
        selection,
        points,
        f"Estimate of {fitted(selection.name(selection.reference))}",
        _axis_name(canvas, selection, "Estimate"),
        {},
    )
    for panel, axes in canvas:
        if len(points[panel][0]):
            ends = canvas.limits["x"][panel]
            axes.plot(ends, ends, **REFERENCE_LINE)
    canvas.notes.insert(0, "Each point is one data set; on the dashed line the two agree.")
    return canvas


def standard_errors(selection: PlotData) -> Canvas:
    series = selection.having("mean_se", "standard errors")
    canvas = Canvas(arrange(selection, series, per_estimator=True), aspect=0.85)
    samples = {p: selection.sample(*p.series[0], "estimate", "se") for p in canvas.panels}
    points = {panel: _paired(sample.estimate, sample.se) for panel, sample in samples.items()}
    truths = {p: finite(np.atleast_1d(sample.truth)) for p, sample in samples.items()}
    marks = {
        p: [float(each.mean())] for p, each in truths.items() if len(each) and len(points[p][0])
    }
    _scatter(canvas, selection, points, "Estimate", "Standard error", marks)
    for panel, (truth,) in marks.items():
        canvas.axes[panel].axvline(truth, **REFERENCE_LINE)
    canvas.notes.insert(0, "Each point is one replicate; the dashed line is the truth.")
    return canvas


def length_ratio(selection: PlotData) -> Canvas:
    """Histograms of each interval's length over that of the reference estimator's."""
    canvas = _against_reference(selection, "median_ci_length", "confidence intervals")
    ratios = {}
    for panel in canvas.panels:
        cell, label = panel.series[0]
        below, above = _paired(
            *(_lengths(selection, cell, e) for e in (selection.reference, label))
        )
        with np.errstate(all="ignore"):
            ratios[panel] = np.nan_to_num(above / below, nan=np.inf, posinf=np.inf)
    needs = {panel: bulk([each], include=[1], reach=3) for panel, each in ratios.items()}
    subject = _axis_name(canvas, selection, "Interval length")
    canvas.scale(
        "x", needs, f"{subject} over that of {fitted(selection.name(selection.reference))}"
    )
    heights: dict[Panel, AxisRange | None] = dict.fromkeys(canvas.panels)
    for panel, axes in canvas:
        if not (count := len(each := ratios[panel])):
            canvas.all_failed(axes)
            continue
        limits = canvas.limits["x"][panel]
        counts, edges = np.histogram(finite(each), int(np.clip(2 * count**0.5, 12, 50)), limits)
        shares, colour = 100 * counts / count, selection.colour(panel.series[0][1])
        axes.stairs(shares, edges, fill=True, color=colour, alpha=0.75)
        axes.axvline(1, **REFERENCE_LINE)
        heights[panel] = AxisRange(0, max(shares.max(), 1))
        canvas.remark(panel, f"median {np.median(each):.2f}", outside([limits.holds(each)]))
    canvas.scale("y", heights, "Data sets (%)")
    for _, axes in canvas:
        axes.set_ylim(bottom=0)
    canvas.notes.append("Both intervals of a ratio come from the same data set.")
    return canvas


def _against_reference(selection: PlotData, measure: str, what: str) -> Canvas:
    reference = selection.reference
    others = [label for label in selection.estimators if label != reference]
    series = replace(selection, estimators=[reference, *others]).having(measure, what)
    cells = {cell for cell, label in series if label == reference}
    compared: list[Series] = [key for key in series if key[0] in cells and key[1] != reference]
    if not compared:
        raise InputError(
            f"{selection.store.location}: this plot needs {what} from the reference estimator, "
            f"{reference}, and from another in the same cell"
        )
    return Canvas(arrange(selection, compared, per_estimator=True), aspect=0.85)


def _axis_name(canvas: Canvas, selection: PlotData, quantity: str) -> str:
    """An axis's name. The only estimator's label moves there from the panels' titles."""
    labels = {panel.series[0][1] for panel in canvas.panels}
    if len(labels) > 1:
        return quantity
    label = selection.name(labels.pop())
    for panel in canvas.panels:
        for phrases in (panel.title, panel.side):
            phrases[:] = [phrase for phrase in phrases if phrase != label]
    return f"{quantity} of {fitted(label)}"


def _lengths(selection: PlotData, cell: int, label: str) -> Floats | None:
    sample = selection.sample(cell, label, "lower", "upper")
    if sample.lower is None or sample.upper is None:
        return None
    return length(sample.lower, sample.upper)


def _paired(first: Floats | None, second: Floats | None) -> Pair:
    if first is None or second is None:
        return np.empty(0), np.empty(0)
    second = resized(second, len(first))
    both = ~np.isnan(first) & ~np.isnan(second)
    return first[both], second[both]


def _scatter(
    canvas: Canvas,
    selection: PlotData,
    points: Mapping[Panel, Pair],
    x_name: str,
    y_name: str,
    marks: Mapping[Panel, list[float]],
) -> None:
    """Draw a scatter plot in each panel. ``marks`` are values that the x axis must reach."""
    needs = {p: bulk([x], include=marks.get(p, ()), reach=2.5) for p, (x, _) in points.items()}
    canvas.scale("x", needs, x_name)
    needs = {panel: bulk([y], reach=2.5) for panel, (_, y) in points.items()}
    canvas.scale("y", needs, y_name)
    for panel, axes in canvas:
        x, y = points[panel]
        if not len(x):
            canvas.all_failed(axes)
            continue
        inside = canvas.limits["x"][panel].holds(x) & canvas.limits["y"][panel].holds(y)
        sns.scatterplot(
            x=x[:_MOST_POINTS],
            y=y[:_MOST_POINTS],
            ax=axes,
            color=selection.colour(panel.series[0][1]),
            s=5 if len(x) > 300 else 10,
            alpha=0.35 if len(x) > 300 else 0.7,
            linewidth=0,
            rasterized=True,
        )
        canvas.remark(panel, outside([inside]))
    if any(len(x) > _MOST_POINTS for x, _ in points.values()):
        canvas.notes.append(f"The first {_MOST_POINTS:,} replicates are drawn.")


def _standardised(values: Floats) -> Floats:
    if not len(values):
        return values
    first, median, third = np.quantile(values, [0.25, 0.5, 0.75])
    spread = (third - first) / (2 * _NORMAL.inv_cdf(0.75)) or values.std() or 1.0
    return np.sort(values - median) / spread


def _quantiles(scores: Floats) -> Pair:
    """Order statistics against their normal scores: all of the extreme ones, and some between."""
    count = len(scores)
    spaced = [_NORMAL.cdf(z) * count for z in np.linspace(-4.5, 4.5, 181)]
    ranks = np.unique([*np.array(spaced).astype(int), *evenly(np.arange(count), 2)])
    return np.array([_NORMAL.inv_cdf((rank + 0.5) / count) for rank in ranks]), scores[ranks]
