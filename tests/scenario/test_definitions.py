"""``extends``, ``functions`` and ``methods``, against the scenarios that they stand for."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import simstudy
from simstudy.api.scenarios import load, read
from simstudy.errors import InputError
from simstudy.scenario.documents import read_document
from simstudy.scenario.json_schema import json_schema

BASE = """\
replicates: 4
grid: {n: [30]}
data:
  X: normal(0, 1)
  A: bernoulli(0.5)
  Y: A + X + normal(0, 1)
estimands: {A: 1}
estimators:
  crude: {method: ols, formula: Y ~ A}
  old: {method: ols, formula: Y ~ A + X}
"""
METHODS = """\
functions:
  sq(x): x^2
methods:
  weighted:
    options: {covariates: null, power: 1, estimand: {one_of: [ate, att]}}
    steps:
      score: {method: ols, formula: A ~ covariates}
      X: fitted(score)/2 + mean(outcome)/100 + 0.25
      w: where(estimand == "ate", 1/X, X)^power
    method: ols
    weights: w
    se: hc0
  slope:
    options: {of: A}
    steps:
      fit: {method: ols, formula: formula}
    estimate: 2*estimate(fit, of) + mean(outcome)
    se: se(fit, of)
    diagnostics: {spread: sq(sd(outcome))}
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(name, text):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
        return name

    write("base.yaml", BASE)
    write("lab/methods.yaml", METHODS)
    return write


def data_of(lines, functions, **sections):
    scenario = {"parameters": {"n": 40, "k": 3}, "functions": functions, "data": lines}
    return simstudy.generate(scenario | {"estimators": {"e": {"p_value": 0.5}}} | sections)


def test_files_merge_by_key_and_lines_keep_their_place(write):
    write("other.yaml", "extends: base\nseed: 7\nreplicates: 9")
    write("third.yaml", "extends: base.yaml\naims: Shared")
    text = """\
extends: [other.yaml, third.yaml]
Replicates: 5
data: {Z: 2*Y, W: "normal(0, 1)", V: W, A: bernoulli(expit(V))}
estimators: {old: null, crude: {se: hc3}}
"""
    scenario = load(write("study.yaml", text))
    assert (scenario.seed, scenario.replicates, scenario.spec.aims) == (7, 5, "Shared")
    assert scenario.recipe.columns == ["X", "W", "V", "A", "Y", "Z"]
    assert scenario.spec.estimators == {"crude": {"method": "ols", "formula": "Y ~ A", "se": "hc3"}}


def test_paths_start_at_the_file_that_holds_them(write):
    write("lab/cohort.csv", "age\n5\n5\n")
    write("lab/own.py", "def fit(data):\n    return data.age.mean()\n")
    text = "data: {age: resample('cohort.csv')}\nestimators: {own: 'own.py:fit'}\npublished: t.csv"
    write("lab/shared.yaml", text)
    study = write("study.yaml", "extends: [base.yaml, lab/shared.yaml]")
    scenario = load(study)
    assert scenario.spec.published.tables[0].file == "lab/t.csv"
    assert scenario.estimators["own"].method == "lab/own.py:fit"
    assert set(simstudy.generate(study)["age"]) == {5}


