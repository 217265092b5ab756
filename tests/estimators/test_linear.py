from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from ivmodels import KClass
from ivmodels.tests import anderson_rubin_test
from linearmodels.iv import IV2SLS, IVLIML
from numpy.testing import assert_allclose
from support.iv_data import altered, blocks, column, iv_design, reasons

from simstudy.estimators.linear import anderson_rubin, fuller, jive, liml, ols, spsl, tsls
from simstudy.inference.design import Design, Model
from simstudy.inference.resampling import over_resamples
from simstudy.numerics.arrays import covers

SHAPES = [
    {"covariates": 0, "instruments": 1, "endogenous": 1, "intercept": False},
    {"covariates": 1, "instruments": 2, "endogenous": 1, "intercept": False},
    {"covariates": 2, "instruments": 2, "endogenous": 2},
    {"covariates": 4, "instruments": 9, "endogenous": 3},
]
POINT_METHODS = [ols, tsls, liml, fuller, jive, spsl]
IV_METHODS = [tsls, liml, fuller, jive, spsl, anderson_rubin]
shapes = pytest.mark.parametrize("shape", SHAPES, ids=lambda shape: str(list(shape.values())))


def each(methods):
    return pytest.mark.parametrize("method", methods, ids=lambda method: method.name)


def peer(name, y, w, x, z):
    w = w if w.size else None
    if name == "ols":
        return IV2SLS(y, x if w is None else np.hstack([w, x]), None, None)
    if name == "tsls":
        return IV2SLS(y, w, x, z)
    return IVLIML(y, w, x, z, fuller=int(name == "fuller"))


@shapes
@each([ols, tsls, liml, fuller])
@pytest.mark.parametrize(("se", "cov_type"), [("classical", "unadjusted"), ("robust", "robust")])
def test_k_class_fits_agree_with_linearmodels(shape, method, se, cov_type):
    design = replace(iv_design(**shape), level=0.9)
    fit = method(design, se=se)
    expected = peer(method.name, *blocks(design, 2)).fit(cov_type=cov_type, debiased=True)
    assert_allclose(fit.estimate[2], expected.params, rtol=1e-9)
    assert_allclose(fit.se[2], expected.std_errors, rtol=1e-9)
    assert_allclose(np.c_[fit.lower[2], fit.upper[2]], expected.conf_int(0.9), rtol=1e-8)


@pytest.mark.parametrize(
    ("kappa", "method", "options"), [("liml", liml, {}), ("fuller(4)", fuller, {"alpha": 4})]
)
def test_liml_and_fuller_agree_with_ivmodels(kappa, method, options):
    design = iv_design(**SHAPES[3])
    y, w, x, z = blocks(design)
    expected = KClass(kappa=kappa).fit(x, y, z, w[:, 1:])
    assert_allclose(method(design, **options).estimate[0, -3:], expected.coef_[:3], rtol=1e-8)


@shapes
def test_first_stage_f_is_that_of_the_weakest_regressor(shape):
    design = iv_design(**shape)
    _, w, x, z = blocks(design)
    both = np.hstack([w, z])
    short, full = (((x - a @ np.linalg.pinv(a) @ x) ** 2).sum(axis=0) for a in (w, both))
    expected = (short - full) / z.shape[1] / (full / (design.n - both.shape[1]))
    for method in IV_METHODS:
        assert_allclose(method(design).diagnostics["first_stage_f"][0], expected.min())


def leave_one_out(y, w, x, z):
    regressors, predictors = np.hstack([w, x]), np.hstack([w, z])
    instruments = np.array(
        [
            row @ np.linalg.lstsq(np.delete(predictors, i, 0), np.delete(regressors, i, 0))[0]
            for i, row in enumerate(predictors)
        ]
    )
    return np.linalg.solve(instruments.T @ regressors, instruments.T @ y), instruments


@shapes
@pytest.mark.parametrize(("se", "cov_type"), [("classical", "unadjusted"), ("robust", "robust")])
def test_jive_is_iv_on_first_stages_refitted_without_each_row(shape, se, cov_type):
    design = iv_design(**shape)
    y, w, x, z = blocks(design)
    estimate, instruments = leave_one_out(y, w, x, z)
    expected = peer("tsls", y, w, x, instruments[:, w.shape[1] :])
    fit = jive(design, se=se)
    assert_allclose(fit.estimate[0], estimate, rtol=1e-9)
    assert_allclose(fit.se[0], expected.fit(cov_type=cov_type, debiased=True).std_errors, rtol=1e-8)


