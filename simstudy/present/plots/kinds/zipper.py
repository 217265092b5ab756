"""Confidence intervals ranked by how far they are from the truth (Morris et al., 2019)."""

from dataclasses import dataclass

import numpy as np

from simstudy.numerics.arrays import Booleans, Floats
from simstudy.numerics.confidence_sets import covers
from simstudy.present.plots.canvas import Canvas
from simstudy.present.plots.facets import arrange
from simstudy.present.plots.kinds.distributions import evenly
from simstudy.present.plots.scales import Range, bulk
from simstudy.present.plots.selection import Selection, Series
from simstudy.present.plots.style import INK, REFERENCE_LINE

_MOST_DRAWN = 300


@dataclass(frozen=True)
class Zip:
    """Confidence sets less the truth, from the best centred to the worst."""

    lower: Floats
    upper: Floats
    covered: Booleans

    @classmethod
    def of(cls, selection: Selection, key: Series) -> "Zip":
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


def zipper(selection: Selection) -> Canvas:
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


def _segments(each: Zip, drawn: np.ndarray, limits: Range) -> tuple[np.ndarray, Floats, Floats]:
    """Each segment's row and ends: two for a pair of rays, and none for an empty set."""
    lower, upper = each.lower[drawn], each.upper[drawn]
    interval, rays = lower <= upper, (lower > upper) & np.isfinite(lower)
    edge = np.full(rays.sum(), np.inf)
    return (
        np.concatenate([drawn[interval], drawn[rays], drawn[rays]]),
        np.clip(np.concatenate([lower[interval], -edge, lower[rays]]), *limits),
        np.clip(np.concatenate([upper[interval], upper[rays], edge]), *limits),
    )
