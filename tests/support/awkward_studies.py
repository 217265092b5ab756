"""Studies of every awkward shape, as tables of replicates that `summarize` brings in."""

import itertools

import numpy as np
import pandas as pd

import simstudy

HOSTILE = ["<script>alert(1)</script>", "a_b & 5%", "=1+1", "$x^$ \\frac", "_hidden"]


def replicates(grid, *, labels=("OLS", "TSLS", "SPSL"), count=200):
    """A biased estimator, then one with heavy tails where kappa is small, then compromises."""
    rng = np.random.default_rng(7)
    frames = []
    for levels in itertools.product(*grid.values()):
        cell = dict(zip(grid, levels, strict=True))
        scale, kappa = cell.get("n", 100) ** -0.5, cell.get("kappa", 0.5)
        shared = rng.normal(size=count)
        biased = 0.25 + cell.get("eta", 0.2) / 2 + scale * shared
        strength = np.abs(kappa * 10 + rng.normal(size=count)) / 10
        wide = 0.25 + scale * (0.5 * shared + rng.normal(size=count)) / strength
        for position, label in enumerate(labels):
            weight = position and 1 / position
            spread = scale * np.hypot(1 - weight, weight * 1.1 / strength)
            columns = {"method": label, "rep": np.arange(count)}
            columns["b"] = (1 - weight) * biased + weight * wide
            columns["se"] = spread * np.sqrt(rng.chisquare(50, count) / 50)
            frames.append(pd.DataFrame(cell | columns))
    return pd.concat(frames, ignore_index=True)


def tables():
    """By name: a table and its factors."""
    two = {"n": [100, 300, 500], "kappa": [0.01, 0.5]}
    four = {**two, "eta": [0, 0.25, 0.5], "errors": ["normal", "heavily skewed"]}
    partial = replicates({**two, "eta": [0, 0.25, 0.5]}).query(
        "eta + kappa < 0.9 and n * eta < 200"
    )
    without_se = replicates({"n": [100, 400]})
    without_se.loc[without_se["method"] == "SPSL", "se"] = np.nan
    failing = replicates(two)
    failing.loc[failing.eval("n == 100 and kappa < 0.1 or n == 300 and method == 'TSLS'"), "b"] = (
        None
    )
    hostile = replicates({"errors": HOSTILE[:4]}, labels=HOSTILE)
    return {
        "one cell": (replicates({}), []),
        "one factor": (replicates({"n": [20, 100, 1000, 10000]}), ["n"]),
        "four factors": (replicates(four), list(four)),
        "partial grid": (partial, ["n", "kappa", "eta"]),
        "no SEs": (without_se, ["n"]),
        "all failed": (failing, list(two)),
        "hostile labels": (hostile, ["errors"]),
    }


def bring_in(table, by, **options):
    columns = {"estimate": "b", "se": "se", "estimator": "method", "replicate": "rep"}
    return simstudy.summarize(table, **{"truth": 0.25, **columns, "by": by, **options})
