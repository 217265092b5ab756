"""What the fits inside an estimator tell the imputations, which see only its raw variables."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from simstudy.fitting.regression import Regression
from simstudy.fitting.sample import Sample
from simstudy.fitting.scope import Scope
from simstudy.language.formula.terms import is_basis
from simstudy.language.syntax import Call, Node, canonical
from simstudy.numerics.arrays import Floats


@np.errstate(all="ignore")
def derived_terms(
    regressions: Sequence[Regression], names: Sequence[str], columns: Mapping[str, Floats]
) -> dict[str, Floats]:
    """Products, transformations, splines and offsets. Leaving one out would bias it towards 0."""
    count, n = next(iter(columns.values())).shape
    terms: dict[str, Floats] = {}
    for regression in regressions:
        scope = regression.scope
        values = scope.variables.joined(columns, names)
        sample = Sample(values, None, count, n, seeds=np.zeros(count, dtype=np.uint64))
        for step in scope.steps.values():
            if step.node and _is_by_row(scope, step.node):
                sample.variables[step.key] = scope.compile(step.node).compute(sample)
        terms |= regression.layout.derived(sample, partial(_is_by_row, scope))
        for node in filter(partial(_is_by_row, scope), regression.formula.offsets):
            terms[canonical(node)] = sample.column(scope.compile(node).compute(sample))
    return {name: np.broadcast_to(column, (count, n)) for name, column in terms.items()}


def bounded_outcomes(regressions: Sequence[Regression]) -> frozenset[str]:
    """Those of models, such as Poisson's, that cannot take any number."""
    bounded = (each for each in regressions if not each.method.takes_any_outcome(each.options))
    return frozenset(
        name for each in bounded for name in each.scope.direct(each.formula.outcome).names
    )


def _is_by_row(scope: Scope, node: Node) -> bool:
    """Whether a row's own variables give it, with no fit. A spline's knots do not count."""
    if isinstance(node, Call) and is_basis(node):
        return all(_is_by_row(scope, operand) for operand in node.operands)
    used = scope.direct(node)
    steps = [scope.steps[name].node for name in used.names if name in scope.steps]
    return not used.across_rows and all(step and _is_by_row(scope, step) for step in steps)
