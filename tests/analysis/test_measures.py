import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats
from support.samples import odd_sets, rich_sample

from simstudy.analysis.measures.sample import ReplicateSample
from simstudy.analysis.measures.standard import measure
from simstudy.scenario.measure_names import COUNT_NAMES, MEASURE_NAMES, MEASURES

INF = math.inf


def test_the_catalogue_describes_every_name():
    assert list(MEASURES) == [*MEASURE_NAMES, *COUNT_NAMES, "truth"]


def test_measures_match_their_definitions():
    sample = rich_sample(np.random.default_rng(1), 501)
    ok = sample.status < 2
    estimate, se, lower, upper = (
        each[ok] for each in (sample.estimate, sample.se, sample.lower, sample.upper)
    )
    error, sd, model_se = estimate - 1, estimate.std(ddof=1), np.sqrt(np.mean(se**2))
    expected = {
        "mean": estimate.mean(),
        "bias": error.mean(),
        "bias_mcse": stats.sem(error),
        "sd": sd,
        "rmse": np.sqrt(np.mean(error**2)),
        "relative_precision": 100 * (sample.reference.estimate[ok].var() / estimate.var() - 1),
        "median_bias": np.median(error),
        "median_abs_error": np.median(abs(error)),
        "interdecile_range": stats.iqr(estimate, rng=(10, 90)),
        "mean_se": se.mean(),
        "se_relative_error": 100 * (model_se / sd - 1),
        "coverage": np.mean((lower <= 1) & (upper >= 1)),
        "bias_eliminated_coverage": np.mean(abs(estimate - estimate.mean()) <= 1.8 * se),
        "ci_length": np.mean(upper - lower),
        "median_ci_length": np.median(upper - lower),
        "rejection_rate": np.mean(abs(estimate) > 1.8 * se),
        "weight_sd": np.nanstd(sample.diagnostics["weight"], ddof=1),
        "failure_rate": np.mean(~ok),
        "n_ok": ok.sum(),
        "n_warned": np.sum(sample.status == 1),
    }
    found = measure(sample)
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("df", [None, 10], ids=["normal", "t10"])
def test_mean_mcse_is_within_15_percent_of_the_real_spread(df):
    rng = np.random.default_rng(2)
    studies = pd.DataFrame([measure(rich_sample(rng, 200, df)) for _ in range(1000)])
    sets = pd.DataFrame([measure(odd_sets(rng, 200)) for _ in range(600)])
    for name in ("unbounded_rate", "empty_rate"):
        studies[[name, name + "_mcse"]] = sets[[name, name + "_mcse"]]
    names = [*MEASURE_NAMES, "weight_mean", "weight_sd"]
    ratios = {name: studies[name + "_mcse"].mean() / studies[name].std() for name in names}
    assert ratios == pytest.approx(dict.fromkeys(names, 1), abs=0.15)


def test_empty_unbounded_and_two_ray_sets():
    lower = np.array([0.0, INF, 3, 0.5, -INF, 2, np.nan])
    upper = np.array([2.0, -INF, -1, -0.5, INF, 2, np.nan])
    found = measure(ReplicateSample(lower=lower, upper=upper, truth=1.0))
    assert found["coverage"] == 3 / 6
    assert found["rejection_rate"] == 4 / 6
    assert (found["unbounded_rate"], found["empty_rate"]) == (3 / 6, 1 / 6)
    assert found["ci_length"] == found["median_ci_length"] == INF
    assert (found["n_ok"], found["n_failed"]) == (6, 1)
    assert "bias" not in found


def test_p_values_decide_rejection():
    found = measure(ReplicateSample(p_value=np.array([0.01, 0.05, 0.5, 0.049])))
    assert found["rejection_rate"] == 0.5


def test_a_missing_se_costs_only_the_measures_that_need_it():
    found = measure(ReplicateSample(np.array([1.0, 2, 6]), np.array([3.0, np.nan, 4]), truth=0.0))
    assert (found["bias"], found["mean_se"], found["n_ok"]) == (3, 3.5, 3)
    assert "coverage" not in found
    assert "relative_bias" not in found


