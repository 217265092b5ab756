"""Random coefficients for one grouping, with the covariance σ²ΛΛ'.

Each group's columns Z are factored once as QT, with R = Q'[X y]. What Q leaves of [X y] enters M
as it is, and the rest as R'(I + TΛΛ'T')⁻¹R. The groups are the innermost axis of every array, so
that these small systems are solved for several groups at a time.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from simstudy.estimators.columns import Failures, checked_basis, to_terms
from simstudy.estimators.design import Design, RandomTerm
from simstudy.estimators.mixed.profile import Rows, Structure
from simstudy.numerics.algebra.predictors import weighted_dot, weighted_sums
from simstudy.numerics.algebra.projection import add_multiple, dot
from simstudy.numerics.arrays import Floats, Integers
from simstudy.numerics.elementary import log
from simstudy.numerics.jit import helper_kernel, row_of
from simstudy.numerics.ranking import Ranks

# Within a group, a column with less than this share of its own adds nothing, as with a single row.
_DEPENDENT = 1e-10
# With more groups than this, a second maximum is too rare to search for.
_FEW_GROUPS = 12


class _Slopes(NamedTuple):
    """``entries`` is (parameter, 2): where each stands in Λ. From ``within`` on it is workspace.

    ``factors`` is (row, column, group), and holds T beside R. ``solved`` holds TΛ beside L⁻¹R,
    where L, in ``triangle``, is the Cholesky factor of I + TΛΛ'T' with its diagonal inverted.
    """

    columns: Floats
    codes: Integers
    counts: Integers
    entries: Integers
    within: Floats
    factors: Floats
    solved: Floats
    triangle: Floats


def blocks(terms: tuple[RandomTerm, ...]) -> list[tuple[str, ...]]:
    """The sets of columns whose coefficients may be correlated."""
    return [
        block
        for term in terms
        for block in ([term.columns] if term.correlated else [(name,) for name in term.columns])
    ]


def components(terms: tuple[RandomTerm, ...]) -> list[tuple[str, str]]:
    """Each variance and covariance, as a pair of columns."""
    return [
        pair
        for block in blocks(terms)
        for pair in (*zip(block, block, strict=True), *combinations(block, 2))
    ]


def slopes(design: Design, rows: Rows, groups: Ranks) -> tuple[Structure, Failures]:
    """Each block is made orthogonal, and scaled so that a group's sums of squares are near 1."""
    names = [name for block in blocks(design.model.random) for name in block]
    total = weighted_sums(np.ones((1, design.n)), rows.weights, rows.sizes)
    q, size, most = len(names), rows.basis.shape[1], max(groups.counts.max(), 1)
    columns, to_names = np.empty((design.replicates, q, design.n)), np.zeros((len(total), q, q))
    scale = np.sqrt(groups.counts * design.counts / total)[:, None, None]
    failures: Failures = {}
    assert design.random is not None
    for block in blocks(design.model.random):
        given = {name: design.random[:, names.index(name)] for name in block}
        (basis, lower), faults = checked_basis(design, given)
        at = slice(names.index(block[0]), names.index(block[-1]) + 1)
        columns[:, at], to_names[:, at, at] = scale * basis, scale * to_terms(lower)
        failures |= {f"in the random part, {reason}": mask for reason, mask in faults.items()}
    first, second = np.array([[*map(names.index, p)] for p in components(design.model.random)]).T

    def covariances(u: Floats) -> Floats:
        factor = np.zeros_like(to_names)
        factor[:, second, first] = np.sinh(u)
        factor = to_names @ factor
        return (factor @ factor.swapaxes(1, 2))[:, first, second]

    data = _Slopes(
        columns,
        groups.codes,
        groups.counts,
        np.column_stack([second, first]),
        np.empty((size, size)),
        np.empty((q, q + size, most)),
        np.empty((q, q + size, most)),
        np.empty((q, q, most)),
    )
    reason = f"the rows are no more than the random coefficients, {q} for each group"
    failures[reason] = design.counts <= q * groups.counts
    start, is_doubtful = 1.0 * (first == second), groups.counts <= _FEW_GROUPS
    return Structure(_summarise, _reduce, data, start, covariances, is_doubtful), failures


