import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from simstudy.errors import InputError
from simstudy.language.compiler import evaluate
from simstudy.language.conditions import Condition, as_condition
from simstudy.language.names import Vocabulary
from simstudy.language.parser import parse_expression
from simstudy.language.syntax import canonical

SCOPE = {"κ": 2, "lambda": 3, "λ_x": 0.5, "beta": 4, "x.1": 5, "body mass": 7}


def value(text):
    node = parse_expression(text)
    if problems := Vocabulary(SCOPE).problems(node):
        raise InputError(problems[0])
    return evaluate(node, SCOPE)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", -4),
        ("2^3**2", 512),
        ("2^-1*4", 2),
        ("κ*lambda − λ_x", 5.5),
        ("beta/2/2", 1),
        ("1 < κ < 3 and not lambda == 4", 1),
        ("κ > 5 | lambda in [1, 3]", 1),
        ("0.1 + 0.2 == 0.3", 1),
        ("where(κ > 2, log(-1), 7)", 7),
        ("max(1, κ, -inf) + min([4, 5])", 6),
        ("logit(expit(0.3)) + normal_quantile(normal_cdf(1))", 1.3),
        ("sum(index(3) * [1, 10, 100])", 321),
        ("[[1, 2], [3, 4]][2][1]", 3),
        ("round(pi, 2)", 3.14),
        ("(false and missing) + 2*(missing or true) + 4*(3 < κ < missing)", 2),
        ("κ in [missing, 2]", 1),
        ("is_missing(true and missing) + is_missing(missing or false)", 2),
        ("sum(where(κ > 2, [4, 5, 6], 1)) + sum(where(κ > 2, index(lambda), 10))", 33),
        ("x.1 + `body mass`", 12),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("κ.real", "attribute access"),
        ("np.log(2)", "write log"),
        ("math.pi", "write pi"),
        ("np.nan", "write missing"),
        ("is.na(κ)", "write is_missing"),
        ("x.2", "unknown name 'x.2'"),
        ("(1).__class__", "attribute access"),
        ("__import__('os')", "unknown function '__import__'"),
        ("import os", "expected an operator"),
        ("lambda: 1", "expected an operator"),
        ("[x for x in [1]]", "expected ',' or ']'"),
        ("'a' * 3", "text 'a'"),
        ("9^9^9", "too large"),
        ("1e999", "too large"),
        ("sqrt(-1)", r"sqrt\(-1\) is not a number"),
        ("sqr(2)", "did you mean 'sqrt'"),
        ("κ(1 + 2)", "to multiply"),
        ("κ = 2", "compare with =="),
        ("normal(0, 1)", "only under data"),
        ("index(1e9)", "from 1 to 10,000"),
        ("[1, 2][3]", "from 1 to 2"),
        ("[1, 2] + [1, 2, 3]", "2 and 3 columns"),
        ("(" * 5000 + "1", "more than 100"),
        ("-" * 5000 + "1", "more than 100"),
        ("+".join("1" * 3000), "more than 100"),
        ("1" * 20_000, "longer than"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        value(text)


arithmetic = st.recursive(
    st.integers(1, 9).map(str),
    lambda inner: (
        st.tuples(inner, st.sampled_from(["+", "-", "*", "/", "+-"]), inner).map(" ".join)
        | inner.map("({})".format)
        | inner.map("-({})**2".format)
    ),
    max_leaves=8,
)


@given(arithmetic)
def test_arithmetic_agrees_with_python(text):
    try:
        expected = eval(text)
    except ZeroDivisionError:
        return
    assert math.isclose(value(text), expected, abs_tol=1e-9)
    assert parse_expression(canonical(parse_expression(text))) == parse_expression(text)


@given(st.text("κ1e.+-*^()[],=<`' andminot", max_size=20))
def test_any_text_is_a_value_or_an_input_error(text):
    try:
        assert value(text) is not None
    except InputError as error:
        assert str(error)  # noqa: PT017


def test_a_condition_compares_labels_with_or_without_quotes():
    factors = {"errors": ["normal", "it's"], "n": [1, 2]}
    cell = {"errors": "it's", "n": 2}
    assert Condition("errors != normal and n >= 2", factors).holds(cell)
    assert Condition(as_condition(cell), factors).holds(cell)
    with pytest.raises(InputError, match="did you mean 'normal'"):
        Condition("errors == 'nromal'", factors)
    with pytest.raises(InputError, match="not a condition"):
        Condition("n", factors).holds(cell)
