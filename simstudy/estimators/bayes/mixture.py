"""The two-stage model whose errors are a Dirichlet-process mixture of bivariate normals."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import Field

from simstudy.estimators.bayes import options
from simstudy.estimators.bayes.batch import Sampler
from simstudy.estimators.bayes.chains import Draws, Posterior, Schedule
from simstudy.estimators.bayes.concentration import MOST_CLUSTERS, Concentration, concentration
from simstudy.estimators.bayes.options import VAGUE_SD, VAGUE_VARIANCE, pair
from simstudy.estimators.bayes.priors import StatedPrior
from simstudy.estimators.bayes.start import Regression
from simstudy.estimators.bayes.state import EXPOSURE, OUTCOME, ErrorPrior, Pair, Priors
from simstudy.estimators.bayes.sweep import CLUSTERS, UNIFORM
from simstudy.estimators.design import INTERCEPT, Design, Model
from simstudy.estimators.estimates import Estimates, usable_estimate
from simstudy.estimators.method import Options, identified, method, one_endogenous
from simstudy.estimators.option_forms import should_be
from simstudy.estimators.survival import aft
from simstudy.numerics.arrays import Floats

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
    """The base measure's ``mean``, ``sd`` and ``scale`` come from the data where they are None."""

    mean: Pair | None
    sd: Pair | None
    shape: Pair
    scale: Pair | None
    concentration: Concentration
    vague_from: float
    starts: list[int]

    reports_intercept = False
    diagnostics = (*Sampler.diagnostics, "clusters", "concentration", "clusters_r_hat")

    def priors(self, row: int, stages: tuple[Regression, Regression]) -> Priors:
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
