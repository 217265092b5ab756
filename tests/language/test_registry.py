"""The registry of functions, the named axes and the tree rewriter."""

import pathlib
import re

import numpy as np
import pytest

import simstudy
from simstudy.errors import InputError
from simstudy.language.calls.distributions import LAWS
from simstudy.language.calls.functions import elementwise
from simstudy.language.calls.registry import FUNCTIONS, register
from simstudy.language.calls.statistics import statistic
from simstudy.language.compiler import Compiler, NamedLevel, with_levels
from simstudy.language.parser import parse_expression
from simstudy.language.rows import data_scope
from simstudy.language.syntax import canonical, substitute
from simstudy.language.values import REPLICATES, ROWS


@pytest.fixture
def registered():
    register(
        elementwise("twice(x)", "Two times x.", lambda x: 2 * x),
        statistic(
            "spread",
            "The largest value minus the smallest.",
            lambda rows, groups, x: groups.greatest(x) + groups.greatest(-x),
        ),
    )
    yield
    del FUNCTIONS["twice"], FUNCTIONS["spread"]


def test_one_entry_serves_data_formulas_steps_and_measures(registered, tmp_path):
    def summary(name, twice, spread):
        def written(x, among=""):
            return f"{twice.format(x)}/{spread.format(x, among)}"

        scenario = {
            "seed": 1,
            "replicates": 20,
            "parameters": {"n": 30},
            "data": {
                "g": "subject() % 2",
                "X": "normal(0, 1)",
                "Y": f"{written('X', ', by=g')} + normal(0, 1)",
            },
            "estimands": {"slope": 1},
            "estimators": {
                "formula": {
                    "steps": {"fit": {"method": "ols", "formula": f"Y ~ 0 + I({written('X')})"}},
                    "estimate": "mean(fitted(fit)^2)",
                },
                "step": {"steps": {"Z": written("Y", ", among=g == 1")}, "estimate": "mean(Z)"},
            },
            "measures": {"own": f"{twice.format('bias')} + {spread.format('estimate', '')}"},
        }
        return simstudy.run(scenario, tmp_path / name, workers=1).summary

    found = summary("registered", "twice({})", "spread({}{})")
    expected = summary("written", "(2*{})", "(max({0}{1}) - min({0}{1}))")
    for measure in ("mean", "own"):
        assert np.isfinite(found[measure]).all()
        np.testing.assert_allclose(found[measure], expected[measure], rtol=1e-12)


def test_a_name_is_registered_once():
    with pytest.raises(ValueError, match="already a function named log"):
        register(elementwise("log(x)", "Another.", np.log2))


def test_the_manual_names_every_function():
    manual = (pathlib.Path(__file__).parents[2] / "docs" / "expressions.md").read_text("utf-8")
    named = set(re.findall(r"`(\w+)[`(]", manual))
    kinds = [name.removeprefix("t") for name in named if name.startswith("t_")]
    named |= {law + kind for law in named & LAWS.keys() for kind in kinds}
    assert FUNCTIONS.keys() - named == set()


@pytest.mark.parametrize(
    ("text", "shape"),
    [
        ("mean(x)", (REPLICATES, 1)),
        ("x - mean(x)", (REPLICATES, ROWS)),
        ("[1, 2, 3]*mean(x)", (3, REPLICATES, 1)),
        ("Z*x", (2, REPLICATES, ROWS)),
        ("sum(Z)", (REPLICATES, ROWS)),
    ],
)
def test_shapes_name_their_axes(text, shape):
    compiler = Compiler(data_scope(["x"], blocks={"Z": 2}))
    assert compiler.compile(parse_expression(text)).shape == shape


def test_columns_of_different_widths_do_not_combine():
    with pytest.raises(InputError, match="2 and 3 columns"):
        Compiler(data_scope([], blocks={"Z": 2})).compile(parse_expression("Z + [1, 2, 3]"))


def test_a_replacement_is_not_rewritten_again():
    found = substitute(parse_expression("mean([x, y], by=x)"), {"x": parse_expression("x + 1")})
    assert canonical(found) == "mean([x + 1, y], by=x + 1)"


def test_named_levels_are_written_out():
    values = {"e": NamedLevel("heavy", parse_expression("t(3)")), "arm": NamedLevel("a")}
    found = with_levels(parse_expression("e() + (arm == 'b')"), values)
    assert canonical(found) == "t(3) + ('a' == 'b')"
