from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support.stores import fits, make_store

from benchmarks import expectations as demonstration
from simstudy.analysis.claims import Measured, exact_limits, gap_limits, own_limits
from simstudy.analysis.expectations import judge
from simstudy.analysis.measures.paired import Influences
from simstudy.analysis.measures.sample import ReplicateSample
from simstudy.errors import InputError
from simstudy.present.findings import check_text
from simstudy.scenario.sources import from_mapping

NOISE = np.random.default_rng(1).standard_normal((4, 2000))
NOISE = (NOISE - NOISE.mean(axis=1, keepdims=True)) / NOISE.std(axis=1, keepdims=True)


def scenario_with(expect, labels=("A", "B", "bare")):
    scenario, problems = from_mapping(
        {
            "grid": {"n": [400, 100]},
            "parameters": {"size": "2*n"},
            "data": {"x": "normal(0, 1)", "y": "x"},
            "estimands": {"x": 0},
            "estimators": {label: {"method": "ols", "formula": "y ~ x"} for label in labels},
            "expect": expect,
        },
        Path(),
    )
    problems.raise_if_any()
    return scenario


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """A is unbiased with SD 1 / √n. B is A with 1% more error and a bias of -3 / n."""

    def results(n, noise):
        a, se = noise / n**0.5, n**-0.5
        return {"A": fits(a, se=se), "B": fits(1.01 * a - 3 / n, se=se), "bare": fits(a)}

    cells = [({"n": n}, results(n, noise)) for n, noise in zip([400, 100], NOISE, strict=False)]
    return make_store(tmp_path_factory.mktemp("expect") / "s", cells)


@pytest.mark.parametrize(
    ("claim", "verdict"),
    [
        ({"estimator": "A", "bias": 0, "coverage": 0.95, "sd": "1/sqrt(n)"}, "pass"),
        ({"estimator": "B", "bias": 0}, "fail"),
        ({"estimator": "B", "bias": "-3/n"}, "pass"),
        ({"estimator": "A", "coverage": {"between": [0.9, 1]}}, "pass"),
        ({"estimator": "A", "coverage": {"between": [0.945, 0.955]}}, "inconclusive"),
        ({"estimator": "A", "coverage": {"above": 0.98}}, "fail"),
        ({"estimator": "A", "coverage": {"above": "B"}, "where": "size == 200"}, "pass"),
        ({"estimator": "A", "sd": {"below": "B"}}, "pass"),
        ({"estimator": "A", "sd": {"above": "B"}}, "fail"),
        ({"estimator": "A", "rmse": "bare"}, "pass"),
        ({"estimator": "A", "rmse": {"below": "bare"}}, "fail"),
        ({"estimator": "B", "bias": {"below": "A"}, "abs_bias": {"above": "A"}}, "pass"),
        ({"estimator": "B", "abs_bias": {"below": 0.001}}, "fail"),
        ({"estimator": "B", "abs_bias": {"decreases_with": "n"}}, "pass"),
        ({"estimator": "B", "bias": {"decreases_with": "n"}}, "fail"),
        ({"estimator": "A", "bias": {"increases_with": "n"}}, "inconclusive"),
        ({"estimator": "B", "relative_precision": {"below": 0}}, "pass"),
        ({"coverage": {"above": 0.9}, "failure_rate": 0}, "pass"),
        ({"estimator": "A", "failure_rate": {"below": 0.0001}}, "inconclusive"),
    ],
    ids=str,
)
def test_verdicts(store, claim, verdict):
    result = judge(store, scenario_with([claim]))
    assert result.verdict == verdict, check_text(result, verbose=True)
    assert bool(result) == (verdict == "pass")
    assert verdict in set(result.table.verdict)
    assert verdict.upper() in check_text(result, verbose=True)


def test_the_rate_is_shared_and_settable(store):
    three_mcses = {"estimator": "A", "where": "n == 100", "bias": 3 * 0.1 / 2000**0.5}
    assert judge(store, scenario_with([three_mcses])).verdict == "fail"
    assert judge(store, scenario_with([three_mcses, {"failure_rate": 0}])).passed
    assert judge(store, scenario_with({"false_alarm_rate": 0.001, "that": [three_mcses]})).passed


def test_the_replicates_said_to_be_needed_are_a_z_tests(store):
    claim = {"estimator": "A", "where": "n == 100", "bias": {"below": 0.002}}
    (needed,) = judge(store, scenario_with([claim])).table.replicates_needed
    assert needed == pytest.approx((stats.norm.ppf([0.99, 0.9]).sum() * 0.1 / 0.002) ** 2, rel=0.06)


