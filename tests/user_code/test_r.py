"""Functions in R, against R's own printed values and the built-in methods."""

import contextlib
import io
import shutil
import subprocess

import numpy as np
import pandas
import psutil
import pytest
from scipy import stats
from support.own_code import by_label, fitted, messages, needs_r, numbers, task_of, write
from support.studies import assert_same_replicates, problems_of

import simstudy
from simstudy.engine.description import code_changes
from simstudy.user_code.loading import find_function
from simstudy.user_code.r.session import keeping_r
from simstudy.worker.isolation import SubprocessPool

thorough = pytest.mark.thorough
DATA = {
    "g": "ceil(subject() / 6)",
    "Z": "normal(0, 1)",
    "X": "Z + normal(0, 1)",
    "A": "bernoulli(0.5)",
    "W": "uniform(1, 2)",
    "Y": "X + 2*sin(9*g) + normal(0, 1)",
    "D": "bernoulli(expit(2*sin(9*g)))",
    "time": "exponential(1)",
}


def study(estimators, **changes):
    scenario = {"level": 0.9, "parameters": {"n": 60}, "data": DATA, "estimands": {"X": 1}}
    return scenario | {"estimators": estimators} | changes


@pytest.fixture
def folder(tmp_path, monkeypatch):
    needs_r()
    monkeypatch.chdir(tmp_path)
    return tmp_path


def in_r(folder, bodies, preamble="", count=1, **changes):
    """Each body is that of an estimator."""
    functions = [f"f{at} <- function(data) {{\n{body}\n}}" for at, body in enumerate(bodies)]
    write(folder, {"mine.R": "\n".join([preamble, *functions])})
    estimators = {body: f"mine.R:f{at}" for at, body in enumerate(bodies)}
    return fitted(study(estimators, **changes), count)


