"""The jackknife instrumental-variable estimator."""

import numpy as np

from simstudy.estimators.design import Design
from simstudy.estimators.estimates import Estimates, wald_limits
from simstudy.estimators.linear.k_class import StandardErrors, fixed_kappa
from simstudy.estimators.linear.rows import project, standard_errors
from simstudy.estimators.method import identified, method
from simstudy.numerics.projection import cross, inverse_or_nan

_FULL_LEVERAGE = 1 - 1e-8


@method(identified)
def jive(design: Design, *, se: StandardErrors = "classical") -> Estimates:
    """Jackknife IV (JIVE1 of Angrist, Imbens and Krueger, 1999).

    Subject i's instrument is the first stage's prediction made without that subject,
    x̃ᵢ = xᵢ − (xᵢ − x̂ᵢ) / (1 − hᵢ), where hᵢ is its leverage. Then β = (X̃'X)⁻¹X̃'y, and the
    standard errors are those of an IV fit with instruments X̃.
    """
    two_stage = design.shared(fixed_kappa, 1.0)
    rows = design.shared(project)
    exogenous = rows.basis[:, : len(design.model.exogenous)]
    with np.errstate(all="ignore"):
        leverage = (rows.basis**2).sum(axis=1, keepdims=True)
        instruments = rows.endogenous - rows.first_stage_residuals / (1 - leverage)
        instruments -= cross(instruments, exogenous) @ exogenous
        weights = inverse_or_nan(cross(instruments, rows.endogenous)) @ instruments
        effects = weights @ rows.partialled[:, -1, :, None]
        others = rows.slopes[:, :, -1:] - rows.slopes[:, :, :-1] @ effects
        estimate = np.concatenate([others, effects], axis=1)[:, :, 0]
        errors = standard_errors(
            rows.weights(weights), rows.residuals(estimate), robust=se == "robust"
        )
        limits = wald_limits(estimate, errors, design.level, design.n - estimate.shape[1])
    alone = (leverage > _FULL_LEVERAGE).any(axis=(1, 2))
    return Estimates(
        two_stage.terms,
        estimate,
        errors,
        *limits,
        diagnostics=two_stage.diagnostics,
        failures={**two_stage.failures, "a row has leverage 1, so it cannot be left out": alone},
    )
