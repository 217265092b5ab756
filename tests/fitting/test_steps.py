"""Estimators in steps and expressions, against statsmodels on the same data sets."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from support.studies import problems_of

import simstudy
from simstudy.api.scenarios import load_study
from simstudy.fitting.regression import MethodOnFormula
from simstudy.jobs.jobs import Piece, Task
from simstudy.worker.worker import run_task

SCORE = {"method": "logistic", "formula": "A ~ X"}
DATA = {
    "X, Z, U": "normal(0, 1)",
    "K": "categorical([0.5, 0.3, 0.2])",
    "A": "bernoulli(expit(X))",
    "M": "A + normal(0, 1)",
    "S": "Z + U",
    "Y": "A + X + M + A*M + S + U + normal(0, 1)",
    "D": "bernoulli(expit(A + X))",
    "Yobs": "where(bernoulli(expit(1 + X)), Y, missing)",
}


def study(estimators, **changes):

    return {
        "parameters": {"n": 150, "beta": 2},
        "data": {
            name: line for name, line in DATA.items() if name != "Yobs" or "Yobs" in str(estimators)
        },
        "estimands": {"A": 1},
        "estimators": estimators,
    } | changes


def replicates(scenario, count=3, first=0):
    prepared = load_study(scenario)
    task = Task(prepared.generator, 0.95, (Piece(first, count, {0: prepared.jobs[0]}),))
    return {label: each for (_, label), each in run_task(task)[0].replicates.items()}


def result(estimator, **changes):
    """Of replicate 2, by quantity, with its data."""
    scenario = study({"it": estimator}, **changes)
    found = replicates(scenario)["it"]
    assert not found.texts
    values = {quantity: column[2] for (quantity, _), column in found.values.items()}
    values |= {name: column[2] for name, column in found.diagnostics.items()}
    return values, simstudy.generate(scenario, replicate=2)


def test_weighting():
    steps = {"score": SCORE, "w": "A/fitted(score) + (1 - A)/(1 - fitted(score))"}
    ours, d = result(
        {"steps": steps, "method": "ols", "formula": "Y ~ A", "weights": "w", "se": "hc0"}
    )
    p = smf.logit("A ~ X", d).fit(disp=0).predict()
    theirs = smf.wls("Y ~ A", d, weights=d.A / p + (1 - d.A) / (1 - p)).fit(cov_type="HC0")
    assert (ours["estimate"], ours["se"]) == pytest.approx((theirs.params.A, theirs.bse.A))


def test_standardisation_follows_steps_and_holds_statistics():
    steps = {
        "AX": "A*X",
        "outcome": {"method": "logistic", "formula": "D ~ I(A - mean(A)) + X + AX"},
    }
    ours, d = result(
        {"steps": steps, "estimate": "mean(fitted(outcome, A=1) - fitted(outcome, A=0))"}
    )
    fit = smf.logit("D ~ A*X", d).fit(disp=0)
    theirs = (fit.predict(d.assign(A=1)) - fit.predict(d.assign(A=0))).mean()
    assert ours["estimate"] == pytest.approx(theirs)


def test_mediation():
    steps = {
        "mediator": {"method": "ols", "formula": "M ~ A"},
        "outcome": {"method": "ols", "formula": "Y ~ A*M + X"},
    }
    effect = " - ".join(f"fitted(outcome, A=1, M=fitted(mediator, A={a}))" for a in (1, 0))
    ours, d = result({"steps": steps, "estimate": f"mean({effect})"})
    m, y = smf.ols("M ~ A", d).fit().params, smf.ols("Y ~ A*M + X", d).fit().params
    assert ours["estimate"] == pytest.approx(m.A * (y.M + y["A:M"]))


def test_a_control_function_is_tsls():
    steps = {"first": {"method": "ols", "formula": "S ~ Z"}, "v": "residual(first)"}
    ours, d = result({"steps": steps, "method": "ols", "formula": "Y ~ S + v"}, estimands={"S": 1})
    assert ours["estimate"] == pytest.approx(d.Y.cov(d.Z) / d.S.cov(d.Z))


def test_a_pretest_and_its_diagnostic():
    steps = {
        "plain": {"method": "ols", "formula": "Y ~ S"},
        "iv": {"method": "tsls", "formula": "Y ~ [S ~ Z]"},
        "strong": "diagnostic(iv, first_stage_f) > 10",
    }
    estimate = "where(strong, estimate(iv, S), estimate(plain, S))"
    ours, d = result({"steps": steps, "estimate": estimate, "diagnostics": {"chose_iv": "strong"}})
    assert smf.ols("S ~ Z", d).fit().fvalue > 10
    assert (ours["estimate"], ours["chose_iv"]) == pytest.approx((d.Y.cov(d.Z) / d.S.cov(d.Z), 1))


def test_an_interval_and_a_p_value_follow_from_the_estimate_its_error_and_df():
    ours, d = result({"estimate": "mean(X)", "se": "sd(X)/sqrt(n)", "df": "n - 1"})
    theirs = stats.ttest_1samp(d.X, 0)
    expected = (*theirs.confidence_interval(), theirs.pvalue, 149)
    assert (ours["lower"], ours["upper"], ours["p_value"], ours["df"]) == pytest.approx(expected)


def test_steps_see_missing_values_and_each_fit_uses_its_own_complete_rows():
    steps = {
        "seen": "not is_missing(Yobs)",
        "response": {"method": "logistic", "formula": "seen ~ X"},
        "w": "1/fitted(response)",
    }
    ours, d = result({"steps": steps, "method": "ols", "formula": "Yobs ~ A", "weights": "w"})
    d["w"] = 1 / smf.logit("seen ~ X", d.assign(seen=1 * d.Yobs.notna())).fit(disp=0).predict()
    d = d.dropna()
    assert ours["estimate"] == pytest.approx(smf.wls("Yobs ~ A", d, weights=d.w).fit().params.A)
    assert ours["rows_used"] == len(d)


def test_a_fit_in_a_subset_predicts_for_every_row():
    steps = {"controls": {"method": "ols", "formula": "Y ~ X", "subset": "A == 0"}}
    ours, d = result({"steps": steps, "estimate": "mean(residual(controls), among=A == 1)"})
    errors = d.Y - smf.ols("Y ~ X", d[d.A == 0]).fit().predict(d)
    assert ours["estimate"] == pytest.approx(errors[d.A == 1].mean())


def test_a_lag_in_a_formula_costs_the_first_row():
    ours, d = result({"method": "ols", "formula": "Y ~ A + lag(Y)"})
    assert ours["estimate"] == pytest.approx(smf.ols("Y ~ A + Y.shift()", d).fit().params.A)


def test_a_hypothesis_takes_the_cells_values():
    ours, d = result({"method": "ols", "formula": "Y ~ A", "test": "A == beta"})
    assert ours["p_value"] == pytest.approx(smf.ols("Y ~ A", d).fit().t_test("A = 2").pvalue)


def test_several_estimands_and_none():
    both = {"estimate": {"Y": "mean(Y)", "X": "mean(X)"}}
    scenario = study({"it": both}, estimands={"X": 0, "Y": 0})
    found, d = replicates(scenario)["it"].values, simstudy.generate(scenario)
    assert (found["estimate", "X"][0], found["estimate", "Y"][0]) == pytest.approx(
        (d.X.mean(), d.Y.mean())
    )
    tests = {"z": {"p_value": "normal_cdf(mean(X))"}, "t": {"method": "ols", "formula": "Y ~ X"}}
    found = replicates(study(tests, estimands=None))
    assert found["z"].values["p_value", "test"][0] == pytest.approx(stats.norm.cdf(d.X.mean()))
    assert found["t"].values["p_value", "test"][0] == pytest.approx(
        smf.ols("Y ~ X", d).fit().pvalues.X
    )


@pytest.mark.parametrize(
    "wrapper", [{"bootstrap": 19}, {"impute": 3}, {"permutations": 19, "permute": "A"}]
)
def test_wrapping_all_the_steps_is_wrapping_the_method_if_they_are_the_same_fit(wrapper):
    outcome = "Yobs" if "impute" in wrapper else "Y"
    plain = {"method": "ols", "formula": f"{outcome} ~ A"}
    in_steps = {"steps": {"fit": plain}} | {
        key: f"{key}(fit, A)" for key in ("estimate", "se", "df")
    }
    found = replicates(study({"plain": plain | wrapper, "in steps": in_steps | wrapper}))
    for quantity in ("estimate", "se", "lower", "p_value"):
        ours, theirs = (found[label].values[quantity, "A"] for label in found)
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)


def test_the_bootstrap_refits_every_step():
    steps = {"centre": "mean(X)"}
    ours, d = result({"steps": steps, "estimate": "centre", "bootstrap": 2000})
    assert ours["se"] == pytest.approx(d.X.std(ddof=0) / np.sqrt(len(d)), rel=4 / np.sqrt(2 * 2000))


def test_estimators_compute_a_shared_step_once(monkeypatch):
    estimators = {name: {"steps": {name: SCORE}, "estimate": f"estimate({name})"} for name in "pq"}
    prepared, fits, fit = load_study(study(estimators)), [], MethodOnFormula.fit_to
    monkeypatch.setattr(MethodOnFormula, "fit_to", lambda *given: fits.append(1) or fit(*given))
    run_task(Task(prepared.generator, 0.95, (Piece(0, 5, {0: prepared.jobs[0]}),)))
    assert len(fits) == 1


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        (
            {"first": {"method": "ols", "formula": "Y ~ X + I(2*X)"}, "w": "fitted(first)"},
            "step first: ",
        ),
        ({"w": "log(X)"}, "step w: its value is not finite"),
    ],
)
def test_a_step_that_fails_is_named(steps, message):
    found = replicates(study({"it": {"steps": steps, "method": "ols", "formula": "Y ~ A + w"}}))[
        "it"
    ]
    (text,) = found.texts.values()
    assert text.startswith(message)
    assert np.isnan(found.values["estimate", "A"]).all()


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (
            {"steps": {"a": "b + 1", "b": "X"}, "estimate": "mean(a)"},
            "steps.a: 'b' is a later step",
        ),
        (
            {"steps": {"a": "fitted(s)", "s": SCORE}, "estimate": "1"},
            "steps.a: 's' is a later step",
        ),
        ({"steps": {"X": "1"}, "estimate": "1"}, "steps.X: 'X' is already a variable"),
        ({"steps": {"s": SCORE}, "estimate": "mean(s)"}, "estimate: 's' is a fit; write fitted(s)"),
        ({"steps": {"s": SCORE}, "estimate": "se(s, A)"}, "the fit s has no term 'A'"),
        ({"steps": {"s": SCORE}, "estimate": "diagnostic(s, f)"}, "has no diagnostic 'f'"),
        (
            {"steps": {"s": SCORE}, "estimate": "mean(fitted(s, A=1))"},
            "A is not among the predictors",
        ),
        (
            {"steps": {"s": SCORE | {"bootstrap": 9}}, "estimate": "1"},
            "steps.s.bootstrap: bootstrap wraps",
        ),
        (
            {"steps": {"s": {"method": "a.py:f"}}, "estimate": "1"},
            "steps.s.method: there is no file",
        ),
        (
            {
                "steps": {"s": {"method": "ols", "formula": "Y ~ C(K)"}},
                "estimate": "mean(fitted(s, K=4))",
            },
            "K takes the value 4",
        ),
        ({"estimate": "Y"}, "estimate: this gives a value for each row"),
        ({"estimate": "mean(Y)", "lower": "0"}, "lower: it needs 'upper' too"),
        ({"estimate": {"B": "mean(Y)"}}, "estimate.B: 'B' is not an estimand"),
        (
            {"estimate": "mean(Y)", "weights": "X"},
            "weights: an estimator without a method has no key",
        ),
        ({"estimate": "mean(lag(Y, start=0))", "bootstrap": 9}, "resampling rows breaks the order"),
        ({"estimat": "mean(Y)"}, "did you mean 'estimate'"),
        ({"method": "ols", "formula": "Y ~ A", "estimate": "1"}, "put the fit under steps"),
        ({"method": "ols", "formula": "Y ~ A", "weights": "ww"}, "weights: unknown name 'ww'"),
        ({"method": "ols", "formula": "Y ~ A - W"}, "formula: unknown name 'W'"),
        ({"method": "ols", "formula": "Y ~ A + C(K, [1, 2])"}, "K takes the value 3, which is not"),
    ],
)
def test_mistakes_are_reported_before_any_work(estimator, message):
    assert message in problems_of(study({"it": estimator}))


def test_an_absent_level_is_dropped_unless_it_is_an_estimand():
    scenario = {
        "seed": 3,
        "parameters": {"n": 40},
        "data": {
            "K": "categorical([0.48, 0.48, 0.04])",
            "X": "normal(0, 1)",
            "Y": "2*X + normal(0, 1)",
        },
        "estimands": {"X": 2},
        "estimators": {"OLS": {"method": "ols", "formula": "Y ~ X + C(K)"}},
    }
    found = replicates(scenario, 100)["OLS"]
    assert not found.texts
    assert found.values["estimate", "X"][1] == pytest.approx(2.3644377)  # R's lm
    data = simstudy.generate(scenario, replicate=1)
    assert found.values["se", "X"][1] == pytest.approx(smf.ols("Y ~ X + C(K)", data).fit().bse.X)
    found = replicates(scenario | {"estimands": {"C(K)[T.3]": 0}}, 100)["OLS"]
    assert list(found.texts.values()) == [
        "the column C(K)[T.3] is empty, or is collinear with others"
    ]
    assert np.count_nonzero(found.status) == 26


def test_without_its_reference_level_a_contrast_is_not_estimated_but_a_slope_is():
    data = {"K": "categorical([0, 0.5, 0.5])", "X, Y": "normal(0, 1)"}
    estimators = {"it": {"method": "ols", "formula": "Y ~ X + C(K)"}}
    assert not replicates(study(estimators, data=data, estimands={"X": 0}))["it"].texts
    assert replicates(study(estimators, data=data, estimands={"C(K)[T.2]": 0}))["it"].status.all()


def test_a_level_that_a_fit_never_saw_has_no_fitted_value():
    steps = {"fit": {"method": "ols", "formula": "Y ~ C(K)", "subset": "K < 3"}}
    ours, d = result({"steps": steps, "estimate": "mean(is_missing(fitted(fit)))"})
    assert ours["estimate"] == pytest.approx((d.K == 3).mean())


def test_a_covariate_that_is_a_function_of_an_endogenous_variable_is_warned_of():
    with pytest.warns(UserWarning, match=r"you may mean \[S \+ S:X ~ Z \+ Z:X\]"):
        load_study(study({"it": {"method": "tsls", "formula": "Y ~ A + X + S:X + [S ~ Z]"}}))


def test_a_cluster_drawn_twice_is_two_groups_but_keeps_its_number():
    estimator = {
        "estimate": {"groups": "sum(1/count(by=K))", "largest": "max(K)"},
        "bootstrap": 50,
        "cluster": "K",
    }
    found = replicates(study({"it": estimator}, estimands={"groups": 3, "largest": 3}))["it"].values
    np.testing.assert_allclose([found["lower", "groups"], found["upper", "groups"]], 3)
    np.testing.assert_array_equal(found["upper", "largest"], 3)


def test_the_wild_bootstrap_takes_steps_that_do_not_read_the_outcome():
    wild = {"method": "ols", "bootstrap": 19, "resampling": "wild"}
    found = replicates(
        study(
            {
                "plain": wild | {"formula": "Y ~ A + I(X^2)"},
                "in steps": wild | {"formula": "Y ~ A + x2", "steps": {"x2": "X^2"}},
            }
        )
    )
    np.testing.assert_allclose(*(each.values["lower", "A"] for each in found.values()))
    reads_it = wild | {"formula": "Y ~ A + m", "steps": {"m": "mean(Y, by=K)"}}
    assert "cannot repeat the steps that read Y" in problems_of(study({"it": reads_it}))
