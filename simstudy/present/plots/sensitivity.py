"""An estimate and its interval against the bound on the measurement error."""

import numpy as np
import pandas as pd

from simstudy.present.plots import style


def sensitivity_figure(table: pd.DataFrame, *, term: str, level: float) -> style.StyledFigure:
    """From ``estimate``, ``lower`` and ``upper``, indexed by bound."""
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
