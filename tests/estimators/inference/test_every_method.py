"""What the shared options promise of each method in the registry."""

import numpy as np
import pytest
from estimators.test_registry import prepared
from numpy.testing import assert_allclose

from simstudy.estimators.estimates import TEST, by_term
from simstudy.estimators.registry import METHOD_NAMES


@pytest.mark.parametrize("name", METHOD_NAMES)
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
