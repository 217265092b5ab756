"""Estimating equations, and the generalised method of moments where they outnumber the unknowns.

The sums m of the equations are made small in the norm |Rm|, by Gauss and Newton's method. R'R is
the weighting: for efficient GMM the inverse of S, the uncentred covariance of m (Hansen, 1982).
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from simstudy.errors import InputError
from simstudy.fitting.models.batch import ModelBatch
from simstudy.fitting.models.maximum import check_unknowns, concluding, from_starts
from simstudy.fitting.models.translation import Translation
from simstudy.inference.estimates import Estimates, Scores, Variance
from simstudy.inference.options import CLUSTER_ERRORS, InferencePlan
from simstudy.inference.sandwich import Sandwich
from simstudy.numerics.arrays import Booleans, Floats, Integers
from simstudy.numerics.ascent import CONVERGED, LEVEL, RECEDING, STALLED, UNFINISHED, UNSTARTED
from simstudy.numerics.linear_algebra import combine, products, transposed
from simstudy.numerics.models import Maxima, evaluate

MOST_EQUATIONS = 200
_MOST_STEPS, _MOST_ROUNDS = 100, 500
_SINGULAR = 1e-12
_MOST_VALUES = 2**22
_NO_ROOT = "no solution of the equations was found; check them, or try other starts"
_DEPENDENT = "the equations cannot be weighted: they are collinear, or the clusters are too few"


class _Point(NamedTuple):
    """By replicate. ``jacobian`` is RG, and ``bread`` turns m into minus the step in θ."""

    merit: Floats
    step: Floats
    variances: Floats
    jacobian: Floats
    bread: Floats
    is_regular: Booleans


class MomentSolver:
    def __init__(
        self, model: Translation, has_weights: bool, plan: InferencePlan, weighting: str | None
    ) -> None:
        self.model, graph, values = model, model.graph, model.objective
        self._count, size = len(values), len(model.terms)
        if self._count < size:
            hint = "; columns(eta)*(...) gives one for each coefficient" * bool(model.layouts)
            raise InputError(f"there are too few equations: {self._count} for {size} terms{hint}")
        if self._count > MOST_EQUATIONS:
            raise InputError(f"there are {self._count} equations; the limit is {MOST_EQUATIONS}")
        if all(not graph.has_rows[x] or graph.kinds[x] == "group_sum" for x in values):
            raise InputError("they must give a value for each row; simstudy takes their sums")
        check_unknowns(model)
        if has_weights or model.across_rows:
            values = [graph.call("product", model.rows_leaf("weights"), each) for each in values]
        slopes = [graph.derivative(each, by) for each in values for by in model.inputs]
        self._values, self._program = model.program(values), model.program(values + slopes)
        self._weighting = (weighting or "two_step") if self._count > size else None
        kind = "cr0" if plan.se in CLUSTER_ERRORS else plan.se if plan.se == "newey_west" else "hc0"
        self._plan = replace(plan, se=kind)

    def __call__(self, batch: ModelBatch) -> Estimates:
        everyone, q = np.arange(batch.design.replicates), self._count
        roots = np.tile(np.eye(q), (len(everyone), 1, 1))
        found = from_starts(batch, partial(self._first_search, batch, roots))
        failures, diagnostics = {_DEPENDENT: np.zeros(len(everyone), dtype=bool)}, {}
        if self._weighting not in (None, "one_step"):
            failures[_DEPENDENT] = self._reweight(batch, roots, found)
            statistic, spare = -found.value, q - len(self.model.terms)
            diagnostics = {"hansen_j": statistic, "hansen_p": chdtrc(spare, statistic)}
        last = self._point(batch, everyone, found.theta, roots)
        is_bounded = np.isfinite(batch.low) | np.isfinite(batch.high)
        is_pressed = is_bounded & ((np.abs(last.step) > 10) | (np.abs(found.theta) > 100))
        for term, pressed in zip(self.model.terms, is_pressed.T, strict=True):
            failures[f"the equations have no solution within the bounds of {term}"] = pressed
        if self._weighting is None:
            failures[_NO_ROOT] = (last.merit > 1e-12) & (found.status != CONVERGED)
        batch.failures |= {reason: mask for reason, mask in failures.items() if mask.any()}
        # The scores below are whole influences, so a regular fit needs no information.
        found.kept[:] = (transposed(last.jacobian) @ last.jacobian)[:, None]
        found.kept[found.status == CONVERGED] = np.eye(len(self.model.terms))
        found.status[~np.isfinite(found.kept).all(axis=(1, 2, 3)) & (found.status == LEVEL)] = (
            STALLED
        )

        def influences() -> Floats:
            rows = evaluate(self._values, batch.data, everyone, found.theta)
            bread = np.where((found.status == CONVERGED)[:, None, None], -last.bread, np.nan)
            return combine(bread, batch.of_rows_used(rows))

        estimates = concluding(batch, found, influences, diagnostics)
        # Without a root in all the unknowns, there is no standard error for any.
        lacking = {text.rpartition("; ")[0]: mask for text, mask in estimates.warnings.items()}
        ended = {"the model did not converge; try other starts": found.status == RECEDING}
        lacking.pop("", None)
        reasons = {**estimates.failures, **lacking, **ended}
        return replace(
            estimates, failures={k: x for k, x in reasons.items() if x.any()}, warnings={}
        )

    def _first_search(self, batch: ModelBatch, roots: Floats, at: Integers, found: Maxima) -> None:
        if self._weighting:
            self._search(batch, at, roots, found)
        # A root is the same in any norm, so take one without units. From far off, no norm may fall
        # on the way there, so the second search starts again and takes every step.
        start = found.theta.copy()
        for is_damped in () if self._weighting else (True, False, True):
            found.theta[at] = found.theta[at] if is_damped else start[at]
            rows = evaluate(self._values, batch.data, at, found.theta[at])
            sizes = np.abs(rows).max(axis=2)
            scales = 2.0 ** -np.round(np.log2(np.where((sizes > 0) & (sizes < np.inf), sizes, 1)))
            roots[at] = np.eye(self._count) * scales[:, None]
            before = found.status[at]
            self._search(batch, at, roots, found, is_damped)
            found.status[at[(before == RECEDING) & (found.status[at] == LEVEL)]] = RECEDING
            at = at[np.isin(found.status[at], (STALLED, RECEDING, UNFINISHED))]

    def _reweight(self, batch: ModelBatch, roots: Floats, found: Maxima) -> Booleans:
        """Go on to the efficient estimate. Return the replicates whose S is singular."""
        at, is_singular = np.flatnonzero(found.status == CONVERGED), found.status < 0
        for _ in range(_MOST_ROUNDS if self._weighting == "iterated" else 1):
            if not len(at):
                break
            before = found.theta[at]
            rows = evaluate(self._values, batch.data, at, before)
            roots[at] = _inverse_root(self._covariance(batch, at, rows))
            is_singular[at] = np.isnan(roots[at]).any(axis=(1, 2))
            variances = self._point(batch, at, before, roots).variances
            self._search(batch, at, roots, found)
            has_moved = ((found.theta[at] - before) ** 2 > 1e-14 * variances).any(axis=1)
            at = at[has_moved & (found.status[at] == CONVERGED)]
        if self._weighting == "iterated":
            found.status[at] = UNFINISHED
        if self._weighting == "continuous" and len(at := np.flatnonzero(found.status == CONVERGED)):
            self._search(batch, at, None, found)
            rows = evaluate(self._values, batch.data, at, found.theta[at])
            roots[at] = _inverse_root(self._covariance(batch, at, rows))
        return is_singular

    def _search(
        self,
        batch: ModelBatch,
        at: Integers,
        roots: Floats | None,
        found: Maxima,
        is_damped: bool = True,
    ) -> None:
        """Without ``roots``, the weighting follows θ."""
        here = self._point(batch, at, found.theta[at], roots)
        found.status[at] = np.where(np.isfinite(here.merit), UNFINISHED, UNSTARTED)
        share, near, was_regular = np.ones(len(at)), np.zeros(len(at)), here.is_regular
        for _ in range(_MOST_STEPS * (4 if self._weighting else 1)):
            theta, found.value[at] = found.theta[at], -np.nan_to_num(here.merit, nan=np.inf)
            size = (here.step**2 / (here.variances + 1e-12 * theta**2 + 1e-300)).max(axis=1)
            near = np.where(size < 1e-9, near + 1, 0)
            is_done = ((size < 1e-18) | (near > 6)) & np.isfinite(here.merit)
            kinds = np.where(here.is_regular, CONVERGED, np.where(was_regular, RECEDING, LEVEL))
            found.status[at[is_done]] = kinds[is_done]
            found.status[at[(share < 1e-14) & ~is_done]] = STALLED
            is_open = found.status[at] == UNFINISHED
            if not is_open.any():
                return
            at, theta, share, near, was_regular, *fields = (
                x[is_open] for x in (at, theta, share, near, was_regular, *here)
            )
            here = _Point(*fields)
            theta += np.clip(share[:, None] * here.step, -batch.longest[at], batch.longest[at])
            there = self._point(batch, at, theta, roots)
            is_better = (there.merit <= here.merit * (1 + 1e-12)) | (near > 0) | (not is_damped)
            is_better &= np.isfinite(there.merit)
            share = np.where(is_better, self._next_share(here, there, share), share * 0.3)
            found.theta[at[is_better]], was_regular = (
                theta[is_better],
                was_regular | here.is_regular,
            )
            for own, others in zip(here, there, strict=True):
                own[is_better] = others[is_better]

    def _next_share(self, here: _Point, there: _Point, share: Floats) -> Floats:
        """Unmet equations bend the objective, and two successive steps show by how much."""
        if self._weighting is None:
            return np.ones_like(share)
        last, new = ((here.jacobian * x.step[:, None]).sum(axis=2) for x in (here, there))
        secant = share * (last * last).sum(axis=1) / (last * (last - new)).sum(axis=1)
        return np.where(secant > 0, np.clip(secant, 0.1, 30), 1.0)

    def _point(
        self, batch: ModelBatch, at: Integers, theta: Floats, roots: Floats | None
    ) -> _Point:
        most = max(_MOST_VALUES // (len(self._program.outputs) * batch.data.basis.shape[2]), 1)
        if len(at) > most:
            cuts = (slice(first, first + most) for first in range(0, len(at), most))
            parts = [self._point(batch, at[cut], theta[cut], roots) for cut in cuts]
            return _Point(*map(np.concatenate, zip(*parts, strict=True)))
        found, q = evaluate(self._program, batch.data, at, theta), self._count
        rows, sizes, ones = found[:, :q], batch.data.sizes[at], np.ones_like(found[:, :1])
        slopes = found[:, q:].reshape(len(at), q, len(self.model.inputs), found.shape[2])
        sums = products(rows, ones, sizes)
        gradients = [products(ones, batch.by_parameter(slopes[:, k], at), sizes) for k in range(q)]
        root = _inverse_root(self._covariance(batch, at, rows)) if roots is None else roots[at]
        jacobian, residuals = root @ np.concatenate(gradients, axis=1), root @ sums
        inverse, is_regular = _pseudoinverse(jacobian)
        bread, step = inverse @ root, -inverse @ residuals
        if roots is None:  # S moves too.
            multiples = transposed(residuals) @ root
            combined = combine(multiples, slopes.reshape(len(at), q, -1)).reshape(
                slopes[:, 0].shape
            )
            both = np.concatenate([combine(multiples, rows), batch.by_parameter(combined, at)], 1)
            step += inverse @ transposed(inverse) @ self._covariance(batch, at, both)[:, 1:, :1]
        influences = combine(bread, rows)
        variances = np.diagonal(products(influences, influences, sizes), axis1=1, axis2=2).copy()
        merit = (residuals**2).sum(axis=(1, 2)) + 0 * jacobian.sum(axis=(1, 2))
        return _Point(merit, step[:, :, 0], variances, jacobian, bread, is_regular)

    def _covariance(self, batch: ModelBatch, at: Integers, rows: Floats) -> Floats:
        """Of the sums of these rows, with the clusters or lags of the standard errors."""
        design = batch.design.take(at)
        rows = np.ascontiguousarray(batch.of_rows_used(rows, at)[:, :, : design.n])
        scores = Scores(np.eye(rows.shape[1])[None], rows)
        return Sandwich(
            design, Variance(lambda: scores.bread, lambda: scores), self._plan
        ).covariance


def _pseudoinverse(matrices: Floats) -> tuple[Floats, Booleans]:
    """And whether each has full rank, whatever the units of its columns."""
    matrices = np.where(np.isfinite(matrices), matrices, 0.0)
    norms = np.linalg.norm(matrices, axis=1, keepdims=True)
    norms[norms == 0] = 1
    left, values, right = np.linalg.svd(matrices / norms, full_matrices=False)
    inverted = np.where(values > _SINGULAR, 1 / values, 0.0)[:, None]
    return (transposed(right) * inverted) @ transposed(left) / transposed(norms), values[
        :, -1
    ] > _SINGULAR


def _inverse_root(covariances: Floats) -> Floats:
    """R with R'R the inverse; NaN where there is none."""
    scales = np.diagonal(covariances, axis1=1, axis2=2)[:, None] ** -0.5
    correlations = covariances * scales * transposed(scales)
    values, vectors = np.linalg.eigh(np.where(np.isfinite(correlations), correlations, 0.0))
    values[values[:, 0] < _SINGULAR] = np.nan
    return transposed(vectors / np.sqrt(values)[:, None]) * scales
