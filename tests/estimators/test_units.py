"""Every method follows a change of a variable's origin or unit, or its page says why not."""

import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.errors import SimstudyError
from simstudy.estimators.registry import METHOD_NAMES, find_method

DOCS = Path(__file__).parents[2] / "docs"
# Each method is given the first of these that it can fit.
FORMULAS = [
    "Y ~ W + X + (1 | group)",
    "Surv(Y, event) ~ W + [X ~ Z]",
    "Surv(Y, event) ~ W + X",
    "Surv(Y, event) ~ Z",
    "Y ~ W + [X ~ Z]",
    "D ~ W + [X ~ Z]",
    "Y ~ W + X",
    "Y ~ Z",
    "D ~ Z",
]
# A method may insist that these are coded 0 and 1, if it says so.
CODED = {"Z", "D"}
CHANGES = {"origin": [(100.0, 1.0)], "unit": [(0.0, 0.005), (0.0, 300.0)]}
OPTIONS = {"chains": 2, "warmup": 20, "sweeps": 20, "max_sweeps": 20}

VARIANTS = {
    "spsl for one term": {"terms": ["X"]},
    "bayes_iv with t errors": {"errors": "t"},
    "eem with a known chance": {"probability": 0.5},
}

_INDEX = "papers/double-robust.md", "With `probability`, the origin of X matters"
_WEIGHT = "methods/linear.md", "depends on the units of every regressor"
_SQUARES = "papers/measurement-error.md", "its estimate depends on that unit"
_ERROR_RATE = "papers/measurement-error.md", "changes a little with the units of Y and W"
_TIME = "methods/hazards.md", "The origin of time matters"
EXPLAINED = {
    "exponential": {"Y origin": _TIME},
    "weibull": {"Y origin": _TIME},
    "spsl": {"W origin, W unit, X origin, X unit": _WEIGHT},
    "eem with a known chance": {"X origin": _INDEX},
    "smm_bounded": {"X unit": _SQUARES},
    "smm_uniform": {"X unit, Y unit": _ERROR_RATE},
}


@cache
def trial():
    rng, n = np.random.default_rng(1), 240
    w, u, noise_x, noise_y = rng.normal(size=(4, n))
    z, group = rng.integers(2, size=n), np.arange(n) % 12
    x = z * (2 + 0.5 * w) + 0.5 * w + u + noise_x
    y = 20 + 0.5 * x + w + u + noise_y + rng.normal(size=12)[group]
    event, d = rng.random(n) < 0.7, y + rng.logistic(size=n) > 20.5
    columns = {"W": w, "Z": z, "X": x, "Y": y, "D": d, "event": event, "group": group}
    return pd.DataFrame(columns).astype(float)


def fitted(case, formula, variable="X", origin=0.0, unit=1.0):
    """Without the intercept, which no change of origin leaves as it was."""
    name = case.split()[0]
    defaults = find_method(name).defaults
    options = {key: value for key, value in OPTIONS.items() if key in defaults}
    if "bound" in defaults:
        options["bound"] = 0.02 * (unit if variable == "X" else 1)
    data = trial().assign(**{variable: trial()[variable] * unit + origin})
    fit = simstudy.fit(data, formula, name, **options | VARIANTS.get(case, {}))
    return fit.table.join(fit.tests).drop("Intercept", errors="ignore")


def follows(before, after, variable, unit):
    """Whether each term is as it was, or is in the new unit. A test must be as it was."""
    factors = np.array(
        [1, unit if variable in "YD" else 1 / unit, unit**2 if variable in "YD" else 1]
    )
    sized = before.columns.intersection(["estimate", "se", "lower", "upper"])
    free = before.columns.intersection(["p_value", "df"])

    def same(old, new):
        return np.allclose(old.astype(float), new.astype(float), rtol=1e-4, atol=0, equal_nan=True)

    rows = zip(before[sized].to_numpy(), after[sized].to_numpy(), strict=True)
    scaled = all(any(same(old * factor, new) for factor in factors) for old, new in rows)
    return scaled and same(before[free].to_numpy(), after[free].to_numpy())


def first_fit(name):
    for formula in FORMULAS:
        try:
            return formula, fitted(name, formula)
        except SimstudyError:
            continue
    pytest.fail(f"none of FORMULAS suits {name}")


@pytest.mark.parametrize("name", [*METHOD_NAMES, *VARIANTS])
def test_results_follow_origins_and_units_or_the_page_says_why_not(name):
    formula, before = first_fit(name)
    assert before.notna().any(axis=None)
    departures = set()
    for variable in sorted(set(formula) & set("WZXYD")):
        for change, (origin, unit) in ((c, each) for c in CHANGES for each in CHANGES[c]):
            try:
                after = fitted(name, formula, variable, origin, unit)
            except SimstudyError as error:
                if variable not in CODED or not re.search(r"\b0 (or|and|to) 1\b", str(error)):
                    raise
            else:
                if not follows(before, after, variable, unit):
                    departures.add(f"{variable} {change}")
    explained = EXPLAINED.get(name, {})
    assert departures == {each for key in explained for each in key.split(", ")}
    for page, words in explained.values():
        assert words in " ".join((DOCS / page).read_text(encoding="utf-8").split())


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("ols", "Y ~ W + X", {}),
        ("ols", "Y ~ W + X", {"absorb": "group", "se": "hc3"}),
        ("ols", "Y ~ W + X", {"weights": "1 + Z", "cluster": "group"}),
        ("tsls", "Y ~ W + [X ~ Z]", {}),
        ("loc_eff", "Y ~ W + [X ~ Z]", {}),
        ("mixed", "Y ~ W + X + (1 | group)", {}),
        ("cox", "Surv(Y, event) ~ W + X", {}),
        ("anova", "Y ~ group", {}),
        ("anova", "Y ~ group", {"equal_variances": True}),
        ("t_test", "Y ~ Z", {}),
    ],
)
def test_eleven_constant_leading_digits_change_nothing(name, formula, options):
    data = (trial() * 64).round() / 64  # So that adding the origin is exact.
    tolerance = 1e-10 if name in ("anova", "t_test") else 1e-3

    def results(frame):
        fit = simstudy.fit(frame, formula, name, **options)
        table = fit.tests[["p_value"]] if name == "anova" else fit.table[["estimate", "se"]]
        return table.drop("Intercept", errors="ignore")

    for variable in set(formula) & set("WXY"):
        moved = data.assign(**{variable: data[variable] + 1e11})
        np.testing.assert_allclose(results(moved), results(data), rtol=tolerance, err_msg=variable)
