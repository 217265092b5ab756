"""The bootstrap, complete cases and multiple imputation."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support.iv_data import altered, assert_identical, column, iv_design, reasons, subset

from simstudy.errors import InputError
from simstudy.estimators.chained_equations import completed_variables
from simstudy.estimators.design import INTERCEPT, Design, Model, Source
from simstudy.estimators.estimates import Estimates
from simstudy.estimators.imputation import pool
from simstudy.estimators.linear import anderson_rubin, ols, spsl, tsls
from simstudy.estimators.method import method
from simstudy.estimators.resampling import over_resamples
from simstudy.numerics.confidence_sets import covers


def with_source(design):
    names = design.model.columns[1:]

    def build(variables):
        return np.stack([np.ones_like(variables["Y"]), *(variables[n] for n in names)], axis=1)

    return replace(design, source=Source({name: column(design, name) for name in names}, build))


def with_gaps(design, name, missing):
    return with_source(altered(design, name, np.where(missing, np.nan, column(design, name))))


def test_the_bootstrap_se_of_a_mean_is_its_exact_value():
    y = np.random.default_rng(0).exponential(size=25)
    columns = np.stack([np.ones(25), y])[None]
    fit = ols(Design(Model(("Y",), (INTERCEPT,)), columns, np.ones(1, np.uint64)), bootstrap=20_000)
    assert_allclose(fit.estimate, y.mean())
    assert_allclose(fit.se, y.std() / 5, rtol=4 / np.sqrt(2 * 20_000))


def test_the_bootstrap_reports_the_sd_and_percentiles_of_its_resamples():
    design = iv_design()
    draws = over_resamples(design, lambda batch: spsl(batch).estimate, 150, purpose="bootstrap")
    fit = spsl(design, bootstrap=150)
    assert_array_equal(fit.estimate, spsl(design).estimate)
    assert_allclose(fit.se, draws.std(axis=2, ddof=1))
    limits = np.quantile(draws, [0.025, 0.975], axis=2, method="weibull")
    assert_allclose([fit.lower, fit.upper], limits)


def test_failed_resamples_are_counted_and_too_many_fail_the_replicate():
    design = iv_design(replicates=2, covariates=3)
    design = altered(design, "W0", np.eye(80)[0])
    design = altered(altered(design, "W1", np.eye(80)[1], 1), "W2", np.eye(80)[2], 1)
    fit = tsls(design, bootstrap=1000)
    failed = stats.binom(1000, (79 / 80) ** 80)
    assert abs(fit.diagnostics["bootstrap_failures"][0] - failed.mean()) < 4 * failed.std()
    assert np.isfinite([fit.se[0], fit.lower[0], fit.upper[0]]).all()
    assert all(mask.all() for mask in fit.warnings.values())
    assert reasons(fit, 2) == [None, "the fit failed in half or more of the bootstrap resamples"]


def test_complete_cases_are_the_rows_without_gaps():
    design = iv_design(replicates=4)
    missing = np.arange(80) < np.array([[5], [0], [5], [79]])
    fit = tsls(with_gaps(design, "W0", missing))
    assert_array_equal(fit.diagnostics["rows_used"], [75, 80, 75, 1])
    assert reasons(fit, 4) == [None, None, None, "too few rows are complete"]
    shorter = replace(design, data=design.columns[:, :, 5:].copy())
    assert_array_equal(fit.se[[0, 2]], tsls(shorter).se[[0, 2]])
    assert_array_equal(fit.se[1], tsls(design).se[1])


def test_a_nan_that_no_missing_variable_explains_is_not_dropped():
    design = altered(with_source(iv_design()), "W0", np.r_[np.nan, np.arange(79)], 0)
    assert reasons(tsls(design), 3)[0].startswith("'W0' has a missing")


@pytest.mark.parametrize("options", [{}, {"bootstrap": 20}, {"impute": 3, "bootstrap": 20}])
def test_wrapped_results_do_not_depend_on_the_batch(options):
    design = iv_design(replicates=4)
    design = with_gaps(design, "Y", column(design, "Z0") > 1)
    design = with_gaps(design, "W0", column(design, "Z1") > 1.5)
    whole = spsl(design, **options)
    for replicates in ([2], [3, 0]):
        assert_identical(spsl(subset(design, replicates), **options), whole, replicates)


def test_rubins_rules_on_a_worked_example():
    # W = 2, B = 1 and T = 10/3, so λ = 0.4; the two degrees of freedom are 12.5 and 16.9.
    fits = Estimates(("X",), np.array([[1.0], [2], [3]]), np.sqrt([[1.0], [2], [3]]))
    pooled = pool(fits, 0.95, 30)
    df = 1 / (1 / 12.5 + 1 / (0.6 * 30 * 31 / 33))
    assert_allclose(pooled.se**2, 10 / 3)
    assert_allclose(pooled.diagnostics["missing_information"], 0.4)
    assert_allclose(pooled.upper, 2 + stats.t.ppf(0.975, df) * np.sqrt(10 / 3))


def test_imputing_nothing_changes_nothing():
    design = iv_design()
    fit = tsls(with_source(design), impute=2)
    assert_allclose([fit.estimate, fit.se], [tsls(design).estimate, tsls(design).se])


def test_imputation_covers_where_complete_cases_are_biased():
    design = iv_design(replicates=250, n=300, instruments=1)
    chance = stats.logistic.cdf(0.8 * (column(design, "X0") - 1.2))
    design = with_gaps(design, "Y", np.random.default_rng(1).random(chance.shape) < chance)
    imputed, complete = tsls(design, impute=5), tsls(design)

    def bias_in_ses(fit):
        return abs(stats.ttest_1samp(fit.estimate[:, 0], 1).statistic)

    assert bias_in_ses(imputed) < 3.5 < bias_in_ses(complete)
    coverage = covers(imputed.lower, imputed.upper, 1.0).mean(axis=0)
    assert (abs(coverage - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 250)).all()


def test_derived_terms_are_rebuilt_from_imputed_values():
    @method()
    def inconsistency(design):
        _, x, square, _ = design.columns.swapaxes(0, 1)
        return Estimates(("gap",), np.abs(square - x**2).sum(axis=1, keepdims=True))

    def build(variables):
        x = variables["x"]
        return np.stack([np.ones_like(x), x, x**2, variables["y"]], axis=1)

    x, y = np.random.default_rng(0).normal(size=(2, 1, 50))
    x[:, :10] = np.nan
    variables = {"x": x, "y": y}
    model = Model(("y",), (INTERCEPT, "x", "I(x^2)"))
    design = Design(model, build(variables), np.ones(1, np.uint64), source=Source(variables, build))
    assert inconsistency(design, impute=3).estimate == 0


def test_categories_are_imputed_whatever_the_order_of_their_codes():
    rng = np.random.default_rng(0)
    truth = rng.integers(3, size=600)
    y = np.array([0, 8, 4])[truth] + rng.normal(size=600)
    codes = np.where(np.arange(600) < 200, np.nan, truth)
    filled = completed_variables({"g": codes, "y": y}, {"g"}, y[None], 4, rng)["g"]
    assert set(filled.ravel()) == {0, 1, 2}
    assert (filled[:, 200:] == truth[200:]).all()
    # Draws from the true posterior would be right 95% of the time, and blind ones 33%.
    assert (filled[:, :200] == truth[:200]).mean() > 0.9


def test_donors_that_tie_all_have_a_chance():
    rng = np.random.default_rng(0)
    arm = np.tile([0.0, 1], 500)
    y = np.where(np.arange(1000) < 500, np.nan, 10 * arm + rng.normal(size=1000))
    filled = completed_variables({"arm": arm, "y": y}, (), arm[None], 1, rng)["y"][0, :500]
    assert len(set(filled)) > 100
    assert ((filled > 5) == arm[:500]).all()


def test_imputed_values_stay_binary_or_positive():
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    variables = {"x": x, "event": 1.0 * (x + rng.normal(size=400) > 1), "income": np.exp(2 * x)}
    variables["event"][:150] = variables["income"][100:250] = np.nan
    filled = completed_variables(variables, (), x[None], 2, rng)
    assert set(filled["event"].ravel()) == {0, 1}
    assert filled["income"].min() > 0


def test_a_variable_with_nothing_observed_fails_its_replicate():
    design = with_gaps(iv_design(), "W0", np.array([[True], [False], [False]]))
    expected = ["'W0' has too few observed values to impute from", None, None]
    assert reasons(tsls(design, impute=2), 3) == expected


@pytest.mark.parametrize("name", ["bootstrap", "impute"])
def test_wrapper_options_are_checked(name):
    assert tsls.read_option(name, 20.0) == 20
    for value in (True, -1, 2.5, 10**9):
        with pytest.raises(InputError, match=name):
            tsls.read_option(name, value)
    with pytest.raises(InputError, match="no option"):
        anderson_rubin.read_option(name, 20)
