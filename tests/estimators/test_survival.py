"""aft and buckley_james, and the checks of the data that every censored method shares."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from support.censored_data import (
    EFFECT,
    LOWER,
    UPPER,
    alone,
    confounded,
    first_failure,
    regression,
    succeeded,
)

from simstudy.estimators.registry import find_method
from simstudy.estimators.survival import aft, buckley_james

SURVREG = Path(__file__).parent / "survreg"
LAWS = {"normal": stats.norm, "logistic": stats.logistic, "extreme_value": stats.gumbel_l}
CENSORED_METHODS = ["aft", "buckley_james", "bayes_iv", "bayes_iv_dpm"]


@pytest.mark.parametrize("errors", LAWS)
@pytest.mark.parametrize("censoring", ["right", "left", "interval", "mixed"])
def test_aft_matches_survreg(censoring, errors):
    data = pd.read_csv(SURVREG / "data.csv").query("censoring == @censoring")
    expected = pd.read_csv(SURVREG / "fits.csv").query(
        "censoring == @censoring & errors == @errors"
    )
    fit = aft(regression(data.lower, data.upper, age=data.age, dose=data.dose), errors=errors)
    np.testing.assert_allclose(fit.estimate[0], expected.estimate, rtol=1e-7)
    np.testing.assert_allclose(fit.se[0], expected.se, rtol=1e-6)
    for name, value in fit.diagnostics.items():
        assert value[0] == pytest.approx(expected[name].iloc[0], rel=1e-7)


def test_aft_of_log_times_is_lifelines_weibull_model():
    from lifelines import WeibullAFTFitter
    from lifelines.datasets import load_rossi

    rossi = load_rossi()[["week", "arrest", "age", "prio"]]
    peer = WeibullAFTFitter().fit(rossi, "week", "arrest").summary.loc["lambda_"]
    time = np.log(rossi.week)
    design = regression(time, time.where(rossi.arrest == 1, np.inf), age=rossi.age, prio=rossi.prio)
    fit = aft(design, errors="extreme_value")
    peer = peer.loc[list(fit.terms)]
    np.testing.assert_allclose(fit.estimate[0], peer["coef"], rtol=1e-3)
    np.testing.assert_allclose(fit.lower[0], peer["coef lower 95%"], rtol=2e-3)


@pytest.mark.parametrize("errors", LAWS)
@pytest.mark.parametrize("intercept", [True, False])
def test_aft_finds_the_maximum_with_a_bound_far_in_a_tail(errors, intercept):
    rng = np.random.default_rng(1)
    x = rng.normal(1, 1, 3000)
    lower = 2 * x + rng.normal(size=3000)
    upper = lower.copy()
    lower[:2], upper[:2] = (300, -np.inf), (np.inf, -200)

    def minus_log_likelihood(theta):
        law = LAWS[errors](theta[-2] * x + intercept * theta[0], np.exp(theta[-1]))
        return -law.logsf(lower)[0] - law.logcdf(upper)[1] - law.logpdf(lower)[2:].sum()

    fit = aft(regression(lower, upper, intercept=intercept, x=x), errors=errors)
    found = [*fit.estimate[0], np.log(fit.diagnostics["scale"][0])]
    best = optimize.minimize(minus_log_likelihood, found, method="Nelder-Mead")
    assert -best.fun == pytest.approx(fit.diagnostics["log_likelihood"][0], abs=1e-6)


def test_aft_treats_very_narrow_intervals_as_events_and_ignores_wholly_open_ones():
    design = confounded()
    blurred = np.concatenate([design.columns, design.columns[:, :, :5]], axis=2)
    blurred[:, UPPER] += 1e-11
    blurred[:, LOWER, -5:], blurred[:, UPPER, -5:] = -np.inf, np.inf
    fit, expected = aft(replace(design, data=blurred)), aft(design)
    np.testing.assert_allclose([fit.estimate, fit.se], [expected.estimate, expected.se], rtol=1e-7)


@pytest.mark.parametrize("errors", LAWS)
def test_aft_fails_when_a_group_has_no_events(errors):
    time, group = np.random.default_rng(2).normal(size=60), np.arange(60) % 2
    fit = aft(regression(time, np.where(group, np.inf, time), group=group), errors=errors)
    assert "no finite maximum" in first_failure(fit)


@given(
    method=st.sampled_from([aft, buckley_james]),
    shift=st.floats(-1e6, 1e6),
    power=st.integers(-8, 8),
    seed=st.integers(0, 1000),
)
def test_units_and_origins_do_not_matter(method, shift, power, seed):
    design = confounded(n=60, seed=seed)
    columns = design.columns.copy()
    columns[:, 3] += shift
    columns[:, LOWER:] *= 10.0**power
    fit, expected = method(replace(design, data=columns)), method(design)
    np.testing.assert_allclose(
        fit.estimate[:, 1:] / 10.0**power, expected.estimate[:, 1:], atol=1e-5
    )
    np.testing.assert_allclose(fit.se[:, 1:] / 10.0**power, expected.se[:, 1:], atol=1e-5)


def test_without_censoring_both_are_least_squares():
    design = confounded(censored=False)
    exact = replace(
        design, model=replace(design.model, outcome=("Y",)), data=design.columns[:, :-1].copy()
    )
    expected = find_method("ols")(exact)
    np.testing.assert_allclose(aft(exact).estimate, expected.estimate)
    np.testing.assert_allclose(buckley_james(exact).estimate, expected.estimate)
    np.testing.assert_allclose(buckley_james(exact).se, expected.se)


def test_buckley_james_is_a_fixed_point_under_lifelines_kaplan_meier():
    from lifelines import KaplanMeierFitter

    design = confounded(n=2000)
    fit = buckley_james(design)
    x, (time, upper) = design.columns[0, [0, 1, 3]].T, design.columns[0, LOWER:]
    residuals = time - x @ fit.estimate[0]
    event = np.isfinite(upper) | (residuals == residuals.max())
    curve = KaplanMeierFitter().fit(residuals + 100, event).survival_function_.iloc[:, 0]
    points, mass = curve.index[1:].to_numpy() - 100, -np.diff(curve)
    beyond = (points > residuals[~event, None] + 1e-9) * mass
    residuals[~event] = beyond @ points / beyond.sum(axis=1)
    step = np.linalg.lstsq(x, residuals)[0]
    assert (abs(step) < 0.01 * fit.se[0]).all()


def test_buckley_james_is_unbiased_under_skewed_errors():
    design = confounded(150, 400, confounding=0, errors=lambda rng, size: rng.gamma(0.5, 3, size))
    estimates = buckley_james(design).estimate[:, -1]
    assert abs(estimates.mean() - EFFECT) < 3.5 * stats.sem(estimates)


def test_buckley_james_refuses_other_censoring_and_too_few_events():
    design = confounded(2)
    design.columns[0, LOWER, np.isfinite(design.columns[0, UPPER]).argmax()] = -np.inf
    design.columns[1, UPPER, 3:] = np.inf
    fit = buckley_james(design)
    assert "left- or interval-censored" in first_failure(fit, 0)
    assert "events alone" in first_failure(fit, 1)


@pytest.mark.parametrize("name", CENSORED_METHODS)
@pytest.mark.parametrize(
    ("where", "value", "reason"),
    [
        (np.s_[UPPER], np.inf, "no events: every outcome is right-censored"),
        (np.s_[LOWER], -np.inf, "no events: every outcome is left-censored"),
        (np.s_[UPPER, 7], -50, "a lower bound is above its upper bound"),
        (np.s_[LOWER:, 7], np.inf, "missing or infinite"),
        (np.s_[LOWER, 7], np.nan, "missing or infinite"),
        (np.s_[UPPER, 7], np.nan, "missing or infinite"),
        (np.s_[3, 7], np.nan, "missing or infinite"),
        (np.s_[1], 0.1, "Z is constant or collinear"),
        (np.s_[LOWER:], 2.0, "outcomes are constant"),
    ],
)
def test_a_bad_data_set_fails_alone_and_says_why(name, where, value, reason):
    method, design = find_method(name), confounded(3, 40)
    design.columns[1][where] = value
    options = {"warmup": 20, "sweeps": 20, "max_sweeps": 20} if "bayes" in name else {}
    fit = method(design, **options)
    assert reason in first_failure(fit, 1)
    assert succeeded(fit).tolist() == [True, False, True]
    single = method(alone(design, 2), **options)
    np.testing.assert_array_equal(
        [fit.estimate[2:], fit.upper[2:]], [single.estimate, single.upper]
    )


@pytest.mark.parametrize("name", CENSORED_METHODS)
@pytest.mark.parametrize("n", [0, 1, 3])
def test_too_few_subjects_fail(name, n):
    assert "too few subjects" in first_failure(find_method(name)(confounded(1, n)))
