"""A user's estimator, applied to a real data set as a scenario applies it to a simulated one."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simstudy.errors import InputError, suggest
from simstudy.estimators.estimates import QUANTITIES, Estimates
from simstudy.generation.batch import Batch
from simstudy.generation.own_process import texts_in
from simstudy.jobs.jobs import Fit
from simstudy.jobs.own_fits import READING
from simstudy.numerics.arrays import Words
from simstudy.real_data.observed import Observed
from simstudy.user_code.loading import find_function
from simstudy.worker.own_estimator import OwnEstimator


class Unread(NamedTuple):
    """In place of `Observed`, if there is no formula or it is in a library's grammar."""

    level: float
    seeds: Words
    reason: str | None = None


class OwnMethod:
    """``defaults`` and `read_option` answer as those of a built-in method do."""

    def __init__(self, reference: str | Callable[..., Any], offered: Mapping[str, Any]) -> None:
        self._function = function = find_function(reference, Path(), texts_in(offered))
        names = [*function.options, *READING]
        if function.takes_any:
            names += [name for name in offered if name not in ("bootstrap", "impute")]
        self.defaults = dict.fromkeys(name for name in names if name != "formula")
        self.takes_formula = "formula" in function.options or function.takes_any

    def read_option(self, name: str, value: Any) -> Any:
        if name not in self.defaults:
            hint = suggest(name, self.defaults)
            raise InputError(f"{self._function.name} has no option '{name}'{hint}")
        return value

    def __call__(
        self,
        frame: pd.DataFrame,
        observed: Observed | Unread,
        formula: str | None,
        options: Mapping[str, Any],
    ) -> Estimates:
        """For the endogenous terms, or else the slopes; failing those, for what it reports."""
        if formula and self.takes_formula:
            options = {**options, "formula": formula}

        def fitted(data: pd.DataFrame, terms: tuple[str, ...], given: Any) -> Estimates:
            fit = Fit(self._function.name, self._function, None, options, terms)
            estimator = OwnEstimator(fit, given.level, {}, lambda first, count: None)
            return _reported(estimator(_batch(data), given.seeds))

        if isinstance(observed, Unread):
            return fitted(frame.reset_index(drop=True), (), observed)
        data, design = _complete_rows(frame, observed), observed.complete
        assert design is not None
        slopes = tuple(term for term in design.model.regressors if term != "Intercept")
        found = fitted(data, design.model.endogenous or slopes or design.model.regressors, design)
        is_mismatch = any("term" in reason for reason in found.failures if "malformed" in reason)
        return fitted(data, (), design) if is_mismatch else found


def _complete_rows(frame: pd.DataFrame, observed: Observed) -> pd.DataFrame:
    """Every column, with the formula's as the built-in methods read them: yes and no as 1 and 0."""
    columns, data = observed.columns, frame[observed.kept].reset_index(drop=True)
    for name in columns.values.keys() - columns.categorical:
        data[name] = columns.values[name][0, observed.kept]
    return data


def _batch(data: pd.DataFrame) -> Batch:
    numbers = data.select_dtypes("number").items()
    variables = {str(name): each.to_numpy(float, na_value=np.nan)[None] for name, each in numbers}
    return Batch(0, 1, variables, originals=[data])


def _reported(estimates: Estimates) -> Estimates:
    """Without the terms that the function says nothing of."""
    given = {name: each for name in QUANTITIES if (each := getattr(estimates, name)) is not None}
    if not given:
        return estimates
    kept = ~np.isnan(np.concatenate(list(given.values()))).all(axis=0)
    terms = tuple(term for term, is_kept in zip(estimates.terms, kept, strict=True) if is_kept)
    return replace(estimates, terms=terms, **{name: each[:, kept] for name, each in given.items()})
