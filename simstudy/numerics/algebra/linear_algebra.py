"""Small symmetric systems inside kernels.

Each function works on the leading ``size`` rows and columns of C-contiguous arrays and allocates
nothing, so that one workspace serves every replicate. To solve ``A x = b`` in place::

    if cholesky(A, size, SINGULAR) == size:
        solve_factored(A, size, b)
"""

import math

from simstudy.numerics.arrays import Floats
from simstudy.numerics.jit import inner_kernel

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
