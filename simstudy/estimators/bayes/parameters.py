"""The updates of the slopes and the clusters' parameters, from cross-products alone.

Priors are stated for the marginal variances s₁, s₂ and the correlation ρ, but the sampler holds
λ = ρ √(s₂/s₁) and t = s₂ (1 − ρ²), in which each stage is a linear regression. With the Jacobian,
the prior of (λ, t) given s₁ is √s₁ s₂^(−3/2) exp(remainder), where s₂ = t + λ² s₁.

Each of ``grams`` has a spare last row and column, for the first stage's error r.
"""

import math

from simstudy.estimators.bayes.state import (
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
    SlopePrior,
)
from simstudy.numerics.arrays import Floats, Words
from simstudy.numerics.jit import inner_kernel
from simstudy.numerics.linear_algebra import cholesky, solve_lower, solve_transposed
from simstudy.numerics.random import exponential, gamma, normal


@inner_kernel
def update_outcome_stage(
    priors: Priors, chain: Chain, exogenous: int, grams: Floats, matrix: Floats, vector: Floats
) -> None:
    """Draw Y's slopes with every cluster's mean and λ, as one block.

    With a weak instrument the effect and λ are all but confounded, so single steps would crawl.
    An auxiliary gamma variable turns s₂^(−3/2) into a normal prior for λ; the remainder of the
    prior decides whether the draw is accepted.
    """
    r = grams.shape[1] - 1
    x, y = r - 2, r - 1
    size = exogenous + 2 * len(grams)
    _start_system(priors.slopes, OUTCOME, exogenous, x, size, matrix, vector)
    for c in range(len(grams)):
        gram, cluster, prior = grams[c], chain.clusters[c], _prior_of(priors, chain.sizes[c])
        at, precision = exogenous + 2 * c, 1 / cluster[VARIANCE_E]
        _add_exposure_error(gram, chain.slopes, cluster[MEAN_X])
        for slope in range(exogenous):
            j = _column(slope, exogenous, x)
            vector[slope] += precision * gram[j, y]
            matrix[at, slope], matrix[at + 1, slope] = (
                precision * gram[j, 0],
                precision * gram[j, r],
            )
            for other in range(slope + 1):
                matrix[slope, other] += precision * gram[j, _column(other, exogenous, x)]
        auxiliary = gamma(chain.stream, 1.5) / _variance_y(cluster, cluster[DEPENDENCE])
        matrix[at, at], matrix[at + 1, at] = precision * gram[0, 0], precision * gram[0, r]
        matrix[at + 1, at + 1] = precision * gram[r, r] + 2 * auxiliary * cluster[VARIANCE_X]
        vector[at], vector[at + 1] = precision * gram[0, y], precision * gram[r, y]
        _add_mean_prior(prior, OUTCOME, priors.slopes.zero, exogenous, x, at, matrix, vector)
    _draw_normal(chain.stream, size, matrix, vector)
    log_ratio = 0.0
    for c in range(len(grams)):
        cluster, prior = chain.clusters[c], _prior_of(priors, chain.sizes[c])
        s1, t = cluster[VARIANCE_X], cluster[VARIANCE_E]
        log_ratio += _log_prior(prior, s1, vector[exogenous + 2 * c + 1], t, 0.0)
        log_ratio -= _log_prior(prior, s1, cluster[DEPENDENCE], t, 0.0)
    if accepts(chain.stream, log_ratio):
        for slope in range(exogenous):
            chain.slopes[OUTCOME, _column(slope, exogenous, x)] = vector[slope]
        for c in range(len(grams)):
            chain.clusters[c, MEAN_Y] = vector[exogenous + 2 * c]
            chain.clusters[c, DEPENDENCE] = vector[exogenous + 2 * c + 1]


