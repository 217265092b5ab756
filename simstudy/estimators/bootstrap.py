"""The nonparametric bootstrap around any method that gives a point estimate."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from simstudy.estimators.design import Design
from simstudy.estimators.estimates import Estimates, usable_estimate
from simstudy.estimators.resampling import over_resamples
from simstudy.numerics.arrays import Floats, Integers


def bootstrapped(
    design: Design, *, fit: Callable[[Design], Estimates], resamples: int
) -> Estimates:
    """``fit``'s estimate, with the SD and percentile interval of its estimates over resamples.

    Resamples in which the fit fails are left out, with a warning, and counted in the diagnostic
    ``bootstrap_failures``. A replicate fails unless more than half of its resamples succeed.
    """
    whole = fit(design)
    draws = over_resamples(
        design, lambda batch: usable_estimate(fit(batch)), resamples, purpose="bootstrap"
    )
    draws.sort(axis=2)
    counts = np.isfinite(draws[:, :1]).sum(axis=2)
    with np.errstate(all="ignore"):
        deviations = draws - (np.nansum(draws, axis=2) / counts)[:, :, None]
        se = np.sqrt(np.nansum(deviations**2, axis=2) / (counts - 1))
    failed = resamples - counts[:, 0]
    return replace(
        whole,
        se=se,
        lower=_percentile(draws, counts, (1 - design.level) / 2),
        upper=_percentile(draws, counts, (1 + design.level) / 2),
        p_value=None,
        diagnostics={**whole.diagnostics, "bootstrap_failures": failed.astype(float)},
        failures={
            **whole.failures,
            "the fit failed in half or more of the bootstrap resamples": 2 * failed >= resamples,
        },
        warnings={**whole.warnings, "bootstrap resamples that failed are left out": failed > 0},
    )


def _percentile(ordered: Floats, counts: Integers, probability: float) -> Floats:
    """The (B + 1)p-th of the first B = ``counts`` values, interpolated between neighbours."""
    last = np.maximum(counts - 1, 0)
    rank = np.clip((counts + 1) * probability - 1, 0, last)
    below = rank.astype(np.int64)
    low, high = (
        np.take_along_axis(ordered, index[:, :, None], axis=2)[:, :, 0]
        for index in (below, np.minimum(below + 1, last))
    )
    return low + (rank - below) * (high - low)
