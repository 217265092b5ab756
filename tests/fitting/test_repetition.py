"""``for``, ``by``, ``per``, fits across lists and ``cross_fit``, against statsmodels and loops."""

import shutil

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from support.crossing import outcome

import simstudy
from simstudy.api.scenarios import load_study
from simstudy.fitting.repetition import samples

STUDY = {
    "parameters": {"sizes": [30, 45, 60], "doses": [0, 1, 2]},
    "rows": {"trial": 6, "patient": "integers(12, 20)"},
    "data": {
        "G[4]": "normal(0, 1)",
        "A": "per(trial, 0) + bernoulli(0.5)",
        "W": "per(trial, normal(0, 1))",
        "X": "sum([1, 2, 3, 4]*G)/4 + normal(0, 1)",
        "Y": "A + X + W + normal(0, 1)",
        "gappy": "where(bernoulli(0.1), missing, Y)",
    },
    "estimands": {"it": 0},
}
OLS = {"method": "ols", "formula": "Y ~ A + X"}


def study(entry, **changes):
    return STUDY | {"estimators": {"it": entry}} | changes


def estimates(entry, count=3, quantity="estimate"):
    found = outcome(study(entry), count)
    assert not isinstance(found, str), found
    assert found.ok.all(), found.texts
    return found.values[quantity, "it"]


@pytest.fixture(scope="module")
def data():
    return simstudy.generate(study({"estimate": "mean(Y)"}))


def first(estimate, **steps):
    return estimates({"steps": steps, "estimate": estimate})[0]


def test_egger_regression_across_the_columns_of_a_block(data):
    fits = {v: [smf.ols(f"{v} ~ G{j}", data).fit() for j in range(1, 5)] for v in "XY"}
    x, y = ([fit.params.iloc[1] for fit in fits[v]] for v in "XY")
    weights = [fit.bse.iloc[1] ** -2 for fit in fits["Y"]]
    expected = sm.WLS(y, sm.add_constant(x), weights).fit()
    entry = {
        "steps": {
            f"g{v.lower()}": {"for": {"g": "G"}, "method": "ols", "formula": f"{v} ~ g"}
            for v in "XY"
        },
        "method": "ols",
        "formula": "estimate(gy) ~ estimate(gx)",
        "weights": "1/se(gy)^2",
        "terms": {"it": "estimate(gx)"},
    }
    assert_allclose(estimates(entry)[0], expected.params[1])
    assert_allclose(estimates(entry, quantity="se")[0], expected.bse[1])
    last = {key: entry[key] for key in ("method", "formula", "weights")}
    assert_allclose(first("residual(last)[2]", **entry["steps"], last=last), expected.resid[1])
    assert (estimates(entry | {"bootstrap": 19}, quantity="se") > 0).all()


def test_two_stages_by_and_per(data):
    fits = [smf.ols("Y ~ A + X", part).fit() for _, part in data.groupby("trial")]
    effects, weights = [f.params["A"] for f in fits], [f.bse["A"] ** -2 for f in fits]
    expected = sm.WLS(effects, sm.add_constant(data.groupby("trial").W.first()), weights).fit()
    entry = {
        "steps": {"trials": OLS | {"by": "trial"}},
        "per": "trial",
        "method": "ols",
        "formula": "estimate(trials, A) ~ W",
        "weights": "1/se(trials, A)^2",
        "terms": {"it": "W"},
    }
    for quantity, value in ("estimate", expected.params.W), ("se", expected.bse.W), ("df", 4):
        assert_allclose(estimates(entry, quantity=quantity)[0], value)
    assert "add cluster: trial" in outcome(study(entry | {"bootstrap": 9}))
    assert (estimates(entry | {"bootstrap": 19, "cluster": "trial"}, quantity="se") > 0).all()
    permuted = entry | {"permutations": 19, "permute": "W", "cluster": "trial"}
    assert_allclose(20 * estimates(permuted, quantity="p_value") % 1, 0, atol=1e-9)
    residuals = np.concatenate([fit.resid for fit in fits])
    assert_allclose(first("sum(residual(t)^3)", t=OLS | {"by": "trial"}), sum(residuals**3))


