"""Penalised fits, against glmnet, scikit-learn and their own first-order conditions."""

import json
import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.linear_model import ElasticNet, LassoCV
from support.bound import procedure_of, sample_of
from support.crossing import outcome, scenario

from simstudy.estimators.penalised.fit import fold_of_rows
from simstudy.inference.estimates import any_of


def variables(n=80, p=6, count=1, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(p, count, n)) + 0.7 * rng.normal(size=(count, n))
    eta = x[0] - 0.6 * x[1] + 0.25 * x[2]
    x = x * np.geomspace(0.5, 4, p)[:, None, None] + 1
    return {f"X{j}": column for j, column in enumerate(x)} | {
        "Y": 3 + 2 * eta + rng.normal(size=eta.shape),
        "D": rng.binomial(1, expit(eta)),
        "N": rng.poisson(np.exp(eta / 2)),
        "T": np.ceil(20 * rng.exponential(np.exp(-eta))),
        "E": rng.binomial(1, 0.8, eta.shape),
        "w": rng.uniform(0.5, 2, eta.shape),
        "o": rng.normal(0, 0.3, eta.shape),
        "g": np.arange(n) % 16 + 0 * eta,
        "s": np.arange(n) % 2 + 0 * eta,
    }


def matrix(data):
    return np.column_stack([x[0] for name, x in data.items() if name[0] == "X"])


def bound(data, left="Y", extra="", method="ols", **options):
    right = " + ".join(name for name in data if name[0] == "X")
    entry = {"method": method, "formula": f"{left} ~ {right}{extra}", **options}
    return procedure_of(entry, data), sample_of(data)


def fit(data, *parts, size=None, **options):
    procedure, sample = bound(data, *parts, **options, **({} if size is None else {"lambda": size}))
    found = procedure(sample)
    assert not any_of(found.failures, sample.count).any(), found.failures
    return found


def folds_of(data, **options):
    procedure, sample = bound(data, penalty="lasso", **options)
    return fold_of_rows(procedure.result.design(sample), 10)[0]


@pytest.mark.parametrize(("n", "p"), [(80, 6), (30, 90)])
@pytest.mark.parametrize("alpha", [1, 0.4])
def test_the_elastic_net_is_scikit_learns(n, p, alpha):
    data = variables(n, p)
    x, y, w = matrix(data), data["Y"][0], data["w"][0]
    sd = np.sqrt(np.cov(y, aweights=w, ddof=0))
    peer = ElasticNet(0.05 / sd, l1_ratio=alpha, tol=1e-14, max_iter=10**6).fit(x, y / sd, w)
    found = fit(data, penalty="elastic_net", alpha=alpha, size=0.05, standardise=False, weights="w")
    assert_allclose(found.estimate[0], sd * np.r_[peer.intercept_, peer.coef_], atol=1e-7)
    assert found.diagnostics["nonzero"] == np.count_nonzero(peer.coef_)
    assert found.se is found.lower is found.p_value is None


def test_cross_validation_is_scikit_learns_on_the_same_folds():
    data, sizes = variables(), np.geomspace(1, 0.001, 30).tolist()
    folds = folds_of(data, cluster="g")
    assert all(len(set(folds[data["g"][0] == g])) == 1 for g in range(16))
    folds = folds_of(data)
    splits = [(folds != k, folds == k) for k in range(10)]
    peer = LassoCV(alphas=sizes, cv=splits, tol=1e-12).fit(matrix(data), data["Y"][0])
    found = fit(data, penalty="lasso", size=sizes, standardise=False)
    assert found.diagnostics["lambda"] == pytest.approx(peer.alpha_)
    assert found.diagnostics["cv_error"] == pytest.approx(peer.mse_path_.mean(1).min(), rel=1e-4)
    assert_allclose(found.estimate[0, 1:], peer.coef_, atol=1e-8)


def slope_of_penalty(penalty, size, at):
    if penalty == "mcp":
        return np.maximum(size - at / 3, 0)
    return np.where(at <= size, size, np.maximum(3.7 * size - at, 0) / 2.7)


