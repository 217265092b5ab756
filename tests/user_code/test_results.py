"""What users' functions and Python's libraries return, against the built-in methods and theory."""

import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support.own_code import fitted, messages, numbers
from support.studies import problems_of

import simstudy
from simstudy.fitting.functions.answers import ResultRow, estimates_of, position_of
from simstudy.fitting.functions.library_results import from_table

SMF = "statsmodels.formula.api"
DATA = {
    "g": "ceil(subject() / 6)",
    "Z": "normal(0, 1)",
    "X": "Z + normal(0, 1)",
    "A": "bernoulli(0.5)",
    "W": "uniform(1, 2)",
    "Y": "X + 2*sin(9*g) + normal(0, 3)",
    "D": "bernoulli(0.7)",
    "T": "exponential(1)",
}


def study(estimators, estimands=None, **changes):
    scenario = {"level": 0.9, "parameters": {"n": 60}, "data": DATA, "estimators": estimators}
    return scenario | {"estimands": estimands or {"X": 1}} | changes


def one(entry, term="X"):
    return fitted(study({"it": entry}, {term: 0}), 1)["it"]


@pytest.fixture(scope="module")
def data():
    return simstudy.generate(study({"OLS": {"method": "ols", "formula": "Y ~ X"}}))


def wald(estimate, se, df=np.inf):
    law = stats.t(df)
    half, p = law.ppf(0.95) * se, 2 * law.sf(abs(estimate / se))
    limits = {"lower": estimate - half, "upper": estimate + half}
    return {"estimate": estimate, "se": se, "df": df, "p_value": p, **limits}


def least_squares(y, *columns):
    x = np.column_stack([*columns, np.ones(len(y))])
    slopes, (squares,), *_ = np.linalg.lstsq(x, y)
    df = len(y) - x.shape[1]
    return wald(slopes[0], np.sqrt(squares / df * np.linalg.inv(x.T @ x)[0, 0]), df)


@pytest.mark.parametrize("df", [None, 4])
def test_a_standard_error_gives_the_interval_and_the_p_value(df):
    found = numbers(one(lambda data: {"estimate": 1.0, "se": 0.4, "df": df}), "X")
    assert found == pytest.approx(wald(1, 0.4, df or np.inf))


@given(st.lists(st.floats(-5, 5).map(lambda x: round(x, 2)), min_size=3, max_size=3))
def test_a_p_value_never_contradicts_the_functions_own_limits(values):
    answer = dict(
        zip([(name, "X") for name in ("estimate", "lower", "upper")], values, strict=True)
    )
    fit = estimates_of([ResultRow(answer | {("se", "X"): 1.0})], ("X",), 0.95)
    _, lower, upper = values
    covers = lower <= 0 <= upper if lower <= upper else not upper < 0 < lower
    assert (fit.p_value.item() < 0.05) == (not covers)


def test_a_p_value_may_come_alone():
    estimators = {"named": lambda data: {"p_value": 0.25}, "bare": lambda data: 0.25}
    scenario = study(estimators)
    assert numbers(fitted(scenario)["named"], "X") == {"p_value": 0.25}
    del scenario["estimands"]
    assert [numbers(each, "test") for each in fitted(scenario).values()] == [{"p_value": 0.25}] * 2


def test_two_rays_are_told_from_swapped_limits():
    limits = {"lower": 2.0, "upper": -1.0}
    for rest in {}, {"estimate": 5}, {"estimate": 0, "rays": True}:
        assert numbers(one(lambda data, rest=rest: limits | rest), "X").items() >= limits.items()
    assert "lower is above upper" in messages(one(lambda data: limits | {"estimate": 0}))[0]


def test_options_named_like_the_built_in_ones_reach_the_function():
    options = {"weights": 1, "subset": 2, "test": 4, "se": 8, "terms": {"X": "text"}}

    def fit(data, weights, subset, test, se, terms):
        return weights + subset + test + se + len(terms)

    assert numbers(one({"method": fit, **options}), "X") == {"estimate": 16}


