"""bayes_iv and bayes_iv_dpm as their users see them."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support.calibration import Study, z_scores
from support.censored_data import EFFECT, LOWER, MODEL, UPPER, confounded, succeeded

from simstudy.errors import InputError
from simstudy.estimators.bayes import bayes_iv, bayes_iv_dpm
from simstudy.estimators.bayes.chains import effective_size
from simstudy.estimators.registry import find_method
from simstudy.present.plots.fits import fit_figure

# Of 30 standard normal scores, one passes this in 1 run of 500.
LARGEST_Z = 4.0
BOTH = [bayes_iv, bayes_iv_dpm]


def bimodal(rng, size):
    return rng.choice([-1.0, 1.0], size) + rng.normal(0, 0.3, size)


def warned(fit, words):
    (concerned,) = (mask for message, mask in fit.warnings.items() if words in message)
    return concerned


def monte_carlo_z(first, second):
    """The difference of two sets of chains' means, in Monte Carlo standard errors."""
    variance = sum(draws.var() / effective_size(draws) for draws in (first, second))
    return abs(first.mean() - second.mean()) / np.sqrt(variance)


@pytest.mark.parametrize("errors", ["normal", "t", "mixture"])
def test_the_posterior_is_calibrated(errors):
    assert max(map(abs, z_scores(Study(errors, 800)).values())) < LARGEST_Z


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("errors", "wrong"),
    [
        ("normal", {"correlation_shapes": 1}),
        ("t", {"df": 8}),
        ("mixture", {"concentration_power": 0}),
    ],
)
def test_calibration_notices_a_slightly_wrong_model(errors, wrong):
    assert max(map(abs, z_scores(Study(errors, 500), **wrong).values())) > LARGEST_Z


@pytest.mark.thorough
def test_splitting_and_merging_leave_the_posterior_as_it_is():
    design = confounded(n=30, errors=bimodal, confounding=0.1)
    options = {"base_sd": 1.5, "variance_shape": 1, "variance_scale": 0.3, "sweeps": 40_000}
    jumping = bayes_iv_dpm(design, **options).draws
    # No cluster can be this large, so the option does nothing but turn the jumps off.
    stepping = bayes_iv_dpm(design, **options, vague_from=1000).draws
    assert monte_carlo_z(jumping["clusters"], stepping["clusters"]) < LARGEST_Z
    assert monte_carlo_z(jumping["X"], stepping["X"]) < LARGEST_Z


def test_a_chain_from_one_cluster_soon_finds_two_and_gains_precision():
    design = confounded(4, 400, errors=bimodal, confounding=0.1)
    fit = bayes_iv_dpm(design, max_sweeps=4000)
    assert not warned(fit, "poorly mixed").any()
    assert (abs(fit.diagnostics["clusters"] - 2.2) < 0.3).all()
    assert (fit.se[:, -1] < 0.6 * bayes_iv(design).se[:, -1]).all()
    assert (abs(fit.estimate[:, -1] - EFFECT) < LARGEST_Z * fit.se[:, -1]).all()


def test_chains_that_disagree_are_reported():
    design = confounded(n=2000, errors=bimodal, confounding=0.1)
    fit = bayes_iv_dpm(design, vague_from=10, warmup=100, sweeps=100, max_sweeps=200, ess=0)
    assert warned(fit, "poorly mixed")[0]
    assert fit.diagnostics["clusters_r_hat"][0] > 1.5
    assert fit.diagnostics["sweeps"][0] == 4 * (100 + 200)


def test_chains_grow_to_the_ess_asked_for_and_long_ones_are_thinned():
    fit = bayes_iv(confounded(n=50), chains=2, ess=15_000, max_sweeps=10**6)
    assert fit.diagnostics["ess"][0] >= 15_000
    assert not warned(fit, "poorly mixed")[0]
    assert fit.draws["X"].shape[1] <= 10_000 < fit.diagnostics["sweeps"][0] / 2


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("method", BOTH)
def test_the_summaries_are_those_of_the_draws(method, arviz):
    fit = method(replace(confounded(), level=0.8))
    draws = fit.draws["X"]
    assert len(np.unique(draws[:, 0])) == 4
    assert fit.estimate[0, -1] == pytest.approx(draws.mean())
    assert fit.se[0, -1] == pytest.approx(draws.std(ddof=1))
    limits = np.quantile(draws, [0.1, 0.9], method="median_unbiased")
    assert [fit.lower[0, -1], fit.upper[0, -1]] == pytest.approx(limits)
    assert fit.diagnostics["ess"][0] == pytest.approx(arviz.ess(draws, method="mean"))
    assert fit.diagnostics["r_hat"][0] == pytest.approx(arviz.rhat(draws, method="split"))


def test_with_much_uncensored_data_the_posterior_is_two_stage_least_squares():
    design = confounded(n=5000, censored=False)
    exact = replace(
        design, model=replace(MODEL, outcome=("Y",)), data=design.columns[:, :-1].copy()
    )
    fit, expected = bayes_iv(exact, ess=4000), find_method("tsls")(exact)
    assert (abs(fit.estimate - expected.estimate) < 0.1 * expected.se).all()
    np.testing.assert_allclose(fit.se, expected.se, rtol=0.05)


