"""Models with a log_prior, against exact posteriors and by simulation-based calibration."""

import re

import numpy as np
import pytest
from scipy import stats

from simstudy.errors import InputError
from simstudy.numerics.sampling import pareto_shape
from tests.support.bound import procedure_of, sample_of

thorough = pytest.mark.thorough

POISSON = {
    "unknowns": {"rate": {"above": 0}},
    "log_likelihood": "poisson_pdf(Y, rate, log=true)",
    "log_prior": "gamma_pdf(rate, shape=2, rate=3, log=true)",
}
LOGISTIC = {
    "unknowns": {"eta": "~ A"},
    "log_likelihood": "bernoulli_pdf(Y, expit(eta), log=true)",
    "log_prior": "t_pdf(eta[A]/2.5, 3, log=true)",
}


def fit(entry, **data):
    return procedure_of(entry, data)(sample_of(data))


def messages(notes):
    return " ".join(text for text, mask in notes.items() if mask.any())


def assert_is_posterior(found, law, at=0):
    """Within 4.5 Monte Carlo errors of the 1,000 effective draws."""
    assert not messages(found.failures) + messages(found.warnings)
    assert (found.diagnostics["ess"] >= 1000).all()
    error, kurtosis = 4.5 / np.sqrt(1000), law.stats("k")
    assert (abs(found.estimate[:, at] - law.mean()) < error * law.std()).all()
    assert (abs(found.se[:, at] / law.std() - 1) < error * np.sqrt(kurtosis + 2) / 2).all()
    for tail in law.cdf(found.lower[:, at]), law.sf(found.upper[:, at]):
        assert (abs(tail - 0.025) < error * np.sqrt(0.025 * 0.975)).all()


def test_a_poisson_rate_has_its_gamma_posterior():
    y = np.random.default_rng(1).poisson(0.7, (10, 6))
    assert_is_posterior(fit(POISSON, Y=y), stats.gamma(2 + y.sum(axis=1), scale=1 / 9))


@thorough
def test_a_probability_has_its_beta_posterior_with_weights_subset_and_gaps():
    y = np.random.default_rng(2).binomial(1, 0.1, (20, 12)).astype(float)
    y[::2, 0] = np.nan
    entry = {
        "unknowns": {"p": {"between": [0, 1]}},
        "log_likelihood": "bernoulli_pdf(Y, p, log=true)",
        "log_prior": "beta_pdf(p, 0.5, 0.5, log=true)",
        "weights": "2",
        "subset": "subject() <= 10",
    }
    a, b = (0.5 + 2 * (y[:, :10] == value).sum(axis=1) for value in (1, 0))
    assert_is_posterior(fit(entry, Y=y), stats.beta(a, b))


@thorough
@pytest.mark.parametrize(("x_unit", "y_unit"), [(1, 1), (1e3, 1e-6), (1e-3, 1e6)])
def test_a_regression_with_jeffreys_prior_gives_students_t(x_unit, y_unit):
    rng = np.random.default_rng(3)
    x = rng.normal(5, 1, (20, 15))
    data = {"X": x * x_unit, "Y": (x + rng.normal(size=x.shape)) * y_unit}
    entry = {
        "unknowns": {"mu": "~ X", "sigma": {"above": 0}},
        "log_likelihood": "normal_pdf(Y, mu, sigma, log=true)",
        "log_prior": "-log(sigma)",
    }
    ols = fit({"method": "ols", "formula": "Y ~ X"}, **data)
    assert_is_posterior(fit(entry, **data), stats.t(13, ols.estimate[:, 1], ols.se[:, 1]), 1)


@thorough
def test_a_posterior_whose_mode_is_an_edge():
    y = np.random.default_rng(4).uniform(0, 1, (10, 12))
    entry = {
        "unknowns": {"top": {"start": 2}},
        "log_likelihood": "uniform_pdf(Y, 0, top, log=true)",
        "log_prior": "-log(top)",
    }
    assert_is_posterior(fit(entry, Y=y), stats.pareto(12, scale=y.max(axis=1)))


@thorough
def test_a_prior_that_cuts_the_likelihood_off():
    y = np.random.default_rng(7).normal(size=(60, 4))
    entry = {
        "unknowns": {"mu": "~ 1"},
        "log_likelihood": "normal_pdf(Y, mu, 1, log=true)",
        "log_prior": "uniform_pdf(mu[Intercept], -0.1, 0.1, log=true)",
    }
    mean = y.mean(axis=1)
    law = stats.truncnorm((-0.1 - mean) / 0.5, (0.1 - mean) / 0.5, mean, 0.5)
    assert_is_posterior(fit(entry, Y=y), law)


@thorough
def test_chains_take_over_on_a_curved_ridge():
    entry = {
        "unknowns": {"a": {}, "b": {}},
        "log_likelihood": "normal_pdf(Y, b - a^2, 1, log=true)",
        "log_prior": "normal_pdf(a, 0, 1, log=true)",
    }
    found = fit(entry, Y=np.zeros((6, 4)))
    assert np.isfinite(found.diagnostics["r_hat"]).any()
    assert_is_posterior(found, stats.norm())


def in_steps(model, expression, **steps):
    return {"steps": {"f": model, **steps}, "estimate": expression}


