"""Censored data sets for the survival and Bayesian estimators' tests."""

from dataclasses import replace

import numpy as np

from simstudy.inference.design import Design, Model
from simstudy.inference.estimates import any_of

EFFECT = -0.5
MODEL = Model(("lower", "upper"), ("Intercept", "Z"), ("X",), ("G",))
LOWER, UPPER = -2, -1


def regression(lower, upper, *, intercept=True, **columns):
    """One data set, without instruments."""
    columns = ({"Intercept": np.ones(len(lower))} if intercept else {}) | columns
    values = np.array([*columns.values(), lower, upper], dtype=float)
    return Design(Model(("lower", "upper"), tuple(columns)), values[None], np.ones(1, np.uint64))


def confounded(replicates=1, n=200, *, seed=0, errors=None, confounding=0.5, censored=True):
    """Y = 3 + 0.3 Z − 0.5 X + error, about half right-censored, with G an instrument for X."""
    rng = np.random.default_rng(seed)
    z, g, u, noise = rng.normal(size=(4, replicates, n))
    x = 1 + 0.5 * z + 0.7 * g + u
    error = errors(rng, noise.shape) if errors else noise
    y = 3 + 0.3 * z + EFFECT * x + confounding * u + error
    limit = rng.normal(2.5, 1.5, y.shape) if censored else np.inf
    bounds = np.minimum(y, limit), np.where(y <= limit, y, np.inf)
    columns = np.stack([np.ones_like(y), z, g, x, *bounds], axis=1)
    return Design(MODEL, columns, rng.integers(2**63, size=replicates, dtype=np.uint64))


def alone(design, row):
    return replace(design, data=design.columns[[row]], seeds=design.seeds[[row]])


def first_failure(fit, row=0):
    return next((reason for reason, failed in fit.failures.items() if failed[row]), None)


def succeeded(fit):
    return ~any_of(fit.failures, len(fit.estimate))
