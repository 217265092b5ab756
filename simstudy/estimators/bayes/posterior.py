"""Posterior summaries of a batch of data sets, and the fitted law of the two stages' errors."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import ClassVar, NamedTuple

import numpy as np

from simstudy.estimators.bayes.chains import (
    MEMBERS,
    MOST_R_HAT,
    SLOPES,
    Draws,
    Posterior,
    Schedule,
    advance,
    run_chains,
)
from simstudy.estimators.bayes.priors import StatedPrior
from simstudy.estimators.bayes.split_merge import split_proposal
from simstudy.estimators.bayes.state import (
    EXPOSURE,
    OUTCOME,
    Chain,
    Priors,
    StartingFit,
    Subjects,
    both_stages,
    censored_first,
    start_chain,
)
from simstudy.estimators.survival.accelerated_failure import CensoredData, censored_data
from simstudy.inference.design import Design
from simstudy.inference.estimates import Estimates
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
        """The density on a grid, as (y, x)."""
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
    """Estimates with ``error_law``, which comes with the draws and runs the chains further."""

    error_law: Callable[[], ErrorLaw] | None = None


def sample_error_law(
    names: tuple[str, str], subjects: Subjects, priors: Priors, chains: list[Chain]
) -> ErrorLaw:
    """The errors' fitted law, from further states of chains that have converged."""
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


_POORLY_MIXED = f"poorly mixed at max_sweeps: an R-hat above {MOST_R_HAT}, or too small an ESS"
_CONFLICT = "a prior is far from the data, or not vague in their units: check the priors"
_DIVERGED = "the sampler lost its precision: rescale the variables or use firmer priors"


@dataclass(frozen=True, eq=False)
class Sampler(ABC):
    """A model of the two stages' errors, with its priors and the schedule of its chains."""

    design: Design
    stated: StatedPrior
    schedule: Schedule

    reports_intercept: ClassVar[bool]
    diagnostics: ClassVar[tuple[str, ...]] = ("ess", "r_hat", "sweeps")

    @abstractmethod
    def priors(self, row: int, stages: tuple[StartingFit, StartingFit]) -> Priors:
        """The priors for one replicate."""

    @abstractmethod
    def error_draws(self, row: int, records: Floats) -> Draws:
        """The draws of everything but the slopes, from the kernel's records."""

    def starting_clusters(self, chain: int) -> int:
        return 1

    def diagnose(self, posterior: Posterior) -> tuple[float, ...]:
        """The values of ``diagnostics``."""
        total_sweeps = self.schedule.chains * (self.schedule.warmup + posterior.sweeps)
        return posterior.ess, posterior.r_hat[self.effect], total_sweeps

    @property
    def data(self) -> CensoredData:
        return self.design.shared(censored_data)

    @property
    def effect(self) -> str:
        return self.design.model.endogenous[0]

    def slope_records(self, records: Floats) -> Floats:
        """The slopes' draws, as (stage, column, chain, draw)."""
        return records[SLOPES:].reshape(2, -1, *records.shape[1:])

    def fit(self) -> Estimates:
        """Posterior means, SDs and equal-tailed intervals for every replicate."""
        design = self.design
        terms = design.model.regressors[0 if self.reports_intercept else 1 :]
        summaries = np.full((5, design.replicates, len(terms)), np.nan)
        diagnostics = np.full((len(self.diagnostics), design.replicates), np.nan)
        unmixed, conflict = np.zeros((2, design.replicates), dtype=bool)
        posterior = error_law = None
        for row in np.flatnonzero(self.data.usable).tolist():
            stages = both_stages(self.data, row, len(design.model.exogenous))
            conflict[row] = self.stated.conflicts(stages, slopes_only=not self.reports_intercept)
            posterior, error_law = self._sample(row, stages)
            if posterior:
                summaries[:, row] = _summarise(posterior.draws, terms, design.level)
                diagnostics[:, row], unmixed[row] = self.diagnose(posterior), not posterior.mixed
        estimate, se, lower, upper, p_value = summaries
        kept = posterior if design.replicates == 1 else None
        return BayesianEstimates(
            terms,
            estimate,
            se,
            lower,
            upper,
            p_value,
            df=np.full_like(se, np.inf),
            diagnostics=dict(zip(self.diagnostics, diagnostics, strict=True)),
            failures={**self.data.failures, _DIVERGED: ~np.isfinite(se).all(axis=1)},
            warnings={_POORLY_MIXED: unmixed, _CONFLICT: conflict},
            draws=kept.draws if kept else {},
            error_law=cache(error_law) if kept and error_law else None,
        )

    def _sample(
        self, row: int, stages: tuple[StartingFit, StartingFit]
    ) -> tuple[Posterior | None, Callable[[], ErrorLaw]]:
        subjects = censored_first(self.data, row, len(self.design.model.exogenous))
        priors, count = self.priors(row, stages), self.schedule.chains
        chains = [
            start_chain(
                subjects,
                stages,
                offset=(2 * chain + 1 - count) / max(count - 1, 1),
                clusters=self.starting_clusters(chain),
                most_clusters=len(priors.birth_odds) - 1,
                seed=int(self.design.seeds[row]) + chain,
            )
            for chain in range(count)
        ]
        name_draws = partial(self._name_draws, row)
        with np.errstate(all="ignore"):
            posterior = run_chains(subjects, priors, chains, self.schedule, name_draws, self.effect)
        names = self.effect, self.design.model.outcome[0]
        return posterior, partial(sample_error_law, names, subjects, priors, chains)

    def _name_draws(self, row: int, records: Floats) -> Draws:
        model, slopes = self.design.model, self.slope_records(records)
        column = {name: j for j, name in enumerate(model.columns)}
        draws = {name: slopes[OUTCOME, column[name]] for name in model.regressors[1:]}
        for name in model.exogenous[1:] + model.instruments:
            draws[f"{self.effect} ~ {name}"] = slopes[EXPOSURE, column[name]]
        for name, values in self.error_draws(row, records).items():
            # A column of the user's keeps its name.
            draws[f"({name})" if name in draws else name] = values
        return draws


def _summarise(draws: Draws, terms: tuple[str, ...], level: float) -> tuple[Floats, ...]:
    """Mean, SD, limits, and the p-value that is below 1 − level when the limits exclude zero.

    The usual quantiles of 1,000 draws would be about 1% too close.
    """
    pooled = np.sort([draws[term].ravel() for term in terms])
    count = pooled.shape[1]
    median_unbiased = (np.array([1 - level, 1 + level]) / 2) * (count + 1 / 3) - 2 / 3
    lower, upper = np.transpose([np.interp(median_unbiased, np.arange(count), v) for v in pooled])
    places = np.array([np.interp(0, values, np.arange(count)) for values in pooled])
    below = (places + 2 / 3) / (count + 1 / 3)
    p_value = 2 * np.minimum(below, 1 - below)
    return pooled.mean(axis=1), pooled.std(axis=1, ddof=1), lower, upper, p_value
