"""The standard, error-adjusted and bounded estimates, with sandwich standard errors."""

import numpy as np

from simstudy.estimators.measurement_error.equations import (
    AR,
    AVERAGES,
    AW,
    AY,
    BR,
    BW,
    BY,
    Bounds,
    profile,
    solve,
    spread,
    theta_range,
)
from simstudy.numerics.arrays import Floats
from simstudy.numerics.jit import inner_kernel, kernel


@kernel
def wald_fits(moments: Floats, share: float, bounds: Bounds) -> Floats:
    """(3, replicate): ψ̂, its standard error and δ̂. ``share`` is 0 to fix δ at 0, or else 1."""
    fits = np.empty((3, len(moments)))
    for replicate in range(len(moments)):
        own = moments[replicate]
        psi, slope = solve(own, share)
        theta = share * profile(own, psi)[0]
        delta = theta / psi
        least, greatest = theta_range(bounds, psi)
        if theta < least or theta > greatest:
            below, below_misfit = _nearest(own, bounds[0])
            above, above_misfit = _nearest(own, bounds[1])
            psi, delta = (below, bounds[0]) if below_misfit <= above_misfit else (above, bounds[1])
            theta = psi * delta
        fits[0, replicate] = psi
        fits[1, replicate] = spread(own, psi, theta, share, theta) / slope
        fits[2, replicate] = delta
    return fits


@inner_kernel
def _nearest(moments: Floats, delta: float) -> tuple[float, float]:
    """The ψ that minimises avg(ae)² + avg(be)² at this δ, and that minimum."""
    averages = moments[AVERAGES]
    slope_a = averages[AW] - delta * averages[AR]
    slope_b = averages[BW] - delta * averages[BR]
    psi = (slope_a * averages[AY] + slope_b * averages[BY]) / (slope_a**2 + slope_b**2)
    return psi, (averages[AY] - psi * slope_a) ** 2 + (averages[BY] - psi * slope_b) ** 2
