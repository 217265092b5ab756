"""Cholesky factors, orthonormal bases and products over rows, for batches of least squares."""

import math
from typing import NamedTuple

import numpy as np

from simstudy.numerics.arrays import Booleans, Floats, Integers
from simstudy.numerics.jit import batch_kernel, inner_kernel, kernel, summing_kernel

# Small symmetric systems inside kernels.
#
# Each function works on the leading ``size`` rows and columns of C-contiguous arrays and allocates
# nothing, so that one workspace serves every replicate. To solve ``A x = b`` in place::
#
#     if cholesky(A, size, SINGULAR) == size:
#         solve_factored(A, size, b)

# A pivot that is a smaller share of its diagonal entry keeps fewer than four digits.
SINGULAR = 1e-12


@inner_kernel
def cholesky(matrix: Floats, size: int, tolerance: float) -> int:
    """Overwrite the lower triangle of A, which is all that is read, with L such that A = LL'.

    Returns ``size``, or else the first row whose pivot is not finite or is at most ``tolerance``
    times its diagonal entry. For a cross-product matrix that share is 1 − R² of the column on
    those before it, so the test does not depend on units.
    """
    for row in range(size):
        pivot = matrix[row, row]
        for column in range(row):
            total = matrix[row, column]
            for earlier in range(column):
                total -= matrix[row, earlier] * matrix[column, earlier]
            total /= matrix[column, column]
            matrix[row, column] = total
            pivot -= total * total
        if not (tolerance * abs(matrix[row, row]) < pivot < math.inf):
            return row
        matrix[row, row] = math.sqrt(pivot)
    return size


@inner_kernel
def solve_lower(factor: Floats, size: int, vector: Floats) -> None:
    """Overwrite b with L⁻¹b."""
    for row in range(size):
        total = vector[row]
        for column in range(row):
            total -= factor[row, column] * vector[column]
        vector[row] = total / factor[row, row]


@inner_kernel
def solve_transposed(factor: Floats, size: int, vector: Floats) -> None:
    """Overwrite b with L'⁻¹b."""
    for row in range(size - 1, -1, -1):
        total = vector[row]
        for later in range(row + 1, size):
            total -= factor[later, row] * vector[later]
        vector[row] = total / factor[row, row]


@inner_kernel
def solve_factored(factor: Floats, size: int, vector: Floats) -> None:
    """Overwrite b with (LL')⁻¹b."""
    solve_lower(factor, size, vector)
    solve_transposed(factor, size, vector)


@inner_kernel
def invert_lower(factor: Floats, size: int) -> None:
    """Overwrite the lower triangle L with L⁻¹."""
    for row in range(size):
        reciprocal = 1 / factor[row, row]
        for column in range(row):
            total = 0.0
            for between in range(column, row):
                total -= factor[row, between] * factor[between, column]
            factor[row, column] = total * reciprocal
        factor[row, row] = reciprocal


@inner_kernel
def invert_factored(factor: Floats, size: int) -> None:
    """Overwrite L with (LL')⁻¹, filling both triangles."""
    invert_lower(factor, size)
    for row in range(size):
        for column in range(row + 1):
            total = 0.0
            for later in range(row, size):
                total += factor[later, row] * factor[later, column]
            factor[row, column] = factor[column, row] = total


# Least squares for a batch of data sets, each held as (column, row).
#
# Fits work in an orthonormal basis of the columns, so that neither their units nor their location
# costs digits. A column of zeros in a basis stands for a collinear one and is ignored.

# A column is collinear if less than this share of its sum of squares is its own. What the first
# column explains is not counted, as that is the intercept and so the column's location.
COLLINEAR = 1e-18
# This share of the whole sum of squares is rounding error.
ROUNDING = 1e-28
# Below this share, rounding leaves it leaning on the others, and it is orthogonalised twice.
_CANCELLED = 1e-4
# A column takes part in a linear relation if it supplies more than this share of the result.
_INVOLVED = 1e-7


class Orthonormal(NamedTuple):
    """An orthonormal basis of some columns, which ``lower @ basis`` gives back.

    The diagonal of ``lower`` is zero at a collinear column, and NaN at one that is not finite.
    """

    basis: Floats
    lower: Floats


def orthonormalise(
    *blocks: Floats, sizes: Integers | None = None, outcome: bool = False
) -> Orthonormal:
    """Modified Gram–Schmidt on the columns of the (replicate, column, row) blocks, in order.

    With ``sizes``, only each replicate's first rows are read, and the padding is left as it is.
    With ``outcome``, the last column keeps any residual that is more than rounding error.
    """
    replicates, _, n = blocks[0].shape
    size = sum(block.shape[1] for block in blocks)
    basis = np.concatenate(blocks, axis=1, out=np.empty((replicates, size, n)))
    lower = np.zeros((replicates, size, size))
    _gram_schmidt(basis, np.full(replicates, n) if sizes is None else sizes, size - outcome, lower)
    return Orthonormal(basis, lower)