def test_a_formula_under_by_has_the_statistics_and_knots_of_all_rows():
    fit = {"method": "ols", "formula": "gappy ~ I(A - mean(A)) + ns(X, df=2) + I(subject()/9)"}
    by = first("mean(estimate(f, Intercept), among=trial == 2)", f=fit | {"by": "trial"})
    assert_allclose(by, first("estimate(f, Intercept)", f=fit | {"subset": "trial == 2"}))


def test_the_steps_of_a_level_see_only_its_rows(data):
    step = {"by": ["trial", "A"], "steps": {"c": "X - mean(X)"}, "value": "sum(c^2*subject())"}
    groups = data.groupby(["trial", "A"])
    terms = (data.X - groups.X.transform("mean")) ** 2 * (groups.cumcount() + 1)
    assert_allclose(
        first("mean(s)", s=step), terms.groupby(groups.ngroup()).transform("sum").mean()
    )


def test_a_level_that_the_subset_leaves_out_is_missing():
    fit = OLS | {"by": "trial", "subset": "trial > 2"}
    assert first("min(trial, among=not is_missing(estimate(f, A)))", f=fit) == 3


def test_names_go_in_step_and_repetitions_nest(data):
    inner = {"for": {"k": [1, 2]}, "value": "mean(y^k)"}
    outer = {"for": {"y": "[X, Y]", "w": [1, 10]}, "steps": {"m": inner}, "value": "w*sum(m)"}
    expected = sum(w * (y + y**2).mean() for y, w in ((data.X, 1), (data.Y, 10)))
    assert_allclose(first("sum(s)", s=outer), expected)
    both = OLS | {"for": {"y": "[Y, 2*Y]"}, "by": "trial", "formula": "y ~ X"}
    assert_allclose(first("mean(estimate(f)[2]/estimate(f)[1])", f=both), 2)


def test_an_entry_may_decide_the_model_an_option_or_a_prediction(data):
    degrees = {"for": {"d": [1, 3]}, "method": "ols", "formula": "Y ~ poly(X, d)"}
    squares = np.polyfit(data.X, data.Y, 3, full=True)[1][0]
    assert_allclose(first("sum(residual(f)[2]^2)", f=degrees), squares)
    tests = {"for": {"b": "doses"}, **OLS, "test": "A == b"}
    fit = smf.ols("Y ~ A + X", data).fit()
    assert_allclose(first("p_value(f)[3]", f=tests), fit.t_test("A = 2").pvalue)
    curve = {"for": {"a": "doses"}, "value": "mean(fitted(f, A=a))"}
    assert_allclose(first("c[3]", f=OLS, c=curve), fit.predict(data.assign(A=2)).mean())
    looks = OLS | {"for": {"m": "sizes"}, "subset": "subject() <= m"}
    early = smf.ols("Y ~ A + X", data[:30]).fit().predict(data.assign(X=data.X**2)).mean()
    assert_allclose(first("mean(fitted(f, X=later)[1])", f=looks, later="X^2"), early)


def leaving_out(data, groups):
    parts = (
        smf.ols("Y ~ A + X", data[groups != g]).fit().predict(data[groups == g])
        for g in groups.unique()
    )
    return pd.concat(parts).sort_index()


LEARNER = OLS | {"method": "sklearn.linear_model:LinearRegression"}
IN_R = pytest.param(
    OLS | {"method": "stats::lm"},
    marks=[pytest.mark.thorough, pytest.mark.skipif(not shutil.which("Rscript"), reason="no R")],
)


