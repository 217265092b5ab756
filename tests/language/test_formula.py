import numpy as np
import pandas
import patsy
import pytest

from simstudy.errors import InputError
from simstudy.generation.columns import Layout
from simstudy.language.formula import parse_formula

RNG = np.random.default_rng(0)
FRAME = pandas.DataFrame(RNG.random((60, 3)), columns=["y", "a", "b"]).assign(
    g=RNG.choice(["p", "q", "r"], 60), h=RNG.choice(["u", "v"], 60)
)
CATEGORIES = {"g": ["p", "q", "r"], "h": ["u", "v"]}


@pytest.mark.parametrize(
    "terms",
    ["a*b", "0 + g + h", "g*a + I(b**2)", "g*h", "a:g - 1", "(a + b):h + log(a)", "a*b*g - a:b:g"],
)
def test_columns_span_what_patsys_do(terms):
    variables = {name: FRAME[name].to_numpy()[None] for name in "yab"}
    variables |= {
        name: FRAME[name].map(labels.index).to_numpy(float)[None]
        for name, labels in CATEGORIES.items()
    }
    ours = Layout(parse_formula(f"y ~ {terms}"), categories=CATEGORIES).build(variables)[0, :-1].T
    theirs = np.asarray(patsy.dmatrix(terms.replace("log", "np.log"), FRAME))
    assert ours.shape == theirs.shape
    assert (
        np.linalg.matrix_rank(np.hstack([ours, theirs]))
        == np.linalg.matrix_rank(ours)
        == ours.shape[1]
    )


@pytest.mark.parametrize(
    "text", ["Y~B+S-1|B+R+R:B-1", "Y ~ [S ~ R*B] + B + 0", "Y ~ 0 + B | S | R + R:B"]
)
def test_spellings_of_one_model_are_equal(text):
    assert parse_formula(text) == parse_formula("Y ~ 0 + B + [S ~ R + R:B]")


def test_censored_outcomes_become_bounds():
    layout = Layout(parse_formula("Surv(log(t), d) ~ 1"))
    columns = layout.build({"t": np.exp([[1.0, 2]]), "d": np.array([[1.0, 0]])})
    np.testing.assert_allclose(columns[0, 1:], [[1, 2], [1, np.inf]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Y = X", "outcome ~ terms"),
        ("Y ~ X^2", r"inside I\(\)"),
        ("Y ~ X + [X ~ Z]", "both endogenous and a covariate"),
        ("Y ~ [X ~ Z] + [V ~ W]", "expected a variable"),
        ("Y ~ X | X + Z", "none is endogenous"),
        ("Y ~ Y + X", "also on the right"),
        ("Y ~ 0", "no regressors"),
        ("Y ~ np.log(X)", "attribute access"),
        ("Y ~ " + "*".join(f"x{i}" for i in range(40)), "more than 1,000 terms"),
    ],
)
def test_mistakes(text, message):
    with pytest.raises(InputError, match=message):
        parse_formula(text)
