"""Sums over the subjects of a model with a linear predictor, in a basis of its columns."""

import numpy as np

from simstudy.numerics.algebra.newton import Search
from simstudy.numerics.algebra.projection import add_multiple, dot, weighted_products
from simstudy.numerics.arrays import Floats, Integers, for_kernels
from simstudy.numerics.jit import batch_kernel, helper_kernel, row_of


@helper_kernel
def predict(basis: Floats, offset: Floats, theta: Floats, predictor: Floats) -> None:
    for i in range(len(predictor)):
        predictor[i] = offset[i]
    for j in range(len(basis)):
        add_multiple(predictor, theta[j], basis[j])


@helper_kernel
def accumulate(basis: Floats, scores: Floats, weights: Floats, search: Search) -> None:
    """The coefficients' score and information, from each subject's in its linear predictor."""
    weighted_products(basis, weights, search.information)
    for j in range(len(basis)):
        search.score[j] = dot(scores, basis[j])


@helper_kernel
def weighted_dot(weights: Floats, left: Floats, right: Floats) -> float:
    total = 0.0
    for i in range(len(weights)):
        total += weights[i] * left[i] * right[i]
    return total


def coordinates(basis: Floats, values: Floats, sizes: Integers) -> Floats:
    """Each column's sum of products with ``values``, with a rounding that padding cannot change."""
    out = np.empty((len(sizes), basis.shape[1]))
    _fill_coordinates(basis, values, sizes, out)
    return out


@batch_kernel
def _fill_coordinates(basis: Floats, values: Floats, sizes: Integers, out: Floats) -> None:
    for r in range(len(sizes)):
        for j in range(basis.shape[1]):
            out[r, j] = dot(row_of(values, r)[: sizes[r]], row_of(basis, r)[j])


def weighted_sums(values: Floats, weights: Floats, sizes: Integers) -> Floats:
    return coordinates(for_kernels(values[:, None]), weights, sizes)[:, 0]
