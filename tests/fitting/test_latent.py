"""Latent effects, against lme4 and the exact likelihood of a linear mixed model."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from simstudy.errors import InputError
from tests.fitting.test_posterior import fit, messages
from tests.support.bound import procedure_of

thorough = pytest.mark.thorough

R = json.loads((Path(__file__).parent / "r/latent.json").read_text())
DATA = {name: np.array(values, float) for name, values in R["data"].items()}
LOGISTIC = {
    "unknowns": {"eta": "~ X", "tau": {"above": 0}},
    "latent": {"u": "g"},
    "log_likelihood": "bernoulli_pdf(Y, expit(eta + tau*u), log=true)",
}
SLOPES = {
    "unknowns": {"eta": "~ X", "a": {"above": 0}, "b": {}, "c": {"above": 0}},
    "latent": {"u": "g", "v": "g"},
    "steps": {"mean": "exp(eta + a*u + (b*u + c*v)*X)"},
    "log_likelihood": "poisson_pdf(K, mean, log=true)",
}
NORMAL = {
    "unknowns": {"mu": "~ X", "tau": {"above": 0}, "sigma": {"above": 0}},
    "latent": {"u": "g"},
    "log_likelihood": "normal_pdf(Y, mu + tau*u, sigma, log=true)",
}


@thorough
@pytest.mark.parametrize("name", R["fits"])
def test_it_agrees_with_glmer(name):
    entry = SLOPES | {"points": 1} if name == "slopes" else LOGISTIC | {"points": int(name)}
    found, theirs = fit(entry, **DATA), R["fits"][name]
    assert_allclose(found.estimate[0], theirs["estimate"], atol=1e-5)
    assert_allclose(found.se[0, :2], theirs["se"], rtol=1e-4)
    assert_allclose(found.diagnostics["log_likelihood"], theirs["log_likelihood"], atol=1e-6)


@thorough
@pytest.mark.parametrize("points", [1, 3])
def test_three_effects_in_a_linear_model_are_exact(points):
    rng, g = np.random.default_rng(1), np.repeat(np.arange(25), 8)
    z = np.column_stack([np.ones(200), rng.normal(size=(200, 2))])
    y = (z * rng.normal(size=(25, 3))[g]).sum(axis=1) + rng.normal(size=200)
    entry = {
        "unknowns": {"mu": "~ X", **{name: {"above": 0} for name in ("a", "b", "c", "s")}},
        "latent": dict.fromkeys("uvw", "g"),
        "log_likelihood": "normal_pdf(Y, mu + a*u + b*v*X + c*w*Z, s, log=true)",
        "points": points,
    }
    data = {"Y": y, "X": z[:, 1], "Z": z[:, 2], "g": g}

    def by_group(t):
        groups = zip(y.reshape(25, 8), z.reshape(25, 8, 3), strict=True)
        law, own = stats.multivariate_normal, t[5] ** 2 * np.eye(8)
        return np.array(
            [law.logpdf(y, z[:, :2] @ t[:2], z * t[2:5] ** 2 @ z.T + own) for y, z in groups]
        )

    found = fit(entry, **data)
    scores = approx_fprime(at := found.estimate[0], by_group, centered=True)
    covariance = np.linalg.inv(-approx_hess(at, lambda t: by_group(t).sum()))
    assert_allclose(found.diagnostics["log_likelihood"], by_group(at).sum(), rtol=1e-11)
    assert_allclose(scores.sum(axis=0), 0, atol=1e-5)
    assert_allclose(found.se[0], np.sqrt(np.diag(covariance)), rtol=1e-4)
    robust = np.linalg.norm(scores @ covariance, axis=0)
    assert_allclose(fit(entry | {"cluster": "g"}, **data).se[0], robust, rtol=1e-4)


@thorough
@pytest.mark.parametrize(("x_unit", "y_unit"), [(1, 1), (1e3, 1e-6), (1e-3, 1e6)])
def test_an_sd_of_zero_says_so_and_the_rest_is_the_mixed_model(x_unit, y_unit):
    rng, g = np.random.default_rng(2), np.tile(np.arange(10), (200, 5))
    x, y = rng.normal(size=(2, 200, 50))
    data = {"X": x * x_unit, "Y": (y + 0.3 * rng.normal(size=(200, 10))[:, g[0]]) * y_unit, "g": g}
    found = fit(NORMAL | {"points": 1}, **data)
    exact = fit({"method": "mixed", "formula": "Y ~ X + (1 | g)", "reml": False}, **data)
    assert not messages(found.failures)
    assert (abs(found.estimate[:, :2] - exact.estimate[:, :2]) < 1e-4 * exact.se[:, :2]).all()
    at_zero = found.warnings["tau is at its bound, where it has no standard error"]
    assert 0 < at_zero.sum() < 200
    assert (at_zero == (exact.diagnostics["boundary"] > 0)).all()
    assert (found.estimate[at_zero, 2] == 0).all()
    assert np.isfinite(found.se[:, :2]).all()


@thorough
def test_rows_that_are_left_out_and_other_replicates_change_nothing():
    data = {name: np.tile(values, (2, 1)) for name, values in DATA.items()}
    data["g"][1, 0] = data["Y"][1, 1] = np.nan
    found = fit(LOGISTIC | {"subset": "g != 3", "weights": "1"}, **data)
    kept = (DATA["g"] != 3) & (np.arange(200) > 1)
    alone = fit(LOGISTIC, **{name: values[kept] for name, values in DATA.items()})
    assert_allclose(found.estimate[1], alone.estimate[0], rtol=1e-9)


@thorough
def test_the_bootstrap_takes_a_group_that_is_drawn_twice_for_two():
    rng, g = np.random.default_rng(3), np.repeat(np.arange(12), 5)
    data = {"X": rng.normal(size=60), "Y": 3 * rng.normal(size=12)[g] + rng.normal(size=60), "g": g}
    options = {"bootstrap": 49, "cluster": "g"}
    found = fit(NORMAL | {"points": 1} | options, **data)
    exact = fit({"method": "mixed", "formula": "Y ~ X + (1 | g)", "reml": False} | options, **data)
    assert_allclose(found.se[0, :2], exact.se[0, :2], rtol=1e-5)


@thorough
@pytest.mark.parametrize(
    ("entry", "changes", "text"),
    [
        (LOGISTIC | {"cluster": "K"}, {}, "must keep each level of g whole"),
        (LOGISTIC, {"g": np.ones(200)}, "only one level"),
        (NORMAL, {"g": np.arange(200)}, "tau, sigma cannot be identified"),
    ],
)
def test_failures(entry, changes, text):
    assert text in messages(fit(entry, **DATA | changes).failures)


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"se": "hc0"}, "write cluster: g"),
        ({"bootstrap": 99}, "must resample whole groups"),
        ({"interval": "profile"}, "profile"),
        ({"latent": {"u": "g", "v": "g"}}, "does not use the latent v"),
        ({"latent": {"u": "g", "v": "K"}}, "share one grouping"),
        ({"latent": dict.fromkeys("uvwz", "g")}, "one to three"),
        ({"latent": {"tau": "g"}}, "already an unknown"),
        ({"log_prior": 0}, "without a log_prior"),
        ({"log_likelihood": "-(Y - eta - tau*lag(u))^2"}, "no lag or sum"),
        (SLOPES | {"points": 31}, "at most 30"),
    ],
)
def test_refusals(changes, text):
    with pytest.raises(InputError, match=text):
        procedure_of(LOGISTIC | changes, DATA)
