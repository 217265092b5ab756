"""Fitted values and residuals, for every row that has the variables, whether or not it was used."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from simstudy.errors import InputError, suggest
from simstudy.fitting.columns.layout import Layout
from simstudy.fitting.fitted import Fitted
from simstudy.fitting.regression import Regression
from simstudy.fitting.sample import Sample
from simstudy.fitting.scope import Scope
from simstudy.language.compiler import label_text
from simstudy.language.syntax import Name, Node, canonical
from simstudy.language.values import ROWS, SUBJECTS, Value, constant
from simstudy.numerics.arrays import Floats, stacked

# A row obeys a relation among the columns if it misses by less than this share of its terms.
_OBEYS = 1e-7


def fitted_value(
    regression: Regression, key: str, changes: Mapping[str, Node], scope: Scope
) -> Value:
    """On the scale of the outcome, with the variables in ``changes`` set to other values."""
    method, options = regression.method, regression.options
    if method.inverse_link is None:
        raise InputError(f"{method.name} gives no fitted values")
    if options.get("absorb"):
        raise InputError("absorbed effects are not kept for fitted values; write them as C(g)")
    inverse_link = method.inverse_link({**method.defaults, **options})
    values = {name: _new_value(name, node, regression, scope) for name, node in changes.items()}
    layout = regression.layout
    if values:
        layout = regression.layout_in(regression.scope.with_values(values))
    for levels in layout.levels.values():
        if levels.variable.is_constant and levels.outside(levels.variable.constant).any():
            raise InputError(levels.complaint(levels.variable.constant))
    written = tuple((name, canonical(node)) for name, node in changes.items())
    identity = key, written, scope.step_keys(scope.steps) if written else ()

    def predict(sample: Sample) -> Floats:
        return inverse_link(_linear_predictor(layout, sample.variables[key], sample))

    return Value((ROWS, SUBJECTS), lambda sample: sample.once(identity, predict))


def residual_value(regression: Regression, key: str) -> Value:
    if regression.model.censored:
        raise InputError("a censored outcome has no residuals")
    outcome = regression.scope.compile(regression.formula.outcome)
    fitted = fitted_value(regression, key, {}, regression.scope)
    return Value(fitted.shape, lambda rows: outcome.compute(rows) - fitted.compute(rows))


def _new_value(name: str, node: Node, regression: Regression, scope: Scope) -> Value:
    if name not in (predictors := _predictors(regression)):
        raise InputError(
            f"{name} is not among the predictors of {regression.formula.text}"
            f"{suggest(name, predictors)}"
        )
    old = regression.scope.look_up(name)
    if not old.labels:
        new = scope.compile(node)
        if new.width not in (None, old.width):
            raise InputError(f"{canonical(node)} has {new.width} columns, which {name} has not")
        if new.is_constant and not old.width:
            return new
        columns = old.shape[:-2]
        return Value(
            (*columns, ROWS, SUBJECTS),
            lambda rows: np.broadcast_to(new.compute(rows), (*columns, rows.count, rows.length)),
        )
    if isinstance(node, Name) and getattr(scope.scope.get(node.name), "labels", ()) == old.labels:
        return scope.look_up(node.name)
    label = label_text(node, scope.scope) or canonical(node)
    if label not in old.labels:
        raise InputError(f"{name} has no label '{label}'{suggest(label, old.labels)}")
    return constant(old.labels.index(label), old.labels)


def _predictors(regression: Regression) -> list[str]:
    """The names that a prediction reads, directly or through steps that are expressions."""
    formula, scope = regression.formula, regression.scope
    nodes = [f for term in formula.exogenous + formula.endogenous for f in term]
    nodes += formula.offsets
    names: dict[str, None] = {}
    while nodes:
        for name in scope.direct(nodes.pop()).names:
            if name not in names and name in scope.steps and (node := scope.steps[name].node):
                nodes.append(node)
            names[name] = None
    return [name for name in names if name in scope.variables.names or name in scope.steps]


def _linear_predictor(layout: Layout, fit: Fitted, sample: Sample) -> Floats:
    """NaN in a row for which the fit has no answer, such as one of a level that it never saw."""
    columns, offset = layout.predictors(sample)
    total = np.zeros((sample.count, sample.length)) + (0 if offset is None else offset)
    for column, coefficient in zip(columns, fit.coefficients().T, strict=True):
        total += coefficient[:, None] * column
    for levels in layout.levels.values():
        outside = levels.outside(levels.variable.compute(sample))
        total[np.broadcast_to(outside, total.shape)] = np.nan
    for positions, _, ties in fit.refits:
        rows: Any = stacked(columns, sample.count)[positions]
        unanswered = (np.abs(ties @ rows) > _OBEYS * (np.abs(ties) @ np.abs(rows))).any(axis=1)
        total[positions] = np.where(unanswered, np.nan, total[positions])
    return total
