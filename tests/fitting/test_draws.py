"""Steps that draw."""

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.errors import InputError

FRAME = pd.DataFrame({"Y": np.random.default_rng(1).normal(size=400), "g": np.arange(400) // 4})


def estimate(steps, text, **others):
    return simstudy.fit(FRAME, steps=steps, estimate=text, **others).table.iloc[0]


@pytest.mark.parametrize(
    ("steps", "text", "mean", "sd"),
    [
        ({"a[4000]": "normal(mean(Y) + 2, 3)"}, "sd(a)", 3, 3 / 8000**0.5),
        ({"a[4000]": "normal()", "b[4000]": "normal()"}, "cor(a, b)", 0, 4000**-0.5),
        ({"a[4000]": "normal() - normal()"}, "var(a)", 2, 2 * 2000**-0.5),
        ({"a[4000]": "gamma(2) + poisson(3) + binomial(4, 0.5)"}, "mean(a)", 7, (6 / 4000) ** 0.5),
        ({"a": "bernoulli(0.3)"}, "mean(a)", 0.3, (0.21 / 400) ** 0.5),
        # A multiplier for each row, or for each group, in each of 2,000 columns.
        ({"a[2000]": "mean((1 + 0*Y)*normal(), among=true)"}, "sd(a)", 0.05, 0.05 / 4000**0.5),
        ({"a[2000]": "mean(per(g, normal()), among=true)"}, "sd(a)", 0.1, 0.1 / 4000**0.5),
        ({"a[50]": "shuffle(Y)"}, "mean(cor(a, Y))", 0, (400 * 50) ** -0.5),
        (
            {"a": {"for": {"i": "index(500)"}, "steps": {"e": "normal()"}, "value": "mean(e)"}},
            *("sd(a)", 0.05, 0.05 / 1000**0.5),
        ),
    ],
)
def test_draws_have_their_distribution(steps, text, mean, sd):
    found = estimate(steps, f"{text} + 0*mean(Y)")["estimate"]
    assert found == pytest.approx(mean, abs=4 * sd)


def test_each_resample_draws_afresh():
    found = estimate({"e": "once(normal(0, 5))"}, "e + 0*mean(Y)", bootstrap=800)
    assert found["se"] == pytest.approx(5, rel=4 / 1600**0.5)


def test_a_run_is_repeated_by_fit_whatever_the_other_steps(tmp_path):
    steps = {"e": "normal(Y, 1)", "a[3]": "uniform(0, 1)"}
    last = {"estimate": "mean(e) + sum(a)"}
    scenario = {
        "replicates": 6,
        "parameters": {"n": 20},
        "data": {"Y": "normal(0, 1)"},
        "keep": "Y > -1",
        "estimands": {"mu": 0},
        "estimators": {"own": {"steps": {"unused": "normal(0, 1)", **steps}, **last}},
    }
    stored = simstudy.run(scenario, tmp_path / "a", workers=1).replicates["estimate"]
    data = simstudy.generate(scenario, replicate=4)
    again = simstudy.fit(data, steps=steps, seed=data.attrs["replicate_seed"], **last)
    assert len(set(stored := stored.values.ravel())) == 6
    assert again.table["estimate"].item() == pytest.approx(stored[4], rel=1e-12)


@pytest.mark.parametrize(
    ("steps", "text", "message"),
    [
        ({}, "mean(Y + normal(0, 1))", "only under data, or in a step"),
        ({"a": "fixed(normal(0, 1))"}, "mean(a*Y)", "only under data"),
        ({"a[3]": "[1, 2]"}, "sum(a)*mean(Y)", "2 entries, not 3"),
    ],
)
def test_mistakes_are_named(steps, text, message):
    with pytest.raises(InputError, match=message):
        estimate(steps, text)