@inner_kernel
def update_exposure_stage(
    priors: Priors, chain: Chain, grams: Floats, matrix: Floats, vector: Floats
) -> None:
    """Draw X's slopes with every cluster's mean, from their normal law given both stages."""
    x = grams.shape[1] - 3
    slopes = x - 1
    _start_system(priors.slopes, EXPOSURE, slopes, slopes, slopes + len(grams), matrix, vector)
    for c in range(len(grams)):
        gram, cluster, at = grams[c], chain.clusters[c], slopes + c
        from_x, from_y = 1 / cluster[VARIANCE_X], cluster[DEPENDENCE] / cluster[VARIANCE_E]
        precision = from_x + from_y * cluster[DEPENDENCE]
        for j in range(x):
            row = j - 1 if j else at
            outcome_error = _with_outcome_error(gram, j, chain.slopes, cluster[MEAN_Y])
            vector[row] += precision * gram[j, x] - from_y * outcome_error
            for other in range(1, j + 1 if j else x):
                matrix[row, other - 1] += precision * gram[j, other]
        matrix[at, at] = precision * gram[0, 0]
        prior = _prior_of(priors, chain.sizes[c])
        _add_mean_prior(prior, EXPOSURE, priors.slopes.zero, slopes, slopes, at, matrix, vector)
    _draw_normal(chain.stream, slopes + len(grams), matrix, vector)
    for slope in range(slopes):
        chain.slopes[EXPOSURE, slope + 1] = vector[slope]
    for c in range(len(grams)):
        chain.clusters[c, MEAN_X] = vector[slopes + c]


@inner_kernel
def update_variances(priors: Priors, chain: Chain, grams: Floats) -> None:
    """Update each cluster's s₁ and t, given the sums of squares of r and e."""
    r = grams.shape[1] - 1
    for c in range(len(grams)):
        gram, cluster = grams[c], chain.clusters[c]
        _add_exposure_error(gram, chain.slopes, cluster[MEAN_X])
        squares = 0.0
        for j in range(r):
            weight = 1.0 if j == r - 1 else -chain.slopes[OUTCOME, j] if j else -cluster[MEAN_Y]
            squares += weight * _with_outcome_error(gram, j, chain.slopes, cluster[MEAN_Y])
        product = _with_outcome_error(gram, r, chain.slopes, cluster[MEAN_Y])
        squares += cluster[DEPENDENCE] * (cluster[DEPENDENCE] * gram[r, r] - 2 * product)
        prior = _prior_of(priors, chain.sizes[c])
        _draw_variances(chain.stream, prior, cluster, chain.sizes[c] / 2, gram[r, r], squares)


@inner_kernel
def accepts(stream: Words, log_ratio: float) -> bool:
    """Metropolis's test. A ratio that is NaN fails it."""
    return log_ratio >= 0 or -exponential(stream) < log_ratio


@inner_kernel
def _draw_variances(
    stream: Words, prior: ErrorPrior, cluster: Floats, half_size: float, rr: float, ee: float
) -> None:
    """Inverse-gamma proposals, then a random walk for t in case the prior outweighs the data."""
    s1, t, dependence = cluster[VARIANCE_X], cluster[VARIANCE_E], cluster[DEPENDENCE]
    current = _log_prior(prior, s1, dependence, t, 1.5)
    for step in range(3):
        new_s1, new_t = s1, t
        if step == 0:
            shape = prior.shape[EXPOSURE] + half_size
            new_s1 = (prior.scale[EXPOSURE] + rr / 2) / gamma(stream, shape)
            log_ratio = math.log(new_s1 / s1) / 2
        elif step == 1:
            new_t = ee / 2 / gamma(stream, half_size)
            log_ratio = math.log(new_t / t)
        else:
            change = 2 * normal(stream) / math.sqrt(half_size + prior.shape[OUTCOME])
            new_t = t * math.exp(change)
            log_ratio = (1 - half_size) * change + ee / 2 * (1 / t - 1 / new_t)
        proposed = _log_prior(prior, new_s1, dependence, new_t, 1.5)
        if accepts(stream, log_ratio + proposed - current):
            s1, t, current = new_s1, new_t, proposed
    cluster[VARIANCE_X], cluster[VARIANCE_E] = s1, t


