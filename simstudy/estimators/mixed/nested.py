"""Random intercepts, for one grouping or for several that are nested.

A group of weight a, which is its number of rows at the lowest level, enters the next level as one
row: its mean, with the weight a/(1 + a θ²). The scatter about the means adds up to M.
A level's θ² is sinh²(u) over its mean weight, so that u has the same scale in every design.
"""

import math
from typing import NamedTuple

import numpy as np

from simstudy.estimators.columns import Failures, in_any_row
from simstudy.estimators.design import Design
from simstudy.estimators.mixed.profile import Rows, Structure
from simstudy.numerics.algebra.predictors import weighted_dot
from simstudy.numerics.arrays import Floats, Integers
from simstudy.numerics.elementary import log
from simstudy.numerics.jit import helper_kernel, row_of
from simstudy.numerics.ranking import Ranks

IN_LME4 = 'lme4 can, as method: "lme4::lmer"'


class _Nest(NamedTuple):
    """Levels run from the finest grouping to the coarsest, and ``order`` gives each one's term.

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


def nested(design: Design, rows: Rows, groupings: list[Ranks]) -> tuple[Structure, Failures]:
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
    return Structure(_summarise, _reduce, nest, np.ones(levels), lambda u: ratios), failures


@helper_kernel
def _summarise(rows: Rows, nest: _Nest, r: int) -> None:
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
def _reduce(nest: _Nest, r: int, u: Floats, matrix: Floats) -> float:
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