@pytest.mark.parametrize("penalty", ["scad", "mcp"])
@pytest.mark.parametrize("left", ["Y", pytest.param("D", marks=pytest.mark.thorough)])
def test_concave_penalties_meet_their_first_order_conditions(penalty, left):
    data = variables(p=12)
    x, y = matrix(data), data[left][0]
    z, is_falling = (x - x.mean(0)) / x.std(0), False
    for size in (0.3, 0.1, 0.04):
        method = "ols" if left == "Y" else "logistic"
        beta = fit(data, left, method=method, penalty=penalty, size=size).estimate[0]
        mean = beta[0] + x @ beta[1:] if left == "Y" else expit(beta[0] + x @ beta[1:])
        information = 1 if left == "Y" else mean * (1 - mean) @ z**2 / len(y)
        beta, score = beta[1:] * x.std(0), (y - mean) @ z / len(y)
        pull = np.sign(beta) * slope_of_penalty(penalty, size, information * np.abs(beta))
        assert_allclose(score[beta != 0], pull[beta != 0], atol=1e-8)
        assert (np.abs(score[beta == 0]) <= size).all()
        is_falling |= ((np.abs(pull) > 0) & (np.abs(pull) < size)).any()
    assert is_falling


def test_units_constant_columns_and_the_batch_change_nothing():
    data = variables(30, 40, count=3)
    data["X5"][:] = 7
    data["Y"][1, :4] = np.nan
    whole = fit(data, penalty="lasso", folds=4)
    assert not whole.estimate[:, 6].any()
    first = fit({name: x[:1] for name, x in data.items()}, penalty="lasso", folds=4)
    assert_array_equal(first.estimate[0], whole.estimate[0])
    scaled = data | {"Y": data["Y"] * 1e-6, "X0": data["X0"] * 1e3 + 1e6}
    scaled = fit(scaled, penalty="lasso", folds=4).estimate
    assert_allclose(scaled[:, 1] * 1e9, whole.estimate[:, 1], rtol=1e-6)


LASSO = {"method": "ols", "formula": "Y ~ A*X", "penalty": "lasso"}


@pytest.mark.parametrize(
    "options",
    [
        {"bootstrap": 19, "cluster": "g"},
        {"permutations": 9},
        {"impute": 3},
        {"subset": "chosen", "weights": "V"},
    ],
)
def test_without_shrinkage_every_wrapper_gives_the_plain_estimate(options):
    found = outcome(scenario(LASSO | {"lambda": 0} | options))
    plain = outcome(scenario({"method": "ols", "formula": "Y ~ A*X"} | options))
    for quantity in ("estimate", "se")[: 1 + ("bootstrap" in options)]:
        assert_allclose(found.values[quantity, "A"], plain.values[quantity, "A"], 1e-6)
    assert outcome(scenario(LASSO | options)).ok.all()


def test_fitted_values_use_the_shrunken_coefficients():
    steps = {"fit": LASSO | {"formula": "Y ~ A + X", "penalty": "ridge", "lambda": 1}}
    difference = "mean(fitted(fit, A=1) - fitted(fit, A=0)) / estimate(fit, A)"
    found = outcome(scenario({"steps": steps, "estimate": difference}))
    assert_allclose(found.values["estimate", "A"], 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"se": "hc0"}, "no standard error or test; bootstrap shows"),
        ({"test": "A == 1"}, "takes no 'test' with a penalty"),
        ({"bootstrap": 9, "interval": "t"}, "no such interval"),
        ({"bootstrap": 9, "resampling": "wild"}, "no such interval or resampling"),
        ({"absorb": "site"}, "cannot absorb"),
        ({"lambda": -1}, "should be a number that is not negative"),
        ({"lambda": True}, "should be a number that is not negative"),
        ({"alpha": 0.5}, "with penalty: elastic_net"),
        ({"penalty": "elastic_net"}, "which needs it"),
        ({"penalty": "scad", "gamma": 2}, "above 2"),
        ({"penalty": None, "lambda": 1}, "without a penalty"),
        ({"lambda": 1, "folds": 5}, "no use for 'folds'"),
        ({"lambda": 1, "cluster": "g"}, "no use for 'cluster'"),
        ({"method": "glm", "family": "negative_binomial"}, "takes no penalty"),
        ({"formula": "Y ~ 1"}, "no term to penalise"),
    ],
)
def test_refusals(options, message):
    assert message in outcome(scenario(LASSO | options))


