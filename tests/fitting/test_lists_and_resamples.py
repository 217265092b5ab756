"""Lists of estimands and of results, the resamples as a list, the jackknife, absorbed effects."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from support.crossing import outcome

import simstudy

STUDY = {
    "parameters": {"beta": [1, 0, 2]},
    "rows": {"unit": 8, "year": "crossed(5)"},
    "data": {
        "X[3]": "normal(0, 1)",
        "w": "uniform(1, 2)",
        "Y": "sum(beta*X) + unit + year^2/9 + normal(0, 1)",
    },
    "estimands": {"X": "beta"},
}
ONE = {"estimands": {"it": 0}}
OLS = {"method": "ols", "formula": "Y ~ X"}
EACH = {"f": {"for": {"x": "X"}, "method": "ols", "formula": "Y ~ x"}}


def results(entry, **changes):
    found = outcome(STUDY | {"estimators": {"it": entry}} | changes)
    if isinstance(found, str):
        return found
    assert found.ok.all(), found.texts
    return {key: values[0] for key, values in found.values.items()}


@pytest.fixture(scope="module")
def data():
    return simstudy.generate(STUDY | {"estimators": {"it": OLS}})


def test_a_list_of_estimands_may_differ_in_length_between_cells(tmp_path):
    study = {
        "replicates": 20,
        "grid": {"p": [2, 3]},
        "parameters": {"n": 30, "beta": "index(p)/2"},
        "data": {"X[p]": "normal(0, 1)", "Y": "sum(beta*X) + normal(0, 1e-6)"},
        "estimands": {"X": "beta"},
        "estimators": {"fit": OLS, "stated": {"estimate": "beta + 0*mean(Y) + 1"}},
    }
    bias = simstudy.run(study, tmp_path / "s.zarr", workers=1).summary.bias
    expected = np.array([[0, 0, np.nan], [0, 0, 0]])
    assert list(bias.term) == ["X1", "X2", "X3"]
    assert_allclose(bias.sel(estimator="fit").transpose("p", "term"), expected, atol=1e-5)
    assert_allclose(bias.sel(estimator="stated").transpose("p", "term"), expected + 1)


@pytest.mark.parametrize("named", [False, True])
def test_a_list_as_the_estimate(data, named):
    estimate = {"X": "estimate(f)"} if named else "estimate(f)"
    entry = {"steps": EACH, "estimate": estimate, "se": "se(f)", "df": 38}
    listed = {"f": EACH["f"] | {"for": {"x": "[X1, X2, X3]"}}}
    found, table = results(entry), simstudy.fit(data, method={"X": entry | {"steps": listed}})
    for term in "X1", "X2", "X3":
        fit = smf.ols(f"Y ~ {term}", data).fit()
        assert_allclose(found["estimate", term], fit.params[term])
        assert_allclose(found["p_value", term], fit.pvalues[term])
        assert_allclose(table["X"].table.se[term], fit.bse[term])


def test_the_resamples_are_those_of_the_bootstrap():
    entry = {"estimate": {"a": "mean(Y)", "b": "sd(Y)"}, "bootstrap": 39}
    own = {"lower": "min(resampled(estimate))", "upper": "sd(resampled(estimate)) + max(Y)"}
    own["p_value"] = "mean(resampled(estimate) < 1e9)"
    terms = {"estimands": {"a": 0, "b": 0}}
    usual, found = results(entry, **terms), results(entry | own, **terms)
    largest = results({"estimate": "max(Y)"}, **ONE)["estimate", "it"]
    for term in "ab":  # With 39 resamples, the 2.5% quantile is the least.
        assert_allclose(found["lower", term], usual["lower", term])
        assert_allclose(found["upper", term], usual["se", term] + largest)
        assert found["p_value", term] == 1


def test_the_bias_corrected_interval_follows_its_definition(data):
    entry, draws = {"estimate": "sd(Y)", "bootstrap": 199}, "resampled(estimate)"
    share = results(entry | {"p_value": f"mean({draws} < sd(Y))"}, **ONE)["p_value", "it"]
    rank = 200 * stats.norm.cdf(2 * stats.norm.ppf(share) + stats.norm.ppf(0.025))
    limit = f"quantile({draws}, {(rank - 1) / 198})"
    expected = results(entry | {"lower": limit, "upper": "inf"}, **ONE)["lower", "it"]
    assert_allclose(results(entry | {"interval": "bc"}, **ONE)["lower", "it"], expected)


def test_the_jackknife_of_a_mean_is_the_t_test(data):
    found = results({"estimate": "mean(Y)", "se": "jackknife"}, **ONE)
    assert_allclose(found["lower", "it"], stats.ttest_1samp(data.Y, 0).confidence_interval().low)


def test_the_jackknife_of_clusters_and_its_joint_test(data):
    fits = (smf.ols("Y ~ X1 + X2 + X3", data[data.unit != g]).fit() for g in range(1, 9))
    covariance = np.cov([fit.params.iloc[1:] for fit in fits], rowvar=False) * 49 / 8
    slopes = smf.ols("Y ~ X1 + X2 + X3", data).fit().params.iloc[1:]
    entry = OLS | {"se": "jackknife", "cluster": "unit", "test": ["X1 == 0", "X2 == 0", "X3 == 0"]}
    found = results(entry)
    assert_allclose(found["se", "X2"], np.sqrt(covariance[1, 1]))
    f = slopes @ np.linalg.solve(covariance, slopes) / 3
    assert_allclose(found["p_value", "X1"], stats.f.sf(f, 3, 7))


@pytest.mark.parametrize("rows", ["true", "unit > 2 or year < 4", "unit > 1"])
def test_fitted_values_include_the_absorbed_effects(data, rows):
    fit = OLS | {"absorb": ["unit", "year"], "weights": "w", "subset": rows}
    used = data if rows == "true" else data.query(rows)
    known = data[data.unit.isin(used.unit)].assign(X2=1)
    expected = (
        smf.wls("Y ~ X1 + X2 + X3 + C(unit) + C(year)", used, weights=used.w).fit().predict(known)
    )
    steps = {"f": fit, "p": "fitted(f, X=[X1, 1, X3])"}
    found = results({"steps": steps, "estimate": "sum(p^2, among=not is_missing(p))"}, **ONE)
    assert_allclose(found["estimate", "it"], (expected**2).sum())


def test_a_row_whose_levels_are_not_linked_has_no_fitted_value():
    fit = OLS | {"absorb": ["unit", "year"], "subset": "(unit < 5) == (year < 3)"}
    found = results({"steps": {"f": fit}, "estimate": "sum(is_missing(fitted(f)))"}, **ONE)
    assert found["estimate", "it"] == 4 * 3 + 4 * 2


@pytest.mark.parametrize(
    ("entry", "changes", "message"),
    [
        (OLS, {"estimands": {"X": [1, 2]}}, "X has 3 columns, and this list has 2"),
        (
            {"estimate": "[1, 2]*mean(Y)"},
            {"estimands": {"a": 0, "b": 0, "c": 0}},
            "gives 2 numbers",
        ),
        ({"estimate": "beta", "se": "[1, 2]"}, {}, "lists of 2 and 3 numbers"),
        ({"estimate": "mean(Y)", "p_value": "mean(resampled(estimate))"}, ONE, "and bootstrap"),
        ({"estimate": "mean(resampled(estimate))", "bootstrap": 9}, ONE, "is for lower"),
        (OLS | {"se": "jackknife", "bootstrap": 9}, {}, "in place of 'bootstrap'"),
        ({"steps": {"f": OLS | {"se": "jackknife"}}, "estimate": "se(f, X1)"}, ONE, "wraps all"),
    ],
)
def test_refusals(entry, changes, message):
    assert message in results(entry, **changes)
