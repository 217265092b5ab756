"""Markov chains: the samplers' loops, run until R-hat and the effective sample size suffice."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from simstudy.estimators.bayes.clusters import birth_or_death, reassign
from simstudy.estimators.bayes.latent import (
    SCRATCH,
    WORK_ROWS,
    apply_slopes,
    cross_products,
    draw_weights,
    impute,
)
from simstudy.estimators.bayes.parameters import (
    update_exposure_stage,
    update_outcome_stage,
    update_variances,
)
from simstudy.estimators.bayes.split_merge import (
    SPLIT_SIZE,
    describe_pair,
    split_or_merge,
    split_proposal,
)
from simstudy.estimators.bayes.state import CLUSTER_PARAMETERS, Chain, Priors, Subjects
from simstudy.numerics.arrays import Floats
from simstudy.numerics.jit import inner_kernel
from simstudy.numerics.random import uniform

# Split R-hat and effective sample size (Vehtari et al. 2021), without rank normalisation.
#
# They concern the posterior mean, which is what a fit reports. Draws are (…, chain, draw).


def split_r_hat(draws: Floats) -> Floats:
    """√(pooled variance / variance within half-chains); 1 for a constant."""
    halves = _halves(draws)
    length = halves.shape[-1]
    within = halves.var(axis=-1, ddof=1).mean(axis=-1)
    between = halves.mean(axis=-1).var(axis=-1, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(between == 0, 1.0, np.sqrt(1 - 1 / length + between / within))


def effective_size(draws: Floats) -> float:
    """One parameter's effective sample size, by Geyer's initial monotone sequence."""
    halves = _halves(draws)
    length = halves.shape[1]
    means = halves.mean(axis=1, keepdims=True)
    padded = 1 << (2 * length - 1).bit_length()
    spectrum = np.fft.rfft(halves - means, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=0)
    autocovariance = np.fft.irfft(power)[:length] / length
    pooled = autocovariance[0] + means.var(ddof=1)
    if pooled == 0:
        return float(halves.size)
    correlation = 1 - (autocovariance[0] * length / (length - 1) - autocovariance) / pooled
    correlation[0] = 1
    count = (length - 1) // 2
    pairs = correlation[: 2 * count].reshape(count, 2).sum(axis=1)
    negative = np.flatnonzero(pairs <= 0)
    stop = negative[0] if len(negative) else count - 1
    time = 2 * np.minimum.accumulate(pairs[:stop]).sum() - 1 + max(correlation[2 * stop], 0)
    return float(halves.size / max(time, 1 / np.log10(halves.size)))


def _halves(draws: Floats) -> Floats:
    half = draws.shape[-1] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=-2)


# A record ends with each stage's slopes by column. For one cluster, its parameters come first.
# For a mixture: a random pair of clusters as a split, their members (0 if there is no pair), the
# number of clusters, and a uniform number from which the concentration is drawn afterwards.
MEMBERS, CLUSTERS, UNIFORM, SLOPES = range(SPLIT_SIZE, SPLIT_SIZE + 4)

_BIRTHS_OR_DEATHS = 4


def advance(
    subjects: Subjects, priors: Priors, chain: Chain, proposal: Floats, draws: int, thin: int
) -> Floats:
    """Run ``draws × thin`` sweeps, and return every ``thin``-th state as (element, draw)."""
    columns, n = subjects.columns.shape
    most = len(chain.sizes)
    records, work = np.zeros((SLOPES + chain.slopes.size, draws)), np.zeros((WORK_ROWS, n))
    grams = np.empty((most, columns + 1, columns + 1))
    system = np.empty((columns + 2 * most + 1, columns + 2 * most))
    shared = subjects, priors, chain, thin, records, work, grams, system
    if most == 1:
        _one_cluster_sweeps(*shared)
    else:
        k = int(np.count_nonzero(chain.sizes))
        _mixture_sweeps(*shared, k, proposal, np.zeros((4, SPLIT_SIZE)), np.empty((most + 2, n)))
    return records


@inner_kernel
def _one_cluster_sweeps(
    subjects: Subjects,
    priors: Priors,
    chain: Chain,
    thin: int,
    records: Floats,
    work: Floats,
    grams: Floats,
    system: Floats,
) -> None:
    weighted, summed = priors.df < math.inf, False
    for draw in range(records.shape[1]):
        for _ in range(thin):
            apply_slopes(subjects.columns, chain.slopes, work)
            impute(subjects, chain, len(grams), weighted, work)
            if weighted:
                draw_weights(subjects.columns[-1], chain, priors.df, work)
            _update_parameters(subjects, priors, chain, summed, work, grams, system)
            summed = not weighted
        for parameter in range(CLUSTER_PARAMETERS):
            records[parameter, draw] = chain.clusters[0, parameter]
        _record_slopes(chain.slopes, records, draw)


@inner_kernel
def _mixture_sweeps(
    subjects: Subjects,
    priors: Priors,
    chain: Chain,
    thin: int,
    records: Floats,
    work: Floats,
    grams: Floats,
    system: Floats,
    k: int,
    proposal: Floats,
    family: Floats,
    likelihoods: Floats,
) -> None:
    # Mixed priors define no posterior, and so no ratio by which to accept a jump.
    coherent, weighted, summed = priors.large_from == math.inf, priors.df < math.inf, False
    for draw in range(records.shape[1]):
        for _ in range(thin):
            apply_slopes(subjects.columns, chain.slopes, work)
            for _ in range(_BIRTHS_OR_DEATHS):
                k = birth_or_death(subjects, priors, chain, k, work, system[-1])
            if coherent:
                k = split_or_merge(subjects, priors, chain, k, proposal, family, work, likelihoods)
            if k > 1:
                reassign(subjects, chain, k, work, likelihoods, system[-1])
            impute(subjects, chain, k, weighted, work)
            _update_parameters(subjects, priors, chain, summed and k == 1, work, grams[:k], system)
            summed = k == 1
        if coherent and k > 1:
            first, second = describe_pair(chain, k, family)
            records[MEMBERS, draw] = chain.sizes[first] + chain.sizes[second]
            for element in range(SPLIT_SIZE):
                records[element, draw] = family[3, element]
        records[CLUSTERS, draw], records[UNIFORM, draw] = k, uniform(chain.stream)
        _record_slopes(chain.slopes, records, draw)


@inner_kernel
def _update_parameters(
    subjects: Subjects,
    priors: Priors,
    chain: Chain,
    summed: bool,
    work: Floats,
    grams: Floats,
    system: Floats,
) -> None:
    """Update the parameters.

    ``summed`` says that only Y has changed since ``grams`` were filled.
    """
    columns, matrix, vector = subjects.columns, system[:-1], system[-1]
    first = len(columns) - 1 if summed else 0
    cross_products(columns, chain.labels, chain.weights, first, grams, work[SCRATCH])
    update_outcome_stage(priors, chain, subjects.exogenous, grams, matrix, vector)
    update_exposure_stage(priors, chain, grams, matrix, vector)
    update_variances(priors, chain, grams)


@inner_kernel
def _record_slopes(slopes: Floats, records: Floats, draw: int) -> None:
    stages, columns = slopes.shape
    for stage in range(stages):
        for j in range(columns):
            records[SLOPES + stage * columns + j, draw] = slopes[stage, j]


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
