"""The accelerated failure time model, by maximum likelihood."""

from typing import Literal

import numpy as np

from simstudy.estimators.design import Design, without_instruments
from simstudy.estimators.estimates import Divergence, Estimates, Scores, Variance, wald_limits
from simstudy.estimators.method import Options, method
from simstudy.estimators.survival.censored_data import (
    CensoredData,
    censored_data,
    uncentre,
)
from simstudy.estimators.survival.censored_likelihood import maximise, row_scores
from simstudy.estimators.survival.error_laws import LAWS
from simstudy.numerics.arrays import Floats

# From a start with larger residuals, in SDs, exp(z) lets Newton gain only one unit a step.
_LARGEST_STARTING_RESIDUAL = 6.0


def _signs(design: Design, options: Options) -> Floats:
    """A censored row's linear predictor may go towards its open end."""
    lower, upper = design.bounds
    return 1.0 * (upper == np.inf) - (lower == -np.inf)


@method(censoring=True, separation=_signs, sandwich="scores", robust="hc0", clustered="cr0")
def aft(
    design: Design, *, errors: Literal["normal", "logistic", "extreme_value"] = "normal"
) -> Estimates:
    """Accelerated failure time model by maximum likelihood, under any censoring.

    Y = x'β + σe. No logarithm is taken: for ``Surv(log(time), event)`` the three error laws give
    the log-normal, log-logistic and Weibull models. Intervals are Wald's, from the observed
    information. It ignores any instruments.

    Parameters
    ----------
    errors
        The law of e. ``extreme_value`` is that of the log of an exponential variable.

    Returns
    -------
    Estimates
        With the diagnostics ``scale`` (σ) and ``log_likelihood`` (of Y as given).
    """
    data = without_instruments(design).shared(censored_data)
    theta = _start(data)
    covariance, log_likelihood = maximise(
        LAWS[errors], data.columns, data.lower, data.upper, theta, data.usable
    )
    with np.errstate(all="ignore"):
        scale = 1 / theta[:, -1]
        coefficients = theta[:, :-1] * scale[:, None]
        identity = np.broadcast_to(np.eye(theta.shape[1] - 1), covariance[:, 1:, 1:].shape)
        jacobian = np.dstack([identity, -coefficients]) * scale[:, None, None]
        bread = jacobian @ covariance
        covariance = bread @ jacobian.transpose(0, 2, 1)
        estimate, se = uncentre(data.centre, coefficients, covariance)
        lower, upper = wald_limits(estimate, se, design.level)

    def uncentred(matrices: Floats) -> Floats:
        """Their rows, which are those of the centred columns, for the columns as given."""
        shifts = (data.centre[:, :-1, None] * matrices).sum(axis=1, keepdims=True)
        return np.concatenate([matrices[:, :1] - shifts, matrices[:, 1:]], axis=1)

    def scores() -> Scores:
        rows = row_scores(LAWS[errors], data.columns, data.lower, data.upper, theta)
        return Scores(uncentred(bread), rows)

    no_maximum = Divergence("the likelihood has no finite maximum, as when a group has no events")
    return Estimates(
        design.model.regressors,
        estimate,
        se,
        lower,
        upper,
        diagnostics={"scale": scale, "log_likelihood": log_likelihood},
        failures={**data.failures, no_maximum: ~np.isfinite(log_likelihood)},
        variance=Variance(lambda: uncentred(uncentred(covariance).swapaxes(1, 2)), scores),
    )


def _start(data: CensoredData) -> Floats:
    """(β/σ, 1/σ) from least squares on the recorded outcomes."""
    theta = np.ones(data.centre.shape)
    if data.usable.any():
        gram, columns = data.gram[data.usable], data.columns[data.usable]
        coefficients = np.linalg.solve(gram[:, :-1, :-1], gram[:, :-1, -1:])
        residuals = columns[:, -1] - (coefficients * columns[:, :-1]).sum(axis=1)
        scale = np.maximum(
            np.sqrt((residuals**2).mean(axis=1)),
            np.abs(residuals).max(axis=1) / _LARGEST_STARTING_RESIDUAL,
        )
        theta[data.usable, :-1] = coefficients[:, :, 0]
        theta[data.usable] /= scale[:, None]
    return theta
