"""A reversible jump that splits one cluster in two, or merges two.

Growing a cluster one subject at a time takes tens of thousands of sweeps, because a small one has
a low marginal likelihood under a wide base measure. This move keeps the first two moments, as
Richardson and Green's (1997) does. In units in which the parent has mean 0 and covariance I, a
*split* is the first child's share w, the difference δ of the children's means and the difference
D of their covariances: (w, δ₁, δ₂, D₁₁, D₁₂, D₂₂). Members are allotted by their conditional law,
so labels and censored outcomes both drop out of the acceptance ratio.
"""

import math

import numpy as np

from simstudy.estimators.bayes.clusters import centred_prior_means, fill_gap, fill_likelihoods
from simstudy.estimators.bayes.latent import SCRATCH, logarithm
from simstudy.estimators.bayes.parameters import accepts
from simstudy.estimators.bayes.state import (
    CLUSTER_PARAMETERS,
    DEPENDENCE,
    MEAN_X,
    MEAN_Y,
    VARIANCE_E,
    VARIANCE_X,
    Chain,
    ErrorPrior,
    Pair,
    Priors,
    Subjects,
)
from simstudy.numerics.arrays import Floats, Words
from simstudy.numerics.jit import inner_kernel
from simstudy.numerics.random import gamma, normal, uniform

SPLIT_SIZE = 6
# The rows of ``family``, and of the likelihoods of its three clusters.
PARENT, FIRST, SECOND = range(3)

_MOST_LEARNT = 48
_LEAST_CHILD = 4
# Components, (centre or SD, element), that suit any data: from like children to unlike ones.
_BLIND = np.array(
    [[[0.5, 0, 0, 0, 0, 0], [0.25, *[spread] * 5]] for spread in (0.1, 0.3, 0.5, 0.8) * 3]
)


def split_proposal(seen: Floats) -> Floats:
    """An equal mixture of normal laws for a split, (component, centre or SD, element).

    ``seen`` is (element and then members, pair): pairs of clusters that the chains have held.
    Components about those let a chain return to a state that any of them has found.
    """
    if not seen[-1].any():
        return _BLIND
    harmonic = seen[0] * (1 - seen[0]) * seen[-1]
    usable = np.flatnonzero((harmonic >= _LEAST_CHILD) & np.isfinite(seen).all(axis=0))
    chosen = usable[np.linspace(0, len(usable) - 1, min(len(usable), _MOST_LEARNT)).astype(int)]
    centres = seen[:-1, chosen].T
    spread = np.repeat(harmonic[chosen, None] ** -0.5, SPLIT_SIZE, axis=1)
    spread[:, 0] *= centres[:, 0] * (1 - centres[:, 0])
    return np.concatenate([_BLIND, np.stack([centres, spread], axis=1)])


@inner_kernel
def split_or_merge(
    subjects: Subjects,
    priors: Priors,
    chain: Chain,
    k: int,
    proposal: Floats,
    family: Floats,
    work: Floats,
    likelihoods: Floats,
) -> int:
    """Attempt a split or a merge, and return the new k. ``family`` has four rows to work in."""
    split, splitting = family[3], uniform(chain.stream) < 0.5
    fewer = k if splitting else k - 1
    if fewer == 0 or priors.birth_odds[fewer] == 0:
        return k
    if splitting:
        first, second = int(uniform(chain.stream) * k), k
        _draw_split(chain.stream, proposal, split)
        _copy(chain.clusters[first], family[PARENT])
        if not _make_children(split, family):
            return k
    else:
        first, second = describe_pair(chain, k, family)
    log_odds = _log_prior_odds(priors, chain.slopes, family) - _log_density(proposal, split)
    log_odds += math.log(priors.birth_odds[fewer] / (fewer + 1) / (split[0] * (1 - split[0])))
    for member in range(3):
        fill_likelihoods(subjects, family[member], work, likelihoods[member])
    log_ratios = work[SCRATCH]
    for i in range(len(log_ratios)):
        both = split[0] * likelihoods[FIRST, i] + (1 - split[0]) * likelihoods[SECOND, i]
        log_ratios[i] = logarithm(both) - logarithm(likelihoods[PARENT, i])
    for i in range(len(log_ratios)):
        log_odds += log_ratios[i] if (chain.labels[i] == first) | (chain.labels[i] == second) else 0
    if not accepts(chain.stream, log_odds if splitting else -log_odds):
        return k
    if splitting:
        return k + _divide(chain, first, second, family, likelihoods)
    _join(chain, first, second, family[PARENT])
    fill_gap(chain, second, k - 1)
    return k - 1


