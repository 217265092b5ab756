import json
import re
from pathlib import Path

import numpy as np
import pytest
from support.bound import columns_of, layout_of, sample_of

from simstudy.errors import InputError
from simstudy.fitting.design_matrix import DesignMatrix
from simstudy.fitting.sample import Variables
from simstudy.fitting.scope import Scope
from simstudy.language.formula_parser import parse_formula

R = json.loads((Path(__file__).parent / "r/splines.json").read_text())


def as_written_here(call):
    return "y ~ 0 + " + re.sub(r"c\((.*?)\)", r"[\1]", call).replace("TRUE", "true")


@pytest.mark.parametrize("call", R["bases"])
def test_columns_are_rs(call):
    ours = columns_of(as_written_here(call), {"x": R["x"], "y": R["x"]})[:, :-1]
    np.testing.assert_allclose(ours, np.reshape(R["bases"][call]["at_x"], ours.shape), atol=1e-10)


@pytest.mark.parametrize("call", R["bases"])
def test_a_prediction_keeps_the_knots_and_extrapolates_as_r_does(call):
    scope = Scope(Variables(["x", "y", "new"]))
    moved = scope.with_values({"x": scope.look_up("new")})
    sample = sample_of({"x": R["x"], "y": R["x"], "new": np.resize(R["new"], len(R["x"]))})
    columns, _ = DesignMatrix(parse_formula(as_written_here(call)), moved).predictors(sample)
    ours = np.concatenate(columns).T[:3]
    np.testing.assert_allclose(ours, np.reshape(R["bases"][call]["at_new"], ours.shape), atol=1e-9)


@pytest.mark.parametrize("call", ["bs(x, df=5)", "ns(x, df=3)", "poly(x, 2)"])
def test_padding_and_missing_values_move_no_knot(call):
    x, text = np.array(R["x"]), f"y ~ 0 + {call}"
    padded = np.array([[*x, 0, 0], [*x, np.nan, np.nan]])
    sample = sample_of({"x": padded, "y": padded}, sizes=np.array([len(x), len(x) + 2]))
    columns = np.array(layout_of(text, "xy").build(sample).columns)[:-1]
    alone = columns_of(text, {"x": x, "y": x})[:, :-1].T
    np.testing.assert_allclose(columns[:, :, : len(x)], np.stack([alone, alone], 1), atol=1e-13)
    assert not columns[:, 0, len(x) :].any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("bs(x, df=2)", "from 3 to 100 columns"),
        ("ns(x, df=3, knots=[1])", "either df or knots"),
        ("ns(x, knots=x)", "one number a data set"),
        ("poly(x, 2.5)", "whole number"),
        ("poly(x, order=2)", "arguments of poly are x, degree, raw"),
        ("log(ns(x))", "cannot stand inside"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(InputError, match=message):
        layout_of(f"y ~ {call}", "xy")
