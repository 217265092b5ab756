"""Standard errors, degrees of freedom and hypotheses, against R and other Python libraries."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from linearmodels.iv import IVLIML
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support.inference_data import (
    IV,
    IV_WITHIN,
    OLS,
    WITHIN,
    design_of,
    estimated,
    failure,
    fitted,
    panel,
)

from simstudy.estimators.binary import predictor_substitution, residual_inclusion
from simstudy.estimators.inspection import first_stages
from simstudy.estimators.linear import anderson_rubin, fuller, jive, liml, ols, spsl, tsls
from simstudy.estimators.survival import aft
from simstudy.inference.design import INTERCEPT, Model
from simstudy.inference.estimates import TEST, with_tests
from simstudy.numerics.arrays import covers

FROM_R = Path(__file__).parent / "from_r"
DATA = pd.read_csv(FROM_R / "data.csv")
ANSWERS = json.loads((FROM_R / "answers.json").read_text())["errors"]
ABSORBED = {"firm": "firm", "year": "year", "both": ["year", "firm"]}


def of_terms(fit, quantity, terms=("x", "s")):
    return getattr(fit, quantity)[0, [fit.terms.index(term) for term in terms]]


@pytest.mark.parametrize("r", ANSWERS, ids=lambda r: f"{r['model']}-{r['se']}-{r['weighted']}")
def test_errors_and_degrees_of_freedom_are_those_of_sandwich_and_clubsandwich(r):
    method, model = {"ols": (ols, OLS), "tsls": (tsls, IV)}.get(r["model"], (ols, WITHIN))
    options = {"se": r["se"], "weights": "w" if r["weighted"] else None}
    options |= {"absorb": ABSORBED.get(r["model"]), "df": "satterthwaite" if "df" in r else None}
    options |= {"cluster": "firm"} if r["se"].startswith("cr") else {}
    options |= {"lags": 3} if r["se"] == "newey_west" else {}
    options |= {"se": "cr1", "cluster": ["firm", "year"]} if r["se"] == "two-way" else {}
    fit = fitted(method, DATA, model, **options)
    assert failure(fit) is None
    assert_allclose(of_terms(fit, "estimate"), r["estimate"], rtol=1e-8)
    assert_allclose(of_terms(fit, "se"), r["errors"], rtol=1e-8)
    if "df" in r:
        assert_allclose(of_terms(fit, "df"), r["df"], rtol=1e-7)
    if "f" in r and r["df2"] > 0:
        joint = fitted(method, DATA, model, **options, test=["x", "s"]).diagnostics
        assert_allclose([joint["test_f"], joint["test_df2"]], [[r["f"]], [r["df2"]]], rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "theirs"),
    [
        ({}, {}),
        ({"se": "hc3"}, {"cov_type": "HC3"}),
        ({"cluster": "firm"}, {"cov_type": "cluster", "cov_kwds": {"groups": DATA.firm}}),
        ({"se": "newey_west"}, {"cov_type": "HAC", "cov_kwds": {"maxlags": None}}),
    ],
)
@pytest.mark.parametrize(
    ("test", "restriction"),
    [
        ("x == 1", "x = 1"),
        ("2*(x - s) == a/4 + 1", "2*x - 2*s - 0.25*a = 1"),
        (["Intercept == 1", "x == s", "s - x"], "Intercept = 1, x = s"),
        ("x == s == 0.5", "x = 0.5, s = 0.5"),
    ],
)
def test_hypotheses_are_tested_as_by_statsmodels(options, theirs, test, restriction):
    expected = smf.wls("y ~ x + a + s", DATA, weights=DATA.w).fit(use_t=True, **theirs)
    fit = fitted(ols, DATA, OLS, weights="w", test=test, **options)
    assert_allclose(np.c_[fit.lower[0, :4], fit.upper[0, :4]], expected.conf_int())
    assert_allclose(fit.p_value, expected.f_test(restriction).pvalue)
    if "," not in restriction:
        assert_allclose(of_terms(fit, "se", [TEST]), expected.t_test(restriction).sd.item())


def test_a_factor_and_awkward_names_can_be_tested():
    names = [f"C(year)[T.{year}]" for year in range(2, 6)]
    data = DATA
    model = {"method": "ols", "formula": "y ~ x + x:a + I(x^2) + C(year)"}
    expected = smf.ols("y ~ x + x:a + I(x**2) + C(year)", data).fit()
    whole = expected.compare_f_test(smf.ols("y ~ x + x:a + I(x**2)", data).fit())[1]
    for test in ("C(year)", "year", "C( year ) == 0", names):
        assert_allclose(estimated(model, data, test=test).p_value, whole)
    contrast = np.array([name in ("x:a", "I(x ** 2)", names[0]) for name in expected.params.index])
    fit = estimated(model, data, test="a:x + I(x ^ 2) == -C(year)[T.2]")
    assert_allclose(fit.p_value, expected.t_test(1.0 * contrast).pvalue)


def test_newey_west_within_clusters_is_statsmodels_panel_form():
    data = DATA.sort_values("firm", kind="stable")
    keywords = {"groups": data.firm.to_numpy(), "maxlags": 2, "use_correction": False}
    expected = smf.ols("y ~ x + a + s", data).fit(cov_type="hac-panel", cov_kwds=keywords)
    assert_allclose(
        fitted(ols, DATA, OLS, se="newey_west", lags=2, cluster="firm").se[0], expected.bse
    )


@pytest.mark.parametrize(("method", "alpha"), [(liml, 0), (fuller, 1)])
def test_the_k_class_with_weights_and_clusters_agrees_with_linearmodels(method, alpha):
    d = DATA.assign(one=1.0)
    peer = IVLIML(d.y, d[["one", "x", "a"]], d.s, d[["z1", "z2"]], weights=d.w, fuller=alpha)
    expected = peer.fit(cov_type="clustered", clusters=d.firm, debiased=True)
    fit = fitted(method, DATA, IV, weights="w", cluster="firm")
    assert_allclose([fit.estimate[0], fit.se[0]], [expected.params, expected.std_errors])
    joint = fitted(method, DATA, IV, weights="w", test=["x", "a", "s"])
    expected = peer.fit(cov_type="unadjusted", debiased=True).f_statistic
    assert_allclose(joint.p_value, expected.pval)


@pytest.mark.parametrize("absorb", [None, "firm", ["firm", "year"]])
def test_cr3_is_the_jackknife(absorb):
    fit = fitted(ols, DATA, WITHIN, absorb=absorb, weights="w", cluster="firm", se="cr3")
    others = [DATA[DATA.firm != firm] for firm in DATA.firm.unique()]
    without = fitted(ols, others, WITHIN, absorb=absorb, weights="w").estimate
    assert_allclose(fit.se[0] ** 2, 7 / 8 * ((without - fit.estimate) ** 2).sum(axis=0))


@pytest.mark.thorough
@pytest.mark.parametrize("absorb", [["firm"], ["year"], ["firm", "year"]])
def test_absorbed_effects_within_clusters_are_counted_as_by_pyfixest(absorb):
    pyfixest = pytest.importorskip("pyfixest")
    data = panel()
    formula = f"y ~ x + s | {' + '.join(absorb)}"
    expected = pyfixest.feols(formula, data, vcov={"CRV1": "firm"}, weights="w")
    fit = with_tests(fitted(ols, data, WITHIN, absorb=absorb, weights="w", cluster="firm"))
    assert_allclose([fit.se[0], fit.p_value[0]], [expected.se(), expected.pvalue()], rtol=1e-5)


@pytest.mark.parametrize("method", [ols, tsls, liml, fuller, jive, anderson_rubin, spsl])
@settings(max_examples=4, deadline=None, derandomize=True, phases=[Phase.generate])
@given(seed=st.integers(0, 10**6), shift=st.sampled_from([0, 1e5]), split=st.booleans())
def test_absorbing_effects_is_fitting_their_indicators(method, seed, shift, split):
    data = panel(seed, n=90)
    data["x"] += shift
    if split:  # The firms fall into two sets that share no year.
        data["year"] += 10 * (data.firm > 20)
    indicators = pd.get_dummies(data[["firm", "year"]].astype(str), drop_first=True, dtype=float)
    indicators = indicators.drop(
        columns=indicators.filter(like="year_1").columns[-1:] if split else []
    )
    model = replace(IV_WITHIN, exogenous=(INTERCEPT, *indicators, "x"))
    options = {"weights": "w"} | ({"terms": ["s"]} if method is spsl else {})
    if np.linalg.matrix_rank(indicators.assign(one=1)) <= indicators.shape[1]:
        model = replace(model, exogenous=(INTERCEPT, *indicators.columns[:-1], "x"))
    fit = with_tests(fitted(method, data, IV_WITHIN, absorb=["firm", "year"], **options))
    expected = with_tests(fitted(method, data.join(indicators), model, **options))
    assert failure(fit) == failure(expected)
    assert INTERCEPT not in fit.terms
    for quantity in ("estimate", "se", "lower", "p_value", "df"):
        if getattr(fit, quantity) is not None and not failure(fit):
            assert_allclose(getattr(fit, quantity)[0, -1], getattr(expected, quantity)[0, -1], 1e-7)


def test_rows_of_weight_zero_are_not_counted():
    data = DATA.assign(w=DATA.w * (DATA.firm != 25))
    options = {"weights": "w", "cluster": "firm"}
    fit, expected = (fitted(ols, d, OLS, **options) for d in (data, data[data.w > 0]))
    assert_array_equal([fit.se, fit.df], [expected.se, expected.df])


@pytest.mark.parametrize(
    ("df", "expected"), [("normal", np.inf), ("residual", 66), (4.5, 4.5), ("k", 9)]
)
def test_stated_degrees_of_freedom_set_the_interval_and_the_p_value(df, expected):
    fit = with_tests(fitted(ols, DATA.assign(k=9), OLS, cluster="firm", df=df))
    assert_allclose(fit.upper, fit.estimate + stats.t.ppf(0.975, expected) * fit.se)
    assert_allclose(fit.p_value, 2 * stats.t.sf(np.abs(fit.estimate / fit.se), expected))


@pytest.mark.parametrize("options", [{}, {"se": "hc1"}, {"se": "cr2", "cluster": "firm"}])
@pytest.mark.parametrize("instruments", [("z1",), ("z1", "z2")])
def test_anderson_rubin_tests_the_instruments_in_the_regression_under_the_null(
    options, instruments
):
    model = replace(IV, instruments=instruments)

    def p_value(effect):
        data, reduced = DATA.assign(y=DATA.y - effect * DATA.s), IV.exogenous + instruments
        return fitted(ols, data, Model(("y",), reduced), test=list(instruments), **options).p_value[
            0, 0
        ]

    fit = fitted(anderson_rubin, DATA, model, test="2*s == 1", **options)
    assert_allclose(fit.p_value, p_value(0.5))
    if options and len(instruments) > 1:
        assert fit.lower is None
    else:
        assert_allclose([p_value(fit.lower.item()), p_value(fit.upper.item())], 0.05)
        assert covers(fit.lower, fit.upper, 0.5) == (fit.p_value >= 0.05)


@pytest.mark.parametrize(
    ("change", "options", "reason"),
    [
        ({"w": np.r_[-1, np.ones(59)]}, {"weights": "w"}, "a weight is negative"),
        ({"w": 0}, {"weights": "w"}, "no rows are left"),
        ({"firm": np.nan}, {"cluster": "firm"}, "'cluster' has a missing or infinite value"),
        ({"firm": 1}, {"cluster": "firm"}, "cluster-robust errors need at least two clusters"),
        ({"x": panel().firm}, {"absorb": "firm"}, "'x' is explained by the absorbed effects"),
        ({"firm": np.arange(60)}, {"absorb": "firm"}, "60 rows are too few for 62 columns"),
        ({"k": 0}, {"df": "k"}, "the degrees of freedom are not positive"),
        (
            {"firm": np.arange(60) % 2},
            {"cluster": "firm", "test": ["x", "s"]},
            "the hypothesis has",
        ),
    ],
)
def test_unusable_data_fail_their_replicate_alone(change, options, reason):
    good = panel().assign(k=5)
    fit = fitted(ols, [good, good.assign(**change)], WITHIN, **options)
    assert failure(fit, 0) is None
    assert failure(fit, 1).startswith(reason)
    assert_array_equal(fit.upper[0], fitted(ols, good, WITHIN, **options).upper[0])


def test_a_row_with_leverage_one_is_warned_of_only_if_an_estimate_rests_on_it():
    marked = fitted(ols, DATA.assign(a=DATA.firm == 3), OLS, se="hc3")
    absorbed = fitted(ols, DATA, WITHIN, se="hc3", absorb="firm")
    assert [any(map(np.any, fit.warnings.values())) for fit in (marked, absorbed)] == [True, False]


def test_ten_thousand_absorbed_clusters_take_no_indicators():
    data = panel(firms=10_000, n=40_000)
    fit = fitted(ols, data, WITHIN, absorb=["firm", "year"], cluster="firm", se="cr2")
    plain = fitted(ols, data, WITHIN, absorb=["firm", "year"], cluster="firm", se="cr1")
    assert failure(fit) is None
    assert_allclose(fit.se, plain.se, rtol=1e-3)
    crossed = ols(design_of(data, WITHIN, absorb="firm", cluster="year"), se="cr2")
    assert "more than 300 absorbed groups" in failure(crossed)


def test_the_first_stage_allows_for_weights_and_absorbed_effects():
    data = DATA.assign(w=DATA.w * (DATA.w > 1))
    used = data[data.w > 0]
    expected = smf.wls("s ~ x + C(year) + z1 + z2", used, weights=used.w).fit().f_test("z1, z2")
    stage = first_stages(design_of(data, IV_WITHIN, weights="w", absorb="year"))["s"]
    fit = fitted(tsls, data, IV_WITHIN, weights="w", absorb="year")
    assert_allclose([stage.f, fit.diagnostics["first_stage_f"][0]], expected.fvalue)
    assert stage.df2 == expected.df_denom


@pytest.mark.thorough
@pytest.mark.parametrize("se", ["classical", "cr0"])
def test_the_covariance_of_aft_is_survregs(se):
    expected = np.array(json.loads((FROM_R / "answers.json").read_text())["aft"][se])
    data = DATA.assign(y=DATA.y.clip(upper=3), upper=DATA.y.where(DATA.y < 3, np.inf))
    options = {"errors": "logistic", "cluster": "firm" if se == "cr0" else None}
    model = replace(OLS, outcome=("y", "upper"))
    fit = fitted(aft, data, model, **options, test="Intercept + x + a + s")
    assert_allclose(fit.se[0] ** 2, [*np.diag(expected), expected.sum()], rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("method", [predictor_substitution, residual_inclusion])
def test_clusters_of_a_rows_two_copies_give_the_stacked_sandwich_of_the_rows(method):
    data = DATA.assign(y=DATA.y > 2, row=DATA.index)
    expected = fitted(method, data, IV, test="x == s")
    fit = fitted(method, pd.concat([data, data]), IV, cluster="row", test="x == s")
    assert_allclose([fit.se, fit.p_value], [expected.se, expected.p_value], rtol=1e-6)
