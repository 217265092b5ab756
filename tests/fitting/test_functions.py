"""Functions in R and Python, as steps, after steps and inside the wrappers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.crossing import DATA, scenario
from support.own_code import fitted, messages, needs_r, write
from support.studies import assert_same_replicates, problems_of

import simstudy

OLS = {"method": "ols", "formula": "Y ~ A + X"}
SCORE = {"score": {"method": "logistic", "formula": "A ~ X"}}
WEIGHTS = SCORE | {"w": "A/fitted(score) + (1 - A)/(1 - fitted(score))"}
COMPLETE = DATA | {"Y": "full"}
FILES = {
    "mine.py": """
        import numpy as np
        import simstudy

        def gap(data):
            return data.Y[data.A == 1].mean() - data.Y[data.A == 0].mean()

        @simstudy.batched
        def gaps(data):
            a, y = data["A"], data["Y"]
            return {"estimate": (a * y).sum(1) / a.sum(1) - ((1 - a) * y).sum(1) / (1 - a).sum(1)}

        def of_means(data):
            return data.groupby("g").Y.mean().mean()

        def weights(data, power=1):
            return data.V**power

        def noise(data, rng):
            return rng.normal(size=len(data))

        def short(data):
            return [1, 2]

        def collecting(data, **options):
            return len(options)
    """,
    "mine.R": """
        gap <- function(data) mean(data$Y[data$A == 1]) - mean(data$Y[data$A == 0])
        of_means <- function(data) mean(tapply(data$Y, data$g, mean))
        weights <- function(data, power = 1) data$V^power
        noise <- function(data) rnorm(nrow(data))
        short <- function(data) 1:2
        collecting <- function(data, ...) length(list(...))
        frame <- function() data.frame(A = rnorm(40) > 0, Y = c(NA, rnorm(39)), note = "text")
        typed <- function(data) {
          stopifnot(is.logical(data$A), is.character(data$note))
          mean(data$Y[data$A]) - mean(data$Y[!data$A])
        }
        numbers <- function() rnorm(30)
        centre <- function(dat) mean(dat)
    """,
}
GAP = {"estimate": "mean(Y, among=A == 1) - mean(Y, among=A == 0)"}


@pytest.fixture(params=["py", pytest.param("R", marks=pytest.mark.thorough)])
def language(request, tmp_path, monkeypatch):
    if request.param == "R":
        needs_r()
    write(tmp_path, FILES)
    monkeypatch.chdir(tmp_path)
    return request.param


def library(language, formula="Y ~ A + X", **options):
    """Least squares, from one of the language's libraries."""
    python = "wls" if "weights" in options else "ols"
    name = "stats::lm" if language == "R" else f"statsmodels.formula.api:{python}"
    return {"method": name, "formula": formula, **options}


def assert_agree(entry, expected, data=COMPLETE, quantities=("estimate", "se"), **changes):
    estimators = {"it": entry, "expected": expected}
    found = fitted(scenario(OLS, data=data, estimators=estimators, **changes))
    assert found["it"].ok.all(), messages(found["it"])
    for key, values in found["expected"].values.items():
        if key[0] in quantities:
            assert_allclose(found["it"].values[key], values, 1e-7)
    return found["it"]


EVERYTHING = ("estimate", "se", "lower", "upper", "p_value", "df")


@pytest.mark.parametrize(
    "wrapper",
    [
        {"bootstrap": 9},
        {"bootstrap": 9, "cluster": "g", "interval": "t"},
        {"bootstrap": 9, "blocks": "A", "interval": "normal", "test": "A == 1"},
        {"permutations": 9},
        {"permutations": 9, "permute": "Y", "blocks": "half"},
        {"impute": 3, "auxiliary": "helper"},
        {"impute": 2, "bootstrap": 5},
    ],
    ids=str,
)
def test_a_librarys_fit_is_wrapped_as_a_built_in_one_is(language, wrapper):
    own_errors = {"steps": {"f": OLS}, "estimate": "estimate(f, A)", "se": "se(f, A)"}
    expected = own_errors if "cluster" in wrapper else OLS
    data = DATA if "impute" in wrapper else COMPLETE
    assert_agree(library(language) | wrapper, expected | wrapper, data, EVERYTHING)


@pytest.mark.parametrize(
    "wrapper",
    [{"bootstrap": 9, "subset": "chosen"}, {"bootstrap": 9, "interval": "bca"}, {"impute": 3}],
    ids=str,
)
def test_a_users_function_is_wrapped_as_an_expression_is(language, wrapper):
    data = DATA if "impute" in wrapper else COMPLETE
    assert_agree({"method": f"mine.{language}:gap"} | wrapper, GAP | wrapper, data, EVERYTHING)


@pytest.mark.parametrize("language", ["py"], indirect=True)
def test_a_batched_function_is_wrapped_too(language):
    wrapper = {"bootstrap": 9, "subset": "chosen"}
    assert_agree({"method": "mine.py:gaps"} | wrapper, GAP | wrapper)


