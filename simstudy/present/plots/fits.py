"""Plots of a fit to one data set: its Markov chains, or its sensitivity to measurement error."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from simstudy.analysis.choices import check_name
from simstudy.errors import InputError, suggest
from simstudy.estimators.bayes.posterior import BayesianEstimates
from simstudy.inference.estimates import Estimates
from simstudy.numerics.arrays import Floats
from simstudy.present.plots import style

_MOST_PARAMETERS = 20
_MOST_TRACED = 2000
_LAGS = 50
_BINS = 50


def fit_figure(
    fit: Estimates, parameters: str | Sequence[str] | None, *, kind: str, level: float
) -> style.StyledFigure:
    """A plot of a Bayesian fit; by default of the effect and the other non-coefficients."""
    check_name("kind of plot", kind, ["all", *_PANELS, "errors"])
    if kind == "errors":
        from simstudy.present.plots.error_density import error_figure

        if parameters is not None:
            raise InputError("the plot of the errors takes no parameters")
        if not isinstance(fit, BayesianEstimates) or fit.error_law is None:
            raise InputError("only bayes_iv and bayes_iv_dpm fit a law to the errors")
        return error_figure(fit.error_law())
    if parameters is None:
        others = [name for name in fit.draws if name not in fit.terms and " ~ " not in name]
        parameters = [[term for term in fit.terms if term in fit.draws][-1], *others]
    chosen = [parameters] if isinstance(parameters, str) else list(parameters)
    return chain_figure(fit.draws, chosen, kind=kind, level=level)


def chain_figure(
    draws: Mapping[str, Floats], parameters: Sequence[str], *, kind: str, level: float
) -> style.StyledFigure:
    """A row of panels for each parameter, from its (chain, draw) values."""
    for name in parameters:
        if name not in draws:
            raise InputError(f"there are no draws of '{name}'{suggest(name, draws)}")
    if not 0 < len(parameters) <= _MOST_PARAMETERS:
        raise InputError(f"plot from 1 to {_MOST_PARAMETERS} parameters, not {len(parameters)}")
    panels = list(_PANELS.items()) if kind == "all" else [(kind, _PANELS[kind])]
    with style.styled():
        figure = style.new_figure(style.PAGE_WIDTH, 0.8 + 1.2 * len(parameters))
        grid = figure.subplots(len(parameters), len(panels), squeeze=False)
        for row, name in zip(grid, parameters, strict=True):
            for axes, (_, (draw, _)) in zip(row, panels, strict=True):
                draw(axes, draws[name], level)
            row[0].set_ylabel(style.fitted(name, 16))
        for top, bottom, (title, (_, label)) in zip(grid[0], grid[-1], panels, strict=True):
            top.set_title(title.capitalize())
            bottom.set_xlabel(label.format(level=f"{100 * level:g}%"))
        handles, labels = grid[0, 0].get_legend_handles_labels()
        if handles:
            legend = figure.legend(handles, labels, loc="outside upper center", ncols=8)
            for line in legend.get_lines():
                line.set(linewidth=1.5, alpha=1)
    return figure


def autocorrelations(chains: Floats, lags: int) -> Floats:
    """The (chain, lag) autocorrelations from lag 0, with divisor n; zero for a constant chain."""
    centred = chains - chains.mean(axis=1, keepdims=True)
    size = 2 * chains.shape[1]
    sums = np.fft.irfft(np.abs(np.fft.rfft(centred, size)) ** 2, size)[:, : lags + 1]
    return sums / np.where(sums[:, :1] > 0, sums[:, :1], np.inf)


def _trace(axes: Axes, chains: Floats, level: float) -> None:
    shown = np.arange(0, chains.shape[1], -(-chains.shape[1] // _MOST_TRACED))
    for number, chain in enumerate(chains):
        colour, label = style.colour(number), f"chain {number + 1}"
        axes.plot(shown, chain[shown], color=colour, linewidth=0.3, alpha=0.6, label=label)
    axes.margins(x=0)
    axes.xaxis.set_major_locator(MaxNLocator(4))


def _autocorrelation(axes: Axes, chains: Floats, level: float) -> None:
    for number, values in enumerate(autocorrelations(chains, min(_LAGS, chains.shape[1] - 1))):
        axes.plot(values, color=style.colour(number), linewidth=0.9, label=f"chain {number + 1}")
    axes.axhline(0, **style.REFERENCE_LINE)
    axes.set_ylim(min(-0.1, axes.get_ylim()[0]), 1.05)
    axes.margins(x=0)


def _posterior(axes: Axes, chains: Floats, level: float) -> None:
    values = chains.ravel()
    edges = np.histogram_bin_edges(values, _BINS)
    if (values == values.round()).all() and np.ptp(values) <= _BINS:
        edges = np.arange(values.min() - 0.5, values.max() + 1)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    density, _ = np.histogram(values, edges, density=True)
    axes.stairs(density, edges, fill=True, color=style.MUTED, alpha=0.45, linewidth=0)
    for limit in np.quantile(values, [(1 - level) / 2, (1 + level) / 2]):
        axes.axvline(limit, **style.REFERENCE_LINE)
    axes.axvline(values.mean(), color=style.INK, linewidth=1)
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)


# Each kind's drawing, and the label of its horizontal axis.
_PANELS: dict[str, tuple[Callable[[Axes, Floats, float], None], str]] = {
    "trace": (_trace, "Draw"),
    "autocorrelation": (_autocorrelation, "Lag"),
    "posterior": (_posterior, "Mean and {level} interval"),
}


def sensitivity_figure(table: pd.DataFrame, *, term: str, level: float) -> style.StyledFigure:
    """A plot of ``estimate``, ``lower`` and ``upper`` against the bound, which is the index."""
    bounds = table.index.to_numpy()
    estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy().T
    values = np.concatenate([estimate, lower, upper, [0.0]])
    finite = values[np.isfinite(values)]
    margin = 0.08 * (np.ptp(finite) or 1.0)
    bottom, top = finite.min() - margin, finite.max() + margin
    colour = style.colour(0)
    with style.styled():
        figure = style.new_figure(0.7 * style.PAGE_WIDTH, 3.2)
        axes = figure.subplots()
        axes.plot(bounds, estimate, color=colour, marker="o", label="Estimate")
        limits = np.clip([lower, upper], bottom, top)
        label = f"{100 * level:g}% interval"
        axes.fill_between(bounds, *limits, color=colour, alpha=0.2, linewidth=0, label=label)
        axes.vlines(bounds, *limits, color=colour, linewidth=0.5, alpha=0.6)
        for ends, edge, arrow in (lower, bottom, "v"), (upper, top, "^"):
            if len(open_ended := bounds[np.isinf(ends)]):
                heights = np.full(len(open_ended), edge)
                axes.plot(open_ended, heights, arrow, color=colour, clip_on=False, label="No limit")
        axes.axhline(0, **style.REFERENCE_LINE)
        axes.set_ylim(bottom, top)
        axes.set_xlabel(style.fitted(f"Bound on the mean error in {term}"))
        axes.set_ylabel(style.fitted(f"Effect of {term}", 40))
        figure.legend(loc="outside upper center", ncols=4)
    return figure
