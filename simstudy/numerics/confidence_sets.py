"""Confidence sets held as a pair of limits.

=========================  ==========================================
``lower <= upper``         an interval; either end may be infinite
``lower > upper``, finite  two rays: (-inf, upper] and [lower, inf)
``(inf, -inf)``            the empty set
NaN                        no set
=========================  ==========================================
"""

import numpy as np

from simstudy.numerics.arrays import Booleans, Floats

EMPTY = (np.inf, -np.inf)


def covers(lower: Floats, upper: Floats, value: Floats | float) -> Booleans:
    """Whether each set holds ``value``."""
    above, below = value >= lower, value <= upper
    return (above & below) | ((lower > upper) & (above | below))


def length(lower: Floats, upper: Floats) -> Floats:
    """Each set's length: 0 if it is empty, inf if it is unbounded."""
    with np.errstate(invalid="ignore"):
        width = upper - lower
    if not (width < 0).any():
        return width
    return np.where(width == -np.inf, 0.0, np.where(width < 0, np.inf, width))
