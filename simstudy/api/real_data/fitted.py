"""The result of fitting methods to a real data set."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from simstudy.errors import InputError, suggest
from simstudy.estimators.estimates import Estimates
from simstudy.present.fit_tables import fit_report
from simstudy.real_data.method_fit import MethodFit

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


class Fit:
    """What `simstudy.fit` returns. ``fit["tsls"]`` is the part that belongs to one method."""

    def __init__(self, fits: Mapping[str, MethodFit], *, level: float, by_method: bool) -> None:
        self._fits, self._level, self._by_method = dict(fits), level, by_method

    @property
    def table(self) -> pd.DataFrame:
        """``estimate``, ``se``, ``lower`` and ``upper`` by term, or by method and term.

        NaN stands where a method has no such quantity. Finite limits with ``lower > upper`` are
        two rays, and ``(inf, -inf)`` is the empty set.
        """
        return self._everything()[["estimate", "se", "lower", "upper"]]

    @property
    def tests(self) -> pd.DataFrame:
        """``p_value`` and the degrees of freedom ``df``, indexed like `table`."""
        return self._everything()[["p_value", "df"]]

    @property
    def first_stage(self) -> pd.DataFrame:
        """``f``, ``df1``, ``df2`` and ``partial_r2`` of the instruments, in the complete rows.

        It is indexed like `table`, for the endogenous terms alone.
        """
        return self._stacked({label: fit.first_stage() for label, fit in self._fits.items()})

    @property
    def diagnostics(self) -> pd.DataFrame:
        """Each method's ``rows_used``, ``rows_dropped`` and its own, such as ``r_hat``."""
        rows = [fit.diagnostics() for fit in self._fits.values()]
        return pd.DataFrame(rows, index=pd.Index(list(self._fits), name="method"))

    @property
    def notes(self) -> list[str]:
        """How missing values were treated, where the intervals come from, and any warnings."""
        return list(dict.fromkeys(note for fit in self._fits.values() for note in fit.notes))

    @property
    def draws(self) -> "xarray.Dataset":
        """A Bayesian fit's posterior draws by ``chain`` and ``draw``, as ArviZ takes them."""
        import xarray

        draws = self._sampled().draws
        chains, length = next(iter(draws.values())).shape
        return xarray.Dataset(
            {name: (("chain", "draw"), values) for name, values in draws.items()},
            coords={"chain": np.arange(chains), "draw": np.arange(length)},
        )

    def plot(
        self,
        kind: str = "all",
        *,
        parameters: str | Sequence[str] | None = None,
        out: str | os.PathLike[str] | None = None,
    ) -> "Figure":
        """Plot a Bayesian fit's chains, and save the figure if ``out`` names a file.

        ``kind`` is ``trace``, ``autocorrelation``, ``posterior``, or ``all`` for the three side by
        side; or ``errors`` for the fitted density of the two stages' errors.
        ``parameters`` are names in `draws`; by default, the endogenous terms and the
        parameters that are not coefficients.
        """
        from simstudy.present.plots.chains import fit_figure
        from simstudy.present.plots.style import save

        figure = fit_figure(self._sampled(), parameters, kind=kind, level=self._level)
        if out is not None:
            save(figure, out)
        return figure

    def render(self, format: str = "text") -> str:
        """The results as ``text``, ``csv``, ``markdown``, ``latex`` or ``html``."""
        parts = Fit(self._fits, level=self._level, by_method=True)
        formulas = {label: fit.formula for label, fit in self._fits.items()}
        return fit_report(
            parts._everything(),
            parts.first_stage,
            self.diagnostics,
            formulas=formulas,
            notes=self.notes,
            level=self._level,
            format=format,
        )

    def __getitem__(self, label: str) -> "Fit":
        if label not in self._fits:
            raise InputError(f"no method is labelled '{label}'{suggest(str(label), self._fits)}")
        return Fit({label: self._fits[label]}, level=self._level, by_method=False)

    def __repr__(self) -> str:
        return self.render()

    def _repr_html_(self) -> str:
        return self.render("html")

    def _everything(self) -> pd.DataFrame:
        return self._stacked({label: fit.table() for label, fit in self._fits.items()})

    def _stacked(self, tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
        if not self._by_method:
            return next(iter(tables.values()))
        filled = {label: table for label, table in tables.items() if len(table)}
        return pd.concat(filled or tables, names=["method"])

    def _sampled(self) -> Estimates:
        sampled = [label for label, fit in self._fits.items() if fit.estimates.draws]
        if not sampled:
            raise InputError("only a Bayesian fit without imputation has posterior draws")
        if len(sampled) > 1:
            raise InputError(f"both {' and '.join(sampled)} have draws; take them one at a time")
        return self._fits[sampled[0]].estimates
