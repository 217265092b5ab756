"""The samplers' loops, and the layout of the states that they record."""

import math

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
from simstudy.estimators.bayes.split_merge import SPLIT_SIZE, describe_pair, split_or_merge
from simstudy.estimators.bayes.state import CLUSTER_PARAMETERS, Chain, Priors, Subjects
from simstudy.numerics.arrays import Floats
from simstudy.numerics.draws.random import uniform
from simstudy.numerics.jit import inner_kernel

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
    """``summed`` says that only Y has changed since ``grams`` were last filled."""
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