def test_too_few_clusters_for_the_folds_fail():
    assert "fewer clusters than the 10 folds" in str(
        outcome(scenario(LASSO | {"cluster": "site"})).texts
    )


IN_GLMNET = [
    ("Y", "", {}, "d$Y"),
    ("Y", " - 1", {}, "d$Y, intercept=FALSE"),
    ("Y", "", {"standardise": False}, "d$Y, standardize=FALSE"),
    ("D", "", {"method": "logistic"}, "d$D, family='binomial'"),
    ("D", "", {"method": "logistic", "link": "probit"}, "d$D, family=binomial('probit')"),
    (
        "N",
        " + offset(o)",
        {"method": "glm", "family": "poisson"},
        "d$N, family='poisson', offset=d$o",
    ),
    ("Surv(T, E)", "", {"method": "cox", "ties": "breslow"}, "Surv(d$T, d$E), family='cox'"),
]


@pytest.mark.thorough
@pytest.mark.parametrize(("left", "extra", "options", "call"), IN_GLMNET)
def test_glmnet_agrees(left, extra, options, call, tmp_path):
    if not shutil.which("Rscript") or subprocess.call(["Rscript", "-e", "library(glmnet)"]):
        pytest.skip("needs R with glmnet")
    data, sizes = variables(120), np.geomspace(0.3, 0.002, 25).tolist()
    table = {name: x[0] for name, x in data.items()} | {"fold": folds_of(data) + 1}
    np.savetxt(
        tmp_path / "d", np.column_stack([*table.values()]), header=" ".join(table), comments=""
    )
    script = f"""library(glmnet); library(survival); d <- read.table("d", header=TRUE)
        glmnet.control(epsnr=1e-14, mxitnr=100); x <- as.matrix(d[1:6])
        show <- function(v) cat("[", paste(sprintf("%.12g", as.numeric(v)), collapse=","), "]\\n")
        for (a in c(1, 0.3, 0))
          show(coef(glmnet(x, {call}, weights=d$w, alpha=a, lambda=0.04, thresh=1e-18)))
        cv <- cv.glmnet(x, {call},
          weights=d$w, foldid=d$fold, lambda=c({str(sizes)[1:-1]}), thresh=1e-12)
        show(c(cv$lambda.min, min(cv$cvm), glmnet(x, {call}, weights=d$w)$lambda[1]))"""
    lines = subprocess.check_output(["Rscript", "-"], input=script, text=True, cwd=tmp_path)
    *expected, (chosen, error, first) = map(json.loads, lines.splitlines())
    options = options | {"weights": "w"}
    for alpha, beta in zip((1, 0.3, 0), expected, strict=True):
        found = fit(data, left, extra, penalty="elastic_net", alpha=alpha, size=0.04, **options)
        assert_allclose(found.estimate[0], beta[-len(found.terms) :], atol=2e-6)
    found = fit(data, left, extra, penalty="lasso", size=sizes, **options).diagnostics
    assert found["lambda"] == pytest.approx(chosen)
    if options.get("method") != "cox":  # There glmnet takes off the saturated model's loss.
        assert found["cv_error"] == pytest.approx(error, rel=1e-4)
    own = fit(data, left, extra, penalty="lasso", **options).diagnostics["lambda"]
    position = 99 * np.log(own / first) / np.log(1e-4)
    assert position == pytest.approx(position.round(), abs=1e-3)


@pytest.mark.thorough
def test_without_shrinkage_cox_is_the_plain_fit_with_ties_strata_and_late_entry():
    data = variables(150)
    data["start"] = np.floor(data["T"] * data["w"] / 4)
    given = ("Surv(start, T, E)", " + offset(o)", "cox")
    found = fit(data, *given, penalty="mcp", size=0, strata="s", weights="w")
    assert_allclose(found.estimate, fit(data, *given, strata="s", weights="w").estimate, atol=1e-7)
