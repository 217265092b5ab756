"""How adjoints pass through fits: from coefficients and fitted values to the rows and columns."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from simstudy.fitting.bound_fit import BoundFit
from simstudy.fitting.design_matrix import DesignMatrix
from simstudy.fitting.models.fit import ModelFit
from simstudy.fitting.regression import MethodOnFormula
from simstudy.fitting.stacked.expressions import Tracing, inputs_of, kept
from simstudy.fitting.stacked.methods import by_scores, generalised_linear, link_name, two_stages
from simstudy.fitting.stacked.models import by_model, model_inputs
from simstudy.fitting.stacked.sweep import WEIGHTS, Sweep, Traced, by_row, not_smooth, times
from simstudy.fitting.steps import new_value
from simstudy.inference.estimates import any_of
from simstudy.language.syntax import Call, Node, Operation, Text, Vector, canonical
from simstudy.language.values import Value, constant
from simstudy.numerics.arrays import Floats

_MEAN_SLOPES: dict[str, Callable[[Floats], Any]] = {
    "identity": lambda mean: 1.0,
    "log": lambda mean: mean,
    "logit": lambda p: p * (1 - p),
    "probit": lambda p: np.exp(-(ndtri(p) ** 2) / 2) / np.sqrt(2 * np.pi),
    "cloglog": lambda p: times(p - 1, np.log1p(-p)),
    "cauchit": lambda p: np.sin(np.pi * p) ** 2 / np.pi,
    "inverse": lambda mean: -mean * mean,
    "sqrt": lambda mean: 2 * np.sqrt(mean),
}
"""By link: the slope of a fitted value in the linear predictor."""


class Fits:
    """Traces the calls that take a fit, and each fit once."""

    def __init__(self) -> None:
        self._known: dict[str, Traced] = {}

    def __call__(self, tracing: Tracing, call: Call) -> Traced:
        fit = tracing.scope.fits[canonical(call.operands[0])]
        if call.function == "coefficients":
            terms = [x for x in fit.terms if x in fit.model.regressors]
            if len(terms) == tracing.scope.compile(call).width:
                return tracing(
                    Vector(tuple(Call("estimate", (*call.operands, Text(x))) for x in terms))
                )
        if call.function not in ("estimate", "fitted", "residual"):
            raise not_smooth(f"{canonical(call)}, since only a fit's coefficients have scores")
        coefficients, value = self.coefficients(tracing, fit), tracing.scope.compile(call)
        if call.function == "residual":
            fitted = Call("fitted", call.operands)
            return tracing(Operation("-", (fit.formula.outcome, fitted)))
        if call.function == "fitted":
            return _fitted(tracing, fit, coefficients, call.named, value)
        written = [x.value if isinstance(x, Text) else canonical(x) for x in call.operands[1:]]
        return self.term(tracing, fit, fit.take(next(iter(written), None), "estimate"), value)

    def term(self, tracing: Tracing, fit: BoundFit, term: str, value: Value) -> Traced:
        coefficients, names = self.coefficients(tracing, fit), fit.model.regressors
        if term not in names:
            raise not_smooth(f"the term {term}, which has no score")
        chosen = np.eye(len(names))[names.index(term)]
        return Traced(kept(value), lambda sweep, adjoint: sweep.add(coefficients, adjoint * chosen))

    def coefficients(self, tracing: Tracing, fit: BoundFit) -> Traced:
        if fit.key not in self._known:
            self._known[fit.key] = _coefficients(tracing, fit)
        return self._known[fit.key]


def _coefficients(tracing: Tracing, fit: BoundFit) -> Traced:
    prepare: Any
    if isinstance(fit, ModelFit):
        inputs, prepare = model_inputs(tracing, fit), by_model
    elif type(fit) is MethodOnFormula:
        inputs, prepare = _method_inputs(tracing, fit)
    else:
        raise not_smooth(f"{fit.name}, which is a function, or is repeated or cross-fitted")
    for name in fit.row_options.nodes.keys() - {"weights", "df"}:
        tracing.fixed(fit.row_options.of(name), name)
    weights = [tracing(node) for node in fit.row_options.of("weights")]

    def send(sweep: Sweep, adjoint: Floats) -> None:
        sample = sweep.sample
        adjoint = np.where(any_of(fit.fit(sample).infinite, sample.count)[:, None], np.nan, adjoint)
        of = sample.once((prepare, fit.key), partial(prepare, fit))(adjoint)
        own = of(WEIGHTS)
        for each in weights:
            sweep.add_by_row(each, own)
            own = times(own, each.value.compute(sample))
        sweep.influence += own
        for name, each in inputs.items():
            sweep.add_by_row(each, of(name))

    return Traced(constant(0), send)


def _method_inputs(tracing: Tracing, fit: MethodOnFormula) -> tuple[dict[Any, Traced], Any]:
    """The columns that depend on estimates, and the function that gives their adjoints."""
    method, options, model = fit.method, fit.options, fit.model
    if not (method.sandwich and method.ragged) or method.planned or options.get("firth"):
        kind = "a penalised fit" if method.is_penalised else "firth" * bool(options.get("firth"))
        raise not_smooth(f"{kind or method.name}, for which it has no smooth score")
    names = model.columns[: -len(model.outcome)] if method.name == "tsls" else model.regressors
    inputs = inputs_of(tracing, fit.layout, names, fit.formula.offsets)
    if model.censored:
        tracing.fixed(fit.formula.outcome.operands, "a censored outcome")
    elif found := tracing.estimated(fit.formula.outcome):
        inputs[model.outcome[0]] = found
    if method.name in ("ols", "glm", "logistic", "tsls") and not options.get("absorb"):
        return inputs, two_stages if method.name == "tsls" else generalised_linear
    inputs |= inputs_of(tracing, fit.layout, model.instruments)
    if inputs and method.name != "cox":
        whose = "a fit with absorb" if options.get("absorb") else method.name
        raise not_smooth(f"{next(iter(inputs))} as a column of {whose}, since it is estimated")
    return inputs, by_scores


def _fitted(
    tracing: Tracing, fit: Any, coefficients: Traced, changes: Mapping[str, Node], value: Value
) -> Traced:
    scope, is_model = fit.scope, isinstance(fit, ModelFit)
    if fit.options.get("absorb"):
        raise not_smooth("the fitted values of absorbed effects")
    if changes:
        values = {name: new_value(name, node, fit, tracing.scope) for name, node in changes.items()}
        traced = {name: _spread(tracing.estimated(changes[name]), x) for name, x in values.items()}
        tracing = tracing.within(scope := scope.with_values(values), traced)
    formula = next(iter(fit.spec.formulas.values())) if is_model else fit.formula
    layout = DesignMatrix(formula, scope) if is_model else fit.layout_in(scope)
    names, slope = layout.model.regressors, _MEAN_SLOPES["identity" if is_model else link_name(fit)]
    inputs = inputs_of(tracing, layout, names, formula.offsets)

    def send(sweep: Sweep, adjoint: Floats) -> None:
        sample = sweep.sample
        adjoint = by_row(times(adjoint, slope(value.compute(sample))), sample.length)
        totals = np.zeros((sample.count, len(fit.model.regressors)))
        for at, column in enumerate(sample.once((layout, "predictors"), layout.predictors)[0]):
            totals[:, at, None] = sweep.total(adjoint, column)
        sweep.add(coefficients, totals)
        for name, each in inputs.items():
            beta = fit.fit(sample).coefficients()
            sweep.add_by_row(each, adjoint * (beta[:, [names.index(name)]] if name in names else 1))

    return Traced(value, send)


def _spread(source: Traced | None, value: Value) -> Traced:
    """What a prediction makes of a variable's new value: one for each row."""
    if source is None:
        return Traced(value)
    if value.width:
        raise not_smooth("a block that is set to estimated values")
    return Traced(kept(value), lambda sweep, adjoint: sweep.add_by_row(source, adjoint))
