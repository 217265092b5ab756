"""A user's estimator, applied to a real data set as a scenario applies it to a simulated one."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simstudy.errors import InputError, suggest
from simstudy.estimators.estimates import QUANTITIES, Estimates
from simstudy.generation.batch import Batch
from simstudy.jobs.jobs import Fit
from simstudy.language.formula import Formula
from simstudy.real_data.observed import Observed
from simstudy.user_code.loading import find_function
from simstudy.worker.own_estimator import OwnEstimator


class OwnMethod:
    """``defaults`` and `read_option` answer as those of a built-in method do."""

    def __init__(self, reference: str | Callable[..., Any], offered: Mapping[str, Any]) -> None:
        self._function = function = find_function(reference, Path())
        names = list(function.arguments)[1:]
        if function.takes_any:
            names += [name for name in offered if name not in ("bootstrap", "impute")]
        self.defaults = dict.fromkeys(name for name in names if name not in ("rng", "formula"))

    def read_option(self, name: str, value: Any) -> Any:
        if name not in self.defaults:
            hint = suggest(name, self.defaults)
            raise InputError(f"{self._function.name} has no option '{name}'{hint}")
        return value

    def __call__(
        self, frame: pd.DataFrame, observed: Observed, formula: Formula, options: Mapping[str, Any]
    ) -> Estimates:
        """For the endogenous terms; without any, for the regressors other than the intercept."""
        function, design = self._function, observed.complete
        assert design is not None
        if "formula" in function.arguments or function.takes_any:
            options = {**options, "formula": formula.text}
        slopes = tuple(term for term in design.model.regressors if term != "Intercept")
        terms = design.model.endogenous or slopes or design.model.regressors
        fit = Fit(function.name, function, formula, options, terms)
        estimator = OwnEstimator(fit, design.level, {}, lambda first, count: None)
        return _reported(estimator(_complete_rows(frame, observed), design.seeds))


def _complete_rows(frame: pd.DataFrame, observed: Observed) -> Batch:
    """Every column, with the formula's as the built-in methods read them: yes and no as 1 and 0."""
    columns, data = observed.columns, frame[observed.kept].reset_index(drop=True)
    for name in columns.values.keys() - columns.categorical:
        data[name] = columns.values[name][0, observed.kept]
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