def test_a_function_sees_a_cluster_that_is_drawn_twice_as_two(language):
    wrapper = {"bootstrap": 9, "cluster": "g"}
    assert_agree(
        {"method": f"mine.{language}:of_means"} | wrapper, {"estimate": "mean(Y)"} | wrapper
    )


def test_a_function_that_follows_steps_gets_their_columns(language):
    options = {"steps": WEIGHTS, "weights": "w", "diagnostics": {"largest": "max(w)"}}
    for wrapper in {}, {"bootstrap": 5}:
        found = assert_agree(library(language, **options) | wrapper, OLS | options | wrapper)
        assert (found.diagnostics["largest"] > 2).all()


def test_a_function_gives_a_step_its_values(language):
    steps = {"w": {"function": f"mine.{language}:weights", "power": "1 + 1"}}
    for wrapper in {}, {"bootstrap": 5}:
        assert_agree(
            OLS | {"steps": steps, "weights": "w"} | wrapper, OLS | {"weights": "V^2"} | wrapper
        )


def test_two_steps_that_draw_are_independent(language):
    steps = {name: {"function": f"mine.{language}:noise"} for name in ("u", "v")}
    found = fitted(scenario({"steps": steps, "estimate": "cor(u, v)"}))["it"]
    assert (abs(found.values["estimate", "A"]) < 4 / np.sqrt(96)).all()


@pytest.mark.parametrize(
    "result",
    [
        "estimate(f, X) + se(f, A) + p_value(f, A)",
        "mean(fitted(f, A=1) - fitted(f, A=0))",
        "sd(residual(f))",
        "mean(fitted(f, X=fitted(later)))",
    ],
)
def test_a_librarys_fit_is_a_step(language, result):
    def entry(fit):
        steps = {"AX": "A*X", "f": fit | {"subset": "chosen == 1"}, "later": OLS}
        return {"steps": steps, "estimate": result, "bootstrap": 3}

    formula = "Y ~ A + X + AX"
    assert_agree(entry(library(language, formula)), entry(OLS | {"formula": formula}))


def test_read_takes_results_and_diagnostics_by_code(language):
    codes = {
        "R": {"r2": "summary(fit)$r.squared", "se": "2*sqrt(diag(vcov(fit)))"},
        "py": {"r2": "fit.rsquared", "se": "2*fit.bse"},
    }[language]
    doubled = {
        "steps": {"f": OLS},
        "estimate": "estimate(f, A)",
        "se": "2*se(f, A)",
        "df": "df(f, A)",
    }
    found = assert_agree(library(language, read=codes), doubled, quantities=EVERYTHING)
    r2 = {"steps": {"f": OLS}, "estimate": "cor(Y, fitted(f))^2"}
    as_a_step = {"steps": {"f": library(language, read=codes)}, "estimate": "diagnostic(f, r2)"}
    assert_allclose(assert_agree(as_a_step, r2).values["estimate", "A"], found.diagnostics["r2"])
    assert_agree(library(language, read={"estimate": codes["r2"]}), r2)
    assert_agree(library(language, read={"r2": codes["r2"]}), r2, estimands={"r2": 0})


def test_a_function_that_collects_options_keeps_them_unless_it_is_a_step(language):
    own = {"method": f"mine.{language}:collecting", "subset": "x", "steps": 2}
    assert_agree(own | {"bootstrap": 9}, {"estimate": "3 + 0*mean(Y)"})
    wrapped = {"steps": {"f": own}, "estimate": "estimate(f) + mean(Y)", "bootstrap": 9}
    assert_agree(wrapped, {"estimate": "2 + mean(Y)", "bootstrap": 9})


@pytest.mark.parametrize(
    ("step", "result", "words"),
    [
        ({"function": "short"}, "mean(s)", "step s: malformed result: it has 2 values for 96 rows"),
        ({"method": "gap"}, "se(s)", "step s: it gives no se"),
        ({"method": "gap"}, "diagnostic(s, r2)", "step s: it gives no diagnostic 'r2'"),
        ({"method": "gap"}, "mean(fitted(s))", "predict"),
    ],
)
def test_what_a_step_does_not_give_fails_the_replicate(language, step, result, words):
    step = {key: f"mine.{language}:{name}" for key, name in step.items()}
    (text,) = fitted(scenario({"steps": {"s": step}, "estimate": result}, data=COMPLETE))[
        "it"
    ].texts.values()
    assert words in text


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"formula": "Y ~ A + (1 | g)", "bootstrap": 9}, "add cluster: g"),
        ({"read": ["x"]}, "read: write it as {name: code}"),
        ({"read": {"lower": "1"}}, "only one of lower and upper"),
        ({"bootstrap": 9, "resampling": "wild"}, "no wild bootstrap"),
        ({"steps": {"w": "nothing"}}, "steps.w: unknown name 'nothing'"),
    ],
)
def test_mistakes_are_found_before_any_call(language, options, words):
    assert words in problems_of(scenario(library(language) | options))