@thorough
def test_posterior_means_of_expressions():
    y = np.random.default_rng(5).poisson(0.7, (10, 6))
    law = stats.gamma(2 + y.sum(axis=1), scale=1 / 9)
    for expression, exact, sd in (
        ("rate > 0.6", law.sf(0.6), 0.5),
        ("rate > middle", law.sf(law.mean()), 0.5),
        ("rate > mean(Z)", law.sf(y.mean(axis=1)), 0.5),
        ("mean(rate*Z)", law.mean() * y.mean(axis=1), law.std() * y.mean(axis=1) + 1e-9),
    ):
        entry = in_steps(POISSON, f"posterior(f, {expression})", middle="estimate(f)")
        assert (abs(fit(entry, Y=y, Z=y).estimate[:, 0] - exact) < 4.5 * sd / np.sqrt(1000)).all()


@thorough
def test_a_replicate_depends_on_its_seed_alone():
    data = {"Y": np.tile([0, 1, 3, 0], (5, 1))}
    procedure, sample = procedure_of(POISSON, data), sample_of(data)
    whole = procedure(sample).estimate
    assert len(np.unique(whole)) == 5
    assert procedure(sample.take(np.array([3]))).estimate[0] == whole[3]


@thorough
@pytest.mark.parametrize("is_hierarchical", [False, True])
def test_simulation_based_calibration(is_hierarchical):
    """The truth's rank in its posterior is uniform, if it was drawn from the prior."""
    rng, count = np.random.default_rng(6), 100 if is_hierarchical else 1000
    tau = rng.gamma(4, 1 / 4, (count, 1)) if is_hierarchical else np.full((count, 1), 2.0)
    beta, x = tau * rng.normal(size=(count, 3)), rng.normal(size=(2, count, 12))
    y = rng.logistic(size=(count, 12)) < beta[:, :1] + beta[:, 1:2] * x[0] + beta[:, 2:] * x[1]
    prior = "sum(normal_pdf(coefficients(eta), 0, 2, log=true))"
    model = LOGISTIC | {"unknowns": {"eta": "~ A + X"}, "log_prior": prior}
    truths = {"eta[Intercept]": beta[:, :1], "eta[A]": beta[:, 1:2]}
    if is_hierarchical:
        model["unknowns"]["tau"], truths["tau"] = {"above": 0}, tau
        model["log_prior"] = prior.replace("2", "tau") + " + gamma_pdf(tau, 4, rate=4, log=true)"
    data = {f"T{at}": np.tile(truth, 12) for at, truth in enumerate(truths.values())}
    ranks = {f"r{at}": f"posterior(f, {term} < mean(T{at}))" for at, term in enumerate(truths)}
    found = fit(in_steps(model, ranks), Y=y, A=x[0], X=x[1], **data)
    assert not messages(found.failures)
    assert (stats.kstest(found.estimate, "uniform").pvalue > 0.001).all()


@thorough
@pytest.mark.parametrize(
    ("changes", "kind", "text"),
    [
        ({"log_prior": "t_pdf(eta[Intercept], 3, log=true)"}, "failures", "improper: .* eta.A."),
        (
            {"log_prior": "t_pdf(eta[Intercept], 9, log=true) + cauchy_pdf(eta[A], log=true)"},
            "warnings",
            "tail in eta.A. is too heavy",
        ),
        (
            {
                "unknowns": {"a": {}, "b": {}},
                "log_likelihood": "normal_pdf(Y, a + b, 1, log=true)",
                "log_prior": 0,
            },
            "failures",
            "improper: .* a, b",
        ),
        (
            {
                "unknowns": {"tau": {"above": 0}},
                "log_likelihood": "normal_pdf(9*Y, 0, sqrt(1 + tau^2), log=true)",
                "log_prior": "-log(tau)",
            },
            "failures",
            "improper: .* tau",
        ),
        ({"log_prior": "uniform_pdf(eta[A], 50, 51, log=true)"}, "failures", "give a start"),
    ],
)
def test_a_bad_posterior_names_its_cause(changes, kind, text):
    found = fit(LOGISTIC | changes, A=[0, 0, 0, 0, 1, 1, 1], Y=[0, 1, 0, 1, 1, 1, 1])
    assert re.search(text, messages(getattr(found, kind)))


@pytest.mark.parametrize(
    ("entry", "text"),
    [
        *(
            (LOGISTIC | {name: value}, f"log_prior takes no '{name}'")
            for name, value in {"se": "hc0", "bootstrap": 99, "test": "A == 0", "df": 3}.items()
        ),
        (LOGISTIC | {"log_prior": "normal_pdf(eta[A])"}, "give normal_pdf log=true"),
        (LOGISTIC | {"log_prior": "-eta^2"}, "one number"),
        (LOGISTIC | {"log_prior": "-coefficients(eta)^2"}, "add them up"),
        (LOGISTIC | {"unknowns": {"eta": "~ A", "b": {}}}, "b is used in neither"),
        ({"unknowns": {"m": {}}, "loss": "(Y - m)^2", "log_prior": 0}, "needs a log_likelihood"),
        (in_steps(LOGISTIC, "posterior(f, eta)"), "takes one number"),
        (in_steps(LOGISTIC, "posterior(f, eta[B])"), "no term 'B'"),
        (in_steps(LOGISTIC, "posterior(f, etta > 0)"), "etta"),
        (in_steps({"method": "ols", "formula": "Y ~ A"}, "posterior(f, A)"), "has no posterior"),
    ],
)
def test_refusals(entry, text):
    with pytest.raises(InputError, match=text):
        procedure_of(entry, ["A", "Y"])


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_the_pareto_shape_of_exact_quantiles(shape):
    weights = stats.genpareto.ppf((np.arange(100_000) + 0.5) / 100_000, shape)
    assert pareto_shape(weights) == pytest.approx(shape, abs=0.01)
