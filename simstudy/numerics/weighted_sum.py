"""a x + b y in one pass over the arrays, rounded exactly as NumPy's three passes are."""

import numpy as np

from simstudy.numerics.arrays import Floats
from simstudy.numerics.jit import kernel


def weighted_sum(a: float, b: float, x: Floats, y: Floats, out: Floats | None = None) -> Floats:
    """``out``, if given, is x or y."""
    if x.shape != y.shape or not (_is_plain(x) and _is_plain(y)):
        return a * x + b * y
    if out is None:
        out = np.empty_like(x)
        _fill(out.ravel(), a, x.ravel(), b, y.ravel())
    elif out is x:
        _update(a, x.ravel(), b, y.ravel())
    else:
        _update(b, y.ravel(), a, x.ravel())
    return out


def _is_plain(array: Floats) -> bool:
    """Any other kind of array would have the kernels compiled again."""
    return array.flags.carray and array.dtype == np.float64


@kernel
def _fill(out: Floats, a: float, x: Floats, b: float, y: Floats) -> None:
    for i in range(len(out)):
        out[i] = a * x[i] + b * y[i]


@kernel
def _update(a: float, x: Floats, b: float, y: Floats) -> None:
    """Apart from `_fill`, which does not vectorise when its arrays overlap."""
    for i in range(len(x)):
        x[i] = a * x[i] + b * y[i]
