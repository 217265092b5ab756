"""Lu's (2014) samplers as appendices A2 and A4 state them, compiled with Numba.

Each parameter in turn takes a uniform random-walk step under vague priors. The mixture also runs
Neal's algorithm 8 with ten auxiliary clusters, at β = 0. To be fair to them, each subject's current
likelihood is kept, a cluster's step visits its members alone, and the widths are tuned in burn-in.
"""

import math

import numpy as np

from simstudy.numerics.arrays import Floats, Integers, Words
from simstudy.numerics.jit import inner_kernel, kernel
from simstudy.numerics.random import exponential, gamma, new_state, normal, uniform

# The columns of ``theta``, a row for each cluster. Every row holds the same two slopes.
ALPHA, BETA, MEAN_X, MEAN_Y, VARIANCE_X, VARIANCE_Y, RHO = range(7)
AUXILIARIES = 10
_ACCEPTANCE = 0.35


def random_walk(
    data: Floats, *, burn_in: int, draws: int, seed: int, clusters: int = 0, top: float = 0.0
) -> Floats:
    """Draws of β and of the number of clusters, (2, draw), for the rows G, X, time and event.

    ``clusters`` is how many the mixture starts with, or 0 for the normal model; ``top`` is the
    largest concentration.
    """
    n, k = data.shape[1], max(clusters, 1)
    labels = np.argsort(np.argsort(data[2])) * k // n
    theta = np.zeros((n + AUXILIARIES, 7))
    theta[:, MEAN_X], theta[:, VARIANCE_X], theta[:, VARIANCE_Y] = 0.5, 0.1, 0.5 / k
    theta[:k, MEAN_Y] = np.bincount(labels, data[2]) / np.bincount(labels)
    sizes = np.bincount(labels, minlength=len(theta))
    widths = np.array([1, 4, 1, 2, 0.4, 3, 3]) / math.sqrt(n)
    out, stream = np.empty((2, burn_in + draws)), new_state(np.uint64(seed))
    work = np.empty((3, len(theta)))
    _run(
        stream,
        np.ascontiguousarray(data.T),
        theta,
        labels,
        sizes,
        k,
        top,
        widths,
        burn_in,
        work,
        out,
    )
    return out[:, burn_in:]


@kernel
def _run(
    stream: Words,
    data: Floats,
    theta: Floats,
    labels: Integers,
    sizes: Integers,
    k: int,
    top: float,
    widths: Floats,
    burn_in: int,
    work: Floats,
    out: Floats,
) -> None:
    nu = 0.3
    for i in range(len(data)):
        work[0, i] = log_likelihood(data[i], theta[labels[i]])
    for iteration in range(out.shape[1]):
        if top:
            k = reassign(stream, data, theta, labels, sizes, k, nu, work, math.inf)
            nu = step_concentration(stream, nu, k, len(data), top)
        for parameter in range(7):
            shared = parameter <= BETA
            for c in range(1 if shared else k):
                stop = k if shared else c + 1
                moved = step(stream, data, theta, labels, c, stop, parameter, widths, work)
                if iteration < burn_in and (shared or 4 * sizes[c] > len(data)):
                    widths[parameter] *= math.exp(10 * (moved - _ACCEPTANCE) / (iteration + 50))
        out[0, iteration], out[1, iteration] = theta[0, BETA], k


@inner_kernel
def log_likelihood(subject: Floats, theta: Floats) -> float:
    r = subject[1] - theta[MEAN_X] - theta[ALPHA] * subject[0]
    variance = theta[VARIANCE_Y] * (1 - theta[RHO] ** 2)
    mean = theta[MEAN_Y] + theta[BETA] * subject[1]
    mean += theta[RHO] * math.sqrt(theta[VARIANCE_Y] / theta[VARIANCE_X]) * r
    z = (subject[2] - mean) / math.sqrt(variance)
    if subject[3]:
        return -(r * r / theta[VARIANCE_X] + z * z + math.log(theta[VARIANCE_X] * variance)) / 2
    survival = math.erfc(z / math.sqrt(2))
    return math.log(survival / math.sqrt(theta[VARIANCE_X])) - r * r / theta[VARIANCE_X] / 2


@inner_kernel
def _log_prior(parameter: int, value: float) -> float:
    if parameter == RHO:
        return 0.0 if abs(value) < 1 else -math.inf
    if parameter >= VARIANCE_X:
        return -1.001 * math.log(value) - 0.001 / value if value > 0 else -math.inf
    return -((value / 100) ** 2) / 2


