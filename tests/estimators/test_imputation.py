"""Multiple imputation, against R's mice, Rubin's rules worked by hand, and the truth."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from support.iv_data import assert_identical, reasons

from simstudy.estimators.design import INTERCEPT, Design, Model, Source
from simstudy.estimators.estimates import Estimates
from simstudy.estimators.imputation import pooled_over_imputations
from simstudy.estimators.imputation.copies import completed
from simstudy.estimators.imputation.options import TECHNIQUES, Request
from simstudy.estimators.imputation.pooling import pool
from simstudy.estimators.linear import ols

MICE = Path(__file__).parent / "mice"
TERMS = {
    "x": lambda v: v["x"],
    "b": lambda v: v["b"],
    "g2": lambda v: (v["g"] == 2) + 0 * v["g"],
    "g3": lambda v: (v["g"] == 3) + 0 * v["g"],
}
TRUTH = np.array([0.5, 1, -0.5, 1])


def regression(variables, terms=TERMS, categorical=("g",)):
    @np.errstate(all="ignore")
    def build(v):
        return np.stack([np.ones_like(v["y"]), *(term(v) for term in terms.values()), v["y"]], 1)

    seeds = np.arange(len(variables["y"]), dtype=np.uint64)
    source = Source(variables, build, frozenset(categorical))
    return Design(Model(("y",), (INTERCEPT, *terms)), build(variables), seeds, source=source)


def sample(lost="", replicates=3, n=200, *, at_random=False):
    """``a`` is an auxiliary variable, on which the gaps depend if they are ``at_random``."""
    rng, shape = np.random.default_rng(0), (replicates, n)
    g = rng.integers(1, 4, shape).astype(float)
    b = 1.0 * (rng.random(shape) < 0.3 + 0.3 * (g == 2))
    x = 0.5 * b + (g == 2) + rng.normal(size=shape)
    y = 0.5 * x + b - 0.5 * (g == 2) + (g == 3) + rng.normal(size=shape)
    variables = {"g": g, "b": b, "x": x, "y": y, "a": y + rng.normal(size=shape)}
    chance = special.expit(variables["a"] - 1.5) if at_random else 0.4
    for name in lost:
        variables[name][rng.random(shape) < chance / len(lost) ** 0.5] = np.nan
    return variables


def imputed(design, m=5, technique=None):
    options = {"impute": m, "imputation": technique}
    return pooled_over_imputations(design, ols, design.model.regressors, options)


def copies_of(design, m=2, technique=None, linear=True):
    (batch,) = completed(design, Request.of({"impute": m, "imputation": technique}, linear))
    return batch.design


def test_rubins_rules_on_a_worked_example():
    # W = 2, B = 1 and T = 10/3, so λ = 0.4; the two degrees of freedom are 12.5 and 16.9.
    fits = Estimates(("X",), np.array([[1.0], [2], [3]]), np.sqrt([[1.0], [2], [3]]))
    pooled = pool(fits, 3, 0.95, 30, {})
    df = 1 / (1 / 12.5 + 1 / (0.6 * 30 * 31 / 33))
    assert_allclose([pooled.se.item() ** 2, pooled.df.item()], [10 / 3, df])
    assert_allclose(pooled.diagnostics["missing_information"], 0.4)
    assert_allclose(pooled.upper, 2 + stats.t.ppf(0.975, df) * np.sqrt(10 / 3))
    assert_allclose(pool(replace(fits, df=np.full((3, 1), np.inf)), 3, 0.95, 30, {}).df, 12.5)


def test_tests_alone_are_pooled_by_the_d2_rule():
    # The roots are 2, 3 and 4, so r = 4/3; the statistic is (29/6 − 8/3) / (7/3).
    p_values = stats.chi2.sf([[4.0], [9], [16]], 2)
    fits = Estimates(("test",), None, p_value=p_values, diagnostics={"test_df": np.full(3, 2.0)})
    expected = stats.f.sf(13 / 14, 2, 2**-1 * 2 * 1.75**2)
    assert_allclose(pool(fits, 3, 0.95, 30, {}).p_value, expected)


@pytest.mark.parametrize(
    "mice", list(pd.read_csv(MICE / "pooled.csv").itertuples()), ids=lambda row: row.technique
)
def test_each_technique_agrees_with_mice(mice):
    frame, m = pd.read_csv(MICE / "data.csv"), 1000
    variables = {name: frame[name].to_numpy(float)[None].copy() for name in "gbxy"}
    variables[mice.lost][0, frame.gap == 1] = np.nan
    design = regression(variables)
    estimates = ols(copies_of(design, m, {mice.lost: mice.technique})).estimate[:, mice.term]
    error = np.sqrt(mice.between / mice.m + estimates.var() / m)
    assert abs(estimates.mean() - mice.estimate) < 3.5 * error + 1e-9
    ratio_error = np.sqrt(2 / mice.m + 2 / m)
    if mice.m > 2:
        assert abs(np.log(estimates.var() / mice.between)) < 3.5 * ratio_error
    else:
        se = imputed(design, 2, mice.technique).se[0, mice.term]
        assert se**2 == pytest.approx(mice.total)


@pytest.mark.parametrize("at_random", [False, True], ids=["MCAR", "MAR"])
@pytest.mark.parametrize("lost", [*"yxbg", pytest.param("yxbg", marks=pytest.mark.thorough)])
def test_the_default_has_little_bias_and_covers(lost, at_random):
    count = 300
    design = regression(sample(lost, count, 400, at_random=at_random))
    fit = imputed(design)
    errors = fit.estimate[:, 1:] - TRUTH
    assert (abs(errors.mean(axis=0)) < 4 * errors.std(axis=0) / np.sqrt(count)).all()
    coverage = ((fit.lower[:, 1:] < TRUTH) & (fit.upper[:, 1:] > TRUTH)).mean(axis=0)
    assert (abs(coverage - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / count)).all()
    if at_random:
        assert abs(stats.ttest_1samp(ols(design).estimate[:, 2], 1).statistic) > 4


def test_a_category_that_the_predictors_tell_apart_in_different_directions():
    rng, shape = np.random.default_rng(0), (100, 500)
    g = rng.integers(1, 4, shape).astype(float)
    x, y = 2 * (g == 2) + rng.normal(size=shape), 2 * (g == 3) + rng.normal(size=shape)
    variables = {"g": np.where(rng.random(shape) < 0.4, np.nan, g), "x": x, "y": y}
    fit = imputed(regression(variables, {name: TERMS[name] for name in ("x", "g2", "g3")}), 10)
    assert abs(stats.ttest_1samp(fit.estimate[:, 1], 0).statistic) < 3.5
    assert (fit.lower[:, 1] * fit.upper[:, 1] < 0).mean() > 0.95 - 3 * np.sqrt(0.0475 / 100)


def test_a_rounded_outcome_is_imputed_beyond_its_observed_range():
    rng, shape = np.random.default_rng(0), (200, 300)
    x = rng.normal(size=shape)
    y = np.where(x > 0.5, np.nan, np.round(100 + 3 * x + rng.normal(size=shape)))
    fit = imputed(regression({"x": x, "y": y}, {"x": TERMS["x"]}))
    assert abs(stats.ttest_1samp(fit.estimate[:, 1], 3).statistic) < 3.5


@given(
    technique=st.sampled_from([None, *TECHNIQUES]),
    lost=st.sampled_from(["y", "x", "b", "g", "xg"]),
    name=st.sampled_from("xyab"),
    origin=st.sampled_from([0, 100, -1e4]),
    unit=st.sampled_from([1e-6, 1, 3e5]),
)
def test_results_follow_a_change_of_origin_or_unit(technique, lost, name, origin, unit):
    variables = sample(lost, 2, 80)
    fit = imputed(regression(variables), 3, technique)
    moved = imputed(regression(variables | {name: (variables[name] + origin) * unit}), 3, technique)
    factors = np.array([unit if name == "y" else 1 / unit if name == t else 1 for t in TERMS])
    assert_allclose(moved.estimate[:, 1:] / factors, fit.estimate[:, 1:], atol=1e-6)
    assert_allclose(moved.se[:, 1:] / factors, fit.se[:, 1:], atol=1e-6)


@pytest.mark.parametrize("technique", [None, "pmm", "norm.boot", "logreg.boot"])
def test_a_replicate_depends_on_neither_its_batch_nor_its_padding(technique):
    variables, sizes = sample("xbg", 5, 90), np.array([90, 60, 90, 60, 90])
    for name, values in sample("y", 5, 90).items():
        variables[name][2], variables[name][4] = values[2], sample("", 5, 90)[name][4]
    for values in variables.values():
        values[sizes == 60, 60:] = 0
    design = replace(regression(variables), sizes=sizes)
    whole = imputed(design, 9, technique)
    for replicates in ([1], [2], [4, 0, 3]):
        assert_identical(
            imputed(design.take(np.array(replicates)), 9, technique), whole, replicates
        )


def test_imputing_nothing_changes_nothing():
    design = regression(sample())
    fit = imputed(design)
    assert_allclose([fit.estimate, fit.se], [ols(design).estimate, ols(design).se])


def test_one_imputation_is_analysed_as_if_it_were_observed():
    design = regression(sample("x"))
    assert_array_equal(imputed(design, 1).upper, ols(copies_of(design, 1)).upper)


def test_derived_terms_are_rebuilt_and_inform_the_other_variables():
    variables = sample("xy", 1, 2000)
    variables["y"] += 10 * variables["b"] * np.nan_to_num(sample("", 1, 2000)["x"])
    design = regression(variables, TERMS | {"x:b": lambda v: v["x"] * v["b"]})
    _, x, b, *_, product, y = copies_of(design).columns.swapaxes(0, 1)
    assert_array_equal(product, x * b)
    alone = (np.isnan(variables["y"]) & ~np.isnan(variables["x"]))[0]
    slopes = [np.polyfit(x[0, rows], y[0, rows], 1)[0] for rows in alone & (b[0] == [[0], [1]])]
    assert slopes[1] - slopes[0] > 4


def test_a_variable_keeps_to_the_values_that_its_model_can_take():
    variables = sample("xb", 1)
    variables["x"] = np.exp(variables["x"])
    variables["y"] = np.where(np.arange(200) < 50, np.nan, np.floor(np.exp(variables["y"] / 2)))
    design = regression(variables, TERMS | {"x": lambda v: np.log(v["x"])})
    _, log_x, b, *_, y = copies_of(design, linear=False).columns.swapaxes(0, 1)
    assert np.isfinite(log_x).all()
    assert set(b.ravel()) == {0, 1}
    assert set(y.ravel()) <= set(variables["y"].ravel())
    assert "'x' was imputed below zero" in reasons(imputed(design, 5, {"x": "norm"}), 1)[0]


def test_donors_that_tie_all_have_a_chance_and_their_mean_is_uncertain():
    b = np.tile([0.0, 1], (1, 200))
    y = np.where(np.arange(400) < 200, np.nan, 10 * b + np.random.default_rng(0).normal(size=400))
    design = regression({"b": b, "y": y}, {"b": TERMS["b"]})
    assert len(set(copies_of(design, 1, "pmm").outcome[0, :200])) > 70
    assert_allclose(imputed(design, 1000, "pmm").se, ols(design).se, rtol=0.05)


@pytest.mark.parametrize("level", [1, 3])
@pytest.mark.parametrize("lost", ["", "g"])
def test_a_category_without_an_observed_outcome_gets_no_estimate(level, lost):
    variables = sample(lost, 2)
    variables["y"][0, sample("", 2)["g"][0] == level] = variables["y"][1, :9] = np.nan
    cause = "'y' is never observed at some value of 'g', so cannot be imputed"
    assert reasons(imputed(regression(variables)), 2) == [cause, None]
    auxiliary = imputed(regression(variables, {"x": TERMS["x"]}))
    assert reasons(auxiliary, 2) == [None, None]
    assert [mask.tolist() for mask in auxiliary.warnings.values() if mask.any()] == [[True, False]]


def test_gaps_that_the_model_never_reads_need_no_information():
    variables = sample("y")
    variables["x"][variables["b"] == 0] = np.nan
    terms = TERMS | {"x": lambda v: np.where(v["b"] == 1, v["x"], 0)}
    assert reasons(imputed(regression(variables, terms)), 3) == [None] * 3


def test_absorbed_effects_inform_the_imputations_and_clusters_are_warned_of():
    variables = sample("y", 1)
    groups = (np.arange(200.0) % 5)[None, None]
    variables["y"] += 100 * groups[:, 0]
    copies = copies_of(replace(regression(variables), extra={"absorb": groups}))
    assert_array_equal(copies.extra["absorb"], groups.repeat(2, axis=0))
    assert np.abs(copies.outcome - 100 * groups[0]).max() < 10
    for categorical, warned in (["g"], True), (["g", "site"], False):
        design = regression(variables | {"site": groups[0]}, categorical=categorical)
        (batch,) = completed(replace(design, extra={"cluster": groups}), Request(2, None, (), True))
        assert any("ignore the groups" in text for text in batch.warnings) == warned


def test_what_cannot_be_imputed_fails_its_replicate_alone():
    variables = sample("x", 4)
    variables["x"][0], variables["a"][1, 0] = np.nan, np.inf
    weights = np.ones((4, 1, 200))
    weights[2, 0, 0] = np.nan
    design = replace(regression(variables), extra={"weights": weights})
    assert reasons(imputed(design), 4) == [
        "'x' has too few observed values to impute from",
        "'a' has an infinite value",
        "a value of 'weights' is missing, and only a formula's terms are imputed",
        None,
    ]
    assert "more than two values" in reasons(imputed(design, 2, {"x": "logreg"}), 4)[3]