@shapes
@pytest.mark.parametrize("terms", [None, ["X0"]])
def test_spsl_minimises_the_estimated_mean_squared_error(shape, terms):
    design = iv_design(**shape)
    y, w, x, _ = data = blocks(design)
    o, t = (peer(name, *data).fit(cov_type="unadjusted", debiased=True) for name in ("ols", "tsls"))
    regressors = np.hstack([w, x])
    cross = o.resids.to_numpy() @ t.resids.to_numpy() / (len(y) - regressors.shape[1])
    covariance = np.diag(cross * np.linalg.inv(regressors.T @ regressors))
    gap = o.params.to_numpy() - t.params.to_numpy()
    chosen = [terms is None or name in terms for name in design.model.regressors]
    weights = np.linspace(0, 1, 100_001)[:, None]
    risk = (
        weights**2 * (np.diag(o.cov) + gap**2)
        + 2 * weights * (1 - weights) * covariance
        + (1 - weights) ** 2 * np.diag(t.cov)
    )
    best = weights[risk[:, chosen].sum(axis=1).argmin(), 0]
    fit = spsl(design, terms=terms)
    assert_allclose(fit.diagnostics["ols_weight"][0], best, atol=1e-5)
    assert_allclose(fit.estimate[0], t.params + best * gap, atol=1e-5)


def test_spsl_on_jive_follows_its_definition_on_the_same_resamples():
    design, count = iv_design(replicates=1, n=40), 12
    flat = over_resamples(
        design, lambda batch: batch.columns.reshape(batch.replicates, -1), count, purpose="spsl"
    )
    resamples = replace(design, data=flat[0].T.reshape(count, -1, design.n))

    def both(y, w, x, z):
        return leave_one_out(y, w, x, z)[0], np.linalg.lstsq(np.hstack([w, x]), y)[0]

    j, o = both(*blocks(design))
    dj, do = np.swapaxes(
        [both(*blocks(resamples, i)) for i in range(count)] - np.array([j, o]), 0, 1
    )
    a, c = (dj * dj).sum() / (count - 3), (dj * do).sum() / (count - 3)
    weight = (a - c) / (a - 2 * c + (ols(design).se ** 2).sum() + ((o - j) ** 2).sum())
    fit = spsl(design, base="jive", resamples=count)
    assert_allclose(fit.diagnostics["ols_weight"], weight)
    assert_allclose(fit.estimate[0], weight * o + (1 - weight) * j)


@pytest.mark.parametrize("strength", [0, 0.1, 1])
def test_anderson_rubin_covers_exactly_at_any_strength(strength):
    design = replace(iv_design(replicates=40_000, n=12, strength=strength), level=0.9)
    fit = anderson_rubin(design)
    standard_error = np.sqrt(0.9 * 0.1 / design.replicates)
    assert abs(covers(fit.lower, fit.upper, 1.0).mean() - 0.9) < 3.5 * standard_error


def test_anderson_rubin_sets_of_all_four_shapes_invert_the_test_of_ivmodels():
    design = iv_design(replicates=400, strength=0.15)
    fit = anderson_rubin(design)
    lower, upper = fit.lower[:, 0], fit.upper[:, 0]
    finite = np.isfinite(lower)
    kinds = finite & (lower < upper), finite & (lower > upper), lower == np.inf, lower == -np.inf
    for replicate in (np.flatnonzero(kind)[0] for kind in kinds):
        y, w, x, z = blocks(design, replicate)
        ends = np.array([lower[replicate], upper[replicate]])
        near = (ends[np.isfinite(ends), None] + [-1e-6, 1e-6]).ravel()
        for beta in [*near, -1e3, -1.0, 1.0, 3.0, 1e3]:
            _, p = anderson_rubin_test(z, x, y, np.array([beta]), C=w[:, 1:], critical_values="f")
            assert covers(*ends, beta) == (p >= 0.05)


def exact_solution(instruments, regressors, outcome):
    """(Z'X)⁻¹Z'y in rational arithmetic."""
    rational = np.vectorize(Fraction, otypes=[object])
    system = rational(instruments).T @ rational(np.c_[regressors, outcome])
    for row in range(len(system)):
        system[row] /= system[row, row]
        for other in set(range(len(system))) - {row}:
            system[other] -= system[other, row] * system[row]
    return system[:, -1].astype(float)


@pytest.mark.parametrize("intercept", [True, False])
def test_covariates_near_a_million_keep_their_digits(intercept):
    design = iv_design(replicates=1, covariates=2, instruments=1, intercept=intercept)
    for name in ("W0", "W1", "Y"):
        design = altered(design, name, column(design, name) + 1e6)
    y, w, x, z = blocks(design)
    regressors = np.hstack([w, x])
    assert_allclose(ols(design).estimate[0], exact_solution(regressors, regressors, y), rtol=1e-8)
    assert_allclose(tsls(design).estimate[0], exact_solution(np.c_[w, z], regressors, y), rtol=1e-8)


