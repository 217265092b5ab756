"""The bootstrap and complete cases."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support.bound import fit_columns
from support.iv_data import altered, assert_identical, column, iv_design, reasons, subset

from simstudy.errors import InputError
from simstudy.estimators.linear import anderson_rubin, ols, spsl, tsls
from simstudy.inference.design import INTERCEPT, Design, Model
from simstudy.inference.resampling import over_resamples


def with_gaps(design, name, missing):
    design = altered(design, name, np.where(missing, np.nan, column(design, name)))
    return replace(design, gaps=np.isnan(design.columns).any(axis=1))


def test_the_bootstrap_se_of_a_mean_is_its_exact_value():
    y = np.random.default_rng(0).exponential(size=25)
    columns = np.stack([np.ones(25), y])[None]
    fit = fit_columns(
        ols, Design(Model(("Y",), (INTERCEPT,)), columns, np.ones(1, np.uint64)), bootstrap=20_000
    )
    assert_allclose(fit.estimate, y.mean())
    assert_allclose(fit.se, y.std() / 5, rtol=4 / np.sqrt(2 * 20_000))


def test_the_bootstrap_reports_the_sd_and_percentiles_of_its_resamples():
    design = iv_design()
    draws = over_resamples(design, lambda batch: spsl(batch).estimate, 150, purpose="bootstrap")
    fit = fit_columns(spsl, design, bootstrap=150)
    assert_array_equal(fit.estimate, spsl(design).estimate)
    assert_allclose(fit.se, draws.std(axis=2, ddof=1))
    limits = np.quantile(draws, [0.025, 0.975], axis=2, method="weibull")
    assert_allclose([fit.lower, fit.upper], limits)


def test_failed_resamples_are_counted_and_too_many_fail_the_replicate():
    design = iv_design(replicates=2, covariates=3)
    design = altered(design, "W0", np.eye(80)[0])
    design = altered(altered(design, "W1", np.eye(80)[1], 1), "W2", np.eye(80)[2], 1)
    fit = fit_columns(tsls, design, bootstrap=1000)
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
    design = altered(
        with_gaps(iv_design(), "Y", np.arange(80) == 5), "W0", np.r_[np.nan, np.arange(79)], 0
    )
    assert reasons(tsls(design), 3)[0].startswith("'W0' has a missing")


@pytest.mark.parametrize("options", [{}, {"bootstrap": 20}, {"impute": 3, "bootstrap": 20}])
def test_wrapped_results_do_not_depend_on_the_batch(options):
    design = iv_design(replicates=4)
    design = with_gaps(design, "Y", column(design, "Z0") > 1)
    design = with_gaps(design, "W0", column(design, "Z1") > 1.5)
    whole = fit_columns(spsl, design, incomplete=True, **options)
    for replicates in ([2], [3, 0]):
        assert_identical(
            fit_columns(spsl, subset(design, replicates), incomplete=True, **options),
            whole,
            replicates,
        )


@pytest.mark.parametrize("name", ["bootstrap", "impute"])
def test_wrapper_options_are_checked(name):
    assert tsls.read_option(name, 20.0) == 20
    for value in (True, -1, 2.5, 10**9):
        with pytest.raises(InputError, match=name):
            tsls.read_option(name, value)
    with pytest.raises(InputError, match="no option"):
        anderson_rubin.read_option(name, 20)
