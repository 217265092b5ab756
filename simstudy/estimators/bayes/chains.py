"""Chains that run until they agree."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from simstudy.estimators.bayes.convergence import effective_size, split_r_hat
from simstudy.estimators.bayes.split_merge import split_proposal
from simstudy.estimators.bayes.state import Chain, Priors, Subjects
from simstudy.estimators.bayes.sweep import MEMBERS, SLOPES, advance
from simstudy.numerics.arrays import Floats

MOST_R_HAT = 1.05
_MOST_DRAWS = 10_000
_GROWTH = 0.5
_LEARNING_ROUNDS = 3

Draws = dict[str, Floats]


@dataclass(frozen=True)
class Schedule:
    """How long each chain runs: ``warmup`` sweeps, then from ``sweeps`` to ``max_sweeps`` more."""

    chains: int
    warmup: int
    sweeps: int
    max_sweeps: int
    ess: float


@dataclass(frozen=True, eq=False)
class Posterior:
    """Draws by name, each (chain, draw), with the causal effect's ESS and everyone's R-hat."""

    draws: Draws
    ess: float
    r_hat: dict[str, float]
    sweeps: int
    mixed: bool


def run_chains(
    subjects: Subjects,
    priors: Priors,
    chains: list[Chain],
    schedule: Schedule,
    name_draws: Callable[[Floats], Draws],
    effect: str,
) -> Posterior | None:
    """Lengthen the chains until the effect's ESS and every R-hat are good, or sweeps run out.

    Long chains are thinned evenly, to bound the memory. None if the draws are not finite.
    """

    def extend(past: Floats, draws: int, thin: int) -> Floats:
        proposal = split_proposal(past[: MEMBERS + 1].reshape(MEMBERS + 1, -1))
        runs = [advance(subjects, priors, chain, proposal, draws, thin) for chain in chains]
        return np.stack(runs, axis=1)

    records = np.empty((MEMBERS + 1, len(chains), 0))
    # A mixture's warm-up has rounds, in each of which the chains learn one another's splits.
    rounds = 1 if len(chains[0].sizes) == 1 else _LEARNING_ROUNDS
    for sweeps in np.diff(np.arange(rounds + 1) * schedule.warmup // rounds).tolist():
        thin = 1 + sweeps // _MOST_DRAWS
        records = extend(records, sweeps // thin, thin)
    thin = math.ceil(schedule.sweeps / _MOST_DRAWS)
    records = extend(records, schedule.sweeps // thin, thin)
    while np.isfinite(records[SLOPES:]).all():
        length = records.shape[2]
        posterior = _judge(name_draws(records), effect, length * thin, schedule)
        more = min(math.ceil(_GROWTH * length), schedule.max_sweeps // thin - length)
        if posterior.mixed or more <= 0:
            return posterior
        records = np.concatenate([records, extend(records, more, thin)], axis=2)
        if records.shape[2] > _MOST_DRAWS:
            records, thin = records[:, :, 1::2], 2 * thin
    return None


def _judge(draws: Draws, effect: str, sweeps: int, schedule: Schedule) -> Posterior:
    ess, r_hat = effective_size(draws[effect]), split_r_hat(np.array(list(draws.values())))
    mixed = ess >= schedule.ess and bool((r_hat <= MOST_R_HAT).all())
    return Posterior(draws, ess, dict(zip(draws, r_hat.tolist(), strict=True)), sweeps, mixed)