def test_a_store_notices_an_edit_and_needs_no_shared_file(write, tmp_path):
    text = "extends: [base, lab/methods]\nestimators: {s: {method: slope, formula: Y ~ A}}"
    study = write("study.yaml", text)
    results = simstudy.run(study, out="s.zarr", workers=1)
    write("lab/methods.yaml", METHODS.replace("2*estimate", "3*estimate"))
    with pytest.raises(simstudy.SimstudyError, match="s: "):
        simstudy.run(study, out="s.zarr", workers=1)
    shutil.rmtree(tmp_path / "lab")
    (tmp_path / "base.yaml").unlink()
    data = simstudy.replay("s.zarr", replicate=2, estimator="s").data
    expected = 2 * smf.ols("Y ~ A", data).fit().params["A"] + data.Y.mean()
    stored = results.replicates["estimate"].sel(estimator="s", replicate=2)
    assert stored.values.item() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("shared", "own", "message"),
    [
        ("data:\n  B: X + nope", "", "lab/x.yaml:2: data.B: unknown name 'nope'"),
        ("seed: 2", "data:\n  X: nope", "study.yaml:3: data.X: unknown name"),
        ("seed: 2\nextends: ../study", "", "x.yaml:2: extends: the files extend each other in a"),
        ("extends: gone.yaml", "", "x.yaml:1: extends: there is no file"),
        ("seed: 2", "estimators: {olds: null}", "study.yaml:2: estimators.olds: there is no such"),
        ("functions:\n  f(x): x + kk", "data: {B: f(X)}", "x.yaml:2: functions.f(x): unknown name"),
        ("functions:\n  f(x): lg(x)", "data: {B: f(X)}", "x.yaml:2: functions.f(x): unknown func"),
        ("functions:\n  f(x): x +", "", "x.yaml:2: functions.f(x): expected"),
        ("functions:\n  f(x): x", "data: {B: f(kk)}", "study.yaml:2: data.B: unknown name 'kk'"),
        ("functions:\n  f(x): x", "data: {B: f()}", "study.yaml:2: data.B: f(x) needs its"),
        ("functions:\n  f(x): g(x)\n  g(x): f(x)", "", "x.yaml:2: functions.f(x): a definition"),
        ("methods:\n  a: {method: b}\n  b: {method: a}", "", "cannot use itself: a -> b -> a"),
        ("methods:\n  m:\n    estimate: mean(no)", "estimators: {e: m}", "lab/x.yaml:3: "),
        (
            "methods:\n  m: {options: {k: 1}, estimate: k*mean(Y)}",
            "estimators:\n  e: {method: m, k: nope}",
            "study.yaml:3: estimators.e.k: unknown name 'nope'",
        ),
        (METHODS, "estimators: {e: {method: weighted, formula: Y ~ A}}", "needs the option 'cov"),
        (METHODS, "estimators: {e: {method: slope}}", "study.yaml:2: estimators.e: it needs the"),
        (METHODS, "estimators: {e: {method: slope, formula: Y ~ A, off: A}}", "you mean 'of'"),
        (METHODS, "estimators: {e: {method: slope, formula: Y ~ A, weights: X}}", "has steps"),
        (
            METHODS,
            "estimators: {e: {method: weighted, formula: Y ~ A, covariates: X, estimand: at}}",
            "must be one of ate, att",
        ),
    ],
)
def test_a_mistake_is_reported_where_it_was_made(write, shared, own, message):
    write("lab/x.yaml", shared)
    with pytest.raises(InputError, match=re.escape(message)):
        load(write("study.yaml", f"extends: [base, lab/x]\n{own}"))


@pytest.mark.parametrize("kind", ["functions", "methods"])
def test_an_expansion_that_doubles_at_each_level_is_refused(write, kind):
    functions = {f"f{at + 1}(x)": f"f{at}(x) + f{at}(x)" for at in range(19)} | {"f0(x)": "x"}
    methods = {"m0": {"estimate": 1}} | {
        f"m{at + 1}": {"steps": {x: {"method": f"m{at}"} for x in "ab"}, "estimate": "estimate(a)"}
        for at in range(19)
    }
    entry = {"estimate": "f19(1)"} if kind == "functions" else {"method": "m19"}
    scenario = {"extends": "base", "functions": functions, "methods": methods}
    with pytest.raises(InputError, match="written out in full"):
        read(scenario | {"estimators": {"e": entry}})


@pytest.mark.parametrize("rng", ["default", "r"])
def test_a_draw_that_is_passed_is_one_draw(rng):
    functions = {"zero(x)": "x - x", "twice(x)": "x + zero(x) + x", "noise()": "normal(0, 1)"}
    lines = {
        "a": "zero(normal(0, 1) + twice(uniform(0, 1)))",
        "b": "twice(normal(0, 1)) - twice(normal(0, 1))",
        "c[2]": "zero(noise())",
        "d": "noise() - noise()",
        "e": "zero(errors())",
        "f": "errors() - errors()",
        "g": "per(a, zero(normal(0, 1)))",
    }
    grid = {"errors": {"doubled": "twice(normal(0, 1))"}}
    data = data_of(lines, functions, rng=rng, grid=grid)
    assert not data[["a", "c1", "c2", "e", "g"]].to_numpy().any()
    assert data[["b", "d", "f"]].to_numpy().all()


