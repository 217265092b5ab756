"""The names by which an estimator's terms are found, and the notes on what a formula means."""

import pytest
from numpy.testing import assert_allclose
from support.crossing import DATA, outcome, scenario

import simstudy
from simstudy.api.scenarios import load_study


def estimates(entry, *estimands):
    found = outcome(scenario(entry, estimands=dict.fromkeys(estimands, 0)))
    assert not isinstance(found, str), found
    return [found.values["estimate", name] for name in estimands]


def ols(formula, **options):
    return {"method": "ols", "formula": formula, **options}


@pytest.fixture(scope="module")
def frame():
    return simstudy.generate(scenario(ols("Y ~ A")))


def test_a_product_is_one_term_in_any_order(frame):
    expected = estimates(ols("Y ~ A*X"), "A:X")
    assert_allclose(estimates(ols("Y ~ X*A"), "A:X"), expected)
    stated = {"steps": {"f": ols("Y ~ X*A")}, "estimate": 'estimate(f, "A:X")'}
    assert_allclose(estimates(stated, "A:X"), expected)
    tests = (simstudy.fit(frame, "Y ~ A*X", test=f"A + {term} == 0") for term in ("A:X", "X:A"))
    assert_allclose(*(each.tests for each in tests))


def test_a_level_is_named_with_or_without_the_list():
    entry = ols("Y ~ C(site, [3, 1, 2])")
    assert_allclose(*estimates(entry, "C(site)[T.2]", "C(site, [3, 1, 2])[T.2]"))
    assert "no model has" in outcome(scenario(entry, estimands={"C(site, [1, 2, 3])[T.2]": 0}))


@pytest.mark.parametrize("entry", [ols("Y ~ X + S"), ols("Y ~ X + [S ~ Z]", method="spsl")])
def test_terms_gives_the_fits_name_for_an_estimand(entry, frame):
    renamed = entry | {"terms": {"effect": "S"}}
    assert_allclose(estimates(renamed, "effect"), estimates(entry, "S"))
    as_a_step = {"steps": {"f": renamed}, "estimate": "estimate(f, effect)"}
    assert_allclose(estimates(as_a_step, "effect"), estimates(entry, "S"))
    assert "effect" in simstudy.fit(frame, method={"it": renamed})["it"].table.index
    wrong = scenario(entry | {"terms": {"effect": "s"}}, estimands={"effect": 0})
    assert "terms.effect: the fit has no term 's'; did you mean 'S'?" in outcome(wrong)
    assert "'effect' is no estimand" in outcome(scenario(renamed, estimands={"S": 0}))


def test_a_step_may_rename_a_category():
    entry = {"steps": {"place": "site"}} | ols("Y ~ A + C(place)")
    assert_allclose(estimates(entry, "A"), estimates(ols("Y ~ A + C(site)"), "A"))


@pytest.mark.parametrize("entry", [ols("Y ~ A | site"), ols("Y ~ A | g", method="tsls")])
def test_a_bar_that_may_mean_fixed_effects_gets_a_note(entry, frame):
    with pytest.warns(UserWarning, match="for fixed effects, write absorb: "):
        load_study(scenario(entry))
    assert "write absorb: " in str(simstudy.fit(frame, method={"it": entry}))


@pytest.mark.filterwarnings("error")
def test_least_squares_beside_an_instrumented_fit_gets_none():
    both = {name: ols("Y ~ S | Z", method=name) for name in ("ols", "tsls")}
    assert load_study(
        {
            "parameters": {"n": 50},
            "estimands": {"S": 0},
            "estimators": both,
            "data": {name: DATA[name] for name in ("X, U, unused", "A, Z", "S")} | {"Y": "U"},
        }
    )


def test_a_lag_that_runs_across_groups_gets_a_note(frame):
    assert "you may mean lag(X, by=g)" in simstudy.fit(frame, "Y ~ lag(X)", absorb="g").notes[-1]
    assert len(simstudy.fit(frame, "Y ~ lag(X, by=g)", absorb="g").notes) == 1


def test_the_note_on_imputation_counts_every_gap(frame):
    note = simstudy.fit(frame, "Y ~ X", impute=2, auxiliary="gappy").notes[0]
    assert f"Y in {frame.Y.isna().sum()}, gappy in {frame.gappy.isna().sum()}" in note


def test_fit_keeps_the_finite_terms_where_a_nuisance_term_separates(frame):
    data = frame.dropna().assign(D=lambda rows: rows.D * (rows.site != 2))
    fit = simstudy.fit(data, "D ~ A + C(site)", "logistic")
    others = simstudy.fit(data[data.site != 2], "D ~ A + C(site)", "logistic")
    assert_allclose(fit.table.loc["A"], others.table.loc["A"], 1e-6)
    assert any("separation" in note for note in fit.notes)
