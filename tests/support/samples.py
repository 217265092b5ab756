"""Small synthetic studies whose every measure is neither 0 nor 1."""

import numpy as np

from simstudy.analysis.measures.sample import ReplicateSample


def draws(rng, size, df=None):
    return rng.standard_normal(size) if df is None else rng.standard_t(df, size)


def rich_sample(rng, size, df=None, noise=None):
    """Biased estimates, SEs that move with them, failures, warnings and a reference."""
    noise = draws(rng, size, df) if noise is None else noise
    status = rng.choice([0.0, 1.0, 2.0], size, p=[0.85, 0.1, 0.05])
    blank = np.where(status == 2, np.nan, 0)
    estimate = 1.3 + noise + blank
    se = np.sqrt((rng.chisquare(9, size) + noise**2) / 10) + blank
    return ReplicateSample(
        estimate=estimate,
        se=se,
        lower=estimate - 1.8 * se,
        upper=estimate + 1.8 * se,
        truth=1.0,
        status=status,
        diagnostics={"weight": draws(rng, size, df) + blank},
        reference=ReplicateSample(1 + 0.8 * noise + draws(rng, size, df), truth=1.0),
    )


def odd_sets(rng, size):
    """Confidence sets alone: intervals, the empty set, two rays and the whole line."""
    centre, kind = rng.standard_normal(size), rng.choice(4, size, p=[0.7, 0.1, 0.1, 0.1])
    half = 1 + rng.exponential(size=size)
    lower = np.choose(kind, [centre - half, np.inf, centre + 0.5, -np.inf])
    upper = np.choose(kind, [centre + half, -np.inf, centre - 0.5, np.inf])
    return ReplicateSample(lower=lower, upper=upper, truth=0.5)
