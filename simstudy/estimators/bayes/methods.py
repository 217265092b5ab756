"""The two-stage models with normal or t errors, and with a Dirichlet-process mixture of normals."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from simstudy.estimators.bayes import priors as options
from simstudy.estimators.bayes.chains import CLUSTERS, UNIFORM, Draws, Posterior, Schedule
from simstudy.estimators.bayes.posterior import Sampler
from simstudy.estimators.bayes.priors import (
    MOST_CLUSTERS,
    VAGUE_SD,
    VAGUE_VARIANCE,
    Concentration,
    StatedPrior,
    concentration,
    pair,
)
from simstudy.estimators.bayes.state import (
    DEPENDENCE,
    EXPOSURE,
    MEAN_X,
    MEAN_Y,
    OUTCOME,
    VARIANCE_E,
    VARIANCE_X,
    ErrorPrior,
    Pair,
    Priors,
    StartingFit,
)
from simstudy.estimators.method import Options, identified, method, one_endogenous, should_be
from simstudy.estimators.survival import aft
from simstudy.inference.design import INTERCEPT, Design, Model
from simstudy.inference.estimates import Estimates, usable_estimate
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

    def priors(self, row: int, stages: tuple[StartingFit, StartingFit]) -> Priors:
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


# The data-centred base measure, in units of each stage's residual SD or variance.
_MEAN_SD = 6.0
_VARIANCE_SCALE = 0.01

_Concentration = Annotated[float, Field(ge=1e-6, le=10)]
_Range = Annotated[
    tuple[_Concentration, _Concentration], should_be("a pair of numbers from 1e-6 to 10")
]
_Count = Annotated[int, Field(ge=1, le=MOST_CLUSTERS)]
_ClusterCounts = Annotated[
    _Count | Annotated[tuple[_Count, ...], Field(min_length=1)],
    should_be(f"a whole number from 1 to {MOST_CLUSTERS}, or a list of them"),
]


def _consistent(model: Model, settings: Options) -> str | None:
    limits = settings["concentration_range"]
    if limits and not limits[0] * 1.0001 < limits[1]:
        return "needs the lower end of concentration_range to be below the upper"
    for option in ("prior_mean", "prior_sd", "first_stage_mean", "first_stage_sd"):
        if isinstance(settings[option], dict) and INTERCEPT in settings[option]:
            return f"takes the intercepts' prior from base_mean and base_sd, not from {option}"
    return None


@method(
    identified,
    one_endogenous,
    options.has_intercept,
    options.priors_name_coefficients,
    _consistent,
    terms=lambda model: model.regressors[1:],
    censoring=True,
    bootstrap=False,
    permutations=False,
    wald=False,
    revision=2,
)
def bayes_iv_dpm(
    design: Design,
    *,
    prior_mean: options.Means = 0.0,
    prior_sd: options.SDs | None = None,
    first_stage_mean: options.Means = 0.0,
    first_stage_sd: options.SDs | None = None,
    base_mean: options.Numbers | None = None,
    base_sd: options.Positives | None = None,
    variance_shape: options.Positives = 0.1,
    variance_scale: options.Positives | None = None,
    correlation_shapes: options.Positives = 1.0,
    concentration_range: _Range | None = None,
    concentration_power: Annotated[float, Field(ge=0, le=1000)] = 0.8,
    vague_from: Annotated[int, Field(ge=2)] | None = None,
    starting_clusters: _ClusterCounts = (4, 1),
    chains: options.Chains = 4,
    warmup: options.Warmup = 1000,
    sweeps: options.Sweeps = 2000,
    max_sweeps: options.Sweeps = 50_000,
    ess: options.EffectiveSize = 400,
) -> Estimates:
    """Bayesian two-stage model with a Dirichlet-process mixture for the errors.

    As `bayes_iv`, but each subject's intercepts, variances and correlation come from a Dirichlet
    process (Lu 2014, chapter 4), so only slopes are reported. By default its base measure is
    centred on the data. With v a stage's residual variance, from least squares for X and from
    `aft` for Y, an intercept at the columns' means is normal about the fitted one with variance
    36 v, and a variance is inverse-gamma(0.1, 0.01 v).

    Parameters
    ----------
    base_mean, base_sd
        Of the base measure's normal law for the intercepts of X and Y. If ``base_mean`` is given,
        these are the intercepts where every column is zero.
    variance_shape, variance_scale, correlation_shapes
        The rest of the base measure, as in `bayes_iv`.
    concentration_range, concentration_power
        The concentration's prior is proportional to (high − ν)^power on [low, high]. The default
        runs from 0.01 to where 15 clusters are expected.
    vague_from
        Update clusters of at least this many subjects under N(0, 100²) and inverse-gamma(0.001,
        0.001) priors, in the data's units. That imitates Lu's sampler, and targets no posterior.
    starting_clusters
        How many clusters each chain starts with; a list is recycled.

    Returns
    -------
    Estimates
        As from `bayes_iv`, with the further diagnostics ``clusters`` and ``concentration``
        (posterior means) and ``clusters_r_hat``.
    """
    vague = pair(VAGUE_VARIANCE)
    large_scale = vague if vague_from else None
    means, sds = (first_stage_mean, prior_mean), (first_stage_sd, prior_sd)
    return _Mixture(
        design,
        StatedPrior(design.model, means, sds, vague, large_scale, pair(correlation_shapes)),
        Schedule(chains, warmup, sweeps, max_sweeps, ess),
        mean=None if base_mean is None else pair(base_mean),
        sd=None if base_sd is None else pair(base_sd),
        shape=pair(variance_shape),
        scale=None if variance_scale is None else pair(variance_scale),
        concentration=concentration(
            max(design.n, 2), concentration_range and pair(concentration_range), concentration_power
        ),
        vague_from=float(vague_from or math.inf),
        starts=np.atleast_1d(starting_clusters).tolist(),
    ).fit()


@dataclass(frozen=True, eq=False)
class _Mixture(Sampler):
    """A mixture's options. ``mean``, ``sd`` and ``scale`` come from the data if they are None."""

    mean: Pair | None
    sd: Pair | None
    shape: Pair
    scale: Pair | None
    concentration: Concentration
    vague_from: float
    starts: list[int]

    reports_intercept = False
    diagnostics = (*Sampler.diagnostics, "clusters", "concentration", "clusters_r_hat")

    def priors(self, row: int, stages: tuple[StartingFit, StartingFit]) -> Priors:
        centre = self.data.centre[row]
        priors = self.stated.centred(centre, stages)
        mean_y, variance_y = self._outcome_fit[row]
        if not math.isfinite(mean_y):
            mean_y, variance_y = 0.0, stages[OUTCOME].variance
        variances = np.array([stages[EXPOSURE].variance, variance_y])
        base = ErrorPrior(
            mean=pair(tuple(self.mean - centre[-2:]) if self.mean else (0.0, mean_y)),
            sd=self.sd or pair(tuple(_MEAN_SD * np.sqrt(variances))),
            at_zero=pair(self.mean is not None),
            shape=self.shape,
            scale=self.scale or pair(tuple(_VARIANCE_SCALE * variances)),
            correlation=self.stated.correlation,
        )
        return priors._replace(
            base=base,
            large=priors.large._replace(
                mean=pair(tuple(-centre[-2:])), sd=pair(VAGUE_SD), at_zero=pair(1)
            ),
            large_from=self.vague_from,
            birth_odds=self.concentration.birth_odds,
        )

    def error_draws(self, row: int, records: Floats) -> Draws:
        nu = self.concentration.quantiles(records[CLUSTERS], records[UNIFORM])
        return {"clusters": records[CLUSTERS], "concentration": nu}

    def starting_clusters(self, chain: int) -> int:
        return min(self.starts[chain % len(self.starts)], self.design.n // 2)

    def diagnose(self, posterior: Posterior) -> tuple[float, ...]:
        *_, k, nu = posterior.draws
        means = posterior.draws[k].mean(), posterior.draws[nu].mean()
        return (*super().diagnose(posterior), *means, posterior.r_hat[k])

    @cached_property
    def _outcome_fit(self) -> Floats:
        """(replicate, 2): Y's centred mean and its residual variance, ignoring the instruments."""
        model, centre = self.design.model, self.data.centre
        fit = aft(self.design)
        estimate = usable_estimate(fit)
        slopes = [model.columns.index(name) for name in model.regressors[1:]]
        with np.errstate(all="ignore"):
            mean = (
                estimate[:, 0] + (estimate[:, 1:] * centre[:, slopes]).sum(axis=1) - centre[:, -1]
            )
            return np.column_stack([mean, fit.diagnostics["scale"] ** 2])
