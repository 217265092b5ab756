"""How long does Lu's sampler take to find the two clusters of bimodal errors, at n = 500?

python -m benchmarks.peers.late_split BETA DATA_SETS

Its start and the widths of its steps are those of the author's C program, in the repository
ElvisCuiHan/BayesianIVAnalysis on GitHub. A chain that spends part of its 100,000 kept iterations
at one cluster has a mean number of clusters far below the posterior's, about 2.05.
"""

import sys

import numpy as np

import simstudy
from benchmarks.peers import random_walk as lu
from simstudy.numerics.arrays import Floats, Integers, Words
from simstudy.numerics.jit import kernel
from simstudy.numerics.random import new_state

_BURN_IN, _KEPT, _BLOCK = 10_000, 100_000, 100
_WIDTHS = np.array([0.04, 0.21, 0.06, 0.20, 0.03, 0.27, 0.25])
_TOP = 2.9
# No auxiliary cluster from this base measure has a likelihood of 100, but once in millions.
_CEILING = 10.0
# The two modes lie 1.26 apart, and hold half of the subjects each.
_LEAST_GAP, _LEAST_SHARE, _LEAST_BLOCKS = 0.9, 0.25, 3


def iterations_to_split(data: Floats, seed: int) -> int:
    """For the columns G, X, time and event; the chain's whole length if it never splits."""
    n, (g, x, y, _) = len(data), data.T
    theta = np.zeros((n + lu.AUXILIARIES, 7))
    stages = (g, x, lu.ALPHA, lu.MEAN_X, lu.VARIANCE_X), (x, y, lu.BETA, lu.MEAN_Y, lu.VARIANCE_Y)
    for column, response, slope, mean, variance in stages:
        line, covariance = np.polyfit(column, response, 1, cov=True)
        theta[:, slope] = line[0]
        theta[:2, mean] = line[1] + np.array([-1.96, 1.96]) * np.sqrt(covariance[1, 1])
        theta[:2, variance] = np.var(response - np.polyval(line, column)) * np.array([0.5, 2])
    labels = 2 * np.arange(n) // n
    sizes, work = np.bincount(labels, minlength=len(theta)), np.empty((3, len(theta)))
    stream, nu, held = new_state(np.uint64(seed)), 1.0, 0
    for done in range(_BLOCK, _BURN_IN + _KEPT, _BLOCK):
        nu = _iterate(stream, data, theta, labels, sizes, np.count_nonzero(sizes), nu, work)
        means = theta[sizes > _LEAST_SHARE * n, lu.MEAN_Y]
        held = held + 1 if len(means) > 1 and np.ptp(means) > _LEAST_GAP else 0
        if held == _LEAST_BLOCKS:
            return done
    return _BURN_IN + _KEPT


@kernel
def _iterate(
    stream: Words,
    data: Floats,
    theta: Floats,
    labels: Integers,
    sizes: Integers,
    k: int,
    nu: float,
    work: Floats,
) -> float:
    for i in range(len(data)):
        work[0, i] = lu.log_likelihood(data[i], theta[labels[i]])
    for _ in range(_BLOCK):
        for parameter in (lu.ALPHA, lu.BETA):
            lu.step(stream, data, theta, labels, 0, k, parameter, _WIDTHS, work)
        k = lu.reassign(stream, data, theta, labels, sizes, k, nu, work, _CEILING)
        for c in range(k):
            for parameter in range(lu.MEAN_X, 7):
                lu.step(stream, data, theta, labels, c, c + 1, parameter, _WIDTHS, work)
        nu = lu.step_concentration(stream, nu, k, len(data), _TOP)
    return nu


def main(beta: float, count: int) -> None:
    cell = {"error_distribution": "normal_mixture_1", "n": 500, "beta1": beta}
    times = np.empty(count)
    for replicate in range(count):
        frame = simstudy.generate("censored-dpm", replicate=replicate, **cell)
        data = np.ascontiguousarray(frame[["G", "X", "time", "event"]].to_numpy(float))
        times[replicate] = iterations_to_split(data, replicate)
    lost = np.maximum(times - _BURN_IN, 0) / _KEPT
    print(f"Median iterations to the split: {np.median(times):,.0f}")
    print(f"Chains still unsplit after the burn-in: {np.count_nonzero(lost)} of {count}")
    print(f"Their shares of the kept iterations at one cluster: {np.sort(lost[lost > 0]).round(2)}")
    print(f"Their data sets: {np.flatnonzero(lost)}")
    print(f"That lowers the mean of k by {lost.mean():.4f}, and has an SD of {lost.std():.3f}.")


if __name__ == "__main__":
    main(float(sys.argv[1]), int(sys.argv[2]))