@pytest.mark.parametrize(
    ("failed", "claim", "verdict"),
    [
        (20, {"bias": 0}, "pass"),
        (21, {"bias": 0}, "fail"),
        (21, {"bias": 0, "max_failure_rate": 0.02}, "pass"),
        (500, {"failure_rate": 0.25}, "pass"),
        (2000, {"bias": 0}, "fail"),
        (2000, {"coverage": 0.95, "max_failure_rate": 1}, "inconclusive"),
    ],
)
def test_too_many_failed_fits_fail_the_check(tmp_path, failed, claim, verdict):
    estimates = np.where(np.arange(2000) < failed, np.nan, NOISE[0])
    store = make_store(tmp_path / "s", [({"n": 100}, {"A": fits(estimates, se=1)})])
    result = judge(store, scenario_with([claim], "A"))
    assert result.verdict == verdict
    assert ("of fits failed" in " ".join(check_text(result).split())) == (verdict == "fail")


@pytest.mark.parametrize(
    ("claim", "message"),
    [
        ({"where": "n == 7", "bias": 0}, "no cell meets"),
        ({"where": "m == 7", "bias": 0}, "unknown name 'm'"),
        ({"estimator": "a", "bias": 0}, "did you mean 'A'"),
        ({"term": "z", "bias": 0}, "unknown term"),
        ({"covrage": 0.95}, "did you mean 'coverage'"),
        ({"estimater": "A", "bias": 0}, "did you mean 'estimator'"),
        ({"estimator": "A"}, "claims nothing"),
        ({"bias": {}}, "claims nothing"),
        ({"bias": None}, "claims nothing"),
        ({"bias": True}, "should be a number"),
        ({"bias": [0, 1]}, "write {between"),
        ({"bias": {"betwen": [0, 1]}}, "did you mean 'between'"),
        ({"bias": {"between": [1, 0]}}, "first limit"),
        ({"bias": {"between": ["n", 0]}}, "first limit"),
        ({"coverage": 95}, "from 0 to 1"),
        ({"bias": {"below": "bar"}}, "did you mean 'bare'"),
        ({"estimator": "A", "bias": {"below": "A"}}, "with itself"),
        ({"where": "n == 100", "bias": {"decreases_with": "n"}}, "two cells"),
        ({"estimator": "bare", "coverage": 0.95}, "bare has no coverage"),
        ({"relative_bias": 0}, "no relative_bias"),
        ({"weight_mean": 0}, "unknown measure"),
    ],
    ids=str,
)
def test_mistakes_are_bad_input(store, claim, message):
    with pytest.raises(InputError, match=message):
        judge(store, scenario_with([claim]))


@pytest.mark.parametrize(("unbounded", "verdict"), [(1500, "pass"), (1010, "inconclusive")])
def test_an_infinite_median_length_is_established_by_the_unbounded_share(
    tmp_path, unbounded, verdict
):
    upper = np.where(np.arange(2000) < unbounded, np.inf, 1)
    results = {"A": fits(NOISE[0], se=1), "B": fits(lower=np.zeros(2000), upper=upper)}
    store = make_store(tmp_path / "s", [({"n": 100}, results)])
    claim = {"estimator": "A", "median_ci_length": {"below": "B"}}
    assert judge(store, scenario_with([claim], "AB")).verdict == verdict


def test_a_wild_estimate_does_not_hide_that_an_rmse_is_large():
    wild = Measured(Influences(ReplicateSample(np.append(3 * NOISE[0][1:], 1e6), truth=0.0)))
    tame = Measured(Influences(ReplicateSample(NOISE[1], truth=0.0)))
    assert wild.values["rmse"] < 2.1 * wild.values["rmse_mcse"]
    assert gap_limits(tame, wild, "rmse")(1e-4)[1] < 0
    assert 2 < own_limits(wild, "rmse")(1e-4)[0] < 3


@pytest.mark.parametrize("name", ["coverage", "rmse", "median_abs_error", "bias"])
def test_limits_of_a_gap_between_equals_hold_their_rate(name):
    rng, runs, tail = np.random.default_rng(2), 400, 0.025
    misses = 0
    for _ in range(runs):
        pair = rng.standard_t(8, 100) + 0.3 * rng.standard_normal((2, 100))
        a, b = (
            Measured(Influences(ReplicateSample(x, None, x - 2, x + 2, truth=0.0))) for x in pair
        )
        low, high = gap_limits(a, b, name, absolute=name == "bias")(tail)
        misses += not low <= 0 <= high
    assert misses <= stats.binom.ppf(0.999, runs, 2 * tail)


@pytest.mark.thorough
def test_false_alarms_and_planted_faults():
    assert demonstration.false_alarms(60) <= stats.binom.ppf(0.999, 60, demonstration.RATE)
    assert demonstration.catches(5) == dict.fromkeys(demonstration.FAULTS, 5)


@pytest.mark.parametrize("successes", [0, 1, 37, 40])
def test_exact_limits_match_scipy(successes):
    expected = stats.binomtest(successes, 40).proportion_ci(0.98)
    assert exact_limits(successes, 40, 0.01) == pytest.approx(expected, abs=1e-9)
