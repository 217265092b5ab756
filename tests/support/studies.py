"""Small scenarios, and ways to compare what they store."""

import numpy as np

import simstudy
from simstudy.api.scenarios import load_study


def small(**changes):
    return {
        "seed": 3,
        "replicates": 40,
        "grid": {"n": [30, 50], "rho": [0, 0.5]},
        "data": {
            "Z": "normal(0, 1)",
            "U": "normal(0, 1)",
            "X": "Z + rho*U + normal(0, 1)",
            "Y": "2*X + U",
        },
        "estimands": {"X": 2},
        "estimators": {
            "OLS": {"method": "ols", "formula": "Y ~ X"},
            "TSLS": {"method": "tsls", "formula": "Y ~ [X ~ Z]"},
        },
    } | changes


def with_data(data, n=20_000, **changes):
    """A one-cell scenario around some lines of data."""
    return {
        "parameters": {"n": n} | changes.pop("parameters", {}),
        "data": data | {"outcome": "normal(0, 1)"},
        "estimands": {"Intercept": 0},
        "estimators": {"mean": {"method": "ols", "formula": "outcome ~ 1"}},
    } | changes


def draw(data, n=20_000, **changes):
    return simstudy.generate(with_data(data, n, **changes))


def problems_of(source):
    try:
        load_study(source)
    except simstudy.InputError as error:
        return str(error)
    raise AssertionError("the scenario was accepted")


def assert_same_replicates(part, whole):
    """Every replicate of ``part`` is in ``whole``, bit for bit."""
    ours, theirs = part.store, whole.store
    others = [cell.levels for cell in theirs.manifest.cells]
    for position, cell in enumerate(ours.manifest.cells):
        for label, count in cell.requested.items():
            left = ours.read(position, label)
            right = theirs.read(others.index(cell.levels), label, stop=count)
            assert len(left) == len(right) == count
            np.testing.assert_array_equal(left.status, right.status)
            np.testing.assert_equal(dict(left.values), dict(right.values))
            np.testing.assert_equal(dict(left.diagnostics), dict(right.diagnostics))


def files_of(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}
