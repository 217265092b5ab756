"""The steps that pass over the subjects: censored outcomes, t weights and cross-products.

They share the rows of one workspace, (row, subject), and are split into short loops that vectorise.
"""

import math

from simstudy.estimators.bayes.normal_functions import upper_quantiles, upper_tails
from simstudy.estimators.bayes.state import (
    DEPENDENCE,
    EXPOSURE,
    MEAN_X,
    MEAN_Y,
    OUTCOME,
    VARIANCE_E,
    VARIANCE_X,
    Chain,
    Subjects,
)
from simstudy.numerics.arrays import Floats, Integers
from simstudy.numerics.draws.random import fill_uniform, gamma
from simstudy.numerics.jit import inner_kernel, summing_kernel

# X less its slopes' terms; the terms of Y's slopes; Y's conditional mean and reciprocal SD.
NET_X, FITTED_Y, MEAN, INVERSE_SD = range(4)
# A censored subject's standardised bounds, mirrored if need be so that far > |near|; their tails.
NEAR, FAR, SIGN, NEAR_TAIL, FAR_TAIL = range(4, 9)
SCRATCH = 9
WORK_ROWS = 10


@inner_kernel
def apply_slopes(columns: Floats, slopes: Floats, work: Floats) -> None:
    """Fill the rows NET_X and FITTED_Y."""
    x = len(columns) - 2
    effect = slopes[OUTCOME, x]
    for i in range(columns.shape[1]):
        work[NET_X, i] = columns[x, i]
        work[FITTED_Y, i] = effect * columns[x, i]
    for j in range(1, x):
        first, second = slopes[EXPOSURE, j], slopes[OUTCOME, j]
        for i in range(columns.shape[1]):
            work[NET_X, i] -= first * columns[j, i]
            work[FITTED_Y, i] += second * columns[j, i]


@inner_kernel
def predict(cluster: Floats, work: Floats, count: int) -> None:
    """Fill MEAN and INVERSE_SD as if the first ``count`` subjects were all in one cluster."""
    mean_x, mean_y, dependence = cluster[MEAN_X], cluster[MEAN_Y], cluster[DEPENDENCE]
    inverse_sd = 1 / math.sqrt(cluster[VARIANCE_E])
    for i in range(count):
        work[MEAN, i] = work[FITTED_Y, i] + mean_y + dependence * (work[NET_X, i] - mean_x)
        work[INVERSE_SD, i] = inverse_sd


@inner_kernel
def find_tails(subjects: Subjects, work: Floats) -> None:
    """Fill NEAR to FAR_TAIL from MEAN and INVERSE_SD. The tails' difference keeps its digits."""
    count = len(subjects.lower)
    mean, inverse_sd = work[MEAN], work[INVERSE_SD]
    near, far, sign = work[NEAR], work[FAR], work[SIGN]
    for i in range(count):
        lower = (subjects.lower[i] - mean[i]) * inverse_sd[i]
        upper = (subjects.upper[i] - mean[i]) * inverse_sd[i]
        near[i], far[i] = max(lower, -upper), max(upper, -lower)
        sign[i] = -1.0 if upper < -lower else 1.0
    for side in range(1 + subjects.two_sided):
        upper_tails(work[NEAR + side, :count], work[NEAR_TAIL + side])


@inner_kernel
def impute(subjects: Subjects, chain: Chain, k: int, weighted: bool, work: Floats) -> None:
    """Draw each censored Y from its truncated normal law, by inversion."""
    count = len(subjects.lower)
    mean, inverse_sd, p, z = work[MEAN], work[INVERSE_SD], work[SCRATCH], work[NEAR_TAIL]
    for c in range(k):
        mean_x, mean_y = chain.clusters[c, MEAN_X], chain.clusters[c, MEAN_Y]
        dependence = chain.clusters[c, DEPENDENCE]
        own_inverse_sd = 1 / math.sqrt(chain.clusters[c, VARIANCE_E])
        for i in range(count):
            own_mean = work[FITTED_Y, i] + mean_y + dependence * (work[NET_X, i] - mean_x)
            member = chain.labels[i] == c
            mean[i] = own_mean if member else mean[i]
            inverse_sd[i] = own_inverse_sd if member else inverse_sd[i]
    for i in range(count * weighted):
        inverse_sd[i] *= math.sqrt(chain.weights[i])
    find_tails(subjects, work)
    fill_uniform(chain.stream, p[:count])
    for i in range(count):
        p[i] = work[NEAR_TAIL, i] - p[i] * (work[NEAR_TAIL, i] - work[FAR_TAIL, i])
    upper_quantiles(p[:count], z)
    y = subjects.columns[-1]
    for i in range(count):
        bounded = min(max(z[i], work[NEAR, i]), work[FAR, i])
        y[i] = mean[i] + work[SIGN, i] * bounded / inverse_sd[i]


@inner_kernel
def draw_weights(y: Floats, chain: Chain, df: float, work: Floats) -> None:
    """Draw the gamma weights that make the one cluster's errors bivariate t."""
    cluster = chain.clusters[0]
    predict(cluster, work, len(y))
    for i in range(len(y)):
        r, z = work[NET_X, i] - cluster[MEAN_X], (y[i] - work[MEAN, i]) * work[INVERSE_SD, i]
        rate = (df + r * r / cluster[VARIANCE_X] + z * z) / 2
        chain.weights[i] = gamma(chain.stream, df / 2 + 1) / rate


@inner_kernel
def cross_products(
    columns: Floats, labels: Integers, weights: Floats, first: int, grams: Floats, masked: Floats
) -> None:
    """Fill each cluster's weighted cross-products that involve a column from ``first`` on."""
    for c in range(len(grams)):
        for i in range(len(labels)):
            masked[i] = weights[i] * (labels[i] == c)
        for j in range(first, len(columns)):
            for other in range(j + 1):
                grams[c, j, other] = grams[c, other, j] = _dot(masked, columns, j, other)


@summing_kernel
def _dot(weights: Floats, columns: Floats, j: int, other: int) -> float:
    total = 0.0
    for i in range(len(weights)):
        total += weights[i] * columns[j, i] * columns[other, i]
    return total