def test_results_and_terms_may_have_other_names():
    def fit(data):
        return {"b": 1.0, "its error": 0.4, "other": "text"}

    entry = {"method": fit, "returns": {"estimate": "b", "se": "its error"}}
    assert numbers(one(entry), "X") == pytest.approx(wald(1, 0.4))
    assert numbers(one({"method": fit, "terms": {"X": "b"}}), "X") == {"estimate": 1}
    assert "'x' is no estimand" in problems_of(study({"it": {"method": fit, "terms": {"x": "b"}}}))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("Intercept", "(Intercept)"),
        ("arm[T.b]", "armb"),
        ("C(k)[T.2]", "factor(k)2"),
        ("C(k)[T.2]", "C(k, Treatment(1))[T.2.0]"),
        ("X:arm[T.b]", "armb:X"),
        ("log(W)", "np.log(W)"),
        ("I(X^2)", "I(X ** 2)"),
    ],
)
def test_a_term_is_found_under_another_librarys_name(ours, theirs):
    assert position_of(ours, ("X", "armc", "factor(k)20", theirs)) == 3
    assert position_of(ours, ("X", "armc", "factor(k)20")) is None


def test_data_sets_of_different_sizes_arrive_without_padding():
    @simstudy.batched
    def together(data):
        return {
            "estimate": (data["W"] > 0).mean(axis=1) * data["W"].shape[1],
            "low": data["W"].min(1),
        }

    scenario = study({"singly": lambda data: len(data), "together": together}, keep="X > 0")
    found = fitted(scenario, 8)
    sizes = [len(simstudy.generate(scenario, replicate=at)) for at in range(8)]
    assert len(set(sizes)) > 1
    assert [each.values["estimate", "X"].tolist() for each in found.values()] == [sizes, sizes]
    assert found["together"].diagnostics["low"].min() >= 1


@pytest.mark.parametrize(
    "entry",
    [
        {"method": f"{SMF}:ols", "formula": "Y ~ X"},
        {"method": "statsmodels.api:GLM", "formula": "Y ~ X", "family": "gaussian", "use_t": True},
        {"method": "scipy.stats:linregress", "formula": "Y ~ X"},
        {
            "method": "linearmodels.iv:IV2SLS",
            "formula": "Y ~ 1 + X",
            "cov_type": "unadjusted",
            "debiased": True,
        },
        pytest.param(
            {"method": "pyfixest:feols", "formula": "Y ~ X", "vcov": "iid"},
            marks=pytest.mark.thorough,
        ),
    ],
    ids=lambda entry: entry["method"],
)
def test_least_squares_from_each_library(entry, data):
    assert numbers(one(entry), "X") == pytest.approx(least_squares(data.Y, data.X))


def test_statsmodels_gets_columns_functions_and_the_options_of_fit(data):
    import statsmodels.formula.api as smf

    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}, "use_t": True}
    entry = {"method": f"{SMF}:wls", "formula": "Y ~ np.log(W) + sqrt(T)", "weights": "W"}
    model = smf.wls("Y ~ np.log(W) + np.sqrt(T)", data, weights=data.W)
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": data.g})
    expected = wald(fit.params.iloc[1], fit.bse.iloc[1], df=9)
    assert numbers(one(entry | clustered, "log(W)"), "log(W)") == pytest.approx(expected)
    assert "did you mean 'cov_type'" in problems_of(study({"it": entry | {"cov_typ": "HC1"}}))
    assert "needs the option 'formula'" in problems_of(study({"it": f"{SMF}:ols"}))


def test_a_fit_that_did_not_converge_is_warned():
    entry = {"method": f"{SMF}:glm", "formula": "D ~ X", "family": "binomial", "link": "probit"}
    assert messages(one(entry)) == [""]
    assert "did not converge" in messages(one(entry | {"maxiter": 1}))[0]


def test_a_mixed_models_variance_is_on_the_datas_scale(data):
    entry = {"method": f"{SMF}:mixedlm", "formula": "Y ~ 1", "groups": "g"}
    groups = data.groupby("g").Y
    by_anova = groups.mean().var() - groups.var().mean() / 6  # REML, as the groups are equal.
    found = numbers(one(entry | {"terms": {"tau2": "g Var"}}, "tau2"), "tau2")
    assert found == pytest.approx({"estimate": by_anova}, rel=1e-3)


