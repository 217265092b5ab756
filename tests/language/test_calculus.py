"""``integral`` and ``root``, against closed forms."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import simstudy
from simstudy.errors import InputError
from simstudy.language.compiler import Compiler, evaluate
from simstudy.language.parser import parse_expression
from simstudy.language.rows import Rows, data_scope

Y = np.random.default_rng(0).exponential(size=(4, 9))
MEAN = Y.mean(axis=1, keepdims=True)


def computed(text, y=Y, sizes=None):
    return (
        Compiler(data_scope(["Y"])).compile(parse_expression(text)).compute(Rows({"Y": y}, sizes))
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("integral(x^2*normal_pdf(x, 3, 2), x, -inf, inf)", 13),
        ("integral(exp(-x/k), x, 0, inf)", 1e4),
        ("integral(exp(k), k, -inf, log(k))", 1e4),
        ("integral(1/(1 + x^2), x, inf, 0)", -math.pi / 2),
        ("integral(1/sqrt(x*(1 - x)), x, 0, 1)", math.pi),
        ("integral(x^-0.8 + log(x), x, 0, 1)", 4),
        ("integral(abs(x - 0.3) + (x > 0.71), x, 0, 1)", 0.58),
        ("integral(sin(x), x, 0, 100)", 1 - math.cos(100)),
        ("integral(1e-30*sum([1, 2]*x), x, 0, 2)", 6e-30),
        ("integral(1/x, x, 0, 0)", 0),
        ("root(integral(2*t, t, 0, x) - 2, x, 0, 5)", math.sqrt(2)),
        ("root(log(x) + 20, x, 0, k)", math.exp(-20)),
        ("root((x > 0.3) - 0.5, x, 0, 1)", 0.3),
        ("root(x - 1, x, 1, 2)", 1),
        ("root(x - 5, x, 1, 2, nearest=true)", 2),
    ],
)
def test_constants(text, expected):
    assert evaluate(parse_expression(text), {"k": 1e4}) == pytest.approx(expected, rel=2e-8, abs=0)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("integral(mean(exp(-Y*t)), t, 0, 2)", (-np.expm1(-2 * Y) / Y).mean(1, keepdims=True)),
        ("integral(exp(-mean(Y)*t), t, 0, Y)", -np.expm1(-MEAN * Y) / MEAN),
        ("root(mean(Y*exp(-a)) - 1, a, -9, 9)", np.log(MEAN)),
        ("root(median(Y - a), a, 0, max(Y))", np.median(Y, axis=1, keepdims=True)),
        ("root(a^3 - Y, a, 0, 1)", np.where(Y < 1, np.cbrt(Y), np.nan)),
    ],
)
def test_each_data_set_or_row_has_its_own(text, expected):
    assert_allclose(found := computed(text), expected, rtol=1e-9)
    assert_array_equal(computed(text, Y[:1]), found[:1])
    assert_allclose(computed(text, Y, np.array([5, 9, 9, 9]))[0, :5], computed(text, Y[:1, :5])[0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("integral(1/x, x, 0, 1)", "has no value"),
        ("integral(1/x, x, 1, inf)", "has no value"),
        ("root(1/(x - 0.3), x, 0, 1)", "has no value"),
        ("root(x, x, -inf, 1)", "finite limits"),
        ("integral(Y, 2*Y, 0, 1)", "plain name"),
        ("integral([x, 1], x, 0, 1)", "not lists"),
        ("integral(mean(x*Y), x, 0, Y)", "differs by row"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        computed(text)


def test_a_jump_is_found_wherever_it_lies():
    y = np.random.default_rng(1).uniform(size=(1, 500))
    assert_allclose(computed("integral(Y > t, t, 0, 1)", y), y, atol=1e-8)


def test_they_serve_parameters_data_and_estimands(tmp_path):
    scenario = {
        "parameters": {"n": 20, "two": "integral(t, t, 0, 2)"},
        "data": {"U": "uniform(0, 1)", "T": "root(integral(two*s, s, 0, t) - U, t, 0, 1)"},
        "estimands": {"one": "integral(normal_pdf(z), z, -inf, inf)"},
        "estimators": {"it": {"estimate": "mean(T^2)/mean(U)"}},
    }
    found = simstudy.run(scenario, tmp_path, replicates=3, workers=1).summary
    assert_allclose(found["bias"], 0, atol=1e-9)
