"""The Cholesky factor of a design's cross-products, after weights and absorbed effects."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from simstudy.inference import groups
from simstudy.inference.design import INTERCEPT, Design
from simstudy.numerics.arrays import Booleans, Floats, Integers
from simstudy.numerics.jit import inner_kernel, kernel, summing_kernel
from simstudy.numerics.linear_algebra import cholesky, orthonormalise


@dataclass(frozen=True, eq=False, kw_only=True)
class Transformed(Design):
    """Columns net of the absorbed effects, times the root weights.

    ``absorbed`` is each replicate's number of parameters that this has used up.
    """

    absorbed: Integers
    root_weights: Floats | None
    failures: dict[str, Booleans] = field(default_factory=dict)


def transformed(design: Design) -> Design:
    if design.weights is not None or design.absorb is not None:
        return design.shared(_transform)
    return design


def free_rows(design: Design) -> Integers:
    """Each replicate's number of rows, less one for each absorbed parameter."""
    return design.counts - design.absorbed if isinstance(design, Transformed) else design.counts


def root_weights(design: Design) -> Floats | None:
    return design.root_weights if isinstance(design, Transformed) else None


def net_of_effects(design: Design, columns: Floats) -> Floats:
    """Residuals on the absorbed effects of ``design``, of columns times its root weights."""
    weights = groups.weights_of(design)
    roots = np.sqrt(weights)[:, None]
    columns = columns / np.where(roots > 0, roots, 1)
    groups.remove_effects(columns, weights, groups.effects_of(design), design.counts)
    return columns * roots


@np.errstate(all="ignore")
def _transform(design: Design) -> Transformed:
    model, columns, failures = design.model, design.columns, {}
    weights = groups.weights_of(design)
    if design.absorb is not None:
        model, columns = model.without_intercept(), columns[:, int(model.has_intercept) :].copy()
        converged = groups.remove_effects(
            columns, weights, groups.effects_of(design), design.counts
        )
        if not converged.all():
            failures["the absorbed effects are too loosely linked to be solved for"] = ~converged
    roots = np.sqrt(weights) if design.weights is not None else None
    return Transformed(
        model,
        columns if roots is None else columns * roots[:, None],
        design.seeds,
        design.level,
        sizes=design.sizes,
        absorbed=design.shared(groups.absorbed_parameters),
        root_weights=roots,
        failures=failures,
    )


# The triangular factor of a design's cross-products, which every linear method starts from.
#
# With the columns in the order exogenous (W), instruments (Z), endogenous (X), outcome (y), the
# factor L satisfies LL' = [W Z X y]'[W Z X y]. Its row j holds column j's coordinates in the
# orthonormal basis that the columns span one after another, so that every projection is a slice.

# Cross-products lose the digits that earlier columns explain. Beyond four, as for a covariate
# near 1e6, the replicate is orthogonalised row by row instead.
_WELL_CONDITIONED = 1e-4
# Numba compiles a kernel for each length of tuple, so separate columns are padded to one length.
_MOST_SEPARATE = 12


class Factor(NamedTuple):
    """The Cholesky factor L, as (replicate, column, column); the identity where a fit failed."""

    lower: Floats
    exogenous: int
    instruments: int
    failures: dict[str, Booleans]

    @property
    def predictors(self) -> int:
        """The number of first-stage columns."""
        return self.exogenous + self.instruments

    @property
    def explained(self) -> Floats:
        """The coordinates of X and y that the instruments add to the exogenous columns."""
        return self.lower[:, self.predictors :, self.exogenous : self.predictors]

    @property
    def unexplained(self) -> Floats:
        """The coordinates of the residuals of X and y on all first-stage columns."""
        return self.lower[:, self.predictors :, self.predictors :]


def factorise(design: Design) -> Factor:
    """The Cholesky factor of the design's cross-products. Use ``design.shared``."""
    model = design.model
    size = len(model.columns)
    lower = np.zeros((design.replicates, size, size))
    if separate := design.shared(separate_columns):
        _cross_products_of_separate(separate, np.empty((1, size, design.n)), design.counts, lower)
    else:
        _cross_products(design.columns, design.counts, lower)
    ill_conditioned = np.empty(design.replicates, dtype=np.int64)
    ill_conditioned = ill_conditioned[: _factor_each(lower, ill_conditioned)]
    failures = _refactor(design, lower, ill_conditioned) if len(ill_conditioned) else {}
    if isinstance(design, Transformed):
        failures |= design.failures
    return Factor(lower, len(model.exogenous), len(model.instruments), failures)


def separate_columns(design: Design) -> tuple[Floats, ...]:
    """The columns for `stack_one`, padded to its one compiled length; empty if they are many."""
    if not isinstance(design.data, tuple) or len(design.data) > _MOST_SEPARATE:
        return ()
    columns = [np.require(column, np.float64, ["C", "A", "W"]) for column in design.data]
    return (*columns, *[columns[0]] * (_MOST_SEPARATE - len(columns)))