def test_a_passed_draw_takes_from_r_once_and_may_be_lagged():
    functions = {"moving(e)": "e + 0.5*lag(e, start=0)"}
    data = data_of({"a": "moving(normal(0, 1))", "b": "normal(0, 1)"}, functions, rng="r")
    plain = data_of({"e": "normal(0, 1)", "b": "normal(0, 1)"}, {}, rng="r")
    assert np.allclose(data["a"], plain["e"] + 0.5 * plain["e"].shift(fill_value=0))
    assert data["b"].equals(plain["b"])
    line = "1 + lag(y, start=0) + zero(normal(lag(y, start=0), 1))"
    assert data_of({"y": line}, {"zero(x)": "x - x"})["y"].tolist() == list(range(1, 41))


def test_an_argument_hides_a_name_only_in_its_own_function():
    functions = {"times_k(x)": "x*k", "outer(k, by=2)": "times_k(k + 1)/by"}
    data = data_of({"a": "outer(5)", "b": "outer(by=1, k=-1)^2"}, functions)
    assert (data["a"][0], data["b"][0]) == (9, 0)


def test_functions_work_in_every_section(write):
    text = """\
extends: [base, lab/methods]
parameters: {b: sq(2)}
estimands: {A: null, sq(X): sq(b)}
measures: {mine: mean(sq(error))}
estimators:
  old: null
  crude: {formula: sq(Y + 1) ~ A + sq(X), weights: sq(X)}
  step:
    steps: {fit: {method: ols, formula: sq(Y + 1) ~ A + sq(X), weights: sq(X)}}
    estimate: estimate(fit, sq(X))
"""
    results = simstudy.run(write("study.yaml", text), out="s.zarr", workers=1)
    data = simstudy.generate("study.yaml")
    expected = smf.wls("I((Y + 1)**2) ~ A + I(X**2)", data, weights=data.X**2).fit().params.iloc[2]
    estimates = results.replicates["estimate"].squeeze()
    assert np.allclose(estimates.sel(replicate=0), expected)
    mine = results.summary["mine"].squeeze()
    assert np.allclose(mine, ((estimates - 16) ** 2).mean("replicate"))


def test_a_defined_method_is_its_definition_wherever_it_stands(write):
    text = """\
extends: [base, lab/methods]
estimators:
  old: null
  crude: null
  plain: {method: weighted, formula: Y ~ A, covariates: X + I(X^3), estimand: att, power: 1 + 1}
  after:
    steps: {w: X, score: Y}
    method: weighted
    formula: score ~ A
    covariates: [w, I(w^3)]
    estimand: att
    power: 2
  step:
    steps: {w: {method: weighted, formula: Y ~ A, covariates: X + I(X^3), estimand: att, power: 2}}
    estimate: estimate(w, A)
  subset: {method: weighted, formula: Y ~ A, covariates: X, subset: X > -1, bootstrap: 19}
  stated: {method: slope, formula: Y ~ A + X, subset: X > -1}
  stated step:
    steps: {fit: {method: slope, formula: Y ~ A + X, subset: X > -1}}
    estimate: estimate(fit)
    p_value: p_value(fit)
    diagnostics: {spread: "diagnostic(fit, spread)"}
"""
    results = simstudy.run(write("study.yaml", text), out="s.zarr", workers=1)
    found = results.replicates.sel(replicate=0).squeeze().compute()
    data = simstudy.generate("study.yaml")
    part = data[data.X > -1]

    def weighted(data, covariates, power):
        score = smf.ols(f"A ~ {covariates}", data).fit().fittedvalues
        weights = (score / 2 + data.Y.mean() / 100 + 0.25) ** power
        return smf.wls("Y ~ A", data, weights=weights).fit().params["A"]

    stated = 2 * smf.ols("Y ~ A + X", part).fit().params["A"] + part.Y.mean()
    expected = [*[weighted(data, "X + I(X**3)", 2)] * 3, weighted(part, "X", -1), stated, stated]
    assert np.allclose(found["estimate"], expected)
    assert found["p_value"][-1].item() == pytest.approx(found["p_value"][-2].item())
    assert np.allclose(results.summary["spread_mean"].squeeze()[-2:].diff("estimator"), 0)