@inner_kernel
def describe_pair(chain: Chain, k: int, family: Floats) -> tuple[int, int]:
    """Choose two clusters at random, and fill ``family`` with them, their parent and its split."""
    first = int(uniform(chain.stream) * k)
    second = (first + 1 + int(uniform(chain.stream) * (k - 1))) % k
    parent, a, b, split = family[PARENT], family[FIRST], family[SECOND], family[3]
    _copy(chain.clusters[first], a)
    _copy(chain.clusters[second], b)
    w = gamma(chain.stream, chain.sizes[first])
    w /= w + gamma(chain.stream, chain.sizes[second])
    dx, dy = a[MEAN_X] - b[MEAN_X], a[MEAN_Y] - b[MEAN_Y]
    (axx, axy, ayy), (bxx, bxy, byy) = _covariance(a), _covariance(b)
    parent[MEAN_X], parent[MEAN_Y] = b[MEAN_X] + w * dx, b[MEAN_Y] + w * dy
    _set_covariance(
        parent,
        w * axx + (1 - w) * (bxx + w * dx * dx),
        w * axy + (1 - w) * (bxy + w * dx * dy),
        w * ayy + (1 - w) * (byy + w * dy * dy),
    )
    sd_x, sd_e = math.sqrt(parent[VARIANCE_X]), math.sqrt(parent[VARIANCE_E])
    slope, xx, xy, yy = parent[DEPENDENCE], axx - bxx, axy - bxy, ayy - byy
    split[0], split[1], split[2] = w, dx / sd_x, (dy - slope * dx) / sd_e
    split[3], split[4] = xx / sd_x**2, (xy - slope * xx) / (sd_x * sd_e)
    split[5] = (yy - slope * (2 * xy - slope * xx)) / sd_e**2
    return first, second


@inner_kernel
def _make_children(split: Floats, family: Floats) -> bool:
    """Fill in the parent's children, or return False if the split leaves one no distribution."""
    parent, w = family[PARENT], split[0]
    sd_x, sd_e = math.sqrt(parent[VARIANCE_X]), math.sqrt(parent[VARIANCE_E])
    for row in range(FIRST, SECOND + 1):
        child, side = family[row], 1 - w if row == FIRST else -w
        xx = 1 - w * (1 - w) * split[1] * split[1] + side * split[3]
        xe = side * split[4] - w * (1 - w) * split[1] * split[2]
        ee = 1 - w * (1 - w) * split[2] * split[2] + side * split[5]
        if not (0 < w < 1 and xx > 0 and xx * ee > xe * xe):
            return False
        shift = side * split[1] * sd_x
        child[MEAN_X] = parent[MEAN_X] + shift
        child[MEAN_Y] = parent[MEAN_Y] + parent[DEPENDENCE] * shift + side * split[2] * sd_e
        child[VARIANCE_X], child[VARIANCE_E] = xx * sd_x**2, (ee - xe * xe / xx) * sd_e**2
        child[DEPENDENCE] = parent[DEPENDENCE] + xe / xx * sd_e / sd_x
    return True


@inner_kernel
def _log_prior_odds(priors: Priors, slopes: Floats, family: Floats) -> float:
    """The children's base density over the parent's, times the Jacobian |Σ|² of the split."""
    means = centred_prior_means(priors, slopes)
    total = 2 * math.log(family[PARENT, VARIANCE_X] * family[PARENT, VARIANCE_E])
    for member in range(3):
        total += (-1 if member == PARENT else 1) * _log_base(priors.base, means, family[member])
    return total