def linear_relations(columns: Floats, sizes: Integers | None = None) -> tuple[Booleans, Floats]:
    """The columns that follow from those before them, and (replicate, column, column): how."""
    lower = np.nan_to_num(orthonormalise(columns, sizes=sizes).lower, nan=1.0)
    dependent = lower.diagonal(axis1=1, axis2=2) == 0
    own = np.where(dependent[:, :, None], np.eye(columns.shape[1]), lower)
    slopes = np.linalg.solve(own.swapaxes(1, 2), lower.swapaxes(1, 2)).swapaxes(1, 2)
    shares = np.abs(slopes) * np.linalg.norm(columns, axis=2)[:, None]
    matters = dependent[:, :, None] & (shares > _INVOLVED * shares.max(axis=2, keepdims=True))
    return dependent, np.where(matters, slopes, 0.0)


def cross(left: Floats, right: Floats) -> Floats:
    """The sums over rows of each column of ``left`` times each column of ``right``."""
    return left @ right.swapaxes(1, 2)


def sandwich(bread: Floats, meat: Floats) -> Floats:
    """B M B' for each replicate."""
    return cross(bread @ meat, bread)


def project(basis: Floats, targets: Floats) -> Floats:
    """The least-squares fitted values of each column of ``targets``."""
    return cross(targets, basis) @ basis


def weighted_fit(basis: Floats, weights: Floats, weighted_targets: Floats) -> Floats:
    """B(B'WB)⁻¹B't for each column t: the weighted least-squares fit of y, given t = Wy.

    ``weights`` is (replicate, 1, row). A replicate whose B'WB is singular gives NaN.
    """
    coefficients = cross(weighted_targets, basis)
    _solve_weighted(basis, np.ascontiguousarray(weights[:, 0]), coefficients)
    return coefficients @ basis


def inverse_or_nan(matrices: Floats) -> Floats:
    """Invert a stack of matrices, of which a singular one gives NaN instead of an error."""
    if matrices.shape[1] == 1:
        return 1 / np.where(matrices == 0, np.nan, matrices)
    regular = np.isfinite(np.linalg.slogdet(matrices).logabsdet)
    inverses = np.full_like(matrices, np.nan)
    inverses[regular] = np.linalg.inv(matrices[regular])
    return inverses


def inverse_of_lower(triangles: Floats) -> Floats:
    """Invert a stack of lower triangles. With no pivoting, columns of any scale keep digits."""
    inverses = triangles.copy()
    _invert_each(inverses)
    return inverses


@batch_kernel
def _invert_each(triangles: Floats) -> None:
    for replicate in range(len(triangles)):
        invert_lower(triangles[replicate], triangles.shape[1])


@summing_kernel
def dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for subject in range(len(left)):
        total += left[subject] * right[subject]
    return total


@summing_kernel
def add_multiple(target: Floats, multiple: float, column: Floats) -> None:
    for subject in range(len(target)):
        target[subject] += multiple * column[subject]


@summing_kernel
def weighted_products(basis: Floats, weights: Floats, out: Floats) -> None:
    """Fill the lower triangle of B'WB, with 1 on the diagonal for a column of zeros."""
    for row in range(len(basis)):
        for column in range(row + 1):
            total = 0.0
            for subject in range(len(weights)):
                total += basis[row, subject] * weights[subject] * basis[column, subject]
            out[row, column] = 1.0 if total == 0 and column == row else total


@kernel
def _gram_schmidt(basis: Floats, sizes: Integers, predictors: int, lower: Floats) -> None:
    for replicate in range(len(basis)):
        for row in range(basis.shape[1]):
            own = basis[replicate, row, : sizes[replicate]]
            whole = dot(own, own)
            for _ in range(2):
                for column in range(row):
                    coordinate = dot(own, basis[replicate, column])
                    add_multiple(own, -coordinate, basis[replicate, column])
                    lower[replicate, row, column] += coordinate
                left = dot(own, own)
                if not ROUNDING * whole < left < _CANCELLED * whole:
                    break
            spread = left
            for column in range(1, row if row < predictors else 0):
                spread += lower[replicate, row, column] ** 2
            pivot = 0.0 if left <= max(COLLINEAR * spread, ROUNDING * whole) else math.sqrt(left)
            lower[replicate, row, row] = pivot if whole < math.inf else math.nan
            scale = 1 / pivot if pivot > 0 else 0.0
            for subject in range(len(own)):
                own[subject] *= scale


@kernel
def _solve_weighted(basis: Floats, weights: Floats, sums: Floats) -> None:
    size = basis.shape[1]
    products = np.empty((size, size))
    for replicate in range(len(basis)):
        weighted_products(basis[replicate], weights[replicate], products)
        if cholesky(products, size, SINGULAR) < size:
            products[0, 0] = math.nan
        for target in range(sums.shape[1]):
            solve_factored(products, size, sums[replicate, target])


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