@helper_kernel
def _summarise(rows: Rows, data: _Slopes, r: int) -> None:
    basis, weights, codes = rows.basis[r], row_of(rows.weights, r), row_of(data.codes, r)
    z, factors, n, groups = data.columns[r], data.factors, rows.sizes[r], data.counts[r]
    q, size = len(z), len(basis)
    for a in range(q):
        for b in range(q + size):
            sums, other = factors[a, b], z[b] if b < q else basis[b - q]
            _fill(sums[:groups], 0.0)
            for i in range(n if b >= a else 0):
                sums[np.uint64(codes[i])] += weights[i] * z[a, i] * other[i]
    for a in range(q):  # Cholesky's method on Z'[Z X y], which leaves out a dependent row.
        scale = data.triangle[0, 0, :groups]
        for group in range(groups):
            scale[group] = _DEPENDENT * factors[a, a, group]
        for b in range(a, q + size):
            for c in range(a):
                _add_product(factors[a, b, :groups], -1.0, factors[c, a], factors[c, b])
        for group in range(groups):
            pivot = factors[a, a, group]
            scale[group] = 1 / math.sqrt(pivot) if pivot > scale[group] else 0.0
        for b in range(a, q + size):
            _multiply(factors[a, b, :groups], scale)
    for j in range(size):
        for k in range(j + 1):
            data.within[j, k] = weighted_dot(weights[:n], basis[j], basis[k])
            for a in range(q):
                data.within[j, k] -= dot(factors[a, q + j, :groups], factors[a, q + k])


@helper_kernel
def _reduce(data: _Slopes, r: int, u: Floats, matrix: Floats) -> float:
    factors, solved, triangle, groups = data.factors, data.solved, data.triangle, data.counts[r]
    q, size, log_determinant = len(triangle), len(matrix), 0.0
    for a in range(q):
        for b in range(q):
            _fill(solved[a, b, :groups], 0.0)
    for at in range(len(u)):
        row, column, entry = data.entries[at, 0], data.entries[at, 1], math.sinh(u[at])
        for a in range(row + 1):
            add_multiple(solved[a, column, :groups], entry, factors[a, row])
    for a in range(q):
        for b in range(a + 1):
            own = triangle[a, b, :groups]
            _fill(own, 1.0 if a == b else 0.0)
            for c in range(q):
                _add_product(own, 1.0, solved[a, c], solved[b, c])
            for c in range(b):
                _add_product(own, -1.0, triangle[a, c], triangle[b, c])
            if b < a:
                _multiply(own, triangle[b, b])
        diagonal = triangle[a, a]
        for group in range(groups):
            log_determinant += log(diagonal[group])
            diagonal[group] = 1 / math.sqrt(diagonal[group])
        for j in range(q, q + size):
            own = solved[a, j, :groups]
            _fill(own, 0.0)
            add_multiple(own, 1.0, factors[a, j])
            for c in range(a):
                _add_product(own, -1.0, triangle[a, c], solved[c, j])
            _multiply(own, diagonal)
    for j in range(size):
        for k in range(j + 1):
            matrix[j, k] = data.within[j, k]
            for a in range(q):
                matrix[j, k] += dot(solved[a, q + j, :groups], solved[a, q + k])
    return log_determinant


@helper_kernel
def _fill(target: Floats, value: float) -> None:
    for i in range(len(target)):
        target[i] = value


@helper_kernel
def _multiply(target: Floats, factor: Floats) -> None:
    for i in range(len(target)):
        target[i] *= factor[i]


@helper_kernel
def _add_product(target: Floats, sign: float, left: Floats, right: Floats) -> None:
    for i in range(len(target)):
        target[i] += sign * left[i] * right[i]
