"""The fitted law of the two stages' errors, for a plot of one data set's fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from simstudy.estimators.bayes.split_merge import split_proposal
from simstudy.estimators.bayes.state import Chain, Priors, Subjects
from simstudy.estimators.bayes.sweep import MEMBERS, advance
from simstudy.estimators.estimates import Estimates
from simstudy.numerics.arrays import Floats

_STATES, _SWEEPS_BETWEEN = 200, 10


class ErrorLaw(NamedTuple):
    """A mixture of bivariate normal or t laws: the clusters of many posterior draws.

    Each draw is centred on zero, so that the uncertainty of the intercepts does not blur it.

    Attributes
    ----------
    means
        (stage, component), the exposure's and then the outcome's.
    sd_x, dependence, sd_e
        The outcome's error is ``dependence`` times the exposure's plus one with scale ``sd_e``.
    """

    names: tuple[str, str]
    weights: Floats
    means: Floats
    sd_x: Floats
    dependence: Floats
    sd_e: Floats
    df: float

    def density(self, x: Floats, y: Floats) -> Floats:
        """On a grid, as (y, x)."""
        total = np.zeros((len(y), len(x)))
        components = (self.weights, *self.means, self.sd_x, self.dependence, self.sd_e)
        for weight, mean_x, mean_y, sd_x, dependence, sd_e in zip(*components, strict=True):
            r = x - mean_x
            square = (r / sd_x) ** 2 + ((y[:, None] - mean_y - dependence * r) / sd_e) ** 2
            if self.df < math.inf:
                square = (self.df + 2) * np.log1p(square / self.df)
            total += weight * np.exp(-square / 2) / (2 * math.pi * sd_x * sd_e)
        return total

    def marginal(self, stage: int, points: Floats) -> Floats:
        from scipy import stats

        scale = self._scales(stage)
        return stats.t.pdf(points[:, None], self.df, self.means[stage], scale) @ self.weights

    def quantile(self, stage: int, probability: float) -> float:
        from scipy import optimize, special

        means, scales = self.means[stage], self._scales(stage)
        own = means + scales * special.stdtrit(self.df, probability)
        unit = float(np.median(scales))

        def excess(z: float) -> float:
            return self.weights @ special.stdtr(self.df, (z * unit - means) / scales) - probability

        return unit * optimize.brentq(
            excess, own.min() / unit - 1, own.max() / unit + 1, maxiter=999
        )

    def _scales(self, stage: int) -> Floats:
        return np.hypot(self.sd_e, self.dependence * self.sd_x) if stage else self.sd_x


@dataclass(frozen=True, eq=False)
class BayesianEstimates(Estimates):
    """``error_law`` is given with the draws. It runs the chains further, so is called on demand."""

    error_law: Callable[[], ErrorLaw] | None = None


def sample_error_law(
    names: tuple[str, str], subjects: Subjects, priors: Priors, chains: list[Chain]
) -> ErrorLaw:
    """From further states of chains that have converged."""
    proposal, states = split_proposal(np.empty((MEMBERS + 1, 0))), []
    for state in range(_STATES):
        chain = chains[state % len(chains)]
        advance(subjects, priors, chain, proposal, 1, _SWEEPS_BETWEEN)
        shares = chain.sizes[chain.sizes > 0] / chain.sizes.sum()
        clusters = chain.clusters[: len(shares)].copy()
        clusters[:, :2] -= shares @ clusters[:, :2]
        states.append(np.column_stack([shares / _STATES, clusters]))
    weights, mean_x, mean_y, variance_x, variance_e, dependence = np.concatenate(states).T
    means = np.array([mean_x, mean_y])
    return ErrorLaw(names, weights, means, variance_x**0.5, dependence, variance_e**0.5, priors.df)
