"""Predictions of libraries' fits, against their coefficients; and the words of a function."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas
import pytest
from scipy.special import expit
from support.own_code import needs_r, write

import simstudy.user_code.r
from simstudy.fitting.functions.answers import Reader
from simstudy.fitting.functions.library_results import predictions
from simstudy.user_code.function import MalformedError
from simstudy.user_code.loading import find_function


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    x, t = rng.normal(size=60), rng.uniform(1, 3, 60)
    columns = {"Y": x + rng.normal(size=60), "N": rng.poisson(t), "D": rng.binomial(1, expit(x))}
    return pandas.DataFrame({"X": x, "T": t, "g": np.arange(60) % 3, **columns})


NEW = pandas.DataFrame({"X": [1, np.nan, -2], "T": [2.0, 1, 5]}, index=[7, 7, 3])


def line(coefficients):
    intercept, slope = np.ravel(coefficients)
    return intercept + slope * NEW.X.to_numpy()


def test_statsmodels_predicts_on_the_outcomes_scale_with_its_exposure(data):
    import statsmodels.formula.api as smf

    fit = smf.logit("D ~ X", data).fit(disp=False)
    np.testing.assert_allclose(predictions(fit, NEW), expit(line(fit.params)))
    fit = smf.poisson("N ~ X", data, exposure=data["T"]).fit(disp=False)
    np.testing.assert_allclose(predictions(fit, NEW), NEW["T"] * np.exp(line(fit.params)))
    with pytest.raises(MalformedError, match="offset must be a column"):
        predictions(smf.poisson("N ~ X", data, offset=data["T"] / 2).fit(disp=False), NEW)
    with pytest.raises(MalformedError, match="3 classes"):
        predictions(smf.mnlogit("g ~ X", data).fit(disp=False), NEW)


def test_a_mapping_may_hold_a_function_that_predicts():
    result = {"estimate": 1.0, "predict": lambda frame: 2 * frame["T"]}
    assert predictions(result, NEW).tolist() == [4, 2, 10]
    assert Reader(("X",), {}, {}).read(result) == {("estimate", "X"): 1}
    with pytest.raises(MalformedError, match="no function 'predict'"):
        predictions({"estimate": 1.0}, NEW)


@pytest.mark.thorough
def test_other_libraries_predict(data):
    import linearmodels
    import pyfixest
    from sklearn.linear_model import LogisticRegression

    expected = line(np.polyfit(data.X, data.Y, 1)[::-1])
    panel = data.assign(t=data.index).set_index(["g", "t"])
    for fit in (
        linearmodels.IV2SLS.from_formula("Y ~ 1 + X", data).fit(),
        linearmodels.PooledOLS.from_formula("Y ~ 1 + X", panel).fit(),
        pyfixest.feols("Y ~ X", data),
    ):
        np.testing.assert_allclose(predictions(fit, NEW.assign(g=[2, 1, 1], t=[3, 2, 1])), expected)
    fit = LogisticRegression().fit(data[["X"]], data.D)
    np.testing.assert_allclose(predictions(fit, NEW), expit(line([fit.intercept_, fit.coef_[0]])))
    learner = find_function("sklearn.linear_model:Ridge", Path.cwd())
    assert (learner.is_learner, learner.is_library, learner.words) == (True, True, frozenset())
    with learner.ready() as build:
        assert build(None, formula="Y ~ X", alpha=3).alpha == 3


def test_a_functions_words_are_those_of_the_code_that_it_reaches(tmp_path):
    code = """
        FORMULA = "Y ~ A"
        def helper(data): return data.W
        def fit(formula, data): return helper(data), FORMULA, data["Z"]
        def other(data): return data.U
    """
    write(tmp_path, {"mine.py": code.replace("\n        ", "\n")})
    column = "V"
    by_name = find_function("mine.py:fit", tmp_path)
    by_object = find_function(lambda d: d[column] + d.Q, tmp_path)
    assert by_name.words & set("YAWZUVQ") == set("YAWZ")
    assert by_object.words & set("YAWZUVQ") == set("VQ")
    assert (by_name.is_library, by_object.is_library) == (False, False)
    assert find_function("scipy.stats:kruskal", tmp_path).is_library


IN_R = """
set.seed(1)
d <- data.frame(X = rnorm(200), g = factor(1:10))
d <- transform(d, Y = X + as.numeric(g) + rnorm(200), D = rbinom(200, 1, plogis(3 * X)))
d <- transform(d[order(-d$D), ], F = factor(D))
new <- data.frame(X = c(2, NA, -2))
of <- function(fit) predict_rows(unserialize(serialize(fit, NULL)), new)
line <- function(b) b[[1]] + b[[2]] * new$X
same <- function(fit, expected) stopifnot(all.equal(of(fit), expected, tolerance = 1e-3))
b <- coef(lm(Y ~ X, d))
same(lm(Y ~ X, d), line(b))
same(nls(Y ~ a + k * X, d, list(a = 0, k = 0)), line(b))
same(list(estimate = 1, predict = function(data) data$X), new$X)
same(fit <- MASS::rlm(Y ~ X, d), line(coef(fit)))
same(fit <- lme4::lmer(Y ~ X + (1 | g), d), line(lme4::fixef(fit)))
same(nlme::lme(Y ~ X, d, ~ 1 | g), line(lme4::fixef(fit)))
same(fit <- lme4::glmer(D ~ X + (1 | g), d, binomial), plogis(line(lme4::fixef(fit))))
p <- plogis(line(coef(glm(D ~ X, binomial, d))))
same(glm(D ~ X, binomial, d), p)
same(mgcv::gam(D ~ X, binomial, d), p)
same(nnet::multinom(F ~ X, d, trace = FALSE), p)
fits <- list(
  loess(D ~ X, d), rpart::rpart(F ~ X, d), rpart::rpart(D ~ X, d), MASS::lda(F ~ X, d),
  nnet::nnet(F ~ X, d, size = 1, trace = FALSE)
)
if (requireNamespace("randomForest")) fits <- c(fits, list(randomForest::randomForest(F ~ X, d)))
if (requireNamespace("ranger")) fits <- c(fits, list(
  ranger::ranger(F ~ X, d), ranger::ranger(D ~ X, d), ranger::ranger(F ~ X, d, probability = TRUE),
  ranger::ranger(D ~ X, d, probability = TRUE)
))
for (fit in fits) stopifnot(identical(round(of(fit)), c(1, NA, 0)))
refused <- function(fit, why) stopifnot(grepl(why, tryCatch(of(fit), malformed = conditionMessage)))
refused(lm(cbind(Y, D) ~ X, d), "2 columns")
refused(rpart::rpart(g ~ X, d), "10 classes")
refused(t.test(d$Y), "no predict method")
stopifnot(identical(read_result(list(estimate = 1, predict = sum), 0.95), list(1, "estimate")))
"""


@pytest.mark.thorough
def test_fits_in_r_predict(tmp_path):
    needs_r("lme4", "nlme", "MASS", "mgcv", "nnet", "rpart")
    write(tmp_path, {"check.R": IN_R})
    for name in "results.R", "predictions.R":
        shutil.copy(Path(simstudy.user_code.r.__file__).with_name(name), tmp_path)
    subprocess.run(
        ["Rscript", "-e", "source('results.R'); source('predictions.R'); source('check.R')"],
        cwd=tmp_path,
        check=True,
    )