@inner_kernel
def _log_prior(prior: ErrorPrior, s1: float, dependence: float, t: float, power: float) -> float:
    """The remainder of the prior, less ``power`` times log s₂."""
    s2 = t + dependence * dependence * s1
    total = -(prior.shape[OUTCOME] + power) * math.log(s2) - prior.scale[OUTCOME] / s2
    positive, negative = prior.correlation
    if positive != 1 or negative != 1:
        rho = dependence * math.sqrt(s1 / s2)
        total += (positive - 1) * math.log1p(rho) + (negative - 1) * math.log1p(-rho)
    return total


@inner_kernel
def _prior_of(priors: Priors, size: float) -> ErrorPrior:
    return priors.large if size >= priors.large_from else priors.base


@inner_kernel
def _variance_y(cluster: Floats, dependence: float) -> float:
    return cluster[VARIANCE_E] + dependence * dependence * cluster[VARIANCE_X]


@inner_kernel
def _column(slope: int, slopes: int, last: int) -> int:
    """A stage's slopes are those of columns 1, 2, … and then column ``last``."""
    return last if slope == slopes - 1 else slope + 1


@inner_kernel
def _add_exposure_error(gram: Floats, slopes: Floats, mean_x: float) -> None:
    """Fill the last row and column with the cross-products of r."""
    r = len(gram) - 1
    for j in range(r + 1):
        total = gram[j, r - 2] - mean_x * gram[j, 0]
        for other in range(1, r - 2):
            total -= slopes[EXPOSURE, other] * gram[j, other]
        gram[r, j] = gram[j, r] = total


@inner_kernel
def _with_outcome_error(gram: Floats, j: int, slopes: Floats, mean_y: float) -> float:
    """The cross-product of column j with the second stage's whole error, λr + e."""
    y = len(gram) - 2
    total = gram[j, y] - mean_y * gram[j, 0]
    for other in range(1, y):
        total -= slopes[OUTCOME, other] * gram[j, other]
    return total


@inner_kernel
def _start_system(
    prior: SlopePrior, stage: int, slopes: int, last: int, size: int, matrix: Floats, vector: Floats
) -> None:
    """Set a precision matrix, and its product with the mean, to those of the slopes' prior."""
    for row in range(size):
        vector[row] = 0.0
        for column in range(row + 1):
            matrix[row, column] = 0.0
    for slope in range(slopes):
        j = _column(slope, slopes, last)
        matrix[slope, slope] = prior.precision[stage, j]
        vector[slope] = prior.precision[stage, j] * prior.mean[stage, j]


@inner_kernel
def _add_mean_prior(
    prior: ErrorPrior,
    stage: int,
    zero: Floats,
    slopes: int,
    last: int,
    at: int,
    matrix: Floats,
    vector: Floats,
) -> None:
    """Add a cluster's prior for its intercept: one more observation, where that is defined."""
    precision = 1 / prior.sd[stage] ** 2
    matrix[at, at] += precision
    vector[at] += precision * prior.mean[stage]
    for slope in range(slopes):
        weight = precision * prior.at_zero[stage] * zero[_column(slope, slopes, last)]
        matrix[at, slope] += weight
        vector[slope] += weight * prior.mean[stage]
        for other in range(slope + 1):
            matrix[slope, other] += weight * zero[_column(other, slopes, last)]


@inner_kernel
def _draw_normal(stream: Words, size: int, matrix: Floats, vector: Floats) -> None:
    """Overwrite b with a draw from N(P⁻¹b, P⁻¹), or with NaN if P has lost its digits."""
    noise = 1.0 if cholesky(matrix, size, 0.0) == size else math.nan
    solve_lower(matrix, size, vector)
    for row in range(size):
        vector[row] += noise * normal(stream)
    solve_transposed(matrix, size, vector)
