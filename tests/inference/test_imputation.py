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
from support.bound import procedure_of, sample_of
from support.iv_data import assert_identical, reasons

from simstudy.inference.estimates import Estimates
from simstudy.inference.imputation.pooling import pool
from simstudy.inference.options import TECHNIQUES

MICE = Path(__file__).parent / "mice"
MODEL = "y ~ x + b + C(g)"
TRUTH = np.array([0.5, 1, -0.5, 1])


def estimator(variables, formula=MODEL, **options):
    entry = {"method": "ols", "formula": formula, **options}
    return procedure_of(entry, variables, levels={"g": [1, 2, 3], "site": range(5)})


def complete_cases(variables, formula=MODEL):
    return estimator(variables, formula)(sample_of(variables))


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


def imputing(variables, m=5, technique=None, formula=MODEL, **options):
    options.setdefault("auxiliary", "a" if "a" in variables else None)
    return estimator(variables, formula, impute=m, imputation=technique, **options)


def imputed(variables, *given, **options):
    return imputing(variables, *given, **options)(sample_of(variables))


def copies_of(variables, m=2, technique=None, **options):
    """The completed copies, as the variables that the analysis is given."""
    procedure, seen = imputing(variables, m, technique, **options), []
    procedure.imputation(sample_of(variables), lambda x: seen.append(x) or procedure.analysis(x))
    (copies,) = seen
    return copies.variables


def test_rubins_rules_on_a_worked_example():
    # W = 2, B = 1 and T = 10/3, so λ = 0.4; the two degrees of freedom are 12.5 and 16.9.
    fits = Estimates(("X",), np.array([[1.0], [2], [3]]), np.sqrt([[1.0], [2], [3]]))
    fits = replace(fits, df=np.full((3, 1), 30.0))
    pooled = pool(fits, 3, 0.95, {})
    df = 1 / (1 / 12.5 + 1 / (0.6 * 30 * 31 / 33))
    assert_allclose([pooled.se.item() ** 2, pooled.df.item()], [10 / 3, df])
    assert_allclose(pooled.diagnostics["missing_information"], 0.4)
    assert_allclose(pooled.upper, 2 + stats.t.ppf(0.975, df) * np.sqrt(10 / 3))
    assert_allclose(pool(replace(fits, df=np.full((3, 1), np.inf)), 3, 0.95, {}).df, 12.5)


def test_tests_alone_are_pooled_by_the_d2_rule():
    # The roots are 2, 3 and 4, so r = 4/3; the statistic is (29/6 − 8/3) / (7/3).
    p_values = stats.chi2.sf([[4.0], [9], [16]], 2)
    fits = Estimates(("test",), None, p_value=p_values, diagnostics={"test_df": np.full(3, 2.0)})
    expected = stats.f.sf(13 / 14, 2, 2**-1 * 2 * 1.75**2)
    assert_allclose(pool(fits, 3, 0.95, {}).p_value, expected)


@pytest.mark.parametrize(
    "mice", list(pd.read_csv(MICE / "pooled.csv").itertuples()), ids=lambda row: row.technique
)
def test_each_technique_agrees_with_mice(mice):
    frame, m = pd.read_csv(MICE / "data.csv"), 1000
    variables = {name: frame[name].to_numpy(float)[None].copy() for name in "gbxy"}
    variables[mice.lost][0, frame.gap == 1] = np.nan
    copies = copies_of(variables, m, {mice.lost: mice.technique})
    estimates = complete_cases(copies).estimate[:, mice.term]
    error = np.sqrt(mice.between / mice.m + estimates.var() / m)
    assert abs(estimates.mean() - mice.estimate) < 3.5 * error + 1e-9
    ratio_error = np.sqrt(2 / mice.m + 2 / m)
    if mice.m > 2:
        assert abs(np.log(estimates.var() / mice.between)) < 3.5 * ratio_error
    else:
        se = imputed(variables, 2, mice.technique).se[0, mice.term]
        assert se**2 == pytest.approx(mice.total)


