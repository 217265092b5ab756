"""The random effects of a mixed model: nested intercepts, or coefficients for one grouping."""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from simstudy.estimators.columns import Failures, checked_basis, in_any_row, to_terms
from simstudy.estimators.mixed.likelihood import MixedData, Structure
from simstudy.inference.design import Design, RandomTerm
from simstudy.numerics.arrays import Floats, Integers
from simstudy.numerics.jit import helper_kernel, row_of
from simstudy.numerics.linear_algebra import add_multiple, dot
from simstudy.numerics.newton import weighted_dot, weighted_sums
from simstudy.numerics.ranking import Ranks
from simstudy.numerics.special import log

# Random intercepts, for one grouping or for several that are nested.
#
# A group of weight a, which is its number of rows at the lowest level, enters the next level as one
# row: its mean, with the weight a/(1 + a θ²). The scatter about the means adds up to M. A level's
# θ² is sinh²(u) over its mean weight, so that u has the same scale in every design.

IN_LME4 = 'lme4 can, as method: "lme4::lmer"'


class _Nest(NamedTuple):
    """Nested groupings, from the finest level to the coarsest. ``order`` gives each one's term.

    ``parents`` is (replicate, level, group). ``ratios`` receives each term's θ². The rest is one
    replicate's workspace: ``sums`` is (level, column, group), with the weights as its last column.
    """

    codes: Integers
    counts: Integers
    parents: Integers
    order: Integers
    ratios: Floats
    within: Floats
    sums: Floats
    scratch: Floats


def nested(design: Design, rows: MixedData, groupings: list[Ranks]) -> tuple[Structure, Failures]:
    """The structure of random intercepts for nested groupings, and any failures."""
    counts = np.column_stack([ranks.counts for ranks in groupings])
    order, ratios = np.argsort(-counts, axis=1, kind="stable"), np.zeros(counts.shape)
    levels, size, most = len(groupings), rows.basis.shape[1], max(counts.max(), 1)
    finest, failures = groupings[0].codes, {}
    parents = np.zeros((design.replicates, levels - 1, most + 1), np.int64)
    if levels > 1:
        shape, each = (design.replicates, design.n), np.arange(design.replicates)
        codes = np.stack([np.broadcast_to(ranks.codes, shape) for ranks in groupings])
        finest, is_crossed = codes[order[:, 0], each], np.zeros(design.replicates, dtype=bool)
        for level in range(levels - 1):
            inner = np.where(design.present, codes[order[:, level], each], most)
            parents[each[:, None], level, inner] = outer = codes[order[:, level + 1], each]
            is_crossed |= in_any_row(design, parents[each[:, None], level, inner] != outer)
        failures[f"cannot fit crossed random effects; {IN_LME4}"] = is_crossed
    nest = _Nest(
        finest,
        np.take_along_axis(counts, order, axis=1),
        parents,
        order,
        ratios,
        np.empty((size, size)),
        np.empty((levels, size + 1, most)),
        np.empty((size + 1, most)),
    )
    return Structure(
        _summarise_nested, _reduce_nested, nest, np.ones(levels), lambda u: ratios
    ), failures


@helper_kernel
def _summarise_nested(rows: MixedData, nest: _Nest, r: int) -> None:
    basis, weights, codes = rows.basis[r], row_of(rows.weights, r), row_of(nest.codes, r)
    size, n, groups, sums = len(basis), rows.sizes[r], nest.counts[r, 0], nest.sums[0]
    _clear(sums, groups)
    for i in range(n):
        group = np.uint64(codes[i])
        for j in range(size):
            sums[j, group] += weights[i] * basis[j, i]
        sums[size, group] += weights[i]
    _to_means(sums, groups)
    for j in range(size):
        for k in range(j + 1):
            between = weighted_dot(sums[size, :groups], sums[j], sums[k])
            nest.within[j, k] = weighted_dot(weights[:n], basis[j], basis[k]) - between


@helper_kernel
def _reduce_nested(nest: _Nest, r: int, u: Floats, matrix: Floats) -> float:
    size, log_determinant = len(matrix), 0.0
    for j in range(size):
        for k in range(j + 1):
            matrix[j, k] = nest.within[j, k]
    for level in range(len(u)):
        term, groups, means = nest.order[r, level], nest.counts[r, level], nest.sums[level]
        weights, total = nest.scratch[size, :groups], 0.0
        for group in range(groups):
            total += means[size, group]
        nest.ratios[r, term] = ratio = math.sinh(u[term]) ** 2 * groups / total
        for group in range(groups):
            inflation = 1 + ratio * means[size, group]
            weights[group] = means[size, group] / inflation
            log_determinant += log(inflation)
        if level + 1 < len(u):
            _centre(nest, r, level)
            means = nest.scratch
        for j in range(size):
            for k in range(j + 1):
                matrix[j, k] += weighted_dot(weights, means[j], means[k])
    return log_determinant


@helper_kernel
def _centre(nest: _Nest, r: int, level: int) -> None:
    """Fill the next level's means, and put this level's deviations from them in ``scratch``."""
    means, outer, parents = nest.sums[level], nest.sums[level + 1], nest.parents[r, level]
    size, groups = len(means) - 1, nest.counts[r, level]
    _clear(outer, nest.counts[r, level + 1])
    for group in range(groups):
        for j in range(size):
            outer[j, parents[group]] += nest.scratch[size, group] * means[j, group]
        outer[size, parents[group]] += nest.scratch[size, group]
    _to_means(outer, nest.counts[r, level + 1])
    for group in range(groups):
        for j in range(size):
            nest.scratch[j, group] = means[j, group] - outer[j, parents[group]]


@helper_kernel
def _clear(sums: Floats, groups: int) -> None:
    for j in range(len(sums)):
        for group in range(groups):
            sums[j, group] = 0.0


@helper_kernel
def _to_means(sums: Floats, groups: int) -> None:
    size = len(sums) - 1
    for j in range(size):
        for group in range(groups):
            sums[j, group] /= sums[size, group]


# Random coefficients for one grouping, with the covariance σ²ΛΛ'.
#
# Each group's columns Z are factored once as QT, with R = Q'[X y]. What Q leaves of [X y] enters M
# as it is, and the rest as R'(I + TΛΛ'T')⁻¹R. The groups are the innermost axis of every array, so
# that these small systems are solved for several groups at a time.

# Within a group, a column with less than this share of its own adds nothing, as with a single row.
_DEPENDENT = 1e-10
# With more groups than this, a second maximum is too rare to search for.
_FEW_GROUPS = 12


class _Slopes(NamedTuple):
    """Random coefficients' data. ``entries`` places each in Λ; from ``within`` on is workspace.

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


def slopes(design: Design, rows: MixedData, groups: Ranks) -> tuple[Structure, Failures]:
    """The structure of random coefficients, in orthogonal blocks with sums of squares near 1."""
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
    return Structure(
        _summarise_slopes, _reduce_slopes, data, start, covariances, is_doubtful
    ), failures


@helper_kernel
def _summarise_slopes(rows: MixedData, data: _Slopes, r: int) -> None:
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
def _reduce_slopes(data: _Slopes, r: int, u: Floats, matrix: Floats) -> float:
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
