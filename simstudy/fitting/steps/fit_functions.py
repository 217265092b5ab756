"""What an expression can take from an earlier fit: ``estimate(fit, X)``, ``fitted(fit, A=1)``."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from simstudy.errors import InputError, suggest
from simstudy.estimators.design import INTERCEPT
from simstudy.estimators.estimates import QUANTITIES, TEST, by_term
from simstudy.fitting.regression import Regression
from simstudy.fitting.scope import Scope
from simstudy.fitting.steps.prediction import fitted_value, residual_value
from simstudy.language.formula import read_term
from simstudy.language.syntax import Call, Node, Text, canonical
from simstudy.language.values import ROWS, Value
from simstudy.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class FitStep:
    """Its `Fitted` stands among the sample's values under ``key``."""

    name: str
    key: str
    regression: Regression
    taken: set[str] = field(default_factory=set)
    """The terms that later expressions use."""


def fit_functions(fits: Mapping[str, FitStep], scope: Scope) -> dict[str, Callable[[Call], Value]]:
    """The calls have been checked: each names one of ``fits``, with the right arguments."""

    def bound(function: Callable[..., Value]) -> Callable[[Call], Value]:
        return lambda call: function(fits[canonical(call.operands[0])], call)

    def fitted(step: FitStep, call: Call) -> Value:
        changes = dict(zip(call.keywords, call.operands[1:], strict=True))
        inner = scope.with_functions(functions)
        return fitted_value(step.regression, step.key, changes, inner)

    functions = {
        **{quantity: bound(partial(_quantity, quantity)) for quantity in QUANTITIES},
        "diagnostic": bound(_diagnostic),
        "fitted": bound(fitted),
        "residual": bound(lambda step, call: residual_value(step.regression, step.key)),
    }
    return functions


def main_term(terms: tuple[str, ...], regressors: tuple[str, ...]) -> str | None:
    """The one that is meant where none is named."""
    slopes = [term for term in terms if term in regressors and term != INTERCEPT]
    only = [TEST] if TEST in terms else slopes or terms
    return only[0] if len(only) == 1 else None


def _quantity(quantity: str, step: FitStep, call: Call) -> Value:
    terms = step.regression.terms
    if len(call.operands) == 2:
        term = _written(call.operands[1])
        term = term if term in terms else read_term(term)
    elif not (term := main_term(terms, step.regression.model.regressors) or ""):
        raise InputError(f"name the term, as in {quantity}({step.name}, {terms[-1]})")
    if term not in terms:
        raise InputError(f"the fit {step.name} has no term '{term}'{suggest(term, terms)}")
    step.taken.add(term)

    def compute(rows: Any) -> Floats:
        estimates = rows[step.key].estimates
        # Wald's p-values are dear, and none is worked out without degrees of freedom.
        needed = estimates if quantity in ("p_value", "df") else replace(estimates, df=None)
        if (values := by_term(needed, [term]).get((quantity, term))) is not None:
            return values[:, None]
        return _absent(estimates, f"the fit {step.name} has no {quantity} for {term}")

    return Value((ROWS, 1), compute)


def _diagnostic(step: FitStep, call: Call) -> Value:
    name = _written(call.operands[1])

    def compute(rows: Any) -> Floats:
        estimates = rows[step.key].estimates
        if name in estimates.diagnostics:
            return estimates.diagnostics[name][:, None]
        hint = suggest(name, estimates.diagnostics) if estimates.diagnostics else "; it has none"
        return _absent(estimates, f"the fit {step.name} has no diagnostic '{name}'{hint}")

    return Value((ROWS, 1), compute)


def _absent(estimates: Any, complaint: str) -> Floats:
    """Only a fit shows what a method reports, and one that failed shows nothing."""
    failed = list(estimates.failures.values())
    if failed and np.any(failed, axis=0).all():
        return np.full((len(failed[0]), 1), np.nan)
    raise InputError(complaint)


def _written(node: Node) -> str:
    return node.value if isinstance(node, Text) else canonical(node)
