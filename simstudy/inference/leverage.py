"""The corrections for leverage in HC2, HC3, CR2 and CR3, and Satterthwaite's degrees of freedom.

Residuals are (I − H) times the errors. If the errors have equal variances, the residuals'
covariance is proportional to (I − H)(I − H)' = I − PCP', where P has few columns. Everything is
worked out from P, so that time and memory are linear in the rows and in the clusters.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from simstudy.numerics.arrays import Floats, Integers
from simstudy.numerics.groups import Groups
from simstudy.numerics.jit import helper_kernel, inner_kernel, kernel
from simstudy.numerics.linear_algebra import add_multiple, combine, dot, products, transposed

# A direction with this leverage is fitted exactly. It has no residual, and is left out.
FULL_LEVERAGE = 1 - 1e-9
_NEGLIGIBLE = 1e-20


class Hat(NamedTuple):
    """The matrices P, as (replicate, column, row), and C, of the covariance I − PCP'."""

    columns: Floats
    middle: Floats


def hat(basis: Floats, sizes: Integers, root_weights: Floats | None = None) -> Hat:
    """The `Hat` of an orthonormal basis Q. With root weights S, H = UV' for U = S⁻¹Q, V = SQ."""
    identity = np.broadcast_to(np.eye(basis.shape[1]), (len(basis), *basis.shape[1:2] * 2))
    if root_weights is None:
        return Hat(basis, np.ascontiguousarray(identity))
    # Weights that sum to n keep U and V on one scale.
    scale = root_weights[:, None]
    scale = scale / np.sqrt(products(scale, scale, sizes) / sizes[:, None, None])
    left, right = basis / np.where(scale > 0, scale, 1), basis * scale
    middle = np.block([[-products(right, right, sizes), identity], [identity, 0 * identity]])
    return Hat(np.concatenate([left, right], axis=1), middle)


def corrected(rows: Floats, hat: Hat, clusters: Groups, power: float) -> Floats:
    """Each cluster's rows, times its block of I − PCP' to this negative power."""
    out = np.array(rows, order="C")
    _correct(out, hat.columns, hat.middle, clusters.members, clusters.starts, power)
    return out


@np.errstate(all="ignore")
def satterthwaite(rows: Floats, hat: Hat, units: Groups, sizes: Integers) -> Floats:
    """The degrees of freedom of the Wishart law that best matches a sandwich's.

    The sandwich sums, over the units, the products of each unit's ``rows @ residuals``. For one
    row this is Bell and McCaffrey's (2002) rule, and for several Pustejovsky and Tipton's (2018).
    """
    q, counts = rows.shape[1], units.counts
    if q > 1:
        expected = products(rows, rows, sizes)
        parts = [units.product_sums(hat.columns, rows[:, s]) for s in range(q)]
        for s, t in product(range(q), repeat=2):
            expected[:, s, t] -= _trace(hat.middle, products(parts[s], parts[t], counts))
        rows = combine(_inverse_root(expected), rows)
    parts = [units.product_sums(hat.columns, rows[:, s]) for s in range(q)]
    turned = [combine(hat.middle, part) for part in parts]
    # The covariance of units g and h's sums for rows s and t is δ(g, h) own[s][t] − parts C parts.
    own = [units.product_sums(rows, rows[:, s]) for s in range(q)]
    shared = [np.stack([(parts[s] * other).sum(axis=1) for other in turned], 1) for s in range(q)]
    cross = [[products(turned[s], parts[t], counts) for t in range(q)] for s in range(q)]
    ones = np.ones_like(own[0][:, :1])
    mean = sum(products(own[s] - shared[s], ones, counts)[:, s, 0] for s in range(q)) / q
    spread = np.zeros(len(rows))
    for s, t in product(range(q), repeat=2):
        pairs = [own[s][:, t], own[s][:, t] - 2 * shared[s][:, t]]
        pairs += [own[s][:, s], own[t][:, t] - 2 * shared[t][:, t]]
        sums = products(np.stack(pairs[::2], axis=1), np.stack(pairs[1::2], axis=1), counts)
        spread += sums[:, 0, 0] + sums[:, 1, 1] + _trace(cross[s][t], cross[s][t] + cross[t][s])
    return q * (q + 1) * mean**2 / spread


def _trace(left: Floats, right: Floats) -> Floats:
    """The trace of each product, summed in order so that columns of zeros change no digit."""
    return (left * transposed(right)).reshape(len(left), -1).cumsum(axis=1)[:, -1]


