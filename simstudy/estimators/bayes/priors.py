"""Priors as users state them, for the original columns, and as the kernels take them.

What is not stated follows the data's origins and units, so that the posterior does too.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simstudy.estimators.bayes.options import VAGUE_SD, VAGUE_VARIANCE
from simstudy.estimators.bayes.start import Regression
from simstudy.estimators.bayes.state import EXPOSURE, OUTCOME, ErrorPrior, Pair, Priors, SlopePrior
from simstudy.estimators.design import Model
from simstudy.numerics.arrays import Floats

_CONFLICT_IN_SDS = 5.0
_NEGLIGIBLE_SHARE = 0.05
_ONE_CLUSTER = np.zeros(2)

ByName = float | Mapping[str, float] | None
Stages = tuple[Regression, Regression]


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
        """(stage, column)."""
        return self._by_column(self.means, 0.0)

    @cached_property
    def sd(self) -> Floats:
        """(stage, column), NaN where it is left to the data."""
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
