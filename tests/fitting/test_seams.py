"""Features that meet in one estimator."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.studies import problems_of, small

import simstudy
from simstudy.api.scenarios import load_study


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(1)
    a, z, w = rng.integers(0, 2, 600), rng.normal(size=600), rng.uniform(1, 2, 600)
    y, k = 3 * a * z + rng.normal(0, 0.3, 600), rng.poisson(0.5 * w)
    gap = rng.uniform(size=600) < 0.4
    columns = {"A": a, "Z": z, "W": w, "Y": y, "arm": np.where(a, "drug", "placebo")}
    gapped = {"Ygap": y, "Kgap": k, "Wgap": w**8}
    return pd.DataFrame(columns | {name: np.where(gap, np.nan, x) for name, x in gapped.items()})


@pytest.mark.parametrize(
    ("formula", "term", "options"),
    [
        ("Ygap ~ A*Z", "A:Z", {"subset": "W > 1.1"}),
        ("Ygap ~ A*Z + offset(W/100)", "A:Z", {}),
        ("Ygap ~ A*Z + ns(W, df=2)", "A:Z", {}),
        ("Ygap ~ A + Z + product", "product", {"steps": {"product": "A*Z"}}),
    ],
)
def test_imputations_keep_a_product_term_whatever_else_the_estimator_has(
    table, formula, term, options
):
    """Without the product among the predictors, 40% of gaps would pull it to about 1.8."""
    row = simstudy.fit(table, formula, "glm", impute=5, **options).table.loc[term]
    assert abs(row.estimate - 3) < 4 * row.se < 0.3


@pytest.mark.parametrize(
    ("formula", "method", "options"),
    [
        ("Kgap ~ A + offset(log(W))", "glm", {"family": "poisson"}),
        ("Y ~ A + log(Wgap)", "ols", {"subset": "Z > -2"}),
    ],
)
def test_imputed_values_stay_where_the_fit_can_use_them(table, formula, method, options):
    row = simstudy.fit(table, formula, method, impute=5, **options).table.loc["A"]
    assert abs(row.estimate) < 4 * row.se


def test_a_term_or_a_label_in_a_formula_or_an_option_is_not_taken_for_a_column(table):
    steps = {"first": {"method": "ols", "formula": "W ~ arm"}}
    formula, weights = "I(Y - estimate(first, Intercept)) ~ 1", "fitted(first, arm=placebo)"
    found = simstudy.fit(table, formula, "ols", steps=steps, weights=weights).table
    assert found.estimate.item() == pytest.approx(table.Y.mean() - table.W[table.A == 1].mean())


def test_random_effects_of_crossed_rows_are_refused_before_the_work():
    def study(inner):
        return {
            "rows": {"firm": 5, "year": inner, "visit": 2},
            "data": {"Y": "normal(0, 1)"},
            "estimands": {"Intercept": 0},
            "estimators": {"it": {"method": "mixed", "formula": "Y ~ (1 | year) + (1 | firm)"}},
        }

    assert "crossed random effects of firm and year" in problems_of(study("crossed(4)"))
    assert load_study(study(4)).jobs


def test_c_names_all_the_terms_of_a_variable_with_labels(table):
    data = table.assign(site=np.array(["a", "b", "c"])[np.arange(len(table)) % 3])
    ours = simstudy.fit(data, "Y ~ site", "ols", test="C(site)").tests.p_value.iloc[0]
    assert ours == pytest.approx(stats.f_oneway(*(y for _, y in data.Y.groupby(data.site))).pvalue)


def test_fit_takes_a_statistic_over_all_the_rows_that_have_its_variable(table):
    centred = table.assign(c=table.Z - table.Z.mean(), gap=table.Ygap - table.Ygap.mean())
    for formula, by_hand in (
        ("Ygap ~ I(Z - mean(Z))", "Ygap ~ c"),
        ("Z ~ I(Ygap - mean(Ygap))", "Z ~ gap"),
    ):
        fits = simstudy.fit(table, formula), simstudy.fit(centred, by_hand)
        np.testing.assert_allclose(fits[0].table, fits[1].table)


def test_an_unknown_name_in_a_measure_is_refused_before_the_work():
    assert load_study(small(measures={"m": "mean(first_stage_f)"})).jobs
    assert "'first_stage_f'?" in problems_of(small(measures={"m": "mean(first_stage)"}))
    assert "unknown name 'strength'" in problems_of(small(measures={"m": "mean(strength)"}))


def test_a_term_with_a_level_is_told_to_go_in_quotes():
    estimator = {"steps": {"o": {"method": "ols", "formula": "Y ~ X"}}, "estimate": "se(o, g[T.b])"}
    assert "in quotes" in problems_of(small(estimators={"it": estimator}))
