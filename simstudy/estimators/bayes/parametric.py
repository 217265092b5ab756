"""The two-stage model with bivariate normal or t errors."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from simstudy.estimators.bayes import options
from simstudy.estimators.bayes.batch import Sampler
from simstudy.estimators.bayes.chains import Draws, Schedule
from simstudy.estimators.bayes.options import VAGUE_VARIANCE, pair
from simstudy.estimators.bayes.priors import StatedPrior
from simstudy.estimators.bayes.start import Regression
from simstudy.estimators.bayes.state import (
    DEPENDENCE,
    EXPOSURE,
    MEAN_X,
    MEAN_Y,
    OUTCOME,
    VARIANCE_E,
    VARIANCE_X,
    Priors,
)
from simstudy.estimators.design import INTERCEPT, Design, Model
from simstudy.estimators.estimates import Estimates
from simstudy.estimators.method import Options, identified, method, one_endogenous
from simstudy.numerics.arrays import Floats

_DEFAULT_DF = 4.0


def _df_suits_errors(model: Model, settings: Options) -> str | None:
    if settings["df"] is not None and settings["errors"] != "t":
        return "takes the option 'df' only with errors: t"
    return None


@method(
    identified,
    one_endogenous,
    options.has_intercept,
    options.priors_name_coefficients,
    _df_suits_errors,
    censoring=True,
    bootstrap=False,
    permutations=False,
    wald=False,
    revision=2,
)
def bayes_iv(
    design: Design,
    *,
    errors: Literal["normal", "t"] = "normal",
    df: Annotated[float, Field(ge=1, allow_inf_nan=False)] | None = None,
    prior_mean: options.Means = 0.0,
    prior_sd: options.SDs | None = None,
    first_stage_mean: options.Means = 0.0,
    first_stage_sd: options.SDs | None = None,
    variance_shape: options.Positives = VAGUE_VARIANCE,
    variance_scale: options.Positives | None = None,
    correlation_shapes: options.Positives = 1.0,
    chains: options.Chains = 4,
    warmup: options.Warmup = 100,
    sweeps: options.Sweeps = 500,
    max_sweeps: options.Sweeps = 20_000,
    ess: options.EffectiveSize = 400,
) -> Estimates:
    """Bayesian two-stage model with normal or t errors, under any censoring or none.

    X = a'(1, covariates, instruments) + ξ₁ and Y = b'(1, covariates, X) + ξ₂, where ξ is bivariate
    with variances s₁, s₂ and correlation ρ (Lu 2014, chapter 3). No logarithm of Y is taken. The
    default priors are Lu's, put on the standardised data.

    Parameters
    ----------
    errors, df
        The law of ξ, and the t law's degrees of freedom (4 unless given).
    prior_mean, prior_sd, first_stage_mean, first_stage_sd
        Of the normal priors of b and of a: one number, or a mapping by name. A slope's default
        SD is 100 times the response's SD over the column's.
    variance_shape, variance_scale
        Of the inverse-gamma priors: one number, or those of s₁ and s₂. The default scale is 0.001
        times the stage's residual variance.
    correlation_shapes
        Of the beta prior of (1 + ρ) / 2.
    chains, warmup, sweeps, max_sweeps, ess
        Each chain drops ``warmup`` sweeps and keeps ``sweeps``. The chains go on, to at most
        ``max_sweeps``, until the effect's ESS reaches ``ess`` and no split R-hat exceeds 1.05.

    Returns
    -------
    Estimates
        Posterior means, SDs and equal-tailed intervals; twice the smaller tail at zero as the
        p-value; the ``ess`` and ``r_hat`` of the causal effect; and the total of ``sweeps``.
    """
    stated = StatedPrior(
        design.model,
        (first_stage_mean, prior_mean),
        (first_stage_sd, prior_sd),
        pair(variance_shape),
        None if variance_scale is None else pair(variance_scale),
        pair(correlation_shapes),
    )
    schedule = Schedule(chains, warmup, sweeps, max_sweeps, ess)
    freedom = float(df or _DEFAULT_DF) if errors == "t" else math.inf
    return _Parametric(design, stated, schedule, freedom).fit()


@dataclass(frozen=True, eq=False)
class _Parametric(Sampler):
    df: float

    reports_intercept = True

    def priors(self, row: int, stages: tuple[Regression, Regression]) -> Priors:
        return self.stated.centred(self.data.centre[row], stages, self.df)

    def error_draws(self, row: int, records: Floats) -> Draws:
        centre = self.data.centre[row]
        shift = (self.slope_records(records) * centre[:, None, None]).sum(axis=1)
        exposure_sd = np.sqrt(records[VARIANCE_X])
        shared = records[DEPENDENCE] * exposure_sd
        outcome_sd = np.sqrt(records[VARIANCE_E] + shared**2)
        return {
            INTERCEPT: records[MEAN_Y] + centre[-1] - shift[OUTCOME],
            f"{self.effect} ~ {INTERCEPT}": records[MEAN_X] + centre[-2] - shift[EXPOSURE],
            "exposure_sd": exposure_sd,
            "outcome_sd": outcome_sd,
            "correlation": shared / outcome_sd,
        }
