"""The jackknife instrumental-variable estimator."""

import numpy as np

from simstudy.estimators.design import Design
from simstudy.estimators.estimates import Estimates, Scores, Variance, wald
from simstudy.estimators.inference import absorption
from simstudy.estimators.inference.sums import combine, products
from simstudy.estimators.linear import rows
from simstudy.estimators.linear.k_class import fixed_kappa
from simstudy.estimators.linear.methods import INSTRUMENTED, no_moments
from simstudy.estimators.linear.transform import net_of_effects, root_weights, transformed
from simstudy.estimators.method import identified, method
from simstudy.numerics.algebra.projection import orthonormalise, sandwich
from simstudy.numerics.arrays import Booleans, Floats

_FULL_LEVERAGE = 1 - 1e-8


@method(identified, **INSTRUMENTED, no_variance=no_moments)
def jive(design: Design) -> Estimates:
    """Jackknife IV (JIVE1 of Angrist, Imbens and Krueger, 1999).

    Subject i's instrument is the first stage's prediction made without that subject,
    x̃ᵢ = xᵢ − (xᵢ − x̂ᵢ) / (1 − hᵢ), where hᵢ is its leverage. Then β = (X̃'X)⁻¹X̃'y, and the
    standard errors are those of an IV fit with instruments X̃.
    """
    data, sizes = transformed(design), design.counts
    two_stage, w = data.shared(fixed_kappa, 1.0), len(data.model.exogenous)
    assert two_stage.estimate is not None
    assert two_stage.df is not None
    with np.errstate(all="ignore"):
        instruments, failures = _instruments(design)
        outer = rows.bread(data, products(instruments[:, w:], data.endogenous, sizes))
        # One step from TSLS loses no digits to an outcome that is far from zero.
        residuals = combine(rows.to_residuals(data, two_stage.estimate), data.columns)
        estimate = two_stage.estimate + (outer @ products(instruments, residuals, sizes))[:, :, 0]
        residuals = combine(rows.to_residuals(data, estimate), data.columns)
        variance = products(residuals, residuals, sizes) / two_stage.df[:, :1, None]
        covariance = sandwich(outer, variance * products(instruments, instruments, sizes))
        se = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    scores = Scores(outer, instruments, residuals[:, 0], root_weights(data))
    return wald(
        two_stage.terms,
        estimate,
        se,
        design.level,
        two_stage.df,
        diagnostics=two_stage.diagnostics,
        failures={**two_stage.failures, **failures},
        variance=Variance(lambda: covariance, lambda: scores),
    )


def _instruments(design: Design) -> tuple[Floats, dict[str, Booleans]]:
    """A basis of the exogenous columns, and then X̃ net of them."""
    data = transformed(design)
    failures: dict[str, Booleans] = {}
    basis, w = data.shared(rows.first_stage_basis), len(data.model.exogenous)
    leverage = np.einsum("rcs,rcs->rs", basis, basis)
    if design.absorb is not None:
        own, indicators, failures = absorption.span(design, True)
        leverage += own + (orthonormalise(indicators, sizes=design.counts).basis ** 2).sum(axis=1)
    alone = (leverage > _FULL_LEVERAGE).any(axis=1)
    excess = combine(rows.to_first_stage_residuals(data), data.columns)
    excess *= (leverage / (1 - leverage))[:, None]
    if design.absorb is not None:
        excess = net_of_effects(design, excess)
    instruments = data.shared(rows.fitted_rows).copy()
    exogenous = instruments[:, :w].copy()
    instruments[:, w:] -= excess - combine(products(excess, exogenous, design.counts), exogenous)
    return instruments, {**failures, "a row has leverage 1, so it cannot be left out": alone}