@pytest.mark.parametrize("fit", [OLS, LEARNER, IN_R])
def test_as_many_folds_as_clusters_leave_out_each_in_turn(data, fit):
    expected = ((data.Y - leaving_out(data, data.trial)) ** 2).sum()
    crossed = fit | {"cross_fit": 6, "cluster": "trial"}
    assert_allclose(first("sum(residual(f)^2)", f=crossed), expected)
    entry = {"steps": {"f": fit}, "cross_fit": 6, "cluster": "trial"}
    assert_allclose(estimates(entry | {"estimate": "sum(residual(f)^2)"})[0], expected)
    assert_allclose(first("estimate(f, A)", f=crossed), first("estimate(f, A)", f=OLS))
    by_level = "mean(estimate(f, A))"
    assert_allclose(
        first(by_level, f=fit | {"by": "trial"}), first(by_level, f=OLS | {"by": "trial"})
    )


def test_folds_are_even_shared_and_random(data):
    def mean_of(y):
        return {"method": "ols", "formula": f"{y} ~ 1", "cross_fit": 4}

    steps = {"y": mean_of("Y"), "x": mean_of("X"), "size": "count(by=round(1e8*fitted(y)))"}
    assert first("max(size) - min(size)", **steps) == (len(data) % 4 > 0)
    assert first("max(abs(size - count(by=round(1e8*[fitted(y), fitted(x)]))))", **steps) == 0
    # The first row's fold has its neighbour about as often as a random one would.
    same = "abs(sum(fitted(y)*((subject() == 1) - (subject() == 2)))) < 1e-12"
    share = estimates({"steps": steps, "estimate": same}, 1000).mean()
    assert abs(share - 0.242) < 4 * np.sqrt(0.25 * 0.75 / 1000)


def test_the_copies_of_a_row_in_a_resample_share_a_fold():
    fit = {"method": "ols", "formula": "Y ~ 1", "cross_fit": 2}
    entry = {"steps": {"f": fit}, "estimate": "max(max(fitted(f), by=Y) - fitted(f))"}
    assert_array_equal(estimates(entry | {"bootstrap": 19}, quantity="upper"), 0)


ALL_KINDS = {
    "steps": {
        "looks": OLS | {"for": {"m": "sizes"}, "subset": "subject() <= m"},
        "trials": {"method": "ols", "formula": "gappy ~ X", "by": "trial"},
        "crossed": OLS | {"cross_fit": 3},
        "means": {"method": "ols", "formula": "mean(Y, by=trial) ~ W", "per": "trial"},
    },
    "estimate": "sum(se(looks, A)) + sum(fitted(trials)*fitted(crossed)*residual(means))",
}


def test_results_depend_on_neither_the_batch_nor_its_parts(monkeypatch):
    whole = estimates(ALL_KINDS, 5)
    assert_allclose(estimates(ALL_KINDS, 1), whole[:1], 1e-12)
    monkeypatch.setattr(samples, "_BATCH_VALUES", 150)
    assert_allclose(estimates(ALL_KINDS, 5), whole, 1e-12)


def test_real_data_give_what_the_run_does(data):
    steps = ALL_KINDS["steps"]
    steps = steps | {"looks": steps["looks"] | {"for": {"m": [30, 45, 60]}}}
    fit = simstudy.fit(data, method={"it": ALL_KINDS | {"steps": steps}}, seed=1)["it"]
    run = outcome(study(ALL_KINDS, seed=1)).values["estimate", "it"]
    assert_allclose(fit.table.estimate.iloc[0], run[0])


