"""The papers' own figures and tables, redrawn from our runs. `rebuild.py` calls each of these.

Each takes a study's results, saves its figures for the manual, and returns Markdown.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import simstudy
from simstudy.api.results import Results
from simstudy.api.scenarios import load
from simstudy.language.compiler import evaluate
from simstudy.language.parser import parse_expression
from simstudy.present.plots import style

FIGURES = Path(__file__).parent.parent / "docs" / "papers" / "figures"

_METHODS = {"OLS": "ols", "TSLS": "tsls", "SPSL": "spsl"}
_ALLIANCES = (-5, -4, -3, -2, -1, 0)


def shown(figure: style.StyledFigure, name: str, title: str) -> str:
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / f"{name}.png", dpi=130, metadata={"Software": None})
    return f"## {title}\n\n![{title}](../docs/papers/figures/{name}.png)\n"


def stein(results: Results) -> str:
    layout = {"x": "n", "columns": "eta"}
    spread = simstudy.plot(results, "violin", **layout)
    errors = simstudy.plot(results, "line", measure="rmse", **layout)
    return "\n".join(
        [
            shown(spread, "stein-2", "Figure 2: the estimates"),
            shown(errors, "stein-3", "Figure 3: their root mean squared errors"),
        ]
    )


def therapy_trial(results: Results) -> str:
    """Ginestet, Emsley and Landau's analysis, on the first data set of their trial's size."""
    trial = simstudy.generate("therapy-trial", replicate=0, n=207)
    formula = load("therapy-trial").estimators["TSLS imputed"].formula.text
    fits = {
        (cases, label): simstudy.fit(trial, formula, method, bootstrap=1000, impute=copies)
        for cases, copies in (("Complete", 0), ("Imputed", 100))
        for label, method in _METHODS.items()
    }
    lines = ["| Cases | Term | OLS | TSLS | SPSL |", "| :-- | :-- | --: | --: | --: |"]
    for cases in ("Complete", "Imputed"):
        tables = [fits[cases, label].table for label in _METHODS]
        for term in [*tables[0].index[-2:], *tables[0].index[1:-2]]:
            cells = (f"{each.estimate[term]:.2f} ({each.se[term]:.2f})" for each in tables)
            lines.append(f"| {cases} | {term} | {' | '.join(cells)} |")
        weight = fits[cases, "SPSL"].diagnostics["ols_weight"].item()
        lines.append(f"| {cases} | Weight on OLS | | | {weight:.2f} |")
    note = (
        f"Replicate 0 at n = 207, of whom {trial.Y.count()} have an outcome. Standard errors, in "
        "brackets, come from 1,000 resamples, and there are 100 imputations."
    )
    slopes = {key: fit.table.estimate for key, fit in fits.items()}
    figure = shown(_dose_response(slopes), "stein-4", "Figure 4: the effect of sessions")
    return "\n".join(["## Table I: one trial", "", note, "", *lines, "", figure])


def _dose_response(slopes: dict[tuple[str, str], pd.Series]) -> style.StyledFigure:
    from matplotlib import colormaps

    sessions = np.array([0, 20])
    with style.styled():
        figure = style.new_figure(style.PAGE_WIDTH, 4)
        panels = figure.subplots(2, 3, sharex=True, sharey=True)
        for axes, ((cases, label), slope) in zip(panels.flat, slopes.items(), strict=True):
            for alliance in _ALLIANCES:
                change = sessions * (slope["sessions"] + alliance * slope["sessions:alliance"])
                shade = colormaps["Blues"](0.35 - alliance / 8)
                axes.plot(sessions, change, color=shade, label=str(alliance))
            axes.axhline(0, **style.REFERENCE_LINE)
            axes.set(title=f"{label}, {cases.lower()}", xticks=range(0, 21, 5))
        figure.supxlabel("Sessions", fontsize=9)
        figure.supylabel("Change in symptoms", fontsize=9)
        entries = panels[0, 0].get_legend_handles_labels()
        figure.legend(*entries, title="Alliance\n(0 is best)", loc="outside right center")
    return figure


def trade_off(results: Results) -> str:
    """Vansteelandt, Babanezhad and Goetghebeur's Figure 1, over the simulated cells."""
    summary = results.summary.squeeze("term")
    simulated = summary.rmse.sel(estimator="standard") / summary.rmse.sel(estimator="adjusted")
    correlations, deltas = np.linspace(0.05, 0.99, 40), np.linspace(-0.7, 1.1, 73)
    with style.styled():
        figure = style.new_figure(style.PAGE_WIDTH, 5.4)
        maps, sections = figure.subplots(2, summary.sizes["n"], sharey="row")
        for n, above, below in zip(summary.n.values.tolist(), maps, sections, strict=True):
            standard, adjusted = formula_rmses(n, correlations, deltas[:, None])
            above.contour(correlations, deltas, standard / adjusted, [1], colors=style.INK)
            ratios = simulated.sel(n=n).to_dataframe("ratio").reset_index()
            for at, label in enumerate(("standard", "adjusted")):
                look = {"color": style.colour(at), "marker": style.marker(at)}
                cells = ratios[(ratios.ratio > 1) == at]
                above.scatter(cells.correlation, cells.delta, s=14, label=label, **look)
                rmse = summary.rmse.sel(n=n, correlation=0.8, estimator=label).sortby("delta")
                below.scatter(rmse.delta, rmse, s=14, **look)
                formula = formula_rmses(n, 0.8, deltas)[at]
                below.plot(deltas, formula, color=style.colour(at), linewidth=0.9)
            above.set(
                title=f"n = {n:,}", xlabel="Correlation of Z and T", xticks=[0.2, 0.4, 0.6, 0.8]
            )
            below.set(xlabel="Mean error δ", yscale="log")
        sections[0].yaxis.set_major_formatter("{x:g}")
        sections[0].set_yticks([0.3, 1, 3, 10])
        maps[0].set_ylabel("Mean error δ")
        sections[0].set_ylabel("RMSE at a correlation of 0.8")
        entries = maps[0].get_legend_handles_labels()
        title = "Points are simulated, and lines come from the formulas"
        figure.legend(*entries, title=title, loc="outside upper center", ncols=2)
    formulas = summary.sel(estimator="standard")
    agree = (simulated > 1) == (formulas.standard_formula > formulas.adjusted_formula)
    count = f"The formulas name the better estimator in {int(agree.sum())} of {agree.size} cells."
    return (
        f"{shown(figure, 'trade-off', 'Figure 1: which estimator has the smaller error')}\n{count}"
    )


def formula_rmses(n: int, correlation: np.ndarray | float, delta: np.ndarray) -> list[np.ndarray]:
    """The scenario's own expressions, between its cells."""
    parameters = load("measurement-error-tradeoff").to_mapping()["parameters"]
    names = {"n": n, "correlation": correlation, "delta": delta}
    grids = dict(zip(names, np.broadcast_arrays(*names.values()), strict=True))
    values = {name: grid.ravel().astype(float) for name, grid in grids.items()}
    for name, text in parameters.items():
        values[name] = evaluate(parse_expression(str(text)), values)
    standard = values["standard_bias"] ** 2 + values["standard_variance"]
    squares = standard, values["adjusted_variance"]
    return [np.sqrt(each).reshape(grids["n"].shape) for each in squares]
