"""Simulated instrumental-variable designs, and comparisons of their fits."""

from dataclasses import replace

import numpy as np

from simstudy.inference.design import INTERCEPT, Design, Model
from simstudy.inference.estimates import any_of


def iv_design(
    *, replicates=3, n=80, covariates=1, instruments=3, endogenous=1, intercept=True,
    strength=0.6, seed=0,
):  # fmt: skip
    """Confounded data with normal errors, in which every coefficient of the outcome is 1."""
    rng = np.random.default_rng(seed)
    w = rng.normal(size=(replicates, intercept + covariates, n))
    w[:, : int(intercept)] = 1
    z = rng.normal(0.3, size=(replicates, instruments, n))
    u = rng.normal(size=(replicates, 1, n))
    slopes = strength * (np.eye(endogenous, instruments) + 0.3)
    covariate_effect = w.sum(axis=1, keepdims=True)
    x = slopes @ z + 0.5 * covariate_effect + u + rng.normal(size=(replicates, endogenous, n))
    y = covariate_effect + x.sum(axis=1, keepdims=True) + u + rng.normal(size=u.shape)
    model = Model(
        ("Y",),
        (INTERCEPT,) * intercept + tuple(f"W{i}" for i in range(covariates)),
        tuple(f"X{i}" for i in range(endogenous)),
        tuple(f"Z{i}" for i in range(instruments)),
    )
    seeds = rng.integers(2**64, size=replicates, dtype=np.uint64)
    return Design(model, np.concatenate([w, z, x, y], axis=1), seeds)


def blocks(design, replicate=0):
    """One data set's y, W, X and Z, with a row for each subject."""
    parts = design.outcome, design.exogenous, design.endogenous, design.instruments
    return [part[replicate].T for part in parts]


def altered(design, name, values, replicate=slice(None)):
    """A copy of ``design`` with other values in one column."""
    columns = design.columns.copy()
    columns[replicate, design.model.columns.index(name)] = values
    return replace(design, data=columns)


def column(design, name):
    return design.columns[:, design.model.columns.index(name)]


def subset(design, replicates):
    extra = {name: values[replicates] for name, values in design.row_data.items()}
    columns, seeds = design.columns[replicates], design.seeds[replicates]
    gaps = None if design.gaps is None else design.gaps[replicates]
    return replace(design, data=columns, seeds=seeds, gaps=gaps, **extra)


def reasons(fit, replicates):
    """Each replicate's first reason for failing, or None."""
    return [
        next((reason for reason, mask in fit.failures.items() if mask[replicate]), None)
        for replicate in range(replicates)
    ]


def assert_identical(part, whole, replicates):
    """``part`` succeeded, and holds bit for bit what ``whole`` has for these replicates."""
    assert not any_of(part.failures, len(replicates)).any()
    for name in ("estimate", "se", "lower", "upper", "p_value"):
        if getattr(whole, name) is not None:
            np.testing.assert_array_equal(getattr(part, name), getattr(whole, name)[replicates])
    assert part.diagnostics.keys() == whole.diagnostics.keys()
    for name, values in whole.diagnostics.items():
        np.testing.assert_array_equal(part.diagnostics[name], values[replicates], err_msg=name)