@pytest.mark.parametrize(
    ("step", "name"),
    [
        (OLS | {"for": {"m": [50, 2, 1]}, "subset": "subject() <= m"}, "step f: m = 2: "),
        (OLS | {"for": {"g": "[W, X]"}, "formula": "Y ~ A + X + g"}, "step f: g = X: "),
        (OLS | {"by": "trial", "formula": "Y ~ A + I(X*(trial < 4)/(trial != 4))"}, "trial = 4: "),
    ],
)
def test_a_failure_names_its_entry(step, name):
    found = outcome(study({"steps": {"f": step}, "estimate": "mean(mean(estimate(f, A)))"}))
    assert not found.ok.any()
    assert name in str(found.texts)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (OLS | {"for": [1, 2]}, "write it as {name: list}"),
        (OLS | {"for": {"m": 3}}, "3 is not a list"),
        (OLS | {"for": {"X": "sizes"}}, "'X' is already a variable"),
        (OLS | {"for": {"a": "sizes", "b": "G"}}, "a has 3, b has 4"),
        (OLS | {"by": "G"}, "G is a block"),
        (OLS | {"by": "trail"}, "did you mean 'trial'"),
        (OLS | {"per": "trial"}, "varies within trial"),
        (OLS | {"cross_fit": 1}, "at least 2"),
        (OLS | {"cross_fit": 2.5}, "whole number"),
        (OLS | {"steps": {"a": "X"}}, "only with 'for' or 'by'"),
        (OLS | {"formula": "sizes ~ A"}, "A has a value for each row"),
        (OLS | {"for": {"m": "index(5000)"}, "cross_fit": 500}, "2,500,000 fits"),
        ({"for": {"m": "sizes"}, "value": "m", "subset": "A"}, "beside 'value'"),
    ],
)
def test_refusals(step, message):
    assert message in outcome(study({"steps": {"f": step}, "estimate": "mean(estimate(f, A))"}))


def test_the_limit_counts_the_wrappers_and_an_estimator_gives_one_result():
    steps = {"f": OLS | {"for": {"m": "index(100)"}, "cross_fit": 5}}
    entry = {"steps": steps, "estimate": "mean(mean(fitted(f)))", "bootstrap": 999, "impute": 5}
    assert "500 repetitions × 999 resamples × 5 imputations" in outcome(study(entry))
    assert "put the fit under steps" in outcome(study(OLS | {"by": "trial"}))


def test_the_store_notices_each_key():
    def definition(step):
        entry = {"steps": {"f": OLS | step}, "estimate": "mean(mean(fitted(f)))"}
        return load_study(study(entry)).jobs[0].fits[0].definition

    steps = [{}, {"by": "trial"}, {"by": "W"}, {"cross_fit": 2}, {"cross_fit": 3}]
    steps += [{"for": {"m": x}, "subset": "subject() < m"} for x in ("sizes", "sizes + 1")]
    steps += [{"for": {"m": "sizes"}, "steps": {"w": x}, "weights": "w"} for x in ("m", "2*m")]
    assert len(set(map(definition, steps))) == len(steps)


def test_a_model_is_repeated_as_a_method_is():
    model = {"unknowns": {"eta": "~ A + X"}, "loss": "(Y - eta)^2"}
    looks = {"for": {"m": "sizes"}, "subset": "subject() <= m"}
    for keys in looks, {"by": "trial"}, {"cross_fit": 3}:
        found, expected = (first("mean(mean(fitted(f)^3))", f=x | keys) for x in (model, OLS))
        assert_allclose(found, expected, 1e-6)
    centre = {"unknowns": {"mu": {}}, "loss": "(estimate(f, A) - mu)^2"}
    assert_allclose(first("estimate(c)/mean(estimate(f, A))", f=OLS | looks, c=centre), 1, 1e-6)


def test_a_function_that_draws_a_column_draws_anew_for_each_entry():
    def noise(data, rng):
        return rng.normal(size=len(data))

    assert first("min(sd(w))", w={"for": {"m": "sizes"}, "function": noise}) > 0


def test_a_function_keeps_a_key_that_it_names():
    def scaled(data, by):
        return {"estimate": by * data.Y.mean()}

    assert_allclose(first("estimate(f)", f={"method": scaled, "by": 3}), first("3*mean(Y)"))
