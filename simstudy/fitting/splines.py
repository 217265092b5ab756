"""The columns of R's ``bs``, ``ns`` and ``poly``, for a batch of data sets.

Each takes x as (replicate, row) and gives (column, replicate, row). Knots are
(replicate, knot), in order, with the boundary first and last.
"""

import numpy as np

from simstudy.numerics.arrays import Floats
from simstudy.numerics.jit import kernel


def quantile_knots(x: Floats, interior: int) -> Floats:
    """The range of the values that are not missing, and equally spaced quantiles inside it."""
    last = np.maximum((~np.isnan(x)).sum(axis=1, keepdims=True) - 1, 0)
    rank = last * np.linspace(0, 1, interior + 2)
    below, ordered = rank.astype(np.int64), np.sort(x, axis=1)
    low, high = (np.take_along_axis(ordered, at, 1) for at in (below, np.minimum(below + 1, last)))
    return low + (rank - below) * (high - low)


def b_splines(x: Floats, knots: Floats, degree: int) -> Floats:
    """The B-splines but the first. Beyond the boundary the outer polynomials go on."""
    padded = np.pad(knots, ((0, 0), (degree, degree)), mode="edge")
    out = np.zeros((knots.shape[1] + degree - 1, *x.shape))
    _de_boor(np.array(x, order="C"), padded, degree, out)
    return out[1:]


def natural_splines(x: Floats, knots: Floats) -> Floats:
    """The cubic B-splines' combinations that have no curvature at the boundary or beyond it."""
    inside = np.clip(x, knots[:, :1], knots[:, -1:])
    basis = b_splines(inside, knots, 3)
    curvature = np.zeros((len(x), len(basis) + 1, 2))
    for side, ends in enumerate((knots, knots[:, ::-1])):
        near, far = ends[:, 1] - ends[:, 0], ends[:, min(2, knots.shape[1] - 1)] - ends[:, 0]
        outer, inner = 6 / near**2, 6 / (near * far)
        three = [-1, -2, -3] if side else [0, 1, 2]
        curvature[:, three, side] = np.stack([outer, -outer - inner, inner], axis=1)
        beyond = (np.maximum if side else np.minimum)(x - inside, 0) * 3 / near[:, None]
        if side:
            basis[-1] -= beyond
        basis[-2 if side else 0] += beyond
    free = np.linalg.qr(curvature[:, 1:], mode="complete").Q[:, :, 2:]
    return np.einsum("jrs,rjk->krs", basis, free)


def orthogonal_polynomials(x: Floats, fitted_to: Floats, degree: int) -> Floats:
    """Polynomials that are orthonormal over the values of ``fitted_to`` that are not missing."""
    seen = ~np.isnan(fitted_to)
    points = np.stack([np.where(seen, fitted_to, 0), x])
    current = np.stack([seen, np.ones_like(x)]) / np.sqrt(seen.sum(axis=1, keepdims=True))
    previous, norm, columns = np.zeros_like(current), 0.0, []
    for _ in range(degree):
        centre = _in_order(points[0] * current[0] ** 2)
        following = (points - centre) * current - norm * previous
        norm = np.sqrt(_in_order(following[0] ** 2))  # type: ignore[assignment]
        # Too few distinct values leave rounding error alone, which must not become a column.
        exhausted = norm <= 1e-12 * np.abs(points[0]).max(axis=1, keepdims=True)
        previous, current = current, np.where(exhausted, 0.0, following / norm)
        columns.append(current[1])
    return np.stack(columns)


def _in_order(values: Floats) -> Floats:
    """Sums that padding does not change, as it would NumPy's pairwise ones."""
    return np.cumsum(values, axis=1)[:, -1:]


@kernel
def _de_boor(x: Floats, knots: Floats, degree: int, out: Floats) -> None:
    values = np.empty(degree + 1)
    for replicate in range(x.shape[0]):
        t = knots[replicate]
        last = len(t) - degree - 2
        while last > degree and t[last] == t[last + 1]:
            last -= 1
        for subject in range(x.shape[1]):
            point, span = x[replicate, subject], degree
            while span < last and (point >= t[span + 1] or t[span] == t[span + 1]):
                span += 1
            values[0] = 1.0
            for order in range(1, degree + 1):
                carried = 0.0
                for at in range(order):
                    right, left = t[span + at + 1] - point, point - t[span + at + 1 - order]
                    share = values[at] / (right + left)
                    values[at] = carried + right * share
                    carried = left * share
                values[order] = carried
            for at in range(degree + 1):
                out[span - degree + at, replicate, subject] = values[at]