def test_fit_takes_definitions_and_shares_out_their_options(write):
    data = simstudy.generate("base.yaml")
    methods, given = ["ols", "slope"], {"definitions": "lab/methods.yaml", "of": "X"}
    fit = simstudy.fit(data, "sq(Y) ~ A + X", methods, subset="X > -1", **given)
    part = data[data.X > -1]
    slope = smf.ols("I(Y**2) ~ A + X", part).fit().params["X"]
    assert fit["ols"].table["estimate"]["X"] == pytest.approx(slope)
    assert fit["slope"].table["estimate"].item() == pytest.approx(2 * slope + (part.Y**2).mean())
    assert "The option 'of' applies only to slope." in fit.notes

    def own(data, definitions):
        return definitions

    assert simstudy.fit(data, method=own, definitions=3).table["estimate"].item() == 3


def test_a_defined_model_is_an_estimator_and_a_step(write):
    text = """\
extends: base
data: {mu: X, Y: "max(1, A + mu + normal(0, 1))"}
estimands: {sigma: 1}
methods:
  censored_below:
    options: {floor: 0}
    unknowns: {mu: formula, sigma: {above: 0, start: sd(outcome)}}
    steps:
      seen: outcome > floor
      tail: normal_cdf(floor, mu, sigma, log=true)
    log_likelihood: where(seen, normal_pdf(outcome, mu, sigma, log=true), tail)
estimators:
  old: null
  crude: {method: tobit, formula: Y ~ A + X, left: 1, terms: {sigma: scale}}
  own: {method: censored_below, formula: Y ~ A + mu, floor: 1}
  after: {steps: {sigma: min(Y)}, method: censored_below, formula: Y ~ A + X, floor: sigma}
  step:
    steps: {fit: {method: censored_below, formula: Y ~ A + mu, floor: 1}}
    estimate: {A: "estimate(fit, A)", sigma: "estimate(fit, sigma)"}
"""
    results = simstudy.run(write("study.yaml", text), out="s.zarr", workers=1)
    estimates = results.replicates["estimate"].squeeze().transpose("estimator", ...).values
    assert estimates.shape[0] == 4
    assert np.isfinite(estimates).any()
    assert np.allclose(estimates, estimates[0], equal_nan=True)  # An arm may be wholly censored.


def test_a_step_that_passes_a_draw_makes_one_draw():
    steps = {"a": "zero(normal(Y, 1))", "b[5]": "zero(normal(mean(Y), 1))", "c": "zero(t(3)) + Y"}
    entry = {"estimate": "sd(a) + max(abs(b)) + mean(c)", "steps": steps}
    definitions = {"functions": {"zero(x)": "x - x"}}
    fit = simstudy.fit(pd.DataFrame({"Y": [1, 2, 6]}), definitions=definitions, **entry)
    assert fit.table["estimate"].item() == 3


def test_the_json_schema_allows_parts_only_beside_extends():
    jsonschema = pytest.importorskip("jsonschema")
    schema = jsonschema.Draft202012Validator(json_schema())
    part = {"data": {"X": None}, "estimators": {"old": None, "crude": {"se": "hc3"}}}
    assert schema.is_valid({"extends": ["base.yaml"], "published": {"source": "A"}, **part})
    assert schema.is_valid(read_document(METHODS, "methods")[0])
    for wrong in part, {"seed": 1}, {"extends": 3}, {"extends": "a", "seeds": 1}, {"methods": [1]}:
        assert not schema.is_valid(wrong)
