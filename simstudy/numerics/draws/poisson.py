"""Poisson draws by inversion, for many subjects at a time."""

from simstudy.numerics.arrays import Floats
from simstudy.numerics.elementary import exp
from simstudy.numerics.jit import helper_kernel

# The subjects of a block take their steps together, until the last of them has its count.
_BLOCK = 64


@helper_kernel
def add_inverted(work: Floats, out: Floats) -> None:
    """Add to ``out`` the quantiles for the uniforms ``work[0]`` and the small means ``work[1]``.

    ``work`` has a third row, and is overwritten. A loop for each subject would mispredict its end.
    """
    for start in range(0, len(out), _BLOCK):
        counts, u = out[start : start + _BLOCK], work[0, start:]
        mean, mass = work[1, start:], work[2, start:]
        for i in range(len(counts)):
            mass[i] = exp(-mean[i])
        events, waiting = 0, 1
        while waiting:
            events, waiting = events + 1, 0
            share = 1 / events
            for i in range(len(counts)):
                is_beyond = (u[i] >= mass[i]) & (mass[i] > 0)
                counts[i] += is_beyond
                waiting += is_beyond
                u[i] -= mass[i]
                mass[i] *= mean[i] * share * is_beyond
