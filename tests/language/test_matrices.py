"""Matrices in expressions, under data, and from fits."""

import shutil

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import linalg

import simstudy
from simstudy.errors import InputError
from simstudy.language.compiler import Compiler, evaluate
from simstudy.language.parser import parse_expression
from simstudy.language.rows import Rows, data_scope

RANDOM = np.random.default_rng(1)
Z, Y, SIZES = RANDOM.normal(size=(3, 4, 20)), RANDOM.normal(size=(4, 20)), np.array([20, 9, 15, 9])
FRAME = pd.DataFrame(RANDOM.normal(size=(60, 3)), columns=["Y", "X", "W"]).assign(
    g=np.arange(60) // 5
)


def computed(text, z=Z, y=Y, sizes=SIZES):
    value = Compiler(data_scope(["y"], blocks={"Z": 3})).compile(parse_expression(text))
    return value.compute(Rows({"Z": z, "y": y}, sizes))


PEERS = {
    "inverse(crossproduct(Z)) @ crossproduct(Z, y)": lambda z, y: linalg.lstsq(z, y)[0],
    "covariance(Z, among=y > -0.5)": lambda z, y: np.cov(z[y > -0.5].T),
    "transpose(crossproduct(Z, [1, y]))": lambda z, y: [z.sum(0), y @ z],
    "cholesky(covariance(Z))": lambda z, y: linalg.cholesky(np.cov(z.T), lower=True),
    "determinant(crossproduct(Z) + identity(3))": lambda z, y: linalg.det(z.T @ z + np.eye(3)),
    "diagonal(diagonal(covariance(Z)))": lambda z, y: np.diag(z.var(0, ddof=1)),
    "eigenvalues(inverse(covariance(Z)) @ diagonal([1, 2, 3]))": lambda z, y: linalg.eigvalsh(
        np.diag([1, 2, 3]), np.cov(z.T)
    )[::-1],
    "sum(Z @ inverse(crossproduct(Z)) @ Z)": lambda z, y: 3,
    "[1, 2, 3] @ covariance(Z) @ [1, 2, 3]": lambda z, y: np.var(z @ [1, 2, 3], ddof=1),
}


@pytest.mark.parametrize("text", PEERS)
def test_each_replicate_has_scipys_value_whatever_its_batch(text):
    found = computed(text)
    for at, size in enumerate(SIZES):
        z, y = Z[:, at, None, :size], Y[at, None, :size]
        np.testing.assert_allclose(found[..., at, 0], PEERS[text](z[:, 0].T, y[0]), atol=1e-12)
        if not text.startswith("sum"):
            np.testing.assert_array_equal(found[..., at, 0], computed(text, z, y, None)[..., 0, 0])


@pytest.mark.parametrize("function", ["inverse", "cholesky"])
def test_a_singular_matrix_spoils_its_replicate_alone_in_any_units(function):
    z = Z * np.array([1e9, 1, 1e-9])[:, None, None]
    z[2, 1], z[1, 2] = 0.3e-9 * z[1, 1], 0
    found = computed(f"{function}(crossproduct(Z))", z)
    assert np.isnan(found[:, :, 1:3]).all()
    assert np.isfinite(found[:, :, ::3]).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("inverse([[1, 2], [2, 4]])", "not singular"),
        ("eigenvalues([[0, 1], [-1, 0]])", "are real"),
        ("cholesky([[2, 1], [0, 2]])", "symmetric"),
        ("identity(2) @ [1, 2, 3]", "a 2 × 2 matrix by a list of 3"),
        ("determinant([1, 2])", "square matrix"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(InputError, match=message):
        evaluate(parse_expression(text), {})


def test_loadings_make_a_block_under_data():
    scenario = {
        "parameters": {"n": 5, "L": [[1, 0], [2, 3], [0, 4]], "q": "[1, 2] @ [3, 4]"},
        "data": {"F[2]": "normal(0, 1)", "V[3]": "L @ F + q"},
    }
    data = simstudy.generate(scenario | {"estimators": {"m": {"estimate": "mean(V1)"}}})
    expected = data[["F1", "F2"]].to_numpy() @ [[1, 2, 0], [0, 3, 4]] + 11
    np.testing.assert_allclose(data[["V1", "V2", "V3"]], expected)


NEEDS_R = [pytest.mark.thorough, pytest.mark.skipif(not shutil.which("Rscript"), reason="no R")]


@pytest.mark.parametrize(
    ("fit", "peer"),
    [
        ({"method": "ols"}, {}),
        ({"method": "ols", "se": "hc3", "test": "X == 1"}, {"cov_type": "HC3"}),
        (
            {"method": "ols", "cluster": "g", "se": "cr1s"},
            {"cov_type": "cluster", "cov_kwds": {"groups": FRAME.g}},
        ),
        pytest.param({"method": "statsmodels.formula.api:ols"}, {}, marks=pytest.mark.thorough),
        pytest.param({"method": "stats::lm"}, {}, marks=NEEDS_R),
    ],
)
def test_a_fits_covariance_follows_its_se(fit, peer):
    found = simstudy.fit(
        FRAME,
        steps={"f": {"formula": "Y ~ X + W", **fit}, "b": "coefficients(f)"},
        estimate={"wald": "b @ inverse(covariance(f)) @ b", "part": "covariance(f, [W, X])[1][2]"},
    ).table["estimate"]
    peer = smf.ols("Y ~ X + W", FRAME).fit(**peer)
    b, v = peer.params, peer.cov_params()
    np.testing.assert_allclose(found, [b @ linalg.solve(v, b), v.loc["W", "X"]])


def test_repeated_fits_give_their_coefficients_and_a_blocks_covariance_is_resampled():
    steps = {"f": {"for": {"m": [30, 60]}, "method": "ols", "formula": "Y ~ X + W"}}
    steps["f"]["subset"] = "subject() <= m"
    found = simstudy.fit(FRAME, steps=steps, estimate="coefficients(f)[1][3]").table
    assert found["estimate"].item() == pytest.approx(
        smf.ols("Y ~ X + W", FRAME[:30]).fit().params.W
    )
    ways = ("covariance([X, W])[1][2]", "cov(X, W)")
    first, second = (simstudy.fit(FRAME, estimate=x, bootstrap=30).table["se"] for x in ways)
    np.testing.assert_allclose(first, second)


def test_the_least_root_is_the_anderson_rubin_statistic_at_liml():
    data = FRAME.assign(Z1=FRAME.X + RANDOM.normal(size=60), Z2=FRAME.W)
    steps = {
        "explained": "crossproduct([Y, X], [Z1, Z2]) @ inverse(crossproduct([Z1, Z2]))"
        " @ crossproduct([Z1, Z2], [Y, X])",
        "liml": {"method": "liml", "formula": "Y ~ 0 + [X ~ Z1 + Z2]"},
        "on_Z": {"method": "ols", "formula": "residual(liml) ~ 0 + Z1 + Z2"},
    }
    ways = {
        "root": "min(eigenvalues(inverse(crossproduct([Y, X]) - explained) @ explained))",
        "ratio": "sum(fitted(on_Z)^2) / sum(residual(on_Z)^2)",
    }
    root, ratio = simstudy.fit(data, steps=steps, estimate=ways).table["estimate"]
    assert root == pytest.approx(ratio)