def _inverse_root(matrices: Floats) -> Floats:
    """M such that M A M' = I."""
    scale = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))[:, None]
    correlations = np.nan_to_num(matrices / scale / transposed(scale), posinf=0, neginf=0)
    values, vectors = np.linalg.eigh(correlations)
    return transposed(vectors) / np.sqrt(values)[:, :, None] / scale


@kernel
def _correct(
    rows: Floats, columns: Floats, middle: Floats, order: Integers, starts: Integers, power: float
) -> None:
    """Correct rows in place. If a cluster's P = EL, the power is I + E((I − LCL')^power − I)E'."""
    m, n = columns.shape[1], columns.shape[2]
    basis, values, along = np.empty((m, n)), np.empty(n), np.empty((2, m))
    lower, small, vectors = np.empty((m, m)), np.empty((m, m)), np.empty((m, m))
    for replicate in range(len(rows)):
        for cluster in range(starts.shape[1] - 1):
            members = order[replicate, starts[replicate, cluster] : starts[replicate, cluster + 1]]
            own = values[: len(members)]
            rank = _factor_block(columns[replicate], members, own, basis, lower)
            for i in range(rank):
                for a in range(m):
                    along[0, a] = _ordered_dot(middle[replicate, a], lower[i])
                for j in range(rank):
                    small[i, j] = _ordered_dot(along[0], lower[j])
            _diagonalise(small, vectors, rank)
            for column in range(rows.shape[1]):
                for at in range(len(own)):
                    own[at] = rows[replicate, column, members[at]]
                for i in range(rank):
                    along[0, i], along[1, i] = dot(own, basis[i]), 0.0
                for i in range(rank):
                    factor = (1 - small[i, i]) ** power if small[i, i] < FULL_LEVERAGE else 0.0
                    change = (factor - 1) * dot(along[0, :rank], vectors[i])
                    add_multiple(along[1, :rank], change, vectors[i])
                for i in range(rank):
                    add_multiple(own, along[1, i], basis[i])
                for at in range(len(own)):
                    rows[replicate, column, members[at]] = own[at]


@helper_kernel
def _factor_block(
    columns: Floats, members: Integers, own: Floats, basis: Floats, lower: Floats
) -> int:
    """Gram–Schmidt on these rows, skipping dependent columns. Returns the rank."""
    rank = 0
    for column in range(len(columns)):
        for at in range(len(own)):
            own[at] = columns[column, members[at]]
        for i in range(len(lower)):
            lower[i, column] = 0.0
        for _ in range(2):
            for i in range(rank):
                coordinate = dot(own, basis[i])
                add_multiple(own, -coordinate, basis[i])
                lower[i, column] += coordinate
        left = dot(own, own)
        if left > _NEGLIGIBLE and rank < len(own):
            lower[rank, column] = math.sqrt(left)
            for at in range(len(own)):
                basis[rank, at] = own[at] / lower[rank, column]
            rank += 1
    return rank


@helper_kernel
def _diagonalise(matrix: Floats, vectors: Floats, size: int) -> None:
    """Jacobi's rotations: eigenvalues end on the diagonal, and their vectors in the rows."""
    for i in range(size):
        for j in range(size):
            vectors[i, j] = i == j
    for _ in range(50):
        is_diagonal = True
        for i in range(size):
            for j in range(i):
                if abs(matrix[i, j]) > 1e-15:
                    is_diagonal = False
                    ratio = (matrix[j, j] - matrix[i, i]) / (2 * matrix[i, j])
                    tangent = math.copysign(1 / (abs(ratio) + math.sqrt(1 + ratio**2)), ratio)
                    cosine = 1 / math.sqrt(1 + tangent**2)
                    _rotate(matrix, size, i, j, cosine, cosine * tangent)
                    _rotate(matrix.T, size, i, j, cosine, cosine * tangent)
                    _rotate(vectors, size, i, j, cosine, cosine * tangent)
        if is_diagonal:
            return


@inner_kernel
def _ordered_dot(left: Floats, right: Floats) -> float:
    """A dot product, summed in order so that a batch's columns of zeros change no digit."""
    total = 0.0
    for at in range(len(left)):
        total += left[at] * right[at]
    return total


@helper_kernel
def _rotate(matrix: Floats, size: int, i: int, j: int, cosine: float, sine: float) -> None:
    for at in range(size):
        first, second = matrix[i, at], matrix[j, at]
        matrix[i, at] = cosine * first - sine * second
        matrix[j, at] = sine * first + cosine * second
