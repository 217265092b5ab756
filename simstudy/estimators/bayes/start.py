"""One data set made ready for the sampler, and its chains' starting points."""

from dataclasses import dataclass

import numpy as np

from simstudy.estimators.bayes.state import (
    CLUSTER_PARAMETERS,
    DEPENDENCE,
    EXPOSURE,
    MEAN_Y,
    OUTCOME,
    VARIANCE_E,
    VARIANCE_X,
    Chain,
    Subjects,
)
from simstudy.estimators.survival.censored_data import CensoredData
from simstudy.numerics.arrays import Floats
from simstudy.numerics.draws.random import new_state

# The outermost chains start this many standard errors, or this factor, from least squares.
_DISPERSION = 3.0


@dataclass(frozen=True, eq=False)
class Regression:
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


def regress(gram: Floats, centre: Floats, columns: list[int], response: int) -> Regression:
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
    return Regression(columns, slopes, se, squares, variance, coefficients, variances, units)


def both_stages(data: CensoredData, row: int, exogenous: int) -> tuple[Regression, Regression]:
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
    stages: tuple[Regression, Regression],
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
