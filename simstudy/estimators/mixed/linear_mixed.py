"""The method ``mixed``: which models it takes, and what it reports."""

import numpy as np

from simstudy.estimators.columns import (
    Failures,
    Regressors,
    checked_basis,
    column,
    not_finite,
    ranked,
    regressor_columns,
    standard_errors,
    to_terms,
    too_few_rows,
    unusable_offset_or_entry,
    usable,
    values_or,
)
from simstudy.estimators.method import Options, method
from simstudy.estimators.mixed.likelihood import (
    FLAT,
    MixedData,
    MixedFit,
    Satterthwaite,
    Structure,
    maximise,
)
from simstudy.estimators.mixed.random_effects import IN_LME4, components, nested, slopes
from simstudy.inference.design import INTERCEPT, Design, Model
from simstudy.inference.estimates import Estimates, Variance, wald_limits
from simstudy.numerics.arrays import Floats
from simstudy.numerics.newton import CONVERGED, DIVERGED, weighted_sums

_MOST_COEFFICIENTS = 8
# A residual variance below this share of that of least squares is rounding error.
_NO_RESIDUAL = 1e-11


def _has_intercepts_only(model: Model) -> bool:
    return all(term.columns == (INTERCEPT,) for term in model.random)


def _within_reach(model: Model, options: Options) -> str | None:
    effects = [(term.group, name) for term in model.random for name in term.columns]
    if not effects:
        return "needs a random term, as in Y ~ A + (1 | g)"
    if not model.regressors:
        return "needs an intercept or another fixed term"
    if len(set(effects)) < len(effects):
        return "has the same random effect twice; write (0 + x | g) to leave out the intercept"
    if not _has_intercepts_only(model) and len({term.group for term in model.random}) > 1:
        return f"cannot fit random slopes with more than one grouping; {IN_LME4}"
    if len(effects) > _MOST_COEFFICIENTS:
        return f"cannot fit more than {_MOST_COEFFICIENTS} random effects; {IN_LME4}"
    return None


def variance_terms(model: Model) -> tuple[str, ...]:
    """The variance components' names: var(g), var(g, x), cov(g, a, b) and var(residual)."""
    if _has_intercepts_only(model):
        return (*(f"var({term.group})" for term in model.random), "var(residual)")
    group = model.random[0].group

    def name(first: str, second: str) -> str:
        if first != second:
            return f"cov({group}, {first}, {second})"
        return f"var({group})" if first == INTERCEPT else f"var({group}, {first})"

    return (*(name(*pair) for pair in components(model.random)), "var(residual)")


@method(
    _within_reach,
    terms=lambda model: model.regressors + variance_terms(model),
    random=True,
    offset=True,
    weights=True,
    ragged=True,
    covariance=True,
    revision=lambda model: None if _has_intercepts_only(model) else 2,
    inverse_link=lambda options: np.positive,
)
@np.errstate(all="ignore")
def mixed(design: Design, *, reml: bool = True) -> Estimates:
    """Linear mixed model, as in Y ~ A + (1 + time | g), with Satterthwaite's degrees of freedom.

    Returns
    -------
    Estimates
        The coefficients, and then the variance components, which have no standard errors. The
        diagnostic ``boundary`` is 1 if a variance is 0 or a correlation ±1. ``log_likelihood`` is
        the restricted one under ``reml``.
    """
    model = design.model
    rows, lower, failures = _rows(design)
    structure, faults = _structure(design, rows)
    failures |= faults
    fit = maximise(rows, structure, reml, usable(design, failures))
    # The basis holds the residual of least squares, scaled to a length of 1.
    columns, unit = Regressors(rows.basis, to_terms(lower)[:, :-1, :-1], {}), lower[:, -1, -1:]
    estimate = columns.estimate(lower[:, -1, :-1] + unit * fit.coefficients)
    to_units = columns.to_terms * unit[:, :, None]
    covariance = to_units @ fit.covariance @ to_units.swapaxes(1, 2)
    sensitivity = to_units[:, None] @ fit.sensitivity @ to_units.swapaxes(1, 2)[:, None]
    degrees = Satterthwaite(covariance, sensitivity, fit.residual_df)
    se, df = standard_errors(covariance), degrees.of_terms()
    residual = fit.residual_variance[:, None] * unit**2
    variances = np.hstack([structure.covariances(fit.u) * residual, residual])
    se, low, high, df = (
        np.hstack([values, np.full(variances.shape, np.nan)])
        for values in (se, *wald_limits(estimate, se, design.level, df), df)
    )
    on_boundary = (fit.u[:, structure.start == 1] == 0).any(axis=1)
    is_flat = (fit.curvature < FLAT) & ~on_boundary
    return Estimates(
        model.regressors + variance_terms(model),
        np.hstack([estimate, variances]),
        se,
        low,
        high,
        df=df,
        variance=Variance(lambda: covariance, satterthwaite=degrees.of_test),
        estimate_only=variance_terms(model),
        diagnostics={
            "boundary": on_boundary.astype(float),
            "log_likelihood": fit.log_likelihood + _of_units(design, rows, lower, reml),
        },
        failures=failures | _unconverged(design, rows, fit),
        warnings={"the likelihood is flat in a variance component": is_flat},
    )


def _rows(design: Design) -> tuple[MixedData, Floats, Failures]:
    """The model's data, the triangle that gives back [X y] from its basis, and the failures."""
    (name,), outcome = design.model.outcome, column(design, -1)
    if design.model.offset:
        outcome = outcome - values_or(design, design.offset, 0.0)
    columns = regressor_columns(design)
    (basis, lower), faults = checked_basis(design, {**columns, name: outcome})
    failures = too_few_rows(design, len(columns)) | unusable_offset_or_entry(design) | faults
    return MixedData(basis, values_or(design, design.weights, 1.0), design.counts), lower, failures


def _structure(design: Design, rows: MixedData) -> tuple[Structure, Failures]:
    model = design.model
    terms = model.random if _has_intercepts_only(model) else model.random[:1]
    assert design.groups is not None
    groupings = [ranked(design, design.groups[:, at]) for at in range(len(terms))]
    failures: Failures = {}
    for term, (_, counts) in zip(terms, groupings, strict=True):
        failures |= {
            not_finite(term.group): counts == 0,
            f"'{term.group}' has only one group": counts == 1,
            f"every group of '{term.group}' has a single row": counts == design.counts,
        }
    if _has_intercepts_only(model):
        structure, faults = nested(design, rows, groupings)
    else:
        structure, faults = slopes(design, rows, groupings[0])
    return structure, failures | faults


def _of_units(design: Design, rows: MixedData, lower: Floats, reml: bool) -> Floats:
    """What the log-likelihood gains from the basis back to the data's own units and weights."""
    logs = np.log(np.diagonal(lower, axis1=1, axis2=2))
    gain = -design.counts * logs[:, -1] + reml * (logs[:, -1:] - logs[:, :-1]).sum(axis=1)
    if design.weights is not None:
        gain += weighted_sums(np.log(rows.weights), np.ones((1, design.n)), rows.sizes) / 2
    return gain


def _unconverged(design: Design, rows: MixedData, fit: MixedFit) -> Failures:
    """The fits that did not converge. A very flat maximum is approached slowly, but reached."""
    (name,) = design.model.outcome
    is_exact = ~(fit.residual_variance * rows.sizes > _NO_RESIDUAL * rows.weights[:, 0])
    has_ended = (fit.status == CONVERGED) | (fit.status == DIVERGED)
    return {
        f"the random effects fit '{name}' exactly, so it has no residual variance": is_exact,
        f"the model for '{name}' did not converge": ~has_ended,
    }