@pytest.mark.parametrize("language", [pytest.param("R", marks=pytest.mark.thorough)], indirect=True)
def test_what_a_process_in_r_made_keeps_its_kind_in_the_copies(language):
    study = {"estimands": {"A": 0}, "data": "mine.R:frame"}
    for wrapper in {"bootstrap": 9}, {"permutations": 9, "permute": "A"}:
        both = {"it": {"method": "mine.R:typed"}, "expected": GAP}
        both = {label: x | wrapper | {"impute": 2} for label, x in both.items()}
        assert_allclose(
            *(x.values["p_value", "A"] for x in fitted(study | {"estimators": both}).values())
        )
    both = {"it": {"method": "mine.R:centre"}, "expected": {"estimate": "mean(x)"}}
    both = {label: entry | {"bootstrap": 9} for label, entry in both.items()}
    found = fitted(study | {"data": "mine.R:numbers", "estimators": both})
    assert_allclose(*(each.values["se", "A"] for each in found.values()))


@pytest.mark.parametrize("language", [pytest.param("R", marks=pytest.mark.thorough)], indirect=True)
def test_a_functions_own_hypothesis_survives_or_is_refused(language):
    test = {"method": "stats::t.test", "formula": "Y ~ A", "alternative": "less"}
    assert_agree(test | {"bootstrap": 9}, test, quantities=["p_value"])
    found = fitted(scenario(test | {"permutations": 9}))["it"]
    assert "in place of the function's own hypothesis" in messages(found)[0]


@pytest.mark.thorough
def test_lavaan_is_read_by_code_in_a_study_of_tests():
    needs_r("lavaan")
    codes = {name: f'fitMeasures(fit, "{name}")' for name in ("chisq", "df", "pvalue")}
    read = {"p_value": codes["pvalue"], "statistic": codes["chisq"], "degrees": codes["df"]}
    entry = {"method": "lavaan::cfa", "model": "f =~ V1 + V2 + V3 + V4", "read": read}
    data = {"F": "normal(0, 1)", "V[4]": "F + normal(0, 1)"}
    found = fitted({"parameters": {"n": 200}, "data": data, "estimators": {"it": entry}})["it"]
    assert_array_equal(found.diagnostics["degrees"], 2)
    assert_allclose(found.values["p_value", "test"], np.exp(-found.diagnostics["statistic"] / 2))


def learner(name, formula, **options):
    pytest.importorskip("sklearn")
    return {"method": f"sklearn.{name}", "formula": formula, **options}


def test_a_learner_is_a_fit_like_any_other():
    options = {"weights": "V", "subset": "chosen"}
    linear = learner("linear_model:LinearRegression", "Y ~ A*X + C(site)", **options)
    built_in = OLS | options | {"formula": linear["formula"]}
    assert_agree(linear, built_in, DATA, ["estimate"])
    entries = (
        {"steps": {"f": fit}, "estimate": "mean(fitted(f, A=1))"} for fit in (linear, built_in)
    )
    assert_agree(*entries, DATA)


def test_a_classifier_gives_probabilities():
    classifier = learner("linear_model:LogisticRegression", "A ~ X", C=1e12, tol=1e-12)
    entries = (
        {"steps": {"f": x}, "estimate": "sd(fitted(f))"} for x in (classifier, SCORE["score"])
    )
    found = fitted(scenario(OLS, estimators=dict(zip("ab", entries, strict=True))))
    assert_allclose(*(each.values["estimate", "A"] for each in found.values()), 1e-4)


def test_a_forest_has_no_coefficients_and_says_so():
    forest = learner("ensemble:RandomForestRegressor", "Y ~ A + X", n_estimators=2)
    assert "make it a step" in messages(fitted(scenario(forest), 1)["it"])[0]


@pytest.mark.thorough
def test_every_kind_runs_on_workers_in_fit_and_in_replay(language, tmp_path):
    forest = learner("ensemble:RandomForestRegressor", "Y ~ A + X", n_estimators=3)
    estimators = {
        "own": {"method": f"mine.{language}:gap", "bootstrap": 9},
        "forest": {"steps": {"f": forest}, "estimate": "mean(fitted(f, A=1) - fitted(f, A=0))"},
        "weighted": OLS
        | {"steps": {"w": {"function": f"mine.{language}:weights"}}, "weights": "w"},
    }
    study = scenario(OLS, data=COMPLETE, estimators=estimators, replicates=6, seed=5)
    results = simstudy.run(study, tmp_path / "two.zarr", workers=2)
    assert_same_replicates(simstudy.run(study, tmp_path / "one.zarr", workers=1), results)
    again = simstudy.replay(results, replicate=4)
    assert_array_equal(again.table["stored"], "same")
    again.data.to_csv("data.csv", index=False)
    for data, seed in (again.data, 5), ("data.csv", again.data.attrs["replicate_seed"]):
        fit = simstudy.fit(data, method=estimators, seed=seed).table
        rows = [fit.loc[label].iloc[int(label == "weighted")] for label in estimators]
        assert_allclose(pd.DataFrame(rows), again.table[fit.columns], 1e-6)
    write(tmp_path, {f"mine.{language}": FILES[f"mine.{language}"].replace("power", "p")})
    with pytest.raises(simstudy.StoreError, match="weighted: code was edited"):
        simstudy.run(study, tmp_path / "two.zarr", workers=1)
