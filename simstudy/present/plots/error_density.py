"""The fitted density of a Bayesian two-stage model's errors."""

import numpy as np
from matplotlib.axes import Axes

from simstudy.estimators.bayes.posterior import ErrorLaw
from simstudy.numerics.arrays import Floats
from simstudy.present.plots import style

_SHARES = (0.95, 0.8, 0.5, 0.2)
_POINTS = 160
_TAIL, _MARGIN = 0.002, 0.1
_ONE_SD_BELOW = 0.158655


def error_figure(law: ErrorLaw) -> style.StyledFigure:
    """Contours of the joint density, with each error's own density along its axis."""
    x, y = (_grid(law, stage) for stage in range(2))
    density = law.density(x, y)
    heights = _heights(density, (x[1] - x[0]) * (y[1] - y[0]))
    with style.styled():
        figure = style.new_figure(0.75 * style.PAGE_WIDTH, 0.7 * style.PAGE_WIDTH)
        panels = figure.subplots(
            2, 2, sharex="col", sharey="row", width_ratios=(4, 1), height_ratios=(1, 4)
        )
        (above, corner), (joint, beside) = panels
        lines = joint.contour(x, y, density, list(heights), colors=[style.colour(0)])
        joint.clabel(lines, fmt=heights, fontsize=7)
        joint.set_xlabel(f"Error of {style.fitted(law.names[0])}")
        joint.set_ylabel(f"Error of {style.fitted(law.names[1])}")
        _marginal(above, law, 0, x)
        _marginal(beside, law, 1, y)
        corner.axis("off")
        figure.legend(*above.get_legend_handles_labels(), loc="upper right")
    figure.caption = "Each contour holds the share of the errors that it is marked with."
    return figure


def _grid(law: ErrorLaw, stage: int) -> Floats:
    tail = _TAIL if law.df > 10 else 5 * _TAIL
    low, high = law.quantile(stage, tail), law.quantile(stage, 1 - tail)
    return np.linspace(low - _MARGIN * (high - low), high + _MARGIN * (high - low), _POINTS)


def _heights(density: Floats, area: float) -> dict[float, str]:
    """The density above which each share lies, lowest first, with its label."""
    ordered = np.sort(density, axis=None)[::-1]
    held = np.cumsum(ordered) * area
    return {float(np.interp(share, held, ordered)): f"{share:.0%}" for share in _SHARES}


def _marginal(axes: Axes, law: ErrorLaw, stage: int, points: Floats) -> None:
    """Draw an error's density, and the normal density with the same central 68%."""
    low, high = law.quantile(stage, _ONE_SD_BELOW), law.quantile(stage, 1 - _ONE_SD_BELOW)
    sd = (high - low) / 2
    normal = np.exp(-(((points - low - sd) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))
    order = -1 if stage else 1
    axes.plot(*(points, law.marginal(stage, points))[::order], label="Fitted")
    axes.plot(*(points, normal)[::order], label="Normal", **style.REFERENCE_LINE)
    (axes.xaxis if stage else axes.yaxis).set_ticks([])
    (axes.set_xlim if stage else axes.set_ylim)(0)
    axes.spines["bottom" if stage else "left"].set_visible(False)
