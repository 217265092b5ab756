"""How an effect depends on what is assumed about the exposure's measurement error."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING, Any

import pandas as pd

from simstudy.api.real_data.fit import Data, fit_with
from simstudy.errors import InputError
from simstudy.estimators.registry import find_method
from simstudy.present.fit_tables import sensitivity_report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_BOUNDS = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """What `simstudy.sensitivity` returns.

    ``table`` holds ``estimate``, ``lower`` and ``upper`` by bound, for the effect of ``term``.
    """

    table: pd.DataFrame
    term: str
    method: str
    level: float
    notes: list[str]

    def plot(self, *, out: str | os.PathLike[str] | None = None) -> "Figure":
        """The estimate and its interval against the bound; saved if ``out`` names a file."""
        from simstudy.present.plots.sensitivity import sensitivity_figure
        from simstudy.present.plots.style import save

        figure = sensitivity_figure(self.table, term=self.term, level=self.level)
        if out is not None:
            save(figure, out)
        return figure

    def render(self, format: str = "text") -> str:
        """The table as ``text``, ``csv``, ``markdown``, ``latex`` or ``html``."""
        title = f"Effect of {self.term} by {self.method}, if its mean error lies within ±bound"
        return sensitivity_report(
            self.table, title=title, notes=self.notes, level=self.level, format=format
        )

    def __repr__(self) -> str:
        return self.render()

    def _repr_html_(self) -> str:
        return self.render("html")


def sensitivity(
    data: Data,
    formula: str,
    bounds: Iterable[float],
    *,
    method: str = "smm_uniform",
    level: float = 0.95,
    seed: int = 0,
    **options: Any,
) -> Sensitivity:
    """The error-adjusted effect and its uniform interval at each bound on the mean error.

    ``formula`` is ``Y ~ T + [W ~ R]``, for an exposure W measured with error and a randomised R.
    ``bounds`` are in the units of W, and 0 assumes no error. ``method`` may be any that takes the
    option ``bound``. The other arguments are those of `simstudy.fit`.
    """
    chosen = find_method(method)
    if "bound" in options:
        raise InputError("give the bounds as a range, not as the option 'bound'")
    if isinstance(bounds, str) or not isinstance(bounds, Iterable):
        raise InputError(f"bounds must be a list of numbers, such as [0, 0.1, 0.2], not {bounds!r}")
    read = [chosen.read_option("bound", bound) for bound in islice(bounds, MOST_BOUNDS + 1)]
    if not all(isinstance(bound, int | float) for bound in read):
        raise InputError("each of the bounds must be one number, not a pair")
    values = sorted(set(read))
    if not 0 < len(values) <= MOST_BOUNDS:
        raise InputError(f"give from 1 to {MOST_BOUNDS:,} bounds")
    for name, value in options.items():
        chosen.read_option(name, value)
    entries = {f"{method} at bound {bound}": {"method": method, "bound": bound} for bound in values}
    fits = fit_with(data, formula, entries, options, level=level, seed=seed)
    table = fits.table[["estimate", "lower", "upper"]]
    term = table.index.get_level_values("term")[0]
    return Sensitivity(
        table.set_axis(pd.Index(values, name="bound")), term, method, level, fits.notes
    )
