"""The distribution of a test's p-values, against the uniform one that it has under the null."""

import numpy as np

from simstudy.present.plots.canvas import Canvas
from simstudy.present.plots.facets import arrange
from simstudy.present.plots.marks import NULL_BAND, finite, key_estimators
from simstudy.present.plots.selection import Selection
from simstudy.present.plots.style import REFERENCE_LINE

_LEVELS = np.linspace(0, 1, 401) ** 2
_TICKS = (0, 0.01, 0.05, 0.2, 0.5, 1)


def p_values(selection: Selection) -> Canvas:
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
