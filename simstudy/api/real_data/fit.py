"""Apply the estimators to a real data set."""

import os
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from simstudy.api.generate import REPLICATE_SEEDS
from simstudy.api.real_data.fitted import Fit
from simstudy.errors import InputError
from simstudy.files.tables import read_table
from simstudy.generation.blame import ProcessError
from simstudy.numerics.arrays import Words
from simstudy.numerics.draws.random import stream_key
from simstudy.real_data.method_fit import checked_fit
from simstudy.real_data.requests import Methods, read_requests
from simstudy.scenario.problems import Places
from simstudy.user_code.r.session import keeping_r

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
        ``steps`` are as in a scenario.

    Raises
    ------
    InputError
        If the data or the formula do not suit a method, or a fit fails.
    """
    return fit_with(data, formula, method, options, level=level, seed=seed)


@keeping_r()
def fit_with(
    data: Data,
    formula: str | None,
    method: Methods,
    options: Mapping[str, Any],
    *,
    level: float,
    seed: int,
) -> Fit:
    """`fit`, for options whose names come from a user and may be anything."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}")
    if not isinstance(seed, Integral):
        raise InputError(f"seed must be a whole number, not {seed!r}")
    requests = read_requests(method, formula, dict(options))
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
    """A generated data set, with its scenario's seed, gets the random numbers of a run."""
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