@inner_kernel
def _log_base(base: ErrorPrior, means: Pair, cluster: Floats) -> float:
    """The base measure's log density for a cluster's means and its covariance's three entries."""
    xx, xy, yy = _covariance(cluster)
    rho, (positive, negative) = xy / math.sqrt(xx * yy), base.correlation
    total = -math.log(4 * math.pi * base.sd[0] * base.sd[1]) + math.lgamma(positive + negative)
    for stage, (mean, variance) in enumerate(((cluster[MEAN_X], xx), (cluster[MEAN_Y], yy))):
        shape, ratio = base.shape[stage], base.scale[stage] / variance
        total += shape * math.log(ratio) - ratio - 1.5 * math.log(variance) - math.lgamma(shape)
        total -= ((mean - means[stage]) / base.sd[stage]) ** 2 / 2
        beta_shape, toward = base.correlation[stage], -rho if stage else rho
        total += (beta_shape - 1) * math.log((1 + toward) / 2) - math.lgamma(beta_shape)
    return total


@inner_kernel
def _draw_split(stream: Words, proposal: Floats, split: Floats) -> None:
    component = int(uniform(stream) * len(proposal))
    for j in range(SPLIT_SIZE):
        split[j] = proposal[component, 0, j] + proposal[component, 1, j] * normal(stream)


@inner_kernel
def _log_density(proposal: Floats, split: Floats) -> float:
    total = 0.0
    for component in range(len(proposal)):
        squares, volume = 0.0, 1.0
        for j in range(SPLIT_SIZE):
            squares += ((split[j] - proposal[component, 0, j]) / proposal[component, 1, j]) ** 2
            volume *= proposal[component, 1, j]
        total += math.exp(-squares / 2) / volume
    return math.log(total / len(proposal)) - SPLIT_SIZE / 2 * math.log(2 * math.pi)


@inner_kernel
def _divide(chain: Chain, first: int, second: int, family: Floats, likelihoods: Floats) -> bool:
    """Allot the parent's members to its children, unless that leaves one of them empty."""
    w, moved = family[3, 0], 0
    for i in range(len(chain.labels)):
        stay, leave = w * likelihoods[FIRST, i], (1 - w) * likelihoods[SECOND, i]
        if chain.labels[i] == first and uniform(chain.stream) * (stay + leave) < leave:
            chain.labels[i] = second
            moved += 1
    if moved == 0 or moved == chain.sizes[first]:
        _join(chain, first, second, family[PARENT])
        return False
    chain.sizes[first], chain.sizes[second] = chain.sizes[first] - moved, moved
    _copy(family[FIRST], chain.clusters[first])
    _copy(family[SECOND], chain.clusters[second])
    return True


@inner_kernel
def _join(chain: Chain, first: int, second: int, parent: Floats) -> None:
    for i in range(len(chain.labels)):
        chain.labels[i] = first if chain.labels[i] == second else chain.labels[i]
    chain.sizes[first] += chain.sizes[second]
    _copy(parent, chain.clusters[first])


@inner_kernel
def _covariance(cluster: Floats) -> tuple[float, float, float]:
    xy = cluster[DEPENDENCE] * cluster[VARIANCE_X]
    return cluster[VARIANCE_X], xy, cluster[VARIANCE_E] + cluster[DEPENDENCE] * xy


@inner_kernel
def _set_covariance(cluster: Floats, xx: float, xy: float, yy: float) -> None:
    cluster[VARIANCE_X], cluster[DEPENDENCE], cluster[VARIANCE_E] = xx, xy / xx, yy - xy * xy / xx


@inner_kernel
def _copy(source: Floats, target: Floats) -> None:
    for parameter in range(CLUSTER_PARAMETERS):
        target[parameter] = source[parameter]
