"""Priors as users state them, for the original columns, and as the kernels take them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simstudy.estimators.bayes.options import VAGUE_SD
from simstudy.estimators.bayes.start import Regression
from simstudy.estimators.bayes.state import EXPOSURE, OUTCOME, ErrorPrior, Pair, Priors, SlopePrior
from simstudy.estimators.design import Model
from simstudy.numerics.arrays import Floats

_CONFLICT_IN_SDS = 5.0
_ONE_CLUSTER = np.zeros(2)

ByName = float | Mapping[str, float]


@dataclass(frozen=True, eq=False)
class StatedPrior:
    """Independent priors for a two-stage model with one bivariate law of errors.

    Each pair is for the exposure's stage and then the outcome's. Coefficients are normal, with
    mean 0 and SD 100 for a name that a mapping leaves out; variances are inverse-gamma.
    """

    model: Model
    means: tuple[ByName, ByName]
    sds: tuple[ByName, ByName]
    shape: Pair
    scale: Pair
    correlation: Pair

    @cached_property
    def mean(self) -> Floats:
        """(stage, column)."""
        return self._by_column(self.means, 0.0)

    @cached_property
    def sd(self) -> Floats:
        return self._by_column(self.sds, VAGUE_SD)

    def centred(self, centre: Floats, df: float = math.inf) -> Priors:
        """The priors for a data set from whose columns ``centre`` was taken."""
        errors = ErrorPrior(
            mean=(self.mean[EXPOSURE, 0] - centre[-2], self.mean[OUTCOME, 0] - centre[-1]),
            sd=(self.sd[EXPOSURE, 0], self.sd[OUTCOME, 0]),
            at_zero=1.0,
            shape=self.shape,
            scale=self.scale,
            correlation=self.correlation,
        )
        slopes = SlopePrior(self.mean, self.sd**-2, -centre)
        return Priors(slopes, errors, errors, math.inf, df, _ONE_CLUSTER)

    def conflicts(self, stages: tuple[Regression, Regression], *, slopes_only: bool) -> bool:
        """Whether least squares lies far outside a prior, as when the data are in large units."""
        for stage, fit in enumerate(stages):
            gap = fit.original - self.mean[stage, fit.columns]
            variance = self.sd[stage, fit.columns] ** 2 + fit.original_variance
            if (gap**2 > _CONFLICT_IN_SDS**2 * variance)[int(slopes_only) :].any():
                return True
            meant_as_vague = not slopes_only and self.shape[stage] < 1
            if meant_as_vague and self.scale[stage] > fit.squares / 2:
                return True
        return False

    def _by_column(self, stated: tuple[ByName, ByName], default: float) -> Floats:
        names = (*self.model.columns[: -len(self.model.outcome)], "")
        return np.array(
            [
                [
                    value.get(name, default) if isinstance(value, Mapping) else value
                    for name in names
                ]
                for value in stated
            ],
            dtype=float,
        )