def test_a_truth_that_varies():
    rng = np.random.default_rng(3)
    truth, error = rng.uniform(5, 50, 400), rng.normal(0.2, 1, 400)
    found = measure(
        ReplicateSample(truth + error, None, truth + error - 1, truth + error + 1, truth=truth)
    )
    assert found["bias"] == pytest.approx(error.mean())
    assert found["bias_mcse"] == pytest.approx(stats.sem(error))
    assert found["mean"] == pytest.approx(np.mean(truth + error))
    assert found["relative_bias"] == pytest.approx(np.mean(error / truth))
    assert found["coverage"] == np.mean(abs(error) <= 1)
    assert found["truth"] == pytest.approx(truth.mean())


def test_an_unknown_truth_leaves_what_does_not_need_it():
    found = measure(ReplicateSample(np.array([1.0, 2, 3]), lower=np.zeros(3), upper=np.ones(3)))
    assert (found["mean"], found["sd"], found["ci_length"]) == (2, 1, 1)
    assert not {"bias", "rmse", "coverage", "median_bias"} & found.keys()


def test_a_negative_truth_gives_a_positive_mcse():
    found = measure(ReplicateSample(np.array([-1.0, -2, -6]), truth=-2.0))
    assert found["relative_bias"] == 0.5
    assert found["relative_bias_mcse"] > 0


def test_a_large_offset_costs_no_digits():
    noise = np.round(np.random.default_rng(4).standard_normal(1000) * 1024) / 1024
    found = measure(ReplicateSample(1e9 + noise, truth=0.0))
    assert found["sd"] == pytest.approx(noise.std(ddof=1), rel=1e-12)


def test_a_constant_estimator_has_no_error_and_is_stable():
    found = measure(ReplicateSample(np.full(50, 0.1), np.zeros(50), truth=0.0))
    assert (found["bias"], found["bias_mcse"], found["sd"], found["sd_mcse"]) == (0.1, 0, 0, 0)
    assert not found["unstable"]
    assert not found["unstable_se"]


def test_a_keep_mask_equals_dropping_and_is_counted():
    sample = rich_sample(np.random.default_rng(5), 300)
    keep = np.arange(300) % 7 > 0
    arrays = ("estimate", "se", "lower", "upper", "status")
    kept = replace(
        sample,
        diagnostics={},
        reference=ReplicateSample(sample.reference.estimate[keep]),
        **{a: getattr(sample, a)[keep] for a in arrays},
    )
    masked, dropped = measure(sample, keep=keep), measure(kept)
    for name in ("bias", "rmse_mcse", "coverage", "median_bias", "relative_precision", "n_ok"):
        assert masked[name] == pytest.approx(dropped[name])
    assert masked["n_trimmed"] == np.sum(~keep & (sample.status < 2))
    assert masked["n_failed"] == np.sum(sample.status == 2)


@pytest.mark.parametrize(
    ("distribution", "size", "unstable"),
    [
        (stats.t(1), 1000, True),
        (stats.t(2), 100_000, True),
        (stats.norm(), 30, False),
        (stats.t(10), 200, False),
        (stats.expon(), 1000, False),
        (stats.t(6), 100_000, False),
    ],
)
def test_only_estimates_without_a_variance_are_unstable(distribution, size, unstable):
    rng = np.random.default_rng(6)
    for _ in range(10):
        values = distribution.rvs(size, random_state=rng)
        assert measure(ReplicateSample(values, np.ones(size), truth=0.0))["unstable"] == unstable
        assert measure(ReplicateSample(np.ones(size), abs(values)))["unstable_se"] == unstable


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.integers(0, 6).flatmap(lambda size: arrays(float, (6, size))), st.floats())
def test_any_numbers_give_real_results_and_no_warning(columns, truth):
    estimate, se, lower, upper, reference, other = columns
    for each in (truth, other):
        sample = ReplicateSample(
            estimate,
            abs(se),
            lower,
            upper,
            None,
            each,
            None,
            {"d": other},
            ReplicateSample(reference),
        )
        found = measure(sample)
        assert found["n_ok"] + found["n_failed"] == len(estimate)
        assert not any(found[name] < 0 for name in found if name.endswith("_mcse"))
        assert not found.get("coverage", 0) > 1
