"""The sampler's state: its data, priors and chains, and their starting points.

One model covers the normal, t and mixture cases. A subject in cluster c with weight w has

    X = mean_x[c] + a'(covariates, instruments) + r,             r ~ N(0, variance_x[c] / w)
    Y = mean_y[c] + b'(covariates, X) + dependence[c] r + e,     e ~ N(0, variance_e[c] / w)

The normal model has one cluster and unit weights; the t model draws the weights; the mixture draws
the clusters. All columns are centred, so the means are the intercepts at the average subject.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from simstudy.estimators.survival.accelerated_failure import CensoredData
from simstudy.numerics.arrays import Floats, Integers, Words
from simstudy.numerics.random import new_state

# The rows of `Chain.slopes`, and the elements of every pair in a prior.
EXPOSURE, OUTCOME = range(2)
# The columns of `Chain.clusters`.
MEAN_X, MEAN_Y, VARIANCE_X, VARIANCE_E, DEPENDENCE = range(5)
CLUSTER_PARAMETERS = 5

Pair = tuple[float, float]


class Subjects(NamedTuple):
    """One data set, with its censored subjects first.

    Attributes
    ----------
    columns
        (column, row): ones, covariates, instruments, X and Y. Sweeps overwrite a censored Y.
    lower, upper
        The bounds of the censored subjects alone.
    two_sided
        Whether any of them has two finite bounds.
    exogenous
        How many columns come before the instruments.
    """

    columns: Floats
    lower: Floats
    upper: Floats
    two_sided: bool
    exogenous: int


class SlopePrior(NamedTuple):
    """Independent normal priors, (stage, column), and where zero lies in each centred column."""

    mean: Floats
    precision: Floats
    zero: Floats


class ErrorPrior(NamedTuple):
    """The prior of one bivariate normal law of the two stages' errors.

    Attributes
    ----------
    mean, sd
        Of the normal priors of the intercepts, less the centres of X and Y.
    at_zero
        1 if that is the intercept where the original columns are zero, 0 if at their means.
    shape, scale
        Of the inverse-gamma priors of the marginal variances.
    correlation
        The shapes of the beta prior of (1 + ρ) / 2.
    """

    mean: Pair
    sd: Pair
    at_zero: Pair
    shape: Pair
    scale: Pair
    correlation: Pair


class Priors(NamedTuple):
    """Everything that defines the posterior, other than the data.

    Attributes
    ----------
    base, large, large_from
        A cluster with ``large_from`` subjects or more is updated under ``large``, others under
        ``base``, from which new clusters come.
    df
        Of the t errors; infinite for normal ones.
    birth_odds
        Element k is the prior odds of a new cluster beside k others, E(concentration | k). It
        is zero at the greatest k allowed.
    """

    slopes: SlopePrior
    base: ErrorPrior
    large: ErrorPrior
    large_from: float
    df: float
    birth_odds: Floats


class Chain(NamedTuple):
    """The current state of one Markov chain.

    Attributes
    ----------
    slopes
        (stage, column), zero for a column that is not among the stage's slopes.
    clusters, sizes
        (cluster, parameter) and (cluster,). The occupied clusters come first.
    labels, weights
        Each subject's cluster and weight.
    """

    slopes: Floats
    clusters: Floats
    sizes: Floats
    labels: Integers
    weights: Floats
    stream: Words


# The outermost chains start this many standard errors, or this factor, from least squares.
_DISPERSION = 3.0


@dataclass(frozen=True, eq=False)
class StartingFit:
    """Least squares for one stage, with recorded times standing in for censored outcomes.

    ``slopes`` and their ``se`` are by column, and zero where the stage has no slope. ``original``
    and its variance are for ``columns`` as they were before centring, the intercept first.
    ``units`` are the response's SD over each column's, and the SD itself for the intercept.
    """

    columns: list[int]
    slopes: Floats
    se: Floats
    squares: float
    variance: float
    original: Floats
    original_variance: Floats
    units: Floats


def regress(gram: Floats, centre: Floats, columns: list[int], response: int) -> StartingFit:
    inverse = np.linalg.inv(gram[columns][:, columns])
    products = gram[columns, response]
    coefficients = inverse @ products
    squares = gram[response, response] - coefficients @ products
    variance = squares / (gram[0, 0] - len(columns))
    variances = variance * inverse.diagonal()
    slopes, se = np.zeros((2, len(gram)))
    slopes[columns[1:]], se[columns[1:]] = coefficients[1:], np.sqrt(variances[1:])
    zero = centre[columns]
    coefficients[0] += centre[response] - zero @ coefficients
    variances[0] += variance * (zero @ inverse @ zero)
    units = np.sqrt(gram[response, response] / gram.diagonal())
    return StartingFit(columns, slopes, se, squares, variance, coefficients, variances, units)


def both_stages(data: CensoredData, row: int, exogenous: int) -> tuple[StartingFit, StartingFit]:
    gram, centre = data.gram[row], data.centre[row]
    x = len(gram) - 2
    return (
        regress(gram, centre, list(range(x)), x),
        regress(gram, centre, [*range(exogenous), x], x + 1),
    )


def censored_first(data: CensoredData, row: int, exogenous: int) -> Subjects:
    exact = data.lower[row] == data.upper[row]
    order = np.argsort(exact, kind="stable")
    lower, upper = data.lower[row, ~exact], data.upper[row, ~exact]
    two_sided = bool(np.isfinite(upper - lower).any())
    return Subjects(data.columns[row].take(order, axis=1), lower, upper, two_sided, exogenous)


def start_chain(
    subjects: Subjects,
    stages: tuple[StartingFit, StartingFit],
    *,
    offset: float,
    clusters: int,
    most_clusters: int,
    seed: int,
) -> Chain:
    """A chain that starts ``offset`` (−1 to 1) away from least squares.

    Its clusters are cut at quantiles of the outcome's residuals.
    """
    n = subjects.columns.shape[1]
    slopes = np.array([fit.slopes + _DISPERSION * offset * fit.se for fit in stages])
    parameters = np.zeros((most_clusters, CLUSTER_PARAMETERS))
    parameters[:, VARIANCE_X] = stages[EXPOSURE].variance
    parameters[:, VARIANCE_E] = stages[OUTCOME].variance * _DISPERSION**offset / clusters
    parameters[:, DEPENDENCE] = stages[OUTCOME].slopes[-2] - slopes[OUTCOME, -2]
    labels = np.zeros(n, dtype=np.int64)
    if clusters > 1:
        residuals = subjects.columns[-1] - stages[OUTCOME].slopes @ subjects.columns
        labels[np.argsort(residuals, kind="stable")] = np.arange(n) * clusters // n
        parameters[:clusters, MEAN_Y] = np.bincount(labels, residuals) / np.bincount(labels)
    sizes = np.bincount(labels, minlength=most_clusters).astype(float)
    return Chain(slopes, parameters, sizes, labels, np.ones(n), new_state(np.uint64(seed % 2**64)))
