"""The adjoints of a built-in fit's weights and columns, from that of its coefficients."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from simstudy.estimators.complete_cases import only_rows
from simstudy.estimators.glm import FAMILIES, link_of
from simstudy.estimators.linear.residuals import to_basis
from simstudy.estimators.penalised.losses import cox_slopes
from simstudy.fitting.refitting import FittedModel
from simstudy.fitting.regression import MethodOnFormula
from simstudy.fitting.sample import Sample
from simstudy.fitting.stacked.sweep import (
    OFFSET,
    WEIGHTS,
    Adjoints,
)
from simstudy.inference.design import Design, without_instruments
from simstudy.inference.estimates import any_of
from simstudy.numerics.arrays import Floats, for_kernels
from simstudy.numerics.glm_likelihoods import likelihood
from simstudy.numerics.jit import batch_kernel
from simstudy.numerics.linear_algebra import (
    combine,
    inverse_of_lower,
    inverse_or_nan,
    orthonormalise,
    products,
)


def _family(fit: MethodOnFormula) -> str:
    return fit.options.get("family", "binomial" if fit.method.name == "logistic" else "gaussian")


def link_name(fit: MethodOnFormula) -> str:
    if fit.method.name in ("glm", "logistic"):
        return link_of(_family(fit), fit.options.get("link"))
    return "identity" if fit.method.takes_any_outcome(fit.options) else "log"


def _in_use(fit: MethodOnFormula, sample: Sample, design: Design) -> tuple[Floats, Any, Any]:
    """The columns, the weights and the offset, with zeros in the rows that the fit left out."""
    columns, used = design.columns, fit.rows_used(sample)
    weights = np.ones((1, design.n)) if design.weights is None else design.weights[:, 0]
    offset = 0.0 if design.offset is None else design.offset[:, 0]
    if used.all():
        return columns, weights, offset
    return (
        np.where(used[:, None], columns, 0),
        np.where(used, weights, 0),
        np.where(used, offset, 0),
    )


def _orthonormal(columns: Floats, sizes: Any) -> tuple[Floats, Floats, Any]:
    """A basis, the multiples that give it, and a diagonal that marks the collinear columns."""
    basis, lower = orthonormalise(columns, sizes=sizes)
    is_dropped = (lower == 0) & np.eye(lower.shape[1], dtype=bool)
    multiples = inverse_of_lower(lower + is_dropped) * ~is_dropped.any(axis=2, keepdims=True)
    return basis, multiples, is_dropped


def _solver(columns: Floats, weights: Floats, sizes: Any) -> Callable[[Floats], Floats]:
    """From b, (X'WX)⁻¹b, with zero for a column that is collinear with those before it."""
    basis, multiples, is_dropped = _orthonormal(columns, sizes)
    inner = inverse_or_nan(products(basis * weights[:, None], basis, sizes) + is_dropped)
    return partial(_solved, multiples.swapaxes(1, 2) @ inner, multiples)


def _solver_of_ols(design: Design, fitted: FittedModel) -> Callable[[Floats], Floats]:
    """The same from the factor that an unweighted fit to all the rows has left."""
    multiples = design.shared(to_basis).copy()
    for at, _, _ in fitted.refits:
        multiples[at] = _orthonormal(design.columns[at, :-1], design.counts[at])[1]
    return partial(_solved, multiples.swapaxes(1, 2), multiples)


def _solved(left: Floats, right: Floats, b: Floats) -> Floats:
    return (left @ (right @ b[:, :, None]))[:, :, 0]


def _along(columns: Floats, coefficients: Floats) -> Floats:
    """The first columns, combined."""
    return combine(np.ascontiguousarray(coefficients[:, None]), columns)[:, 0]


def generalised_linear(fit: MethodOnFormula, sample: Sample) -> Callable[[Floats], Adjoints]:
    """The equations are Σ w x s(η, y) = 0, and their derivative is the observed information."""
    design, fitted = without_instruments(fit.design(sample)), fit.fit(sample)
    (columns, weights, offset), beta = _in_use(fit, sample, design), fitted.coefficients()
    names, eta = design.model.regressors, _along(columns, beta)
    if design.offset is not None:
        eta += offset
    family, link = FAMILIES[_family(fit)].likelihood, link_name(fit)
    if (family, link) == ("gaussian", "identity"):
        score, curvature, in_outcome = columns[:, -1] - eta, weights, weights
    else:
        alpha = 1 / fitted.estimates.diagnostics.get("theta", np.full(sample.count, np.inf))
        score, curvature, in_outcome = found = np.empty((3, *eta.shape))
        _glm_slopes(family, link)(eta, columns, for_kernels(sample.whole(weights)), alpha, found)
    if fit.method.name == "ols" and fit.design(sample).gaps is None and design.weights is None:
        solve = _solver_of_ols(design, fitted)
    else:
        solve = _solver(columns[:, :-1], curvature, design.counts)

    def adjoints(adjoint: Floats) -> Adjoints:
        u = _along(columns, v := solve(adjoint))

        def of(name: str) -> Floats:
            if name not in names:
                return u * (
                    score if name == WEIGHTS else -curvature if name == OFFSET else in_outcome
                )
            at = [names.index(name)]
            return weights * score * v[:, at] - curvature * u * beta[:, at]

        return of

    return adjoints


@cache
def _glm_slopes(family: str, link: str) -> Callable[..., None]:
    of_row = likelihood(family, link)

    @batch_kernel
    def slopes(etas: Floats, columns: Floats, weights: Floats, alpha: Floats, out: Floats) -> None:
        """Each row's score; and times its weight, minus that score's slope in η, and that in y."""
        for r in range(len(etas)):
            eta, y, w = etas[r], columns[r, -1], weights[r]
            scores, curvatures, in_outcome = out[0, r], out[1, r], out[2, r]
            for i in range(len(eta)):
                _, score, observed, _ = of_row(eta[i], y[i], alpha[r])
                change = of_row(eta[i], y[i] + 1, alpha[r])[1] - score  # It is linear in y.
                scores[i] = score if w[i] != 0 else 0.0
                curvatures[i] = w[i] * observed if w[i] != 0 else 0.0
                in_outcome[i] = w[i] * change if w[i] != 0 else 0.0

    return slopes


def two_stages(fit: MethodOnFormula, sample: Sample) -> Callable[[Floats], Adjoints]:
    """The equations are X'WZ(Z'WZ)⁻¹Z'We = 0, so the first stage's error counts too."""
    design, model, beta = fit.design(sample), fit.model, fit.fit(sample).coefficients()
    (columns, weights, offset), sizes = _in_use(fit, sample, design), design.counts
    instruments, used = model.exogenous + model.instruments, weights != 0
    z = np.ascontiguousarray(columns[:, : len(instruments)])
    x = np.ascontiguousarray(columns[:, [model.columns.index(name) for name in model.regressors]])
    first = _solver(z, weights, sizes)

    def projected(values: Floats) -> tuple[Floats, Floats]:
        slopes = first(products(z, (weights * values)[:, None], sizes)[:, :, 0])
        return slopes, _along(z, slopes)

    predicted = x.copy()
    for at in range(len(model.exogenous), x.shape[1]):
        predicted[:, at] = projected(x[:, at])[1]
    solve, e = (
        _solver(predicted, weights, sizes),
        used * (columns[:, -1] - offset - _along(x, beta)),
    )
    e_slopes, e_hat = projected(e)

    def adjoints(adjoint: Floats) -> Adjoints:
        u = _along(x, v := solve(adjoint))
        u_slopes, u_hat = projected(u)

        def of(name: str) -> Floats:
            if name == WEIGHTS:
                return u_hat * e + (u - u_hat) * e_hat
            found = u_hat * (name in model.outcome)
            if name in model.regressors:
                at = [model.regressors.index(name)]
                found = found + v[:, at] * e_hat - beta[:, at] * u_hat
            if name in instruments:
                at = [instruments.index(name)]
                found = found + (u - u_hat) * e_slopes[:, at] + (e - e_hat) * u_slopes[:, at]
            return weights * found

        return of

    return adjoints


def by_scores(fit: MethodOnFormula, sample: Sample) -> Callable[[Floats], Adjoints]:
    """From the method's own `Scores`. Only for Cox's model does it give the columns' adjoints."""
    names, used = fit.model.regressors, fit.rows_used(sample)
    good = np.flatnonzero(~any_of(fit.fit(sample).estimates.failures, sample.count))
    if not len(good):
        return lambda adjoint: lambda name: np.full(used.shape, np.nan)
    design = fit.design(sample)
    if not (used.all() and len(good) == sample.count):
        design = only_rows(design, used).take(good)
    own = {
        key: x for key, x in fit.options.items() if key in fit.method.own_options.keys() - {"se"}
    }
    found: Any = fit.method.function(design, **own)
    bread, rows, residuals, _ = found.variance.scores()
    terms, failed = found.terms[: bread.shape[1]], any_of(found.failures, len(good))
    to_terms = 1.0 * np.equal.outer(names, terms)
    places = np.zeros_like(used)
    places[good] = used[good]

    def unpacked(values: Floats) -> Floats:
        values = np.where(failed[:, None], np.nan, values) if failed.any() else values
        if places.all():
            return values
        out = np.zeros(used.shape)
        out[places] = values[design.present]
        return out

    def adjoints(adjoint: Floats) -> Adjoints:
        adjoint = (adjoint[good] @ to_terms)[:, None]

        def of(name: str) -> Floats:
            if name == WEIGHTS:
                influence = _along(rows, (adjoint @ bread)[:, 0]) * (
                    1 if residuals is None else residuals
                )
                return unpacked(
                    influence if design.weights is None else influence / design.weights[:, 0]
                )
            v, beta = (adjoint @ found.variance.covariance())[:, 0], found.estimate
            x = np.ascontiguousarray(design.columns[:, [fit.model.columns.index(x) for x in terms]])
            score, bent = cox_slopes(
                design, own.get("ties", "efron"), _along(x, beta), _along(x, v)
            )
            at = [terms.index(name)] if name in terms else None
            return unpacked(score * v[:, at] - bent * beta[:, at] if at else -bent)

        return of

    return adjoints