@pytest.mark.parametrize("at_random", [False, True], ids=["MCAR", "MAR"])
@pytest.mark.parametrize("lost", [*"yxbg", pytest.param("yxbg", marks=pytest.mark.thorough)])
def test_the_default_has_little_bias_and_covers(lost, at_random):
    count = 300
    variables = sample(lost, count, 400, at_random=at_random)
    fit = imputed(variables)
    errors = fit.estimate[:, 1:] - TRUTH
    assert (abs(errors.mean(axis=0)) < 4 * errors.std(axis=0) / np.sqrt(count)).all()
    coverage = ((fit.lower[:, 1:] < TRUTH) & (fit.upper[:, 1:] > TRUTH)).mean(axis=0)
    assert (abs(coverage - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / count)).all()
    if at_random:
        assert abs(stats.ttest_1samp(complete_cases(variables).estimate[:, 2], 1).statistic) > 4


def test_a_category_that_the_predictors_tell_apart_in_different_directions():
    rng, shape = np.random.default_rng(0), (100, 500)
    g = rng.integers(1, 4, shape).astype(float)
    x, y = 2 * (g == 2) + rng.normal(size=shape), 2 * (g == 3) + rng.normal(size=shape)
    variables = {"g": np.where(rng.random(shape) < 0.4, np.nan, g), "x": x, "y": y}
    fit = imputed(variables, 10, formula="y ~ x + C(g)")
    assert abs(stats.ttest_1samp(fit.estimate[:, 1], 0).statistic) < 3.5
    assert (fit.lower[:, 1] * fit.upper[:, 1] < 0).mean() > 0.95 - 3 * np.sqrt(0.0475 / 100)


def test_a_rounded_outcome_is_imputed_beyond_its_observed_range():
    rng, shape = np.random.default_rng(0), (200, 300)
    x = rng.normal(size=shape)
    y = np.where(x > 0.5, np.nan, np.round(100 + 3 * x + rng.normal(size=shape)))
    fit = imputed({"x": x, "y": y}, formula="y ~ x")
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
    fit = imputed(variables, 3, technique)
    moved = imputed(variables | {name: (variables[name] + origin) * unit}, 3, technique)
    factors = np.array([unit if name == "y" else 1 / unit if name == t else 1 for t in "xbgg"])
    assert_allclose(moved.estimate[:, 1:] / factors, fit.estimate[:, 1:], atol=1e-6)
    assert_allclose(moved.se[:, 1:] / factors, fit.se[:, 1:], atol=1e-6)


@pytest.mark.parametrize("technique", [None, "pmm", "norm.boot", "logreg.boot"])
def test_a_replicate_depends_on_neither_its_batch_nor_its_padding(technique):
    variables, sizes = sample("xbg", 5, 90), np.array([90, 60, 90, 60, 90])
    for name, values in sample("y", 5, 90).items():
        variables[name][2], variables[name][4] = values[2], sample("", 5, 90)[name][4]
    for values in variables.values():
        values[sizes == 60, 60:] = 0
    procedure, batch = imputing(variables, 9, technique), sample_of(variables, sizes)
    whole = procedure(batch)
    for replicates in ([1], [2], [4, 0, 3]):
        assert_identical(procedure(batch.take(np.array(replicates))), whole, replicates)


def test_imputing_nothing_changes_nothing():
    variables = sample()
    variables["unused"] = np.full_like(variables["y"], np.nan)
    fit, plain = imputed(variables), complete_cases(variables)
    assert_allclose([fit.estimate, fit.se], [plain.estimate, plain.se])
    assert_allclose(fit.diagnostics["missing_information"], 0, atol=1e-20)


def test_one_imputation_is_analysed_as_if_it_were_observed():
    variables = sample("x")
    assert_array_equal(imputed(variables, 1).upper, complete_cases(copies_of(variables, 1)).upper)