def test_a_missing_r_is_reported_with_how_to_install_it(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("R_HOME", raising=False)
    monkeypatch.delenv("SIMSTUDY_RSCRIPT", raising=False)
    message = problems_of(study({"lm": {"method": "stats::lm", "formula": "Y ~ X"}}))
    assert "R is not installed" in message
    assert "apt install r-base-core" in message


FITS = {
    # The package's function and options; and R code for estimate, se, df and p from its fit.
    "stats::lm": ({"formula": "Y ~ X", "weights": "1/W", "subset": "g > n/30"}, "s[1:2], 46, s[4]"),
    "stats::glm": ({"formula": "D ~ X", "family": "binomial('probit')"}, "s[1:2], Inf, s[4]"),
    "survival::coxph": ({"formula": "Surv(time, D) ~ X", "cluster": "g"}, "s[c(1, 4)], Inf, s[6]"),
    "survival::survreg": ({"formula": "Surv(time, D) ~ X"}, "(t <- u$table[2, ])[1:2], Inf, t[4]"),
    "lme4::lmer": ({"formula": "Y ~ X + (1 | g)"}, "s[1:2], Inf, 2 * pnorm(-abs(s[3]))"),
    "lme4::glmer": ({"formula": "D ~ X + (1 | g)", "family": "binomial"}, "s[1:2], Inf, s[4]"),
    "lmerTest::lmer": ({"formula": "Y ~ X + (1 | g)"}, "s[c(1:3, 5)]"),
    "AER::ivreg": ({"formula": "Y ~ X | Z"}, "s[1:2], 58, s[4]"),
    "nlme::lme": ({"formula": "Y ~ X", "random": "~ 1 | g"}, "s[1:2], 49, s[5]"),
    "nlme::gls": ({"formula": "Y ~ X"}, "s[1:2], 58, s[4]"),
}


@thorough
def test_packages_fits_are_read_with_their_own_degrees_of_freedom(folder):
    needs_r("survival", "lme4", "lmerTest", "AER", "nlme")
    scenario = study({name: {"method": name, **options} for name, (options, _) in FITS.items()})
    simstudy.generate(study({"OLS": OLS})).to_csv("data.csv", index=False)
    script = ["library(survival); data <- read.csv('data.csv'); n <- 60"]
    for name, (options, wanted) in FITS.items():
        formula, *rest = (f"{key} = {value}" for key, value in options.items())
        call = f"{name}({', '.join([formula.partition('=')[2], 'data = data', *rest])})"
        script.append(f"u <- summary({call}); s <- if (is.matrix(coef(u))) coef(u)['X', ]")
        script.append(f"v <- c({wanted}); v <- c(v, v[1] + qt(0.95, v[3]) * v[2])")
        script.append("cat(sprintf('%.12g', v), '\\n')")
    write(folder, {"plain.R": "\n".join(script)})
    printed = np.loadtxt(io.StringIO(subprocess.check_output(["Rscript", "plain.R"], text=True)))
    for (name, replicates), row in zip(fitted(scenario, 1).items(), printed, strict=True):
        found = numbers(replicates, "X")
        ours = [found[key] for key in ("estimate", "se", "df", "p_value", "upper")]
        assert ours == pytest.approx(row, rel=1e-4), name


OLS = {"method": "ols", "formula": "Y ~ X"}


@thorough
def test_every_form_of_result_agrees_with_least_squares(folder):
    preamble = """
        coef.mine <- function(object, ...) object$b
        vcov.mine <- function(object, ...) object$V
        confint.mine <- function(object, ...) confint(object$fit, ...)
    """
    fit = "fit <- lm(Y ~ X, data); s <- coef(summary(fit));"
    bodies = [
        f"{fit} fit",
        f"{fit} summary(fit)",
        f"{fit} s",
        f"{fit} c(estimate = coef(fit)[2], se = s[2, 2], df = 58, n = nobs(fit))",
        f"{fit} list(estimate = coef(fit), std.error = s[, 2], df = 58, fine = TRUE)",
        f"{fit} data.frame(estimate = s[2, 1], SE = s[2, 2], df = 58, method = 'lm')",
        f"{fit} data.frame(term = rownames(s), estimate = s[, 1], se = s[, 2], p.value = s[, 4])",
        f"{fit} structure(list(b = coef(fit), V = vcov(fit), fit = fit), class = 'mine')",
        f"{fit} coef(fit)",
        f"{fit} coef(fit)[[2]]",
    ]
    found = in_r(folder, bodies, preamble)
    expected = numbers(fitted(study({"OLS": OLS}), 1)["OLS"], "X")
    for at, body in enumerate(bodies):
        keys = ["estimate"] if at >= 8 else ["estimate", "se", "upper"] if at == 7 else [*expected]
        ours = numbers(found[body], "X")
        assert [ours[key] for key in keys] == pytest.approx([expected[key] for key in keys]), body
    assert found[bodies[3]].diagnostics["n"] == 60


@thorough
def test_tests_agree_with_the_built_in_ones(folder):
    estimators = {
        "R": {"method": "stats::t.test", "formula": "Y ~ A"},
        "ours": {"method": "t_test", "formula": "Y ~ A"},
    }
    theirs, ours = (numbers(r, "A") for r in fitted(study(estimators, estimands={"A": 0})).values())
    assert theirs == pytest.approx(ours)
    scenario = study(
        {
            "aov": {"method": "stats::aov", "formula": "Y ~ X"},
            "lm": {"method": "stats::lm", "formula": "Y ~ X"},
            "cor": {"method": "stats::cor.test", "x": "X", "y": "Y"},
            "ours": OLS,
        }
    )
    del scenario["estimands"]
    p_values = [numbers(each, "test")["p_value"] for each in fitted(scenario).values()]
    assert p_values == pytest.approx([p_values[-1]] * 4, rel=1e-9)


@thorough
def test_columns_arrive_as_r_expects_them(folder):
    def generate(rng):
        return {
            "x": [rng.normal(), np.nan],
            "count": [1, 2],
            "yes": [True, False],
            "text": ["é'\"", None],
            "arm": pandas.Categorical(["low", None], ["low", "high"], ordered=True),
        }

    body = """stopifnot(
        is.na(data$x[2]), !is.nan(data$x[2]), identical(data$count, 1:2),
        identical(data$yes, c(TRUE, FALSE)), identical(data$text, c("\\u00e9'\\"", NA)),
        identical(data$arm, factor(c("low", NA), c("low", "high"), ordered = TRUE))
    ); nrow(data)"""
    assert numbers(in_r(folder, [body], data=generate)[body], "X") == {"estimate": 2}
    write(folder, {"people.csv": "arm,age\nb,\nb,\na,\n,2\na,1"})
    body = "stopifnot(identical(levels(data$arm), c('a', 'b')), anyNA(data$arm)); nrow(data)"
    changes = {"data": {"arm, age": "resample('people.csv')", "U": "normal(0, 1)"}, "keep": "U > 0"}
    found = in_r(folder, [body], count=5, **changes)[body]
    sizes = np.array([numbers(found, "X", at)["estimate"] for at in range(5)])
    in_python = fitted(study({"rows": lambda data: len(data)}, **changes), 5)["rows"]
    assert sizes.tolist() == in_python.values["estimate", "X"].tolist()


MISHAPS = """
    helper <- function() stop("no luck")
    fit <- function(data, z) {
      switch(which.min(abs(z - data$Z[1])),
        message("aside"),
        helper(),
        warning("take care"),
        return(Inf),
        return(list(estimate = "seven")),
        repeat {},
        quit(status = 7),
        tools::pskill(Sys.getpid(), tools::SIGKILL),
        cat("chatter"),
        return(NA),
        return(NULL),
        .Deprecated("other")
      )
      runif(1)
    }
"""


@thorough
def test_each_mishap_marks_its_own_replicate_alone(folder):
    write(folder, {"mine.R": MISHAPS.lstrip("\n")})
    z = [simstudy.generate(study({"OLS": OLS}), replicate=at).Z[0] for at in range(12)]
    scenario = study({"own": {"method": "mine.R:fit", "z": z, "timeout": 2}}, replicates=12)
    results = simstudy.run(scenario, "study.zarr", workers=1)
    replicates = results.store.read(0, "own")
    assert [results.store.message(each) for each in replicates.message] == [
        *("", "Error: no luck (mine.R:1)", "Warning: take care", "estimate is not finite"),
        "malformed result: estimate is not a number but character",
        *("timed out after 2 s", "R crashed (exit status 7)", "R crashed (SIGKILL)", ""),
        *("estimate is not finite", "malformed result: it is NULL", ""),
    ]
    draws = replicates.values["estimate", "X"]
    assert len(set(draws[replicates.ok])) == 4
    assert numbers(fitted(scenario, 1, first=11)["own"], "X") == {"estimate": draws[11]}
    traceback = simstudy.replay("study.zarr", replicate=1).tracebacks["own"]
    assert 'helper() at mine.R:3\n  3: stop("no luck") at mine.R:1' in traceback


SIMDESIGN = """
    source("R/helpers.R")
    Generate <- function(condition, fixed_objects) {
      arm <- factor(sample(c("old", "new"), condition$n + rpois(1, 2), TRUE), c("old", "new"))
      structure(data.frame(arm, Y = condition$gain * (arm == "new") + noise(length(arm))), mark = 1)
    }
    Analyse <- function(condition, dat, fixed_objects) {
      stopifnot(attr(dat, "mark") == 1)
      c(b = coef(lm(Y ~ arm, dat))[2], gain = condition$gain, process = Sys.getpid())
    }
"""
PROJECT = {
    "R/mine.R": SIMDESIGN,
    "R/helpers.R": "noise <- function(n) rnorm(n) * scan('sd.txt', quiet = TRUE)",
    "sd.txt": "2\n",
}
TRIAL = {
    "grid": {"n": 30, "gain": 1.5},
    "data": "R/mine.R:Generate",
    "estimands": {"arm[T.new]": "gain"},
    "estimators": {
        "mine": {"method": "R/mine.R:Analyse", "returns": {"estimate": "b", "gain": "gain"}},
        "lm": {"method": "stats::lm", "formula": "Y ~ arm"},
        "OLS": {"method": "ols", "formula": "Y ~ arm"},
        "Python": lambda data: data.groupby("arm", observed=True).Y.mean().diff()["new"],
    },
}


@thorough
def test_a_process_in_r_serves_every_estimator_on_a_worker_without_its_files(folder):
    write(folder, PROJECT)
    task, later = task_of(TRIAL, 6), fitted(TRIAL, 2, first=4)
    shutil.rmtree(folder / "R")
    (folder / "sd.txt").write_text("stale")
    with contextlib.closing(SubprocessPool()) as pool:
        found = by_label(pool.run(task))
        (worker,) = (p for p in psutil.Process().children() if "serve" in " ".join(p.cmdline()))
        assert sum("server.R" in " ".join(p.cmdline()) for p in worker.children(True)) == 1
    estimates = np.array([each.values["estimate", "arm[T.new]"] for each in found.values()])
    np.testing.assert_allclose(estimates, [estimates[0]] * 4, equal_nan=False)
    assert later["lm"].values["estimate", "arm[T.new]"].tolist() == estimates[1, 4:].tolist()
    assert (found["mine"].diagnostics["gain"] == 1.5).all()


@thorough
def test_edits_are_noticed_and_a_store_extends(folder):
    write(folder, PROJECT)
    scenario = TRIAL | {"estimators": {"mine": TRIAL["estimators"]["mine"]}}
    first = simstudy.run(scenario, "first.zarr", replicates=3, workers=1)
    shutil.copytree("first.zarr", "study.zarr")
    write(folder, {"R/mine.R": f"# More.\n{SIMDESIGN}\nother <- function(data) 1"})
    assert_same_replicates(first, simstudy.run(scenario, "study.zarr", replicates=5, workers=1))
    write(folder, {"R/mine.R": SIMDESIGN.replace("[2]", "[1]")})
    with pytest.raises(simstudy.StoreError, match="mine: code was edited in its own file"):
        simstudy.run(scenario, "study.zarr")
    for file in "R/helpers.R", "sd.txt":
        write(folder, PROJECT | {file: PROJECT[file] + " + 1" * file.endswith("R") + "\n"})
        with pytest.raises(simstudy.StoreError, match=f"data: .*{file.removeprefix('R/')}"):
            simstudy.run(scenario, "study.zarr")


@thorough
def test_a_package_that_is_installed_again_is_noticed_and_used(folder, monkeypatch):
    (folder / "library").mkdir()
    monkeypatch.setenv("R_LIBS", str(folder / "library"))
    about = "Package: tiny\nVersion: 1.0\nTitle: A\nDescription: A.\nLicense: MIT\n"
    functions = []
    for value in 1, 2:
        code = f"fit <- function(data) {value}"
        write(folder / "tiny", {"DESCRIPTION": about, "NAMESPACE": "export(fit)", "R/fit.R": code})
        install = ["R", "CMD", "INSTALL", "--no-test-load", "--no-docs", "-l", "library", "tiny"]
        subprocess.run(install, check=True, capture_output=True)
        functions.append(find_function("tiny::fit", folder))
        assert numbers(fitted(study({"it": "tiny::fit"}))["it"], "X") == {"estimate": value}
    (change,) = code_changes(*(each.code for each in functions))
    assert change.startswith("the version of R's tiny was 1.0 with code")


@thorough
def test_files_do_not_disturb_each_other(folder):
    look = """fit <- function(data) {
        closeAllConnections()
        k + exists("bs") + 10 * (getOption("digits") == 3)
    }"""
    changes = "rm(list = ls()); closeAllConnections(); library(splines); options(digits = 3)"
    write(folder, {"a.R": f"{changes}; k <- 100; {look}", "b.R": f"k <- 200; {look}"})
    estimators = {"a": "a.R:fit", "b": "b.R:fit", "a again": {"method": "a.R:fit", "timeout": 60}}
    found = [numbers(each, "X")["estimate"] for each in fitted(study(estimators)).values()]
    assert found == [111, 200, 111]


@thorough
def test_mistakes_are_found_before_any_work(folder):
    files = {
        "mine.R": "fit <- function(data, share) 1\nlazy <- function(data) absentone::f()",
        "syntax.R": "\nfit <- function(data) )",
        "needs.R": "library(absenttwo)",
        "fails.R": "x <- 1\nstop('early')",
    }
    write(folder, files)
    expected = {
        "mine.R:fitt": "did you mean 'fit'",
        "mine.R:fit": "needs the option 'share'",
        "mine.R:lazy": 'install.packages("absentone")',
        "syntax.R:fit": "syntax.R:2:23: unexpected ')'",
        "needs.R:fit": 'install.packages("absenttwo")',
        "fails.R:fit": "early (fails.R:2)",
        "absentthree::fit": 'install.packages("absentthree")',
        "stats::t.tst": "did you mean 't.test'",
        "stats:lm": "is written stats::lm",
    }
    found = problems_of(study({name: name for name in expected}))
    assert [part for part in expected.values() if part not in found] == [], found
    with pytest.warns(UserWarning, match="did you mean 'weights'"):
        task_of(study({"lm": {"method": "stats::lm", "formula": "Y ~ X", "wieghts": "W"}}))
    write(folder, {"process.R": "generate <- function(n) stop('no data')"})
    assert "no data (process.R:1)" in problems_of(study({"OLS": OLS}, data="process.R:generate"))


@thorough
def test_a_file_whose_name_is_computed_is_warned_of_unless_it_is_found(folder, recwarn):
    code = """
    hidden <- function(data) utils::read.csv(Sys.getenv("WEIGHTS"))$w
    named <- function(data) read.csv(paste0("weights_", nrow(data), ".csv"))$w
    inline <- function(data) read.csv(text = paste("w", 1, sep = "\\n"))$w
    """
    write(folder, {"mine.R": code, "weights_60.csv": "w\n1\n"})
    for name in ("named", "inline"):
        find_function(f"mine.R:{name}", folder, [])
    assert not [each for each in recwarn if "unnoticed" in str(each.message)]
    with pytest.warns(UserWarning, match="hidden reads a file that its code does not name"):
        find_function("mine.R:hidden", folder, [])


def from_summary(summary, row="'X'"):
    return f"s <- ({summary})[{row}, ]; c(estimate = s[[1]], se = s[[2]])"


@thorough
def test_fits_with_no_plain_summary_are_read_in_full(folder):
    needs_r("MASS", "mice", "lavaan", "nnet", "mgcv")
    ordinal = "MASS::polr(factor(D + A) ~ X + offset(Z), data, weights = g, method = 'probit'"
    pooled = """set.seed(1); data$Z[1:9] <- NA
        imputed <- mice::mice(data[c('Y', 'X', 'Z')], m = 3, printFlag = FALSE)
        fit <- mice::pool(with(imputed, lm(Y ~ X + Z)));"""
    by_likelihood = "c(estimate = coef(f <- lm(Y ~ X, data))[[2]], se = sqrt(vcov(f)[4] * 58 / 60))"
    smooth = "fit <- mgcv::gam(Y ~ X + s(g, k = 9), data = data);"
    pairs = {
        f"{ordinal})": from_summary(f"coef(summary({ordinal}, Hess = TRUE)))"),
        f"{pooled} fit": pooled + from_summary("summary(fit)[-1]", 2),
        "lavaan::sem('Y ~ X * X', data)": by_likelihood,
        "lavaan::parameterEstimates(lavaan::sem('Y ~ X * X', data))": by_likelihood,
        """stats4::mle(function(a = 0, X = 1, s = 1) {
            -sum(dnorm(data$Y, a + X * data$X, exp(s), log = TRUE))
        })""": by_likelihood,
        f"{smooth} summary(fit)$p.table": f"{smooth} fit",
    }
    one_row = "data.frame(estimate = coef(lm(Y ~ X, data))['X'], r2 = 0.25)"
    found = in_r(folder, [*{*pairs, *pairs.values()}, one_row])
    for body, reference in pairs.items():
        ours, expected = numbers(found[body], "X"), numbers(found[reference], "X")
        for key in ("estimate", "se", *(["df"] if "gam" in body else [])):
            assert ours[key] == pytest.approx(expected[key], rel=1e-3), body
    assert found[one_row].diagnostics["r2"] == 0.25


@thorough
def test_a_fit_that_cannot_be_read_in_full_says_why(folder):
    needs_r("MASS", "geepack", "nnet", "boot")
    several, stopped = "several outcomes", "Warning: the fit did not converge"
    expected = {
        "lm(cbind(Z, Y) ~ X, data)": several,
        "summary(aov(cbind(Z, Y) ~ X, data))": several,
        "nnet::multinom(g %% 3 ~ X, data, trace = FALSE)": "no term 'X'",
        "boot::boot(data$Y, function(y, i) range(y[i]), 9)": "has no coefficients",
        "MASS::lqs(Y ~ X, data)": "Warning: no standard error: the summary of lqs has none",
        "nnet::multinom(D ~ X, data, trace = FALSE, maxit = 1)": stopped,
        "stats4::mle(function(X = 9) sum(cosh(data$Z - X)), control = list(maxit = 1))": stopped,
        """geepack::geeglm(D ~ X, binomial, data, id = g, corstr = 'exchangeable',
            control = geepack::geese.control(maxit = 1, epsilon = 1e-12))""": stopped,
    }
    for body, replicates in in_r(folder, expected).items():
        assert expected[body] in messages(replicates)[0], body


@thorough
def test_lavaan_is_called_with_its_model_as_text(folder):
    needs_r("lavaan")
    estimators = {
        "cfa": {"method": "lavaan::cfa", "model": "f =~ Z + X + Y", "terms": {"X": "f =~ X"}},
        "sem": {"method": "lavaan::sem", "model": "Y ~ X", "cluster": "g", "terms": {"X": "Y~X"}},
    }
    found = {k: numbers(v, "X")["estimate"] for k, v in fitted(study(estimators), 1).items()}
    moments = simstudy.generate(study({"OLS": OLS})).cov()
    # Three indicators just identify the loadings.
    expected = {"cfa": moments.X.Y / moments.Z.Y, "sem": moments.X.Y / moments.X.X}
    assert found == pytest.approx(expected, rel=1e-4)


@thorough
def test_the_options_of_a_test_have_effect_and_their_sign_is_told(folder):
    test = {"method": "stats::t.test", "formula": "Y ~ A"}
    estimators = {
        "mu": test | {"mu": -0.5},
        "short": test | {"var.eq": True},
        "pairs": {"method": "stats::wilcox.test", "formula": "Pair(W, -W) ~ 1", "conf.int": True},
        "ignored": test | {"wts": "W"},
        "OLS": {"method": "ols", "formula": "Y ~ A"},
    }
    found = fitted(study(estimators, estimands={"A": 0}), 1)
    ours = numbers(found["mu"], "A")
    t = (ours["estimate"] - 0.5) / ours["se"]
    assert ours["p_value"] == pytest.approx(2 * stats.t.sf(abs(t), ours["df"]))
    assert "tests that the stored estimate is 0.5" in messages(found["mu"])[0]
    assert numbers(found["short"], "A") == pytest.approx(numbers(found["OLS"], "A"))
    assert 2 < numbers(found["pairs"], "A")["estimate"] < 4
    assert "has no option 'wts', and would ignore it" in messages(found["ignored"])[0]


@thorough
def test_start_up_files_locales_and_encodings(folder, monkeypatch):
    code = "fit <- function(data) shrink(4)"
    files = {".Renviron": "TMPDIR=.\n", "a.R": code}
    for factor in 2, 3:  # The second project must not get the first one's R.
        project = folder / f"Étude {factor}"
        write(project, files | {".Rprofile": f"shrink <- function(x) x / {factor}\n"})
        (project / "b.R").write_text(code, encoding="utf-16")
    monkeypatch.setenv("LC_ALL", "C")
    with keeping_r():
        for factor in 2, 3:
            monkeypatch.chdir(project := folder / f"Étude {factor}")
            found = fitted(study({"a": "a.R:fit", "b": "b.R:fit"}), 1)
            assert [numbers(each, "X")["estimate"] for each in found.values()] == [4 / factor] * 2
    assert {file.name for file in project.iterdir()} == {*files, ".Rprofile", "b.R"}
