"""Which options each method takes, and what every method with a standard error must store."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support.inference_data import IV, OLS, design_of, estimated, panel

from simstudy.errors import InputError
from simstudy.estimators.linear import anderson_rubin, fuller, jive, liml, ols, spsl, tsls
from simstudy.estimators.method import method
from simstudy.inference.estimates import TEST, Estimates, by_term

B, P = {"bootstrap": 99}, {"permutations": 99}


@method()
def means(design):
    """It has standard errors, but neither covariances nor degrees of freedom."""
    columns = design.columns[:, :-1]
    return Estimates(design.model.regressors, columns.mean(axis=2), columns.std(axis=2))


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [
        (ols, {"se": "cr2"}, "needs the option 'cluster'"),
        (ols, {"se": "hc2", "cluster": "g"}, "would ignore 'cluster'"),
        (ols, {"se": "classical", "cluster": "g"}, "would ignore 'cluster'"),
        (tsls, {"se": "murphy_topel", "cluster": "g"}, "would ignore 'cluster'"),
        (means, {"cluster": "g"}, "only with 'bootstrap' or 'permutations'"),
        (ols, {"se": "cr2", "cluster": ["g", "h"]}, "several clusterings"),
        (ols, {"lags": 2}, "only with se: newey_west"),
        (ols, {"se": "newey_west", **B}, "break up their order"),
        (ols, {"se": "newey_west", "df": "satterthwaite"}, "no Satterthwaite"),
        (ols, {"weights": ["v", "w"]}, "one expression"),
        (ols, {"interval": "bca"}, "number of resamples"),
        (ols, {"df": 3, **B}, "no use for 'df'"),
        (ols, {"multipliers": "webb", **B}, "only with resampling: wild"),
        (ols, {"resampling": "wild", "restricted": True, **B}, "interval: t"),
        (ols, {"resampling": "wild", "interval": "bca", **B}, "neither interval: bca"),
        (means, {"resampling": "wild", **B}, "no wild bootstrap"),
        (spsl, {"interval": "t", **B}, "no standard error of its own"),
        (spsl, {"test": "s == 1"}, "add 'bootstrap'"),
        (means, {"test": "x == s"}, "gives no covariances"),
        (ols, {"blocks": "g"}, "only with 'bootstrap' or 'permutations'"),
        (ols, {"test": "X == 1"}, "did you mean 'x'"),
        (ols, {"test": "x == b"}, "there is no term 'b'"),
        (ols, {"test": "x = 1"}, "compare with =="),
        (ols, {"test": "x > 0"}, "two-sided"),
        (ols, {"test": "x*s == 1"}, "not linear"),
        (ols, {"test": "x - x == 1"}, "restricts no term"),
        (ols, {"test": "x/0 == 1"}, "not finite"),
        (ols, {"test": ["x == 1", "2*x == 3"]}, "contradicts"),
        (ols, {"test": "Intercept", "absorb": "g"}, "no term 'Intercept'"),
        (ols, {**P, **B}, "cannot combine"),
        (ols, {"permute": "a"}, "permutations: 999"),
    ],
)
def test_what_cannot_be_honoured_is_refused(method, options, words):
    (problem,) = method.problems(IV if method in (tsls, spsl) else OLS, options)
    assert words in problem


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        (means, "weights", "w"),
        (spsl, "se", "hc1"),
        (liml, "se", "murphy_topel"),
        (tsls, "permutations", 99),
        (ols, "df", 0),
        (ols, "df", True),
        (ols, "lags", -1),
        (ols, "test", []),
        (ols, "test", 1),
    ],
)
def test_an_option_or_value_that_does_not_suit_is_named(method, name, value):
    with pytest.raises(InputError, match=f"option '{name}'"):
        method.read_option(name, value)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"permute": "A"}, "did you mean 'a'"),
        ({"permute": "a", "cluster": "a + 1"}, "'cluster' would not follow"),
        ({"permute": "a", "test": "x"}, "tests no term that depends on a"),
        ({"test": "x + s == 1"}, "only that there is no effect"),
        ({"permute": ["y", "x", "a", "s"]}, "changes nothing"),
        ({"formula": "y ~ x + [s ~ z1]"}, "anderson_rubin has one"),
    ],
)
def test_a_permutation_without_a_meaning_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        estimated({"method": "ols", "formula": "y ~ x + a + s"}, panel(), **P, **options)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    st.lists(st.sampled_from([*"xs+-*/^()[],`:'&", "==", "1", "0", "log", "C(g)", " "]), min_size=1)
)
def test_any_text_is_a_hypothesis_or_is_refused(tokens):
    problems = ols.problems(OLS, {"test": "".join(tokens)})
    assert all(problem.startswith("ols cannot test") for problem in problems)


def test_a_standard_error_alone_gives_normal_p_values_and_a_test_of_one_term():
    design = design_of(panel(), OLS)
    plain, tested = means(design), means(design, test="x == 0")
    expected = by_term(plain, ["x"])
    assert expected["df", "x"] == np.inf
    assert_allclose(by_term(tested, ["s", TEST])["p_value", "s"], expected["p_value", "x"])


def test_classical_errors_that_are_spelt_out_are_the_default_unless_there_are_clusters():
    assert tsls.without_defaults({"se": "classical", "bootstrap": 0}) == {}
    clustered = {"se": "classical", "cluster": "g", **B}
    assert tsls.without_defaults(clustered) == clustered


@pytest.mark.parametrize(
    ("method", "options", "noted"),
    [
        (tsls, {}, [True, True, False]),
        (liml, {}, [True] * 3),
        (jive, {}, [True] * 3),
        (fuller, {"alpha": 0}, [True] * 3),
        *((each, {}, [False] * 3) for each in (ols, fuller, anderson_rubin)),
    ],
)
def test_estimates_without_a_variance_are_known_by_their_instruments(method, options, noted):
    models = (replace(IV, instruments=("z1", "z2", "z3")[:count]) for count in (1, 2, 3))
    assert [bool(method.lacks_variance(model, options)) for model in models] == noted
