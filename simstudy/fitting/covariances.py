"""``coefficients(fit)`` and ``covariance(fit)``: a fit's terms as a list and as a matrix."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.fitting.bound_fit import BoundFit
from simstudy.fitting.functions.exchange import covariance_key
from simstudy.fitting.functions.fits import FunctionFit
from simstudy.inference.estimates import TEST
from simstudy.language.syntax import Call, Text, canonical, listed
from simstudy.language.values import REPLICATES, Value
from simstudy.numerics.arrays import Floats


def terms_meant(fit: BoundFit, call: Call) -> list[str]:
    """Those that the call lists; or else the fit's coefficients, without such as variances."""
    if call.operands[1:]:
        nodes = listed(call.operands[1])
        return [node.value if isinstance(node, Text) else canonical(node) for node in nodes]
    if not fit.is_function:
        terms = [term for term in fit.terms if term != TEST]
        terms = [term for term in terms if term in fit.model.regressors] or terms
    else:
        terms = list(fit.layout.model.regressors) if fit.layout else []
    if not terms:
        example = f"{call.function}({fit.name}, [Intercept, X])"
        raise InputError(
            f"the coefficients of {fit.name} are not known; list them, as in {example}"
        )
    return terms


def covariance(fit: BoundFit, call: Call) -> Value:
    terms = [fit.take(name, "estimate") for name in terms_meant(fit, call)]
    if len(set(terms)) < len(terms):
        raise InputError(f"{canonical(call)} lists a term twice")
    shape = (len(terms), len(terms), REPLICATES, 1)
    if isinstance(fit, FunctionFit):
        keys = [covariance_key(a, b) for a in terms for b in terms]
        fit.take_covariance(keys)

        def read(sample: Any) -> Floats:
            found, absent = fit.fit(sample).estimates.diagnostics, np.full(sample.count, np.nan)
            return np.reshape([found.get(key, absent) for key in keys], (*shape[:2], -1, 1))

        return Value(shape, read)
    # The test of all the terms holds their covariance, with whatever se the fit has.
    tested, test = copy.copy(fit), [f"`{term}` == 0" for term in terms]
    tested.options, tested.plan = {**fit.options, "test": test}, replace(fit.plan, test=test)
    tested.key = repr((fit.key, test))
    if "test" not in fit.method.defaults or tested.problems():
        raise InputError(f"{fit.title} gives no covariances")

    def compute(sample: Any) -> Floats:
        found = tested.fit(sample).estimates.hypothesis
        if found is None or found.shape[2] != len(terms):
            return np.full((*shape[:2], sample.count, 1), np.nan)
        return np.moveaxis(found[:, 1:], 0, -1)[..., np.newaxis]

    return Value(shape, compute)
