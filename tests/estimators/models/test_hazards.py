import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support.model_designs import (
    assert_agrees,
    assert_padding_changes_nothing,
    cases,
    design_of,
    from_r,
    reason,
    refitted,
)

import simstudy
from simstudy.estimators.survival import cox, exponential, log_rank, weibull
from simstudy.inference.estimates import with_tests

DATA = from_r("survival")[0]["tied"]
COLUMNS = {"x": DATA["x"], "a": DATA["a"]}
thorough = pytest.mark.thorough


@pytest.mark.parametrize("title", cases("survival", r"plain|whole"))
def test_agrees_with_r(title):
    assert_agrees(*refitted("survival", title))


@thorough
def test_weibull_with_late_entry_agrees_with_lifelines():
    import pandas as pd
    from lifelines import WeibullAFTFitter

    frame = pd.DataFrame({name: DATA[name] for name in ("time", "event", "start", "x", "a")})
    peer = WeibullAFTFitter()
    peer._scipy_fit_options = {"ftol": 1e-15, "maxiter": 500}
    peer.fit(frame, "time", "event", entry_col="start")
    fit = weibull(design_of(DATA["time"], COLUMNS, event=DATA["event"], entry=DATA["start"]))
    shape = np.exp(peer.params_["rho_"].item())
    expected = -shape * peer.params_["lambda_"][list(fit.terms)]
    np.testing.assert_allclose(fit.estimate[0], expected, rtol=1e-5)
    assert fit.diagnostics["shape"].item() == pytest.approx(shape, rel=1e-5)
    assert fit.diagnostics["log_likelihood"].item() == pytest.approx(peer.log_likelihood_)


@pytest.mark.parametrize(
    "method", [cox, *(pytest.param(m, marks=thorough) for m in (exponential, weibull, log_rank))]
)
@given(cut=st.floats(0.05, 0.95))
def test_splitting_follow_up_into_episodes_changes_nothing(method, cut):
    time, event, a = DATA["time"], DATA["event"], DATA["a"]
    middle = np.maximum(np.floor(cut * time), 0.5)
    split = design_of(
        np.r_[middle, time],
        {"a": np.r_[a, a]},
        event=np.r_[0 * a, event],
        entry=np.r_[0 * a, middle],
    )
    whole, parts = method(design_of(time, {"a": a}, event=event)), method(split)
    for name in ("estimate", "se") if whole.se is not None else ("p_value",):
        np.testing.assert_allclose(getattr(parts, name), getattr(whole, name), rtol=1e-8)


@thorough
@pytest.mark.parametrize("alternative", ["less", "greater"])
def test_the_one_sided_log_rank_test_agrees_with_scipy(alternative):
    time, event, a = DATA["time"], DATA["event"], DATA["a"]
    second, first = (
        stats.CensoredData.right_censored(time[a == k], event[a == k] == 0) for k in (1, 0)
    )
    fit = log_rank(design_of(time, {"a": a}, event=event), alternative=alternative)
    assert fit.p_value.item() == pytest.approx(stats.logrank(second, first, alternative).pvalue)


def test_only_the_order_of_times_matters_to_cox_down_to_their_last_digit():
    times = [DATA["time"], DATA["time"] - 5, 1 + DATA["time"] * 2.0**-52]
    fit = cox(design_of(times, COLUMNS, event=DATA["event"]))
    assert (fit.estimate == fit.estimate[0]).all()


def test_padding_changes_nothing():
    times = [np.roll(DATA["time"], shift) for shift in range(3)]
    extra = {"strata": [DATA["s"], DATA["k"] > 2], "weights": DATA["w"], "entry": DATA["a"] / 2}
    assert_padding_changes_nothing(cox, design_of(times, COLUMNS, event=DATA["event"], **extra))


@pytest.mark.parametrize(
    ("time", "event", "expected"),
    [
        (DATA["time"], DATA["event"] * DATA["a"], "monotone likelihood"),
        (np.exp(DATA["x"]), DATA["event"], "monotone likelihood"),
        (DATA["time"], 0 * DATA["a"], "no events"),
        (np.where(DATA["a"], np.nan, 1), DATA["event"], "'Y' has a missing"),
    ],
)
def test_a_bad_replicate_fails_alone_and_says_why(time, event, expected):
    fit = cox(design_of([time, DATA["time"]], COLUMNS, event=[event, DATA["event"]]))
    assert reason(fit, 0).startswith(expected)
    assert reason(fit, 1) is None


def test_a_covariate_that_defines_the_strata_is_named_as_the_cause():
    for columns in COLUMNS, {"a": DATA["a"]}:
        design = design_of(DATA["time"], columns, event=DATA["event"], strata=DATA["a"])
        assert "does not vary among those at risk" in reason(cox(design))


@thorough
def test_imputing_a_covariate_removes_most_of_the_bias_of_complete_cases(tmp_path):
    fit = {"method": "cox", "formula": "Surv(time, event) ~ X"}
    scenario = {
        "parameters": {"n": 300},
        "data": {
            "full": "normal(0, 1)",
            "time": "min(exponential(exp(0.5*full)), 1)",
            "event": "time < 1",
            "X": "where(bernoulli(0.1 + 0.5*event), missing, full)",
        },
        "estimands": {"X": 0.5},
        "estimators": {"complete": fit, "imputed": fit | {"impute": 5}},
    }
    table = simstudy.table(simstudy.run(scenario, tmp_path / "store", replicates=400, workers=1))
    (complete, imputed), error = table["bias"], table["bias_mcse"].max()
    assert abs(imputed) + 3 * error < complete


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("method", [cox, pytest.param(log_rank, marks=thorough)])
def test_times_that_differ_by_rounding_are_tied_whatever_their_unit_and_origin(method, late):
    rng = np.random.default_rng(2)
    born, entry = rng.integers(400, 700, (5, 80)), late * rng.integers(9, size=(5, 80))
    time, event = entry + rng.integers(1, 9, (5, 80)), rng.random((5, 80)) < 0.7

    def p_values(recorded):
        extra = {"entry": recorded(entry)} if late else {}
        arm = {"a": np.arange(80) % 2}
        design = design_of(recorded(time), arm, event=event, strata=born % 2, **extra)
        return with_tests(method(design)).p_value

    exact = p_values(lambda t: t)
    for recorded in (
        lambda t: (born + t) / 10 - born / 10,
        lambda t: t * 1e-12,
        lambda t: t + 1e12,
    ):
        np.testing.assert_allclose(p_values(recorded), exact, rtol=1e-9)


def test_the_short_times_of_a_long_tail_are_not_tied():
    log_time = 40 * np.random.default_rng(2).random(len(DATA["x"]))
    fits = [cox(design_of(t, COLUMNS, event=DATA["event"])) for t in (log_time, np.exp(log_time))]
    np.testing.assert_array_equal(fits[0].estimate, fits[1].estimate)
