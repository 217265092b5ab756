"""A formula means what it does to patsy, which follows R, or is refused with the cause."""

import random
import re

import numpy as np
import pandas
import patsy
import pytest
from support.bound import columns_of

import simstudy
from simstudy.errors import InputError

FACTORS = [
    "a",
    "b",
    "g",
    "h",
    "C(k)",
    "C(k, [3, 1, 2])",
    "C(g, ['r', 'p', 'q'])",
    "I(a**2)",
    "log(b)",
]


def random_terms(rng, depth=0):
    if depth > 2 or rng.random() < 0.25 * (depth + 1):
        return rng.choice(FACTORS)
    left, right = random_terms(rng, depth + 1), random_terms(rng, depth + 1)
    return rng.choice(
        [
            f"({left} + {right})",
            f"{left}:{right}",
            f"({left}*{right})",
            f"({left} + {right} + a)**2",
        ]
    )


def random_frame(seed, rows):
    rng = np.random.default_rng(seed)
    return pandas.DataFrame(rng.random((rows, 3)), columns=["y", "a", "b"]).assign(
        g=rng.choice(["p", "q", "r"], rows, p=[0.2, 0.1, 0.7]),
        h=rng.choice(["u", "v"], rows),
        k=rng.choice([1, 2, 3], rows, p=[0.1, 0.3, 0.6]),
    )


def fit_or_refusal(frame, formula):
    try:
        return simstudy.fit(frame, formula)
    except InputError as error:
        return str(error)


def test_random_formulas_fit_in_patsys_column_space_or_are_refused_for_a_reason():
    fitted = 0
    for seed in range(120):
        rng = random.Random(seed)
        terms = " + ".join(random_terms(rng) for _ in range(rng.randint(1, 3)))
        terms += rng.choice(["", "", " - 1", " + 0", f" - {rng.choice(FACTORS)}"])
        frame = random_frame(seed, rng.choice([40, 120]))
        theirs = patsy.dmatrix(re.sub(r", \[", ", levels=[", terms).replace("log", "np.log"), frame)
        rank = np.linalg.matrix_rank(theirs)
        fit = fit_or_refusal(frame, f"y ~ {terms}")
        if isinstance(fit, str):
            assert rank < theirs.shape[1] or rank >= len(frame), (terms, fit)
            assert re.search("collinear|too few", fit), (terms, fit)
            continue
        steps = {"fit": {"method": "ols", "formula": f"y ~ {terms}"}}
        rss = simstudy.fit(frame, steps=steps, estimate="sum(residual(fit)^2)").table["estimate"]
        residuals = frame.y - theirs @ np.linalg.lstsq(theirs, frame.y)[0]
        assert len(fit.table) == rank, terms
        assert rss.item() == pytest.approx(residuals @ residuals, rel=1e-7), terms
        fitted += 1
    assert fitted > 90


def test_censored_outcomes_become_bounds():
    columns = columns_of("Surv(log(t), d) ~ 1", {"t": np.exp([1.0, 2]), "d": [1, 0]})
    np.testing.assert_allclose(columns[:, 1:], [[1, 1], [2, np.inf]])


@pytest.mark.parametrize(
    "column",
    [
        list("abc") * 4,
        pandas.Categorical(list("abc") * 4),
        [1, 2, 3] * 4,
        ["1", "2", "3"] * 4,
        pandas.Categorical([1, 2, 3] * 4),
    ],
)
def test_the_first_listed_level_is_the_reference_for_every_type_of_column(column):
    frame = pandas.DataFrame({"g": column, "y": np.tile([10.0, 20, 50], 4) + np.repeat([1, -1], 6)})
    first, second, third = map(repr, frame["g"][:3])
    fit = simstudy.fit(frame, f"y ~ C(g, [{third}, {first}, {second}])")
    np.testing.assert_allclose(fit.table["estimate"], [50, -40, -30])
    with pytest.raises(
        InputError, match=r"row 1: g takes the value '?[b2]'?, which is not a level"
    ):
        simstudy.fit(frame, f"y ~ C(g, [{third}, {first}])")
    label = second if frame["g"].dtype == int else repr(str(frame["g"][1]))
    fit = simstudy.fit(frame, f"y ~ C(g, [{third}, {first}])", subset=f"g != {label}")
    np.testing.assert_allclose(fit.table["estimate"], [50, -40])
