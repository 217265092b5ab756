"""A measure as stems from its ideal value, with Monte Carlo intervals."""

import math

import numpy as np

from simstudy.present.plots.canvas import Canvas
from simstudy.present.plots.facets import arrange
from simstudy.present.plots.marks import (
    BARS_NOTE,
    Slots,
    draw_nominal,
    draw_points,
    key_estimators,
    labels_in,
    off_scale,
)
from simstudy.present.plots.scales import MeasureScale
from simstudy.present.plots.selection import Selection
from simstudy.present.plots.style import REFERENCE_LINE

_MOST_STEMS = 60


def lollipop(selection: Selection) -> Canvas:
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