@each(POINT_METHODS[:-1])
@settings(max_examples=15, deadline=None)
@given(
    name=st.sampled_from(["W0", "Z1", "X0", "Y"]),
    shift=st.floats(-1e6, 1e6),
    power=st.integers(-40, 40),
    se=st.sampled_from(["classical", "robust"]),
)
def test_the_effect_follows_any_change_of_origin_and_unit(method, name, shift, power, se):
    design, unit = iv_design(), 10.0**power
    moved = method(altered(design, name, (column(design, name) + shift) * unit), se=se)
    expected, scale = method(design, se=se), {"Y": unit, "X0": 1 / unit}.get(name, 1)
    assert reasons(moved, 3) == [None] * 3
    assert_allclose(moved.estimate[:, -1] / scale, expected.estimate[:, -1], rtol=1e-7)
    assert_allclose(moved.se[:, -1] / scale, expected.se[:, -1], rtol=1e-7)


@each(IV_METHODS)
@pytest.mark.parametrize(
    ("name", "make", "reason"),
    [
        ("W0", lambda w, z: 0.1, "'W0' is constant"),
        ("Z0", lambda w, z: 0.0, "'Z0' is constant"),
        ("X0", lambda w, z: 3.0, "'X0' is constant"),
        ("Z1", lambda w, z: w / 3 - z, "'Z1' is collinear"),
        ("X0", lambda w, z: w / 3 + 1, "'X0' is collinear"),
        ("Z1", lambda w, z: np.where(z > 1, np.inf, z), "'Z1' has a missing, infinite"),
        ("Y", lambda w, z: z * 1e200, "'Y' has a missing, infinite or overflowing"),
    ],
)
def test_a_singular_data_set_fails_alone_and_names_the_column(method, name, make, reason):
    design = iv_design()
    values = make(column(design, "W0")[1], column(design, "Z0")[1])
    first, second, third = reasons(method(altered(design, name, values, 1)), 3)
    assert (first, third) == (None, None)
    assert second.startswith(reason)


def test_an_instrument_exactly_unrelated_to_the_regressor_identifies_nothing():
    design = iv_design(replicates=1, n=8, covariates=0, instruments=1)
    design = altered(altered(design, "Z0", [0, 1] * 4), "X0", [0, 0, 1, 1] * 2)
    assert reasons(tsls(design), 1) == ["the instruments do not identify the effect of 'X0'"]
    assert reasons(anderson_rubin(design), 1) == [None]


@each([ols, *IV_METHODS])
@pytest.mark.parametrize("n", [1, 2, 3])
def test_too_few_rows_fail(method, n):
    assert all("too few" in reason for reason in reasons(method(iv_design(n=n)), 3))


@each(POINT_METHODS)
def test_under_full_compliance_every_method_is_ols(method):
    design = iv_design(instruments=2)
    design = altered(design, "X0", column(design, "Z0"))
    fit = method(design)
    assert reasons(fit, 3) == [None] * 3
    assert_allclose(fit.estimate, ols(design).estimate)


def test_ols_ignores_instruments_however_bad():
    design = iv_design()
    plain = replace(
        design,
        model=Model(("Y",), design.model.regressors),
        data=design.columns[:, [0, 1, 5, 6]].copy(),
    )
    fit = ols(altered(altered(design, "Z0", np.nan), "Z1", 1.0))
    assert reasons(fit, 3) == [None] * 3
    np.testing.assert_array_equal(fit.se, ols(plain).se)


def test_jive_fails_where_an_instrument_marks_one_row():
    design = altered(iv_design(), "Z2", np.eye(80)[0], 0)
    assert reasons(jive(design), 3) == [
        "a row has leverage 1, so it cannot be left out",
        None,
        None,
    ]


def test_spsl_names_an_unknown_term():
    (problem,) = spsl.problems(iv_design().model, {"terms": ["x0"]})
    assert "did you mean 'X0'" in problem


@pytest.mark.parametrize("columns", [3, 12, 13])
def test_separate_columns_give_the_same_bits_as_stacked_ones(columns):
    names = tuple(f"x{position}" for position in range(columns - 2))
    rest = np.random.default_rng(columns).normal(size=(columns - 1, 4, 50))
    model, seeds = Model(("y",), ("Intercept", *names)), np.zeros(4, dtype=np.uint64)
    separate = Design(model, (np.ones((1, 50)), *rest), seeds)
    stacked = Design(model, np.stack([np.ones((4, 50)), *rest], axis=1), seeds)
    np.testing.assert_array_equal(ols(separate).upper, ols(stacked).upper)
    np.testing.assert_array_equal(separate.columns, stacked.columns)