def collinearity(design: Design, column: int, replicates: Booleans) -> dict[str, Booleans]:
    """Why ``column`` adds nothing to the columns before it, in each of these replicates."""
    name = design.model.columns[column]
    values = design.columns[:, column]
    constant = ((values == values[:, :1]) | ~design.present).all(axis=1) & (name != INTERCEPT)
    absorbs = isinstance(design, Transformed) and design.absorbed.any()
    cause = "is explained by the absorbed effects" if absorbs else "is constant"
    return {
        f"'{name}' {cause}": replicates & constant,
        f"'{name}' is collinear with the columns before it": replicates & ~constant,
    }


def _refactor(design: Design, lower: Floats, ill_conditioned: Integers) -> dict[str, Booleans]:
    """Factor the ill-conditioned replicates accurately, and say why any cannot be fitted."""
    model = design.model
    predictors = len(model.exogenous) + len(model.instruments)
    columns, sizes = design.columns[ill_conditioned], design.counts[ill_conditioned]
    lower[ill_conditioned] = orthonormalise(columns, sizes=sizes, outcome=True).lower
    pivots = np.diagonal(lower, axis1=1, axis2=2)
    finite, collinear = np.isfinite(pivots), pivots[:, :predictors] == 0
    # Endogenous columns and the outcome may be fitted exactly, as under full compliance.
    short = free_rows(design) <= predictors
    failed = ~finite.all(axis=1) | collinear.any(axis=1) | short
    failures = {}
    for n, free in {*zip(design.counts[short], free_rows(design)[short], strict=True)}:
        reason = f"{n} rows are too few for {predictors + n - free} columns"
        failures[reason] = (design.counts == n) & (free_rows(design) == free)
    culprit = np.where(finite.all(axis=1), -1, finite.argmin(axis=1))
    for column in np.unique(culprit[culprit >= 0]):
        reason = f"'{model.columns[column]}' has a missing, infinite or overflowing value"
        failures[reason] = culprit == column
    for column in np.flatnonzero(collinear.any(axis=0)):
        failures |= collinearity(design, int(column), collinear[:, column])
    lower[failed] = np.eye(lower.shape[1])
    return {reason: mask for reason, mask in failures.items() if mask.any()}


@summing_kernel
def _cross_products(columns: Floats, sizes: Integers, out: Floats) -> None:
    """Fill each lower triangle, three rows at a time: loads cost more than the arithmetic.

    A block that would start before the first column repeats it, which gives the same sums again.
    """
    replicates, size, _ = columns.shape
    for r in range(replicates):
        n = sizes[r]
        for k in range(size - 1, -1, -3):
            i, j = max(k - 2, 0), max(k - 1, 0)
            a, b, c = columns[r, i], columns[r, j], columns[r, k]
            aa = ba = bb = ca = cb = cc = 0.0
            for s in range(n):
                aa, ba, bb = aa + a[s] * a[s], ba + b[s] * a[s], bb + b[s] * b[s]
                ca, cb, cc = ca + c[s] * a[s], cb + c[s] * b[s], cc + c[s] * c[s]
            out[r, i, i], out[r, j, i], out[r, j, j] = aa, ba, bb
            out[r, k, i], out[r, k, j], out[r, k, k] = ca, cb, cc
            for q in range(i - 1, -1, -2):
                p = max(q - 1, 0)
                d, e = columns[r, p], columns[r, q]
                ad = bd = cd = ae = be = ce = 0.0
                for s in range(n):
                    ad, bd, cd = ad + a[s] * d[s], bd + b[s] * d[s], cd + c[s] * d[s]
                    ae, be, ce = ae + a[s] * e[s], be + b[s] * e[s], ce + c[s] * e[s]
                out[r, i, p], out[r, j, p], out[r, k, p] = ad, bd, cd
                out[r, i, q], out[r, j, q], out[r, k, q] = ae, be, ce


@inner_kernel
def _cross_products_of_separate(
    columns: tuple[Floats, ...], one: Floats, sizes: Integers, out: Floats
) -> None:
    for r in range(len(out)):
        stack_one(columns, r, one)
        _cross_products(one, sizes[r : r + 1], out[r : r + 1])


@inner_kernel
def stack_one(columns: tuple[Floats, ...], replicate: int, one: Floats) -> None:
    """Copy a replicate into ``one``, which stays in the fastest cache."""
    for j in range(one.shape[1]):
        source, target = columns[j][min(replicate, len(columns[j]) - 1)], one[0, j]
        for s in range(len(target)):
            target[s] = source[s]


@kernel
def _factor_each(matrices: Floats, ill_conditioned: Integers) -> int:
    """Factor in place; list the replicates that lose too many digits, and return their number."""
    count, size = 0, matrices.shape[1]
    for replicate in range(len(matrices)):
        if cholesky(matrices[replicate], size, _WELL_CONDITIONED) < size:
            ill_conditioned[count] = replicate
            count += 1
    return count
