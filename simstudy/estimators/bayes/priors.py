"""The Bayesian methods' options and priors, as users state them and as the kernels take them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Annotated

import numpy as np
from pydantic import Field

from simstudy.errors import suggest
from simstudy.estimators.bayes.state import (
    EXPOSURE,
    OUTCOME,
    ErrorPrior,
    Pair,
    Priors,
    SlopePrior,
    StartingFit,
)
from simstudy.estimators.method import Options, should_be
from simstudy.inference.design import Model
from simstudy.numerics.arrays import Floats

# The limits keep squares and their reciprocals finite.
_Number = Annotated[float, Field(ge=-1e100, le=1e100)]
_Positive = Annotated[float, Field(ge=1e-100, le=1e100)]
_NUMBER, _POSITIVE = "a number within ±1e100", "a positive number (1e-100 to 1e100)"

# One value for both stages, or the exposure's and then the outcome's.
Numbers = Annotated[_Number | tuple[_Number, _Number], should_be(f"{_NUMBER}, or a pair of them")]
Positives = Annotated[
    _Positive | tuple[_Positive, _Positive], should_be(f"{_POSITIVE}, or a pair of them")
]
# One value for every coefficient of a stage, or values by name.
Means = Annotated[_Number | dict[str, _Number], should_be(f"{_NUMBER}, or one for each term named")]
SDs = Annotated[
    _Positive | dict[str, _Positive], should_be(f"{_POSITIVE}, or one for each term named")
]

Chains = Annotated[int, Field(ge=1, le=64)]
Warmup = Annotated[int, Field(ge=0, le=10_000_000)]
Sweeps = Annotated[int, Field(ge=20, le=10_000_000)]
EffectiveSize = Annotated[float, Field(ge=0, allow_inf_nan=False)]

# The default priors, in the data's own SDs and residual variances.
VAGUE_SD = 100.0
VAGUE_VARIANCE = 0.001


def pair(value: float | tuple[float, float]) -> tuple[float, float]:
    first, second = value if isinstance(value, tuple | list) else (value, value)
    return float(first), float(second)


def has_intercept(model: Model, options: Options) -> str | None:
    return None if model.has_intercept else "needs an intercept"


def priors_name_coefficients(model: Model, options: Options) -> str | None:
    stages = {"prior": model.regressors, "first_stage": model.exogenous + model.instruments}
    for stage, names in stages.items():
        for option in (f"{stage}_mean", f"{stage}_sd"):
            for name in options[option] if isinstance(options[option], dict) else ():
                if name not in names:
                    return f"has no coefficient '{name}' for {option}{suggest(name, names)}"
    return None


# The Dirichlet process's concentration ν, which the sampler integrates out.
#
# Given k clusters among n subjects, its density is prior(ν) νᵏ Γ(ν) / Γ(ν + n), whatever else is
# known. The prior is proportional to (high − ν)^power between low and high (Conley et al. 2008).

MOST_CLUSTERS = 60
_LOW = 0.01
_CLUSTERS_AT_HIGH = 15
_STEPS = 4000


@dataclass(frozen=True, eq=False)
class Concentration:
    """The law of ν for each k, on a grid.

    Attributes
    ----------
    edges, cumulative
        The grid, and the distribution function on it: (k, edge).
    birth_odds
        E(ν | k), which is the prior's factor for one more cluster; zero at the greatest k.
    """

    edges: Floats
    cumulative: Floats
    birth_odds: Floats

    def quantiles(self, clusters: Floats, probabilities: Floats) -> Floats:
        """Draws of ν, from draws of k and as many uniform numbers."""
        values = np.empty(clusters.shape)
        for k in range(int(clusters.min()), int(clusters.max()) + 1):
            chosen = clusters == k
            values[chosen] = np.interp(probabilities[chosen], self.cumulative[k], self.edges)
        return values


@lru_cache(maxsize=16)
def concentration(n: int, limits: tuple[float, float] | None, power: float) -> Concentration:
    from scipy.special import betaln

    low, high = limits or (_LOW, _usual_high(n))
    edges = np.geomspace(low, high, _STEPS + 1)
    nu = (edges[1:] + edges[:-1]) / 2
    k = np.arange(min(n, MOST_CLUSTERS) + 1)[:, None]
    log_mass = np.log(np.diff(edges)) + power * np.log(high - nu) + betaln(nu, n) + k * np.log(nu)
    mass = np.exp(log_mass - log_mass.max(axis=1, keepdims=True))
    mass /= mass.sum(axis=1, keepdims=True)
    birth_odds = (mass * nu).sum(axis=1)
    birth_odds[-1] = 0
    return Concentration(edges, np.pad(mass.cumsum(axis=1), [(0, 0), (1, 0)]), birth_odds)


def _usual_high(n: int) -> float:
    """The ν at which about 15 clusters are expected: ν log(1 + n/ν) = 15, or n/2 if less."""
    nu = 1.0
    for _ in range(50):
        nu = min(_CLUSTERS_AT_HIGH, n / 2) / np.log1p(n / nu)
    return float(nu)


# Priors as users state them, for the original columns, and as the kernels take them.
#
# What is not stated follows the data's origins and units, so that the posterior does too.

_CONFLICT_IN_SDS = 5.0
_NEGLIGIBLE_SHARE = 0.05
_ONE_CLUSTER = np.zeros(2)

ByName = float | Mapping[str, float] | None
Stages = tuple[StartingFit, StartingFit]


@dataclass(frozen=True, eq=False)
class StatedPrior:
    """Independent priors for a two-stage model with one bivariate law of errors.

    Each pair is for the exposure's stage and then the outcome's. Coefficients are normal and
    variances inverse-gamma. None, or a name that a mapping leaves out, asks for the default.
    """

    model: Model
    means: tuple[ByName, ByName]
    sds: tuple[ByName, ByName]
    shape: Pair
    scale: Pair | None
    correlation: Pair

    @cached_property
    def mean(self) -> Floats:
        """The prior means, as (stage, column)."""
        return self._by_column(self.means, 0.0)

    @cached_property
    def sd(self) -> Floats:
        """The prior SDs, as (stage, column); NaN where one is left to the data."""
        return self._by_column(self.sds, math.nan)

    def centred(self, centre: Floats, stages: Stages, df: float = math.inf) -> Priors:
        """The priors for a data set from whose columns ``centre`` was taken.

        An intercept whose SD is not stated is centred on its response's mean.
        """
        sd, at_zero = self._filled(stages), ~np.isnan(self.sd[:, 0])
        errors = ErrorPrior(
            mean=_pair(np.where(at_zero, self.mean[:, 0] - centre[-2:], 0.0)),
            sd=_pair(sd[:, 0]),
            at_zero=_pair(at_zero.astype(float)),
            shape=self.shape,
            scale=self.scale or _pair(VAGUE_VARIANCE * np.array([s.variance for s in stages])),
            correlation=self.correlation,
        )
        slopes = SlopePrior(self.mean, sd**-2, -centre)
        return Priors(slopes, errors, errors, math.inf, df, _ONE_CLUSTER)

    def conflicts(self, stages: Stages, *, slopes_only: bool) -> bool:
        """Whether least squares lies far outside a prior, or one that looks vague is not."""
        sd = self._filled(stages)
        for stage, fit in enumerate(stages):
            gap = fit.original - self.mean[stage, fit.columns]
            variance = sd[stage, fit.columns] ** 2 + fit.original_variance
            first = int(slopes_only or math.isnan(self.sd[stage, 0]))
            if (gap**2 > _CONFLICT_IN_SDS**2 * variance)[first:].any():
                return True
        # A large n outweighs the prior of s₁, but hardly that of s₂, which rises with the effect.
        weights = stages[EXPOSURE].squares / 2, stages[OUTCOME].variance
        return self.scale is not None and any(
            shape < 1 and scale > _NEGLIGIBLE_SHARE * weight
            for shape, scale, weight in zip(self.shape, self.scale, weights, strict=True)
        )

    def _filled(self, stages: Stages) -> Floats:
        defaults = VAGUE_SD * np.array([fit.units for fit in stages])
        return np.where(np.isnan(self.sd), defaults, self.sd)

    def _by_column(self, stated: tuple[ByName, ByName], default: float) -> Floats:
        names = (*self.model.columns[: -len(self.model.outcome)], "")
        rows = [
            [value.get(name, default) if isinstance(value, Mapping) else value for name in names]
            for value in (default if value is None else value for value in stated)
        ]
        return np.array(rows, dtype=float)


def _pair(values: Floats) -> Pair:
    return float(values[EXPOSURE]), float(values[OUTCOME])