@pytest.mark.parametrize("product", ["x:b", "I(x - mean(x)):b"])
def test_derived_terms_inform_the_other_variables(product):
    variables = sample("xy", 1, 2000)
    variables["y"] += 10 * variables["b"] * np.nan_to_num(sample("", 1, 2000)["x"])
    copies = copies_of(variables, formula=f"{MODEL} + {product}")
    x, b, y = (copies[name] for name in "xby")
    alone = (np.isnan(variables["y"]) & ~np.isnan(variables["x"]))[0]
    slopes = [np.polyfit(x[0, rows], y[0, rows], 1)[0] for rows in alone & (b[0] == [[0], [1]])]
    assert slopes[1] - slopes[0] > 4


def test_a_variable_keeps_to_the_values_that_its_model_can_take():
    variables, formula = sample("xb", 1), "y ~ log(x) + b + C(g)"
    variables["x"] = np.exp(variables["x"])
    variables["y"] = np.where(np.arange(200) < 50, np.nan, np.floor(np.exp(variables["y"] / 2)))
    copies = copies_of(variables, formula=formula, method="glm", family="poisson")
    assert (copies["x"] > 0).all()
    assert set(copies["b"].ravel()) == {0, 1}
    assert set(copies["y"].ravel()) <= set(variables["y"].ravel())
    fit = imputed(variables, 5, {"x": "norm", "y": "pmm"}, formula)
    assert "'x' was imputed below zero" in reasons(fit, 1)[0]


def test_donors_that_tie_all_have_a_chance_and_their_mean_is_uncertain():
    b = np.tile([0.0, 1], (1, 200))
    y = np.where(np.arange(400) < 200, np.nan, 10 * b + np.random.default_rng(0).normal(size=400))
    variables = {"b": b, "y": y}
    assert len(set(copies_of(variables, 1, "pmm", formula="y ~ b")["y"][0, :200])) > 70
    fit = imputed(variables, 1000, "pmm", "y ~ b")
    assert_allclose(fit.se, complete_cases(variables, "y ~ b").se, rtol=0.05)


@pytest.mark.parametrize("level", [1, 3])
@pytest.mark.parametrize("lost", ["", "g"])
def test_a_category_without_an_observed_outcome_gets_no_estimate(level, lost):
    variables = sample(lost, 2)
    variables["y"][0, sample("", 2)["g"][0] == level] = variables["y"][1, :9] = np.nan
    cause = "'y' is never observed at some value of 'g', so cannot be imputed"
    assert reasons(imputed(variables), 2) == [cause, None]
    auxiliary = imputed(variables, formula="y ~ x", auxiliary=["b", "C(g)", "a"])
    assert reasons(auxiliary, 2) == [None, None]
    assert [mask.tolist() for mask in auxiliary.warnings.values() if mask.any()] == [[True, False]]


def test_gaps_that_the_model_never_reads_need_no_information():
    variables = sample("y")
    variables["x"][variables["b"] == 0] = np.nan
    assert reasons(imputed(variables, formula="y ~ where(b, x, 0) + b + C(g)"), 3) == [None] * 3


def test_absorbed_effects_inform_the_imputations_and_clusters_are_warned_of():
    variables = sample("y", 1) | {"site": (np.arange(200.0) % 5)[None]}
    variables["y"] += 100 * variables["site"]
    assert np.abs(copies_of(variables, absorb="site")["y"] - 100 * variables["site"]).max() < 10
    for auxiliary, warned in ("a", True), ("C(site)", False):
        warnings = imputed(variables, cluster="site", auxiliary=auxiliary).warnings
        assert any("ignore the groups" in text for text in warnings) == warned


def test_what_cannot_be_imputed_fails_its_replicate_alone():
    variables = sample("x", 3)
    variables["x"][0], variables["a"][1, 0] = np.nan, np.inf
    assert reasons(imputed(variables), 3) == [
        "'x' has too few observed values to impute from",
        "'a' has an infinite value",
        None,
    ]
    assert "more than two values" in reasons(imputed(variables, 2, {"x": "logreg"}), 3)[2]
