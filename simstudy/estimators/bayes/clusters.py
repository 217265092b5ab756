"""The mixture's moves between partitions of the subjects.

Censored outcomes and the concentration are integrated out of all of them: a subject whose Y had
been imputed within one cluster could seldom leave it.
"""

import math

from simstudy.estimators.bayes.latent import (
    FAR_TAIL,
    FITTED_Y,
    INVERSE_SD,
    MEAN,
    NEAR_TAIL,
    NET_X,
    SCRATCH,
    find_tails,
    gaussian_kernel,
    predict,
)
from simstudy.estimators.bayes.state import (
    CLUSTER_PARAMETERS,
    DEPENDENCE,
    EXPOSURE,
    MEAN_X,
    MEAN_Y,
    OUTCOME,
    VARIANCE_E,
    VARIANCE_X,
    Chain,
    ErrorPrior,
    Priors,
    Subjects,
)
from simstudy.numerics.arrays import Floats, Integers, Words
from simstudy.numerics.jit import inner_kernel
from simstudy.numerics.random import fill_uniform, gamma, normal, uniform

_ROOT_HALF = math.sqrt(0.5)
# Keeps a choice open to a subject whose likelihood underflows in every cluster.
_LEAST_LIKELIHOOD = 1e-290


@inner_kernel
def reassign(
    subjects: Subjects, chain: Chain, k: int, work: Floats, totals: Floats, anchors: Floats
) -> None:
    """Draw the k clusters' shares, and then all subjects' clusters at once.

    No cluster may empty here. So the subjects queue from a random start, each cluster's first
    member stays, and nobody joins a cluster ahead of that anchor. The anchors are the same after
    the move as before it, which makes it a Gibbs step.
    """
    labels, n = chain.labels, len(chain.labels)
    start = int(uniform(chain.stream) * n)
    for c in range(k):
        first = n
        for i in range(n):
            first = min(first, _place(i, start, n) if labels[i] == c else n)
        anchors[c] = (start + first) % n
        share = gamma(chain.stream, chain.sizes[c])
        fill_likelihoods(subjects, chain.clusters[c], work, work[SCRATCH])
        for i in range(n):
            weight = share * work[SCRATCH, i]
            totals[c, i] = weight if _place(i, start, n) > first else 0.0
    for c in range(k - 1):
        total, previous = totals[c + 1], totals[c]
        for i in range(n):
            total[i] += previous[i]
    points = work[SCRATCH]
    fill_uniform(chain.stream, points)
    for i in range(n):
        points[i] *= totals[k - 1, i]
        labels[i] = 0
    for c in range(k - 1):
        for i in range(n):
            labels[i] += totals[c, i] <= points[i]
    for c in range(k):
        labels[int(anchors[c])] = c
    for c in range(k):
        size = 0
        for i in range(n):
            size += labels[i] == c
        chain.sizes[c] = size


@inner_kernel
def birth_or_death(
    subjects: Subjects, priors: Priors, chain: Chain, k: int, work: Floats, totals: Floats
) -> int:
    """Propose to give a random subject a cluster of its own, or the reverse; return the new k.

    A new cluster comes from the base measure, except that its mean for X is drawn about the
    subject's. That takes the place of Neal's auxiliary clusters, at a cost that does not grow
    with the number of subjects.
    """
    n = len(chain.labels)
    birth = uniform(chain.stream) < 0.5
    lone = k if birth else int(uniform(chain.stream) * k)
    if birth:
        i = int(uniform(chain.stream) * n)
        if priors.birth_odds[k] == 0 or chain.sizes[chain.labels[i]] == 1:
            return k
    elif chain.sizes[lone] == 1:
        i = _first_member(chain.labels, lone)
    else:
        return k
    prior_x, prior_y = centred_prior_means(priors, chain.slopes)
    if birth:
        _propose(chain.stream, priors.base, work[NET_X, i], prior_y, chain.clusters[lone])
    others = k if birth else k - 1
    total = alone = 0.0
    for c in range(others + 1):
        cluster = chain.clusters[c]
        likelihood = _outcome_likelihood(subjects, i, cluster, work)
        if c == lone:
            alone = likelihood * _density(cluster[MEAN_X] - prior_x, priors.base.sd[EXPOSURE])
        else:
            likelihood *= _density(work[NET_X, i] - cluster[MEAN_X], math.sqrt(cluster[VARIANCE_X]))
            total += (chain.sizes[c] - (chain.labels[i] == c)) * likelihood
        totals[c] = total
    alone *= priors.birth_odds[others] * n / (others + 1)
    if birth and uniform(chain.stream) * total < alone:
        _move(chain, i, lone)
        return k + 1
    if not birth and uniform(chain.stream) * alone < total:
        point, chosen = total * uniform(chain.stream), 0
        for c in range(k - 1):
            chosen += totals[c] <= point
        _move(chain, i, chosen)
        fill_gap(chain, lone, k - 1)
        return k - 1
    return k