def test_scipys_tests(data):
    entry = {"method": "scipy.stats:ttest_ind", "formula": "Y ~ A"}
    assert numbers(one(entry, "A"), "A") == pytest.approx(least_squares(data.Y, data.A))
    p_value = least_squares(data.Y, data.A)["p_value"]
    anova = one(entry | {"method": "scipy.stats:f_oneway"})
    assert numbers(anova, "X") == pytest.approx({"p_value": p_value})
    first, second = np.triu_indices(60, 1)
    x, y = data.X.to_numpy(), data.Y.to_numpy()
    median_slope = np.median((y[first] - y[second]) / (x[first] - x[second]))
    theil = one({"method": "scipy.stats:theilslopes", "formula": "Y ~ X"})
    assert numbers(theil, "X") == pytest.approx({"estimate": median_slope})
    r = np.corrcoef(data.X, data.Y)[0, 1]
    fisher = wald(np.arctanh(r), 57**-0.5)
    found = numbers(one(lambda data: stats.pearsonr(data.X, data.Y)), "X")
    assert (found["estimate"], found["upper"]) == pytest.approx((r, np.tanh(fisher["upper"])))


@pytest.mark.thorough
def test_lifelines(data):
    import statsmodels.formula.api as smf
    from lifelines.statistics import logrank_test

    cox = smf.phreg("T ~ X", data, status=data.D).fit()
    expected = pytest.approx(wald(cox.params[0], cox.bse[0]), rel=1e-3)
    entry = {"method": "lifelines:CoxPHFitter", "formula": "Surv(T, D) ~ X"}
    assert numbers(one(entry), "X") == expected
    assert (
        numbers(one({"method": f"{SMF}:phreg", "formula": "T ~ X", "status": "D"}), "X") == expected
    )
    built_in = numbers(
        one({"method": "aft", "formula": "Surv(log(T), D) ~ X", "errors": "extreme_value"}), "X"
    )
    weibull = numbers(one(entry | {"method": "lifelines:WeibullAFTFitter"}), "X")
    assert weibull["se"] == pytest.approx(built_in["se"], rel=1e-3)

    def test(data):
        return logrank_test(data["T"][data.A == 0], data["T"][data.A == 1])

    assert numbers(one(test), "X") == {"p_value": test(data).p_value}


@pytest.mark.thorough
def test_a_panel_model_takes_its_index(data):
    scenario = study(
        {
            "it": {
                "method": "linearmodels:PanelOLS",
                "formula": "Y ~ X + EntityEffects",
                "index": ["g", "time"],
            }
        },
        data=DATA | {"time": "subject()"},
    )
    dummies = [data.g == level for level in range(2, 11)]
    expected = least_squares(data.Y, data.X, *dummies)
    assert numbers(fitted(scenario, 1)["it"], "X") == pytest.approx(expected)


def test_degrees_of_freedom_are_taken_only_from_a_t_tests_own_p_values():
    estimate, se = np.array([0.3, 1.1, 30.0]), np.array([0.4, 0.5, 0.6])

    def df_of(p_value):
        table = np.array([estimate, se, p_value])
        return list(from_table(table, ["estimate", "se", "p"], "abc", 0.9)["df"].values())

    for df in 1, 58, 12.34, np.inf:
        assert df_of(2 * stats.t.sf(estimate / se, df)) == pytest.approx([df] * 3)
    bonferroni = np.minimum(4 * stats.t.sf(estimate / se, 58), 1)
    assert df_of(bonferroni) == df_of([0.5, 0.04, 0.001]) == [np.inf] * 3


def test_a_table_keeps_its_diagnostics_and_refuses_a_term_with_two_rows():
    table = pandas.DataFrame({"estimate": [1.0, 2, 3], "r2": 0.5}, index=["X", "Z", "Z"])
    for rows in table, table[:1]:
        found = one(lambda data, rows=rows: rows)
        assert (numbers(found, "X"), found.diagnostics["r2"]) == ({"estimate": 1}, 0.5)
    assert "several rows for 'Z'" in messages(one(lambda data: table, "Z"))[0]