def test_t_errors_resist_outliers():
    design = confounded(30, errors=lambda rng, size: rng.standard_t(1.5, size))
    normal, t = (bayes_iv(design, errors=law).estimate[:, -1] for law in ("normal", "t"))
    assert stats.wilcoxon(abs(t - EFFECT), abs(normal - EFFECT), alternative="less").pvalue < 0.01


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize("unit", [0.005, 300, 1e-9])
def test_the_default_priors_follow_origins_and_units(method, unit):
    design = confounded()
    origins, units = np.array([[0, 1e6, 50, -1e4, 1e5, 1e5], [1, 1e4, 1e-3, 7, unit, unit]])
    moved = (design.columns + origins[:, None]) * units[:, None]
    fit, expected = method(replace(design, data=moved)), method(design)
    assert monte_carlo_z(fit.draws["X"] * 7 / unit, expected.draws["X"]) < LARGEST_Z
    assert fit.se[0, -1] * 7 / unit == pytest.approx(expected.se[0, -1], rel=0.1)
    assert not warned(fit, "a prior is far")[0]


def test_the_p_value_is_the_level_at_which_the_interval_reaches_zero():
    design = confounded(n=40)
    p_value = bayes_iv(design).p_value[0, -1]
    assert bayes_iv(replace(design, level=1 - p_value)).upper[0, -1] == pytest.approx(0, abs=1e-9)


def test_firm_priors_prevail():
    fit = bayes_iv(
        confounded(n=50),
        prior_mean={"X": 0.25},
        prior_sd={"X": 1e-4},
        variance_shape=1e5,
        variance_scale=(4e5, 9e5),
    )
    means = [fit.draws[name].mean() for name in ("X", "exposure_sd", "outcome_sd")]
    assert means == pytest.approx([0.25, 2, 3], rel=0.01)


def test_data_in_units_that_fixed_vague_priors_do_not_suit_get_a_warning():
    design = confounded(4)
    design.columns[3, LOWER:] *= 0.01
    design.columns[1, LOWER:] *= 1e4
    design.columns[2, 3] *= 1e-3
    fit = bayes_iv(design, prior_sd=100, first_stage_sd=100, variance_scale=0.001)
    assert warned(fit, "a prior is far").tolist() == [False, True, True, True]


@given(
    method=st.sampled_from(BOTH),
    n=st.integers(5, 30),
    power=st.integers(-150, 150),
    column=st.sampled_from([1, 2, 3, np.s_[LOWER:]]),
    events=st.integers(1, 30),
)
def test_awkward_data_give_an_interval_or_a_failure(method, n, power, column, events):
    design = confounded(n=n, seed=n)
    design.columns[0, column] *= 10.0**power
    design.columns[0, UPPER, events:] = np.inf
    fit = method(design, warmup=50, sweeps=50, max_sweeps=100)
    assert not succeeded(fit)[0] or (fit.lower <= fit.upper).all()


@pytest.mark.parametrize(
    ("method", "model", "options", "problem"),
    [
        (bayes_iv, MODEL, {"prior_sd": {"x": 1}}, "no coefficient 'x' for prior_sd; did you mean"),
        (bayes_iv, MODEL, {"first_stage_mean": {"X": 1}}, "no coefficient 'X'"),
        (bayes_iv, MODEL, {"df": 5}, "only with errors: t"),
        (bayes_iv, replace(MODEL, exogenous=("Z",)), {}, "needs an intercept"),
        (bayes_iv, replace(MODEL, endogenous=(), instruments=()), {}, "needs instruments"),
        (bayes_iv_dpm, MODEL, {"concentration_range": (2, 1)}, "lower end"),
        (bayes_iv_dpm, MODEL, {"prior_sd": {"Intercept": 1}}, "base_mean and base_sd"),
    ],
)
def test_a_model_or_prior_that_cannot_be_fitted_is_refused(method, model, options, problem):
    assert problem in method.problems(model, options)[0]


@pytest.mark.parametrize(
    ("option", "value"),
    [("prior_sd", 0), ("prior_mean", np.nan), ("variance_shape", [1, 2, 3]), ("sweeps", 10**12)],
)
def test_an_impossible_option_is_refused(option, value):
    with pytest.raises(InputError, match=option):
        bayes_iv.read_option(option, value)


def test_the_fitted_law_of_the_errors_is_the_true_one():
    n = 3000
    law = bayes_iv_dpm(confounded(n=n, errors=bimodal, confounding=0.3), sweeps=500).error_law()
    x, y = np.linspace(-5, 5, 101), np.linspace(-3, 3, 121)
    points = np.stack(np.meshgrid(x, y), axis=-1)
    modes = (stats.multivariate_normal([0, mode], [[1, 0.3], [0.3, 0.18]]) for mode in (-1, 1))
    true, fitted = sum(mode.pdf(points) / 2 for mode in modes), law.density(x, y)
    # Eleven parameters from about 1,500 events leave a total variation of about √(11/1500) / 2.
    assert abs(fitted - true).sum() * 0.005 / 2 < np.sqrt(11 / 1500)
    np.testing.assert_allclose(fitted.sum(axis=1) * 0.1, law.marginal(1, y), atol=1e-3)


def test_the_plot_of_t_errors_has_contours_that_hold_their_shares():
    fit = bayes_iv(confounded(n=3000, censored=False), errors="t", df=5)
    joint = fit_figure(fit, None, kind="errors", level=0.95).axes[2]
    assert joint.get_xlabel() == "Error of X"
    sds = np.array([fit.draws[name].mean() for name in ("exposure_sd", "outcome_sd")])
    rho = fit.draws["correlation"].mean()
    draws = stats.multivariate_t(shape=np.outer(sds, sds) * [[1, rho], [rho, 1]], df=5, seed=0)
    contours = joint.collections[0]
    heights = draws.pdf(draws.rvs(20_000))
    shares = [(heights > level).mean() for level in contours.levels]
    assert shares == pytest.approx([0.95, 0.8, 0.5, 0.2], abs=0.015)
