"""Sums over each replicate's own rows, whose digits do not depend on the batch's padding."""

import numpy as np

from simstudy.numerics.algebra.projection import dot
from simstudy.numerics.arrays import Floats, Integers
from simstudy.numerics.jit import kernel


def combine(matrices: Floats, rows: Floats) -> Floats:
    """``matrices @ rows``. ``rows`` may have further columns, which are left out."""
    out = np.zeros((len(rows), matrices.shape[1], rows.shape[2]))
    _combine(np.ascontiguousarray(matrices), np.ascontiguousarray(rows), out)
    return out


def products(left: Floats, right: Floats, sizes: Integers, lag: int = 0) -> Floats:
    """(replicate, left column, right column): Σ left[i] × right[i − lag]."""
    out = np.empty((len(left), left.shape[1], right.shape[1]))
    _products(np.ascontiguousarray(left), np.ascontiguousarray(right), sizes, lag, out)
    return out


def transposed(matrices: Floats) -> Floats:
    return matrices.swapaxes(1, 2)


@kernel
def _combine(matrices: Floats, rows: Floats, out: Floats) -> None:
    """Four columns at a time, as stores cost more than the arithmetic."""
    last = matrices.shape[2] - 1
    for r in range(len(out)):
        for target in range(out.shape[1]):
            for i in range(0, last + 1, 4):
                j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
                a, b = matrices[r, target, i], matrices[r, target, j] * (j > i)
                c, d = matrices[r, target, k] * (k > j), matrices[r, target, m] * (m > k)
                if a != 0 or b != 0 or c != 0 or d != 0:
                    for s in range(out.shape[2]):
                        total = out[r, target, s] + a * rows[r, i, s] + b * rows[r, j, s]
                        out[r, target, s] = total + c * rows[r, k, s] + d * rows[r, m, s]


@kernel
def _products(left: Floats, right: Floats, sizes: Integers, lag: int, out: Floats) -> None:
    for replicate in range(len(out)):
        for row in range(out.shape[1]):
            own = left[replicate, row, lag : sizes[replicate]]
            for column in range(out.shape[2]):
                out[replicate, row, column] = dot(own, right[replicate, column])
