"""Models against R's own functions for them, on the same data."""

import json
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.bound import procedure_of, sample_of
from support.own_code import needs_r

from simstudy.inference.estimates import any_of

pytestmark = pytest.mark.thorough


def in_r(folder, packages, data, code):
    """``code`` gives some numbers of each data set, d. They are missing if it fails or warns."""
    needs_r(*packages)
    np.stack(list(data.values()), axis=1).astype(float).tofile(folder / "data")
    count, n = next(iter(data.values())).shape
    script = f"""
    for (p in c({json.dumps(packages)[1:-1]})) suppressMessages(library(p, character.only = TRUE))
    all <- array(readBin("data", "double", {count * n * len(data)}), c({n}, {len(data)}, {count}))
    for (r in 1:{count}) {{
      d <- setNames(as.data.frame(all[, , r]), c({json.dumps(list(data))[1:-1]}))
      found <- tryCatch({{ {code} }}, error = function(e) NaN, warning = function(w) NaN)
      cat(sprintf("%.17g", as.numeric(found)), "\\n")
    }}"""
    (folder / "it.R").write_text(script)
    text = subprocess.check_output(["Rscript", "it.R"], cwd=folder, text=True)
    rows = [np.array(line.replace("NA", "NaN").split(), float) for line in text.splitlines()]
    return np.array(np.broadcast_arrays(*rows))


def fit(entry, data):
    return procedure_of(entry, data)(sample_of(data))


def test_tobit_in_awkward_units_fails_no_more_often_than_aer(tmp_path):
    rng = np.random.default_rng(1)
    X, Z, e = rng.normal(size=(3, 3000, 12))
    data = {"X": 1000 * (X + 5), "Z": Z, "Y": 1e-6 * np.maximum(X + e, 0)}
    code = "f <- tobit(Y ~ X + Z, data = d); c(coef(f), f$scale, sqrt(diag(vcov(f)))[1:3])"
    theirs = in_r(tmp_path, ["AER"], data, code)
    text = "where(Y > 0, normal_pdf(Y, mu, s, log=true), normal_cdf(0, mu, s, log=true))"
    ours = fit({"unknowns": {"mu": "~ X + Z", "s": {"above": 0}}, "log_likelihood": text}, data)
    failed = any_of(ours.failures | ours.warnings, 3000)
    failed_in_r = ~(theirs[:, 3:] > 0).all(axis=1)
    assert failed.sum() <= failed_in_r.sum()
    both = ~failed & ~failed_in_r
    assert_allclose(((ours.estimate - theirs[:, :4]) / ours.se)[both], 0, atol=1e-3)
    assert_allclose(ours.se[both, :3], theirs[both, 4:], 1e-3)


def test_the_negative_binomial_fails_no_more_often_than_mass(tmp_path):
    rng = np.random.default_rng(2)
    X = rng.normal(size=(200, 25))
    data = {"X": 1000 * X, "Y": rng.poisson(np.exp(0.5 + X / 2) * rng.gamma(3, 1 / 3, X.shape))}
    theirs = in_r(tmp_path, ["MASS"], data, "coef(glm.nb(Y ~ X, d))[2]")[:, 0]
    text = "negative_binomial_pdf(Y, size, mu=exp(eta), log=true)"
    ours = fit({"unknowns": {"eta": "~ X", "size": {"above": 0}}, "log_likelihood": text}, data)
    failed = any_of(ours.failures, len(X))
    assert failed.sum() <= np.isnan(theirs).sum()
    both = ~failed & ~np.isnan(theirs)
    assert_allclose(1000 * ours.estimate[both, 1], 1000 * theirs[both], atol=1e-4)


def test_garch_against_fgarch(tmp_path):
    Y, h, last = np.random.default_rng(3).normal(size=(20, 1000)), 1.0, 0.0
    for t in range(1000):
        h = 0.1 + 0.2 * last**2 + 0.7 * h
        last = Y[:, t] = np.sqrt(h) * Y[:, t]
    code = (
        "f <- suppressWarnings(garchFit(~ garch(1, 1), d$Y, include.mean = FALSE, trace = FALSE))"
    )
    theirs = in_r(tmp_path, ["fGarch"], {"Y": Y / 1000}, code + "; f@fit$matcoef[, 1]")
    share = {"between": [0, 1]}
    entry = {
        "unknowns": {"omega": {"above": 0}, "alpha": share, "beta": share},
        "steps": {"h": "omega + alpha*lag(Y^2, start=mean(Y^2)) + beta*lag(h, start=mean(Y^2))"},
        "log_likelihood": "normal_pdf(Y, 0, var=h, log=true)",
    }
    ours = fit(entry, {"Y": Y / 1000})
    assert_allclose((ours.estimate - theirs) / ours.se, 0, atol=2e-3)


@pytest.mark.parametrize(
    ("weighting", "name"),
    [("two_step", "twoStep"), ("iterated", "iterative"), ("continuous", "cue")],
)
def test_nonlinear_gmm_against_gmm(tmp_path, weighting, name):
    X, Z, e = np.random.default_rng(4).normal(size=(3, 5, 200))
    data = {"X": X + Z, "Z": Z, "Y": np.exp(0.3 * (X + Z)) + e}
    code = f"""g <- function(t, d) cbind(1, d$X, d$Z, d$Z^2) * (d$Y - exp(t[1] + t[2]*d$X))
    f <- gmm(g, d, c(0, 0.3), type = "{name}", vcov = "MDS", centeredVcov = FALSE, prewhite = 0,
             crit = 1e-9, control = list(reltol = 1e-15, maxit = 5000)); coef(f)"""
    entry = {"unknowns": {"eta": "~ X"}, "equations": "[1, X, Z, Z^2]*(Y - exp(eta))"}
    ours = fit(entry | {"weighting": weighting}, data)
    assert_allclose(ours.estimate, in_r(tmp_path, ["gmm"], data, code), atol=1e-5)


@pytest.mark.parametrize(("family", "in_r_"), [("poisson", "poisson"), ("gamma", 'Gamma("log")')])
def test_profile_intervals_against_confint(tmp_path, family, in_r_):
    rng = np.random.default_rng(5)
    data = {"X": rng.normal(size=(5, 30)), "Y": 1 + rng.poisson(2, (5, 30))}
    code = f"confint(profile(glm(Y ~ X, {in_r_}, d), del = 0.1, maxsteps = 50))"
    entry = {"method": "glm", "family": family, "link": "log", "formula": "Y ~ X"}
    ours = fit(entry | {"interval": "profile"}, data)
    assert_allclose(
        np.hstack([ours.lower, ours.upper]), in_r(tmp_path, ["MASS"], data, code), atol=1e-4
    )
