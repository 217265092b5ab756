"""The step ``solve``."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.crossing import outcome, scenario


def results(steps, estimate="u", **options):
    return outcome(scenario({"steps": steps, "estimate": estimate, **options}), count=6)


@pytest.mark.parametrize("options", [{}, {"bootstrap": 9}, {"impute": 3}, {"subset": "chosen"}])
def test_an_equation_in_fitted_values_has_its_closed_form(options):
    fit = {"fit": {"method": "ols", "formula": "Y ~ X"}}
    found = results(
        fit | {"u": {"solve": "mean(fitted(fit, X=u)) == 1", "between": [-99, 99]}}, **options
    )
    exact = results(fit, "(1 - estimate(fit, Intercept))/estimate(fit, X)", **options)
    assert found.ok.all()
    for key, values in exact.values.items():
        assert_allclose(found.values[key], values, 1e-9)


def test_without_a_root_it_fails_or_takes_the_nearest_limit():
    means = results({}, "mean(X)").values["estimate", "A"]
    step = {"solve": "sum(X - u) == 0", "between": [0, "max(X)"]}
    found = results({"u": step})
    assert 0 < found.ok.sum() < 6
    assert (found.ok == (means > 0)).all()
    assert "step u: the equation has no root" in str(found.texts)
    nearest = results({"u": step | {"otherwise": "nearest"}})
    assert_allclose(nearest.values["estimate", "A"], np.maximum(means, 0))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"solve": "mean(X) == 1"}, "must contain its unknown"),
        ({"solve": "mean(X) - u"}, "write an equation"),
        ({"between": [0]}, "between: [low, high]"),
        ({"between": [0, "u"]}, "cannot be used yet"),
        ({"otherwise": 0}, "only be nearest"),
    ],
)
def test_refusals(changes, message):
    assert message in results({"u": {"solve": "mean(X) == u", "between": [0, 1]} | changes})