@inner_kernel
def step(
    stream: Words,
    data: Floats,
    theta: Floats,
    labels: Integers,
    start: int,
    stop: int,
    parameter: int,
    widths: Floats,
    work: Floats,
) -> bool:
    """Move one parameter of the clusters from ``start`` to ``stop``."""
    current, proposed = work[0], work[1]
    old = theta[start, parameter]
    new = old + widths[parameter] * (2 * uniform(stream) - 1)
    log_ratio = _log_prior(parameter, new) - _log_prior(parameter, old)
    if log_ratio == -math.inf:
        return False
    for c in range(start, stop):
        theta[c, parameter] = new
    for i in range(len(data)):
        proposed[i] = current[i]
        if start <= labels[i] < stop:
            proposed[i] = log_likelihood(data[i], theta[labels[i]])
            log_ratio += proposed[i] - current[i]
    if -exponential(stream) < log_ratio:
        for i in range(len(data)):
            current[i] = proposed[i]
        return True
    for c in range(start, stop):
        theta[c, parameter] = old
    return False


@inner_kernel
def reassign(
    stream: Words,
    data: Floats,
    theta: Floats,
    labels: Integers,
    sizes: Integers,
    k: int,
    nu: float,
    work: Floats,
    ceiling: float,
) -> int:
    """A finite ``ceiling`` on the auxiliaries' mean likelihood spares most of their draws."""
    log_likelihoods, totals = work[1], work[2]
    for i in range(len(data)):
        own = labels[i]
        sizes[own] -= 1
        alone = sizes[own] == 0
        if alone:
            k -= 1
            _swap(theta, labels, sizes, own, k)
        total, chance = 0.0, 1.0
        for c in range(k + AUXILIARIES):
            if c == k and not alone and ceiling < math.inf:
                chance = nu * ceiling / (total + nu * ceiling)
                if uniform(stream) >= chance:
                    break
            if c >= k + alone:
                _draw_from_base(stream, theta, c)
            log_likelihoods[c] = log_likelihood(data[i], theta[c])
            total += (sizes[c] if c < k else nu / AUXILIARIES) * math.exp(log_likelihoods[c])
            totals[c] = total
        old = totals[k - 1]
        if uniform(stream) * chance * total < total - old:
            point, chosen = old + (total - old) * uniform(stream), k
        else:
            point, chosen = old * uniform(stream), 0
        while totals[chosen] < point:
            chosen += 1
        work[0, i] = log_likelihoods[chosen]
        if chosen >= k:
            _swap(theta, labels, sizes, chosen, k)
            chosen, k = k, k + 1
        labels[i] = chosen
        sizes[chosen] += 1
    return k


@inner_kernel
def _draw_from_base(stream: Words, theta: Floats, c: int) -> None:
    theta[c, ALPHA], theta[c, BETA] = theta[0, ALPHA], theta[0, BETA]
    theta[c, MEAN_X], theta[c, MEAN_Y] = 0.5 + 10 * normal(stream), 5 + 10 * normal(stream)
    for parameter, mean in ((VARIANCE_X, 0.095), (VARIANCE_Y, 0.5)):
        shape = 2 + mean**2 / 25
        theta[c, parameter] = (shape - 1) * mean / gamma(stream, shape)
    theta[c, RHO] = 2 * uniform(stream) - 1


@inner_kernel
def _swap(theta: Floats, labels: Integers, sizes: Integers, empty: int, other: int) -> None:
    for parameter in range(7):
        held = theta[empty, parameter]
        theta[empty, parameter], theta[other, parameter] = theta[other, parameter], held
    sizes[empty], sizes[other] = sizes[other], sizes[empty]
    for i in range(len(labels)):
        labels[i] = empty if labels[i] == other else labels[i]


@inner_kernel
def step_concentration(stream: Words, nu: float, k: int, n: int, top: float) -> float:
    new = nu + 2 * uniform(stream) - 1
    if not 0.01 < new < top:
        return nu
    log_ratio = 0.8 * math.log((top - new) / (top - nu)) + k * math.log(new / nu)
    log_ratio += math.lgamma(new) - math.lgamma(new + n) - math.lgamma(nu) + math.lgamma(nu + n)
    return new if -exponential(stream) < log_ratio else nu
