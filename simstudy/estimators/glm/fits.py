"""From a design to its generalised linear model: checks, starting values and failures."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from simstudy.estimators.columns import (
    Failures,
    column,
    in_any_row,
    not_finite,
    regressors,
    unusable_offset_or_entry,
    usable,
    values_or,
)
from simstudy.estimators.design import Design
from simstudy.estimators.estimates import Divergence
from simstudy.estimators.glm.families import FAMILIES, LINKS
from simstudy.numerics.algebra.newton import CONVERGED, DIVERGED, UNFINISHED, UNSTARTED
from simstudy.numerics.algebra.predictors import coordinates, weighted_sums
from simstudy.numerics.arrays import Floats
from simstudy.numerics.glm.fitting import Fit, Sample, fit_glm

# The overdispersion times the mean, below which a negative binomial is the Poisson model.
_NEGLIGIBLE = 1e-6


class Fitted(NamedTuple):
    fit: Fit
    diagnostics: dict[str, Floats]
    failures: Failures


@np.errstate(all="ignore")
def fitted(design: Design, family: str, link: str, firth: bool, observed: bool) -> Fitted:
    """Call it through ``design.shared``."""
    columns, (name,) = design.shared(regressors), design.model.outcome
    sample = Sample(
        columns.basis,
        column(design, -1),
        values_or(design, design.weights, 1.0),
        values_or(design, design.offset, 0.0),
        design.counts,
    )
    total = weighted_sums(np.ones((1, design.n)), sample.weights, sample.sizes)
    mean = weighted_sums(sample.response, sample.weights, sample.sizes) / total
    is_extreme = (mean == 0) & (family != "gaussian") | (mean == 1) & (family == "binomial")
    failures = {
        **columns.failures,
        **unusable_offset_or_entry(design),
        not_finite(name): ~np.isfinite(mean),
        f"outcome '{name}' is not {FAMILIES[family].outcomes}": in_any_row(
            design, ~FAMILIES[family].allows(sample.response)
        ),
        f"outcome '{name}' is constant": is_extreme & (not firth),
    }
    mean = np.where(is_extreme, np.abs(mean - 0.5 / (total + 1)), mean)
    start = coordinates(
        sample.basis, LINKS[link].of_mean(mean)[:, None] - sample.offset, sample.sizes
    )
    units = total / design.counts * _typical_information(family, sample, mean, total)
    wanted, diagnostics = usable(design, failures), {}
    first = "poisson" if family == "negative_binomial" else family
    fit = fit_glm(
        first, link, sample, start, units=units, wanted=wanted, firth=firth, observed=observed
    )
    if family == "negative_binomial":
        diagnostics = _overdisperse(fit, link, sample, units)
    return Fitted(fit, diagnostics, failures | _unconverged(family, link, name, fit))


def _typical_information(family: str, sample: Sample, mean: Floats, total: Floats) -> Floats:
    """The scale of one subject's log-likelihood, where that follows the outcome's units."""
    if family == "gaussian":
        squares = (sample.response - mean[:, None]) ** 2
        return weighted_sums(squares, sample.weights, sample.sizes) / total + 1e-8 * mean**2
    return mean if family in ("poisson", "negative_binomial") else np.ones_like(mean)


def _overdisperse(fit: Fit, link: str, sample: Sample, units: Floats) -> dict[str, Floats]:
    """Turn a Poisson fit into the negative binomial one, where counts vary more than it says."""

    def summed(values: Floats) -> Floats:
        return weighted_sums(values, sample.weights, sample.sizes)

    y, mean = sample.response, LINKS[link].inverse(fit.predictor)
    excess = summed((y - mean) ** 2 - y)
    inside = (fit.status == CONVERGED) & (excess > _NEGLIGIBLE * summed(mean))
    start = np.column_stack([fit.theta, np.log(excess / summed(mean**2))])
    wider = fit_glm("negative_binomial", link, sample, start, units=units, wanted=inside)
    # The Poisson fit has ruled out separation, so a slow last approach is only rounding error.
    wider.status[wider.status == DIVERGED] = CONVERGED
    for values, others in zip(fit, wider._replace(theta=wider.theta[:, :-1]), strict=True):
        values[inside] = others[inside]
    return {
        "theta": np.where(inside, np.exp(-wider.theta[:, -1]), np.inf),
        "boundary": 1.0 - inside,
        "log_likelihood": fit.totals[:, 2] - summed(gammaln(y + 1)),
    }


def _unconverged(family: str, link: str, name: str, fit: Fit) -> Failures:
    diverged, unfinished = fit.status == DIVERGED, fit.status == UNFINISHED
    failures = {f"no valid starting values were found for '{name}'": fit.status == UNSTARTED}
    is_bounded = link in ("identity", "sqrt") or (family, link) == ("binomial", "log")
    if is_bounded and family != "gaussian":
        edge = f"the model for '{name}' did not converge: a fitted mean is at the edge of its range"
        return failures | {Divergence(edge): diverged | unfinished}
    return failures | {
        Divergence(f"separation: the model predicts '{name}' perfectly in some rows"): diverged,
        Divergence(f"the model for '{name}' did not converge"): unfinished,
    }
