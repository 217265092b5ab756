"""What the shared options promise of each method in the registry."""

import numpy as np
import pytest
from estimators.test_registry import SLOW_TO_COMPILE, prepared
from numpy.testing import assert_allclose, assert_array_equal
from support.inference_data import IV_WITHIN, WITHIN, design_of, panel

from simstudy.estimators.linear import anderson_rubin, jive, liml, ols, spsl, tsls
from simstudy.estimators.registry import METHOD_NAMES
from simstudy.inference.estimates import TEST, any_of, by_term, with_tests

NAMES = [
    pytest.param(name, marks=pytest.mark.thorough if name in SLOW_TO_COMPILE else ())
    for name in METHOD_NAMES
]


@pytest.mark.parametrize("name", NAMES)
def test_a_standard_error_comes_with_its_p_value_and_degrees_of_freedom(name):
    method, design, options = prepared(name, {})
    fit = method(design, **options)
    assert fit.se is not None or not method.wald or method.planned
    if fit.se is None:
        return
    term = next(term for term in reversed(fit.terms) if term not in fit.estimate_only)
    found = by_term(fit, [term])
    assert (found["df", term] > 0).all()
    assert ((found["p_value", term] >= 0) & (found["p_value", term] <= 1)).all()
    if method.wald:
        at_the_limit = method(design, **options, test=f"{term} == {found['upper', term][0]}")
        assert_allclose(by_term(at_the_limit, [TEST])["p_value", TEST][0], 0.05, rtol=1e-6)
    if method.sandwich and not method.planned:
        assert np.isfinite(by_term(method(design, **options, se="hc0"), [term])["se", term]).all()


CHOICES = {
    "se": ["hc1", "hc3", "cr1s", "cr2", "cr3", "newey_west"],
    "df": ["residual", "satterthwaite"],
    "weights": ["w"],
    "cluster": ["firm", "firm", ["firm", "year"]],
    "absorb": ["firm", ["firm", "year"]],
    "test": ["s == 1", ["x", "s"]],
    "bootstrap": [9],
    "interval": ["normal", "basic", "bca", "t", "t"],
    "resampling": ["wild"],
    "permutations": [9],
    "blocks": ["pair", "year"],
}


@pytest.mark.thorough
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "method", [ols, tsls, liml, jive, spsl, anderson_rubin], ids=lambda m: m.name
)
def test_any_accepted_options_on_awkward_data_leave_a_sound_replicate_as_it_is_alone(method):
    rng, tried = np.random.default_rng(0), 0
    model, sound = WITHIN if method is ols else IV_WITHIN, panel(3, firms=12, n=90)
    awkward = [sound[:size] for size in (0, 1, 3, 7)]
    awkward += [sound.assign(**change) for change in ({"y": 0}, {"x": np.nan}, {"firm": 1})]
    while tried < (150 if method is ols else 30):
        options = {
            name: values[rng.integers(len(values))]
            for name, values in CHOICES.items()
            if name in method.defaults and rng.random() < 0.45
        }
        if method.problems(model, options):
            continue
        tried += 1
        extra, bad = method.expressions(options), awkward[rng.integers(len(awkward))]
        alone, together, _ = (
            with_tests(method(design_of(frames, model, **extra), **options))
            for frames in ([sound], [sound, *awkward], [bad, sound[:1]])
        )
        failed = any_of(together.failures, len(awkward) + 1)
        assert failed[[1, 2, 6]].all(), options
        assert failed[0] == any_of(alone.failures, 1)[0], options
        for name in ("estimate", "se", "lower", "p_value", "df"):
            if not failed[0] and (values := getattr(alone, name)) is not None:
                assert_array_equal(
                    getattr(together, name)[0], values[0], err_msg=f"{name} {options}"
                )
