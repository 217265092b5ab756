"""What the sampler's kernels read and write.

One model covers the normal, t and mixture cases. A subject in cluster c with weight w has

    X = mean_x[c] + a'(covariates, instruments) + r,             r ~ N(0, variance_x[c] / w)
    Y = mean_y[c] + b'(covariates, X) + dependence[c] r + e,     e ~ N(0, variance_e[c] / w)

The normal model has one cluster and unit weights; the t model draws the weights; the mixture draws
the clusters. All columns are centred, so the means are the intercepts at the average subject.
"""

from typing import NamedTuple

from simstudy.numerics.arrays import Floats, Integers, Words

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
        (column, subject): ones, covariates, instruments, X and Y. Sweeps overwrite a censored Y.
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
    """Where a chain stands.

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
