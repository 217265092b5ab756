"""What the engine relies on in every method."""

from dataclasses import replace

import numpy as np
import pytest
from support.iv_data import altered, assert_identical, column, iv_design, reasons, subset

from simstudy.estimators.registry import METHOD_NAMES, find_method
from simstudy.inference.design import Model, RandomTerm

SMALL = {"bound": 0.5, "chains": 2, "warmup": 20, "sweeps": 20, "max_sweeps": 80}
VARIANTS = [
    ("tsls", {"se": "robust"}),
    ("fuller", {"se": "robust"}),
    ("spsl", {"base": "jive", "resamples": 10}),
    ("jive", {"bootstrap": 10, "resampling": "wild"}),
]
SLOW_TO_COMPILE = ("glm", "exponential", "weibull", "log_rank")
CASES = VARIANTS + [
    pytest.param(name, {}, id=name, marks=pytest.mark.thorough if name in SLOW_TO_COMPILE else ())
    for name in METHOD_NAMES
]


def trial(method):
    """Data that suit ``method``: a binary instrument, and a binary or censored outcome."""
    design = iv_design(replicates=7, n=151, instruments=1, strength=1.0)
    design = altered(design, "Z0", column(design, "Z0") > 0.3)
    model, outcome = design.model, design.outcome
    if method.random:
        extra = {"groups": np.arange(design.n) % 9 * np.ones((7, 1, 1))}
        random = (RandomTerm("g", ("Intercept",)),)
        return replace(design, model=replace(model, random=random), **extra)
    if method.entry:
        outcome = 5 * np.exp(outcome / 10 - 0.3)
    if not method.censoring:
        noise = np.random.default_rng(1).normal(0, 6, outcome.shape)
        return altered(design, "Y", outcome + noise > 2)
    limits = np.stack([np.minimum(outcome, 5), np.where(outcome > 5, np.inf, outcome)], axis=1)
    columns = np.concatenate([design.columns[:, :-1], limits], axis=1)
    model = replace(model, outcome=("Y", "upper"))
    if method.problems(model, {}):
        model, columns = Model(model.outcome, model.regressors), np.delete(columns, 2, axis=1)
    return replace(design, model=model, data=np.ascontiguousarray(columns))


def two_groups(design):
    """For a method that takes no covariates."""
    model = Model(design.model.outcome, ("Intercept", "W0"))
    kept = [0, 1, *range(-len(model.outcome), 0)]
    design = replace(design, model=model, data=np.ascontiguousarray(design.columns[:, kept]))
    return altered(design, "W0", column(design, "W0") > 0)


def prepared(name, extra):
    method = find_method(name)
    options = {key: value for key, value in SMALL.items() if key in method.defaults} | extra
    design = trial(method)
    if method.problems(design.model, options):
        design = two_groups(design)
    assert method.problems(design.model, options) == []
    return method, design, options


@pytest.mark.parametrize(("name", "extra"), CASES)
def test_a_replicate_does_not_depend_on_its_batch(name, extra):
    method, design, options = prepared(name, extra)
    before = design.columns.copy()
    whole = method(design, **options)
    assert whole.terms == method.terms(design.model)
    results = (whole.estimate, whole.lower, whole.p_value)
    assert not np.isnan(next(result for result in results if result is not None)).any()
    np.testing.assert_array_equal(design.columns, before)
    for replicates in ([3], [6, 1, 2]):
        assert_identical(method(subset(design, replicates), **options), whole, replicates)


@pytest.mark.parametrize(("name", "extra"), CASES)
def test_a_value_that_is_not_finite_fails_its_replicate_alone(name, extra):
    method, design, options = prepared(name, extra)
    others = [0, 2, 4, 6]
    clean = method(subset(design, others), **options)
    last = design.model.regressors[-1]
    for replicate, where, value in (1, "Y", np.nan), (3, "W0", np.nan), (5, last, np.inf):
        values = np.r_[column(design, where)[replicate, :-1], value]
        design = altered(design, where, values, replicate)
    fit = method(design, **options)
    assert [reason is not None for reason in reasons(fit, 7)] == [False, True] * 3 + [False]
    assert_identical(clean, fit, others)
