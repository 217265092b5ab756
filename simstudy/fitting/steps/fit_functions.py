"""What an expression can take from an earlier fit: ``estimate(fit, X)``, ``fitted(fit, A=1)``."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from simstudy.errors import InputError, suggest
from simstudy.estimators.estimates import QUANTITIES, Estimates, any_of, by_term
from simstudy.fitting.bound_fit import BoundFit
from simstudy.fitting.scope import Scope
from simstudy.language.compiler import label_text
from simstudy.language.syntax import Call, Name, Node, Text, canonical
from simstudy.language.values import REPLICATES, ROWS, Value, constant
from simstudy.numerics.arrays import Floats


def fit_functions(fits: Mapping[str, BoundFit], scope: Scope) -> dict[str, Callable[[Call], Value]]:
    """The calls have been checked: each names one of ``fits``, with the right arguments."""

    def bound(function: Callable[..., Value]) -> Callable[[Call], Value]:
        return lambda call: function(fits[canonical(call.operands[0])], call)

    def fitted(fit: BoundFit, call: Call) -> Value:
        changes = dict(zip(call.keywords, call.operands[1:], strict=True))
        return _fitted(fit, changes, scope.with_functions(functions))

    functions = {
        **{quantity: bound(partial(_quantity, quantity)) for quantity in QUANTITIES},
        "diagnostic": bound(_diagnostic),
        "fitted": bound(fitted),
        "residual": bound(_residual),
    }
    return functions


def _quantity(quantity: str, fit: BoundFit, call: Call) -> Value:
    term = fit.take(_written(call.operands[1]) if len(call.operands) == 2 else None, quantity)

    def compute(rows: Any) -> Floats:
        estimates = fit.fit(rows).estimates
        # Wald's p-values are dear, and none is worked out without degrees of freedom.
        needed = estimates if quantity in ("p_value", "df") else replace(estimates, df=None)
        if (values := by_term(needed, [term]).get((quantity, term))) is not None:
            return values[:, None]
        return _absent(estimates, rows.count, f"the fit {fit.name} has no {quantity} for {term}")

    return Value((REPLICATES, 1), compute)


def _diagnostic(fit: BoundFit, call: Call) -> Value:
    name = _written(call.operands[1])
    fit.take_diagnostic(name)

    def compute(rows: Any) -> Floats:
        estimates = fit.fit(rows).estimates
        if name in estimates.diagnostics:
            return estimates.diagnostics[name][:, None]
        hint = suggest(name, estimates.diagnostics) if estimates.diagnostics else "; it has none"
        return _absent(
            estimates, rows.count, f"the fit {fit.name} has no diagnostic '{name}'{hint}"
        )

    return Value((REPLICATES, 1), compute)


def _absent(estimates: Estimates, count: int, complaint: str) -> Floats:
    """Only a fit shows what a method reports, and one that failed shows nothing."""
    if any_of(estimates.failures, count).all():
        return np.full((count, 1), np.nan)
    raise InputError(complaint)


def _written(node: Node) -> str:
    return node.value if isinstance(node, Text) else canonical(node)


def _fitted(fit: BoundFit, changes: Mapping[str, Node], scope: Scope) -> Value:
    """For every row that has the predictors, whether or not the fit used it."""
    values = {name: _new_value(name, node, fit, scope) for name, node in changes.items()}
    written = tuple((name, canonical(node)) for name, node in changes.items())
    steps = scope.usage(changes.values()).steps
    identity = fit.key, written, scope.step_keys(steps)
    return fit.prediction(values, identity, fit.scope.steps.keys() >= {*steps})


def _residual(fit: BoundFit, call: Call) -> Value:
    if fit.formula is None:
        raise InputError(f"the residuals of {fit.name} need a formula that names its outcome")
    if fit.layout and fit.layout.model.censored:
        raise InputError("a censored outcome has no residuals")
    outcome, fitted = fit.scope.compile(fit.formula.outcome), _fitted(fit, {}, fit.scope)
    return Value(fitted.shape, lambda rows: outcome.compute(rows) - fitted.compute(rows))


def _new_value(name: str, node: Node, fit: BoundFit, scope: Scope) -> Value:
    if name not in (predictors := _predictors(fit)):
        whose = fit.formula.text if fit.formula else fit.name
        raise InputError(
            f"{name} is not among the predictors of {whose}{suggest(name, predictors)}"
        )
    old = fit.scope.look_up(name)
    if not old.labels:
        new = scope.compile(node)
        if new.width not in (None, old.width):
            raise InputError(f"{canonical(node)} has {new.width} columns, which {name} has not")
        if new.is_constant and not old.width:
            return new
        columns = old.shape[:-2]
        return Value(
            (*columns, REPLICATES, ROWS),
            lambda rows: np.broadcast_to(new.compute(rows), (*columns, rows.count, rows.length)),
        )
    if isinstance(node, Name) and getattr(scope.scope.get(node.name), "labels", ()) == old.labels:
        return scope.look_up(node.name)
    label = label_text(node, scope.scope) or canonical(node)
    if label not in old.labels:
        raise InputError(f"{name} has no label '{label}'{suggest(label, old.labels)}")
    return constant(old.labels.index(label), old.labels)


def _predictors(fit: BoundFit) -> list[str]:
    """The names that a prediction reads, directly or through steps that are expressions."""
    formula, scope = fit.formula, fit.scope
    if formula is None:
        return [*scope.variables.names, *(name for name in scope.steps if name in scope.scope)]
    nodes = [f for term in formula.exogenous + formula.endogenous for f in term]
    nodes += formula.offsets
    names: dict[str, None] = {}
    while nodes:
        for name in scope.direct(nodes.pop()):
            if name not in names and name in scope.steps and (node := scope.steps[name].node):
                nodes.append(node)
            names[name] = None
    return [name for name in names if name in scope.variables.names or name in scope.steps]