def test_an_option_that_statsmodels_would_ignore_is_refused():
    ignored = {
        "quantreg": {"cov_type": "HC1"},
        "mixedlm": {"use_t": True},
        "phreg": {"cov_type": "HC0"},
        "ols": {"maxiter": 3},
    }
    found = problems_of(
        study({k: {"method": f"{SMF}:{k}", "formula": "Y ~ X", **v} for k, v in ignored.items()})
    )
    for name, (option,) in ignored.items():
        assert f"{name} has no option '{option}'" in found
    logit = {"method": f"{SMF}:logit", "formula": "D ~ X"}
    assert "without a cov_type" in messages(one(logit | {"cov_kwds": {"groups": "g"}}))[0]
    assert "HC0 in place of HC3" in messages(one(logit | {"cov_type": "HC3"}))[0]


@pytest.mark.parametrize("rows", [{"subset": "W > 1.2"}, {"formula": "Y ~ X + np.log(W - 1.2)"}])
def test_clusters_lose_the_rows_that_the_model_does(rows, data):
    import statsmodels.formula.api as smf

    entry = {"method": f"{SMF}:ols", "formula": "Y ~ X", "cov_type": "cluster"} | rows
    kept = data[data.W > 1.2]
    fit = smf.ols(entry["formula"], kept).fit(cov_type="cluster", cov_kwds={"groups": kept.g})
    found = numbers(one(entry | {"cov_kwds": {"groups": "g"}}), "X")
    assert found["se"] == pytest.approx(fit.bse["X"])


def scipy_test(name, formula, **options):
    return one({"method": f"scipy.stats:{name}", "formula": formula, **options})


def test_scipy_gets_tables_counts_and_pairs(data):
    n, both, ones, treated = 60, (data.D * data.A).sum(), data.D.sum(), data.A.sum()
    chi_squared = n * np.corrcoef(data.D, data.A)[0, 1] ** 2
    found = [
        scipy_test("chi2_contingency", "D ~ A", correction=False),
        scipy_test("fisher_exact", "D ~ A", alternative="greater"),
        scipy_test("binomtest", "D ~ 1", p=0.6, alternative="less"),
    ]
    assert [numbers(each, "X")["p_value"] for each in found] == pytest.approx(
        [
            stats.chi2.sf(chi_squared, 1),
            stats.hypergeom.sf(both - 1, n, ones, treated),
            stats.binom.cdf(ones, n, 0.6),
        ]
    )
    for name in {"spearmanr", "spearmanrho"} & set(dir(stats)):
        rho = numbers(scipy_test(name, "Y ~ X"), "X")["estimate"]
        assert rho == pytest.approx(data.Y.rank().corr(data.X.rank()))


@pytest.mark.parametrize(
    ("name", "formula", "message"),
    [
        ("ttest_rel", "Y ~ A", "A looks like a label of groups"),
        ("ttest_ind", "Y ~ g", "compares two groups, and g has 10"),
        ("shapiro", "Y ~ A", "for one sample, write Y ~ 1"),
        ("kruskal", "Y ~ X", "no two rows have the same X"),
        ("theilslopes", "Y ~ X", "no standard error: SciPy gives none"),
    ],
)
def test_scipy_says_when_the_formula_does_not_suit(name, formula, message):
    assert message in messages(scipy_test(name, formula))[0]


@pytest.mark.thorough
def test_lifelines_takes_entry_times_and_expressions(data):
    import statsmodels.formula.api as smf

    cox = smf.phreg("I(T + W) ~ X", data, status=1 - data.D, entry=data.W).fit()
    entry = {"method": "lifelines:CoxPHFitter", "formula": "Surv(W, T + W, D == 0) ~ X"}
    assert numbers(one(entry), "X") == pytest.approx(wald(cox.params[0], cox.bse[0]), rel=1e-3)
    assert "but 0 for an event" in messages(one(entry | {"formula": "Surv(T, D + 1) ~ X"}))[0]
    assert "write the outcome as Surv" in messages(one(entry | {"formula": "T ~ X"}))[0]
