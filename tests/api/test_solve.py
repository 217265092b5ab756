import json
import math

import pytest
from scipy import optimize, stats
from statsmodels.stats.power import TTestIndPower
from support.regression_study import regression_study
from typer.testing import CliRunner

import simstudy
from simstudy.errors import InputError
from simstudy.present.findings import solutions_report

T_TEST = {
    "grid": {"n": [20, 40], "effect": [0.5, 0.8]},
    "data": {"G": "subject() % 2", "Y": "effect*G + normal(0, 1)"},
    "estimands": {"G": "effect"},
    "estimators": {"t": {"method": "ols", "formula": "Y ~ G"}},
}


def test_finds_the_sample_size_of_the_noncentral_t():
    solutions = simstudy.solve(T_TEST, until="power >= 0.8", step=2)
    for row in solutions.table.itertuples():
        exact = 2 * math.ceil(TTestIndPower().solve_power(row.effect, alpha=0.05, power=0.8))
        assert row.lower <= exact <= row.upper <= 1.1 * row.lower
        assert (row.value % 2, row.holds) == (0, "or more")
    assert "n at which power >= 0.8" in solutions_report(solutions)


def test_solves_for_a_parameter_that_need_not_be_whole():
    study = T_TEST | {"grid": {"n": [40]}, "parameters": {"effect": 1}}
    (row,) = simstudy.solve(study, factor="effect", until="power = 0.9").table.itertuples()
    exact = TTestIndPower().solve_power(nobs1=20, alpha=0.05, power=0.9)
    # Twice the 95% half-width is about four standard errors.
    assert abs(row.value - exact) <= row.upper - row.lower < 0.03


def test_a_falling_measure_with_a_named_level():
    grid = {"n": [20], "errors": {"wide": "normal(0, 2)"}}
    study = regression_study(noise="errors()", grid=grid)
    (row,) = simstudy.solve(study, until="sd <= 0.25", replicates=4000).table.itertuples()
    assert abs(row.value - (3 + 8**2)) <= row.upper - row.lower < 8
    assert (row.errors, row.holds) == ("wide", "or more")


def test_an_estimator_without_an_answer_leaves_the_others_theirs():
    without_a_test = {"method": "spsl", "formula": "Y ~ [G ~ Z]"}
    study = T_TEST | {
        "data": T_TEST["data"] | {"Z": "G + normal(0, 1)"},
        "estimators": T_TEST["estimators"] | {"SPSL": without_a_test},
    }
    found = simstudy.solve(study, until="power > 0.8", where="effect == 0.8", replicates=500)
    assert list(found.table["value"].notna()) == [True, False]
    assert not found.solved


def test_a_target_out_of_reach_exits_3(tmp_path):
    from simstudy.cli.app import app

    (tmp_path / "t.yaml").write_text(json.dumps(T_TEST))
    options = ["--until", "power >= 0.8", "--between", "10", "30", "--where", "effect == 0.5"]
    outcome = CliRunner().invoke(app, ["solve", str(tmp_path / "t.yaml"), *options])
    assert outcome.exit_code == 3
    assert "does not cross 0.8" in outcome.stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"until": "power"}, "a measure and its target"),
        ({"until": "power >= 80"}, "between 0 and 1"),
        ({"until": "covrage > 0.9"}, "did you mean 'coverage'"),
        ({"until": "weight_mean > 0.9"}, "no estimator gives"),
        ({"factor": "efect"}, "did you mean 'effect'"),
        ({"estimator": "T"}, "did you mean 't'"),
        ({"between": (50, 10)}, "a low and a high"),
        ({"replicates": 5}, "from 100 to"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(InputError, match=message):
        simstudy.solve(T_TEST, **{"until": "power >= 0.8", **options})


def test_an_estimator_is_not_searched_where_the_scenario_leaves_it_out():
    study = regression_study(
        grid={"n": [28, 103], "k": [1, 2]},
        estimators={
            "OLS": {"method": "ols", "formula": "Y ~ X"},
            "some": {"method": "ols", "formula": "Y ~ X", "where": "k == 2"},
        },
    )
    found = simstudy.solve(study, until="sd < 0.15", estimator="some", replicates=400, workers=1)
    assert found.solved
    assert found.table["k"].tolist() == [2]


# The estimate is missing, and so the fit fails, in three data sets of ten.
FRAGILE = {
    "parameters": {"n": 20},
    "data": {"Y": "normal(0.5, 1)", "U": "once(uniform())"},
    "estimands": {"mu": 0.5},
    "estimators": {
        "whole": {"estimate": "mean(Y)", "se": "1/sqrt(n)"},
        "fragile": {"estimate": "where(mean(U) < 0.3, missing, mean(Y))", "se": "1/sqrt(n)"},
    },
    "measures": {"counted": "mean(where(failed, 0, rejects))", "ratio": "sd*reference(sd)"},
}


def test_failed_fits_are_named():
    found = simstudy.solve(FRAGILE, until="power >= 0.8", replicates=1000, workers=1)
    assert found.table["failure_rate"].tolist() == pytest.approx([0, 0.3], abs=4 * 0.0145)
    (note,) = found.notes
    assert "fragile" in note
    assert "left out of power" in note
    assert "failed at n = " in " ".join(solutions_report(found).split())


@pytest.mark.parametrize(
    ("until", "said"), [("counted >= 0.5", False), ("ratio <= 0.04", True)], ids=["kept", "paired"]
)
def test_notes_follow_the_measure(until, said):
    found = simstudy.solve(FRAGILE, until=until, estimator="fragile", replicates=400, workers=1)
    notes = " ".join(found.notes)
    assert "failed at" in notes
    assert ("left out" in notes) == ("Not on the same data sets" in notes) == said


def test_a_precision_is_not_met_by_an_estimator_that_always_fails():
    never = {"estimate": "where(mean(U) < k, missing, mean(Y))"}
    study = FRAGILE | {
        "grid": {"k": [0, 2]},
        "estimators": FRAGILE["estimators"] | {"fragile": never},
    }
    with pytest.warns(UserWarning, match="Every fit of fragile failed where k = 2"):
        simstudy.run(study, mcse={"bias": 0.1}, workers=1)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_fixed_design_is_held_fixed(seed):
    study = {
        "seed": seed,
        "grid": {"n": [12], "effect": [0.5, 1]},
        "data": {"X": "fixed(normal(0, 1))", "Y": "effect*X + normal(0, 1)"},
        "estimands": {"X": "effect"},
        "estimators": {"ols": {"method": "ols", "formula": "Y ~ X"}},
    }
    x = simstudy.generate(study, where="effect == 0.5")["X"]
    critical, spread = stats.t.isf(0.025, 10), math.sqrt(11 * x.var())
    exact = optimize.brentq(lambda b: stats.nct.sf(critical, 10, b * spread) - 0.8, 0, 6 / spread)
    found = simstudy.solve(study, factor="effect", until="power >= 0.8", replicates=4000, workers=1)
    (row,) = found.table.itertuples()
    assert abs(row.value - exact) <= row.upper - row.lower < 0.1 * exact
    assert "fixed draws at effect = 0.5" in found.notes[0]
