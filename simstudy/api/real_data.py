"""`simstudy.fit` and `simstudy.sensitivity`: the estimators on a table of real data."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from simstudy.api.generate import REPLICATE_SEEDS
from simstudy.errors import InputError, suggest
from simstudy.estimators.registry import find_method
from simstudy.files.tables import read_table
from simstudy.generation.batch import ProcessError
from simstudy.inference.estimates import Estimates
from simstudy.numerics.arrays import Words
from simstudy.numerics.random import stream_key
from simstudy.present.fits import fit_report, sensitivity_report
from simstudy.real_data.definitions import DefinitionsSource
from simstudy.real_data.method_fit import MethodFit, checked_fit
from simstudy.real_data.requests import Methods, is_own_argument, read_requests
from simstudy.scenario.problems import Places
from simstudy.user_code.r.session import keeping_r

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
        from simstudy.present.plots.fits import fit_figure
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


Data: TypeAlias = pd.DataFrame | str | os.PathLike[str]


def fit(
    data: Data,
    formula: str | None = None,
    method: Methods = None,
    *,
    level: float = 0.95,
    seed: int = 0,
    **options: Any,
) -> Fit:
    """Fit one method, or several side by side, with the code that simulations use.

    Parameters
    ----------
    data
        A DataFrame, or a CSV, TSV, xlsx, Stata, Parquet or Feather file.
    formula
        As in a scenario: ``"Y ~ B + [S ~ R]"``. An estimator that is written as expressions,
        such as ``estimate="mean(Y) / mean(X)"``, needs none.
    method
        A name, a list of names, or labels mapped to entries like a scenario's estimators:
        ``{"Robust": {"method": "tsls", "se": "robust"}}``. By default ``tsls`` if the formula has
        instruments, ``mixed`` if it has random terms, and otherwise ``ols``. A function, or
        a reference such as ``"mine.py:fit"`` or ``"stats::lm"``, may stand for a name.
    level
        Of every interval.
    seed
        For the bootstrap, imputation and Markov chains. For data from `simstudy.generate`, the
        scenario's seed gives the results of a run.
    **options
        Each goes to every method that takes it. ``bootstrap=1000`` gives bootstrap standard errors
        and percentile intervals; ``impute=20`` imputes missing values instead of dropping rows.
        ``steps`` are as in a scenario. ``definitions`` is a file, or a mapping, with ``methods``
        and ``functions`` to use; if the method is a function that takes that name, it goes there.

    Raises
    ------
    InputError
        If the data or the formula do not suit a method, or a fit fails.
    """
    source = None
    with keeping_r():
        if "definitions" in options and not is_own_argument("definitions", method, formula):
            source = options.pop("definitions")
        return fit_with(data, formula, method, options, level=level, seed=seed, definitions=source)


@keeping_r()
def fit_with(
    data: Data,
    formula: str | None,
    method: Methods,
    options: Mapping[str, Any],
    *,
    level: float,
    seed: int,
    definitions: DefinitionsSource = None,
) -> Fit:
    """`fit`, for options whose names come from a user and may be anything."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}")
    if not isinstance(seed, Integral):
        raise InputError(f"seed must be a whole number, not {seed!r}")
    requests = read_requests(method, formula, dict(options), definitions)
    frame = _frame(data)
    try:
        given = frame, float(level), _seeds(frame, int(seed))
        checked = {label: checked_fit(label, each, *given) for label, each in requests.items()}
        fits = {label: make() for label, make in checked.items()}
    except ProcessError as error:
        raise InputError(Places("").describe(error.path, error.cause)) from None
    return Fit(
        fits,
        level=float(level),
        by_method=isinstance(method, Sequence | Mapping) and not isinstance(method, str),
    )


def _seeds(frame: pd.DataFrame, seed: int) -> Words:
    """The seed of a fit. Generated data, with their scenario's seed, get that of the run."""
    if frame.attrs.get("seed") == seed:
        seed = frame.attrs.get("replicate_seed", seed)
    if seed in REPLICATE_SEEDS:
        return np.array([seed - REPLICATE_SEEDS.start], dtype=np.uint64)
    return stream_key("fit", seed)[:1]


def _frame(data: Data) -> pd.DataFrame:
    if isinstance(data, str | os.PathLike):
        return read_table(data)
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"the data must be a DataFrame or a file, not a {type(data).__name__}")
    if data.empty:
        raise InputError("the data have no rows")
    return data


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
        from simstudy.present.plots.fits import sensitivity_figure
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