@inner_kernel
def _place(i: int, start: int, n: int) -> int:
    return i - start if i >= start else i - start + n


@inner_kernel
def fill_likelihoods(subjects: Subjects, cluster: Floats, work: Floats, out: Floats) -> None:
    """Each subject's likelihood in one cluster, up to a factor that all clusters share."""
    censored = len(subjects.lower)
    mean_x, precision_x = cluster[MEAN_X], 1 / cluster[VARIANCE_X]
    height = math.sqrt(precision_x)
    predict(cluster, work, len(out))
    find_tails(subjects, work)
    for i in range(censored):
        r = work[NET_X, i] - mean_x
        probability = max(work[NEAR_TAIL, i] - work[FAR_TAIL, i], 0.0)
        out[i] = height * gaussian_kernel(r * r * precision_x) * probability + _LEAST_LIKELIHOOD
    net_x, mean, y = work[NET_X, censored:], work[MEAN, censored:], subjects.columns[-1, censored:]
    inverse_sd, exact = work[INVERSE_SD, 0], out[censored:]
    for i in range(len(exact)):
        r, z = net_x[i] - mean_x, (y[i] - mean[i]) * inverse_sd
        exact[i] = (
            height * inverse_sd * gaussian_kernel(r * r * precision_x + z * z) + _LEAST_LIKELIHOOD
        )


@inner_kernel
def _outcome_likelihood(subjects: Subjects, i: int, cluster: Floats, work: Floats) -> float:
    """The likelihood of row i's outcome given its X, up to a factor that clusters share."""
    r = work[NET_X, i] - cluster[MEAN_X]
    mean = work[FITTED_Y, i] + cluster[MEAN_Y] + cluster[DEPENDENCE] * r
    sd = math.sqrt(cluster[VARIANCE_E])
    if i >= len(subjects.lower):
        return _density(subjects.columns[-1, i] - mean, sd)
    lower, upper = subjects.lower[i] - mean, subjects.upper[i] - mean
    near, far = max(lower, -upper) * _ROOT_HALF / sd, max(upper, -lower) * _ROOT_HALF / sd
    return math.erfc(near) - math.erfc(far)


@inner_kernel
def _density(deviation: float, sd: float) -> float:
    return math.exp(-0.5 * (deviation / sd) ** 2) / sd


@inner_kernel
def centred_prior_means(priors: Priors, slopes: Floats) -> tuple[float, float]:
    """The base measure's means, as intercepts of the centred columns."""
    mean_x, mean_y = priors.base.mean
    for j in range(slopes.shape[1]):
        zero = priors.slopes.zero[j]
        mean_x -= slopes[EXPOSURE, j] * zero * priors.base.at_zero[EXPOSURE]
        mean_y -= slopes[OUTCOME, j] * zero * priors.base.at_zero[OUTCOME]
    return mean_x, mean_y


@inner_kernel
def _propose(stream: Words, base: ErrorPrior, net_x: float, prior_y: float, out: Floats) -> None:
    s1 = base.scale[EXPOSURE] / gamma(stream, base.shape[EXPOSURE])
    s2 = base.scale[OUTCOME] / gamma(stream, base.shape[OUTCOME])
    positive, negative = gamma(stream, base.correlation[0]), gamma(stream, base.correlation[1])
    rho = (positive - negative) / (positive + negative)
    out[MEAN_X] = net_x + math.sqrt(s1) * normal(stream)
    out[MEAN_Y] = prior_y + base.sd[OUTCOME] * normal(stream)
    out[VARIANCE_X], out[VARIANCE_E] = s1, s2 * (1 - rho * rho)
    out[DEPENDENCE] = rho * math.sqrt(s2 / s1)


@inner_kernel
def _first_member(labels: Integers, cluster: int) -> int:
    i = 0
    while labels[i] != cluster:
        i += 1
    return i


@inner_kernel
def _move(chain: Chain, i: int, cluster: int) -> None:
    chain.sizes[chain.labels[i]] -= 1
    chain.sizes[cluster] += 1
    chain.labels[i] = cluster


@inner_kernel
def fill_gap(chain: Chain, gap: int, last: int) -> None:
    """Renumber the last cluster as the one that has just been emptied."""
    for parameter in range(CLUSTER_PARAMETERS):
        chain.clusters[gap, parameter] = chain.clusters[last, parameter]
    chain.sizes[gap] = chain.sizes[last]
    chain.sizes[last] = 0
    for i in range(len(chain.labels)):
        chain.labels[i] = gap if chain.labels[i] == last else chain.labels[i]
