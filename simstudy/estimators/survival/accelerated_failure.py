"""The accelerated failure time model: censored data, error laws and maximum likelihood."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from simstudy.estimators.method import Options, method
from simstudy.inference.design import Design, without_instruments
from simstudy.inference.estimates import (
    Divergence,
    Estimates,
    Scores,
    Variance,
    any_of,
    wald_limits,
)
from simstudy.numerics.arrays import Booleans, Floats, Integers
from simstudy.numerics.jit import inner_kernel, kernel
from simstudy.numerics.linear_algebra import SINGULAR, cholesky
from simstudy.numerics.newton import (
    CONVERGED,
    NewtonWorkspace,
    advance,
    begin,
    finish,
    invert_information,
    new_search,
)
from simstudy.numerics.special import mills_ratio


@dataclass(frozen=True, eq=False)
class CensoredData:
    """A batch of censored data sets. The values of an unusable replicate have no meaning.

    Attributes
    ----------
    columns
        (replicate, column, row): the design's, with one last column for the outcome, which
        holds the recorded time or an interval's midpoint.
    lower, upper
        (replicate, row): the outcome's bounds.
    centre
        (replicate, column): what was taken from each column and from the bounds. It is zero for
        the intercept, and throughout a model without one.
    gram
        (replicate, column, column): the cross-products of ``columns``.
    """

    columns: Floats
    lower: Floats
    upper: Floats
    centre: Floats
    gram: Floats
    failures: dict[str, Booleans]
    usable: Booleans


def censored_data(design: Design) -> CensoredData:
    """Check and centre a batch. Call it through ``design.shared``."""
    lower, upper = design.bounds
    predictors = design.columns[:, : -len(design.model.outcome)]
    with np.errstate(all="ignore"):
        columns = np.concatenate([predictors, _recorded(lower, upper)[:, None]], axis=1)
        centre = np.zeros(columns.shape[:2])
        if design.model.has_intercept and design.n:
            centre[:, 1:] = columns[:, 1:].mean(axis=2)
        columns -= centre[:, :, None]
        gram = columns @ columns.transpose(0, 2, 1)
        failures = _failures(design, gram)
        lower, upper = lower - centre[:, -1:], upper - centre[:, -1:]
    usable = ~any_of(failures, design.replicates)
    return CensoredData(columns, lower, upper, centre, gram, failures, usable)


def uncentre(centre: Floats, estimate: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Coefficients and standard errors for the original columns, from those for centred ones."""
    to_intercept = -centre[:, :-1]
    to_intercept[:, 0] = 1
    variance = np.einsum("rjj->rj", covariance).copy()
    variance[:, 0] = ((covariance * to_intercept[:, None]).sum(axis=2) * to_intercept).sum(axis=1)
    estimate = estimate.copy()
    estimate[:, 0] = (estimate * to_intercept).sum(axis=1) + centre[:, -1]
    return estimate, np.sqrt(variance)


def _recorded(lower: Floats, upper: Floats) -> Floats:
    """The finite bound or the midpoint; the others' mean where both ends are open."""
    open_below, open_above = lower == -np.inf, upper == np.inf
    recorded = np.where(open_above, lower, np.where(open_below, upper, (lower + upper) / 2))
    unknown = open_below & open_above
    if not unknown.any():
        return recorded
    known_total = np.where(unknown, 0, recorded).sum(axis=1, keepdims=True)
    return np.where(unknown, known_total / (~unknown).sum(axis=1, keepdims=True), recorded)


def _failures(design: Design, gram: Floats) -> dict[str, Booleans]:
    lower, upper = design.bounds
    names = design.model.columns[: -len(design.model.outcome)]
    rank = _ranks(gram)
    too_few = np.full(design.replicates, design.n <= len(names))
    return {
        f"too few subjects: the model needs at least {len(names) + 1}": too_few,
        "a lower bound is above its upper bound": (lower > upper).any(axis=1),
        "no events: every outcome is right-censored": (upper == np.inf).all(axis=1),
        "no events: every outcome is left-censored": (lower == -np.inf).all(axis=1),
        "the data hold a missing or infinite value": ~np.isfinite(gram).all(axis=(1, 2)),
        **{
            f"{name} is constant or collinear with the columns before it": rank == position
            for position, name in enumerate(names)
        },
        "the recorded outcomes are constant or fitted exactly": rank == len(names),
    }


@kernel
def _ranks(gram: Floats) -> Integers:
    """How many leading columns of each data set are linearly independent."""
    factors = gram.copy()
    ranks = np.empty(len(gram), dtype=np.int64)
    for replicate in range(len(gram)):
        ranks[replicate] = cholesky(factors[replicate], gram.shape[1], SINGULAR)
    return ranks


NORMAL, LOGISTIC, EXTREME_VALUE = range(3)
LAWS = {"normal": NORMAL, "logistic": LOGISTIC, "extreme_value": EXTREME_VALUE}

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_ROOT_HALF = math.sqrt(0.5)
# Beyond these the direct formulas underflow, and the others have all their digits.
_FAR_NORMAL_TAIL = 37.0
_FAR_EXTREME_TAIL = -36.0


@inner_kernel
def log_density(law: int, z: float) -> tuple[float, float, float]:
    """The log density and its first two derivatives."""
    if law == NORMAL:
        return -z * z / 2 - _LOG_ROOT_TWO_PI, -z, -1.0
    if law == LOGISTIC:
        odds = math.exp(-abs(z))
        slope = -math.copysign((1 - odds) / (1 + odds), z)
        return -abs(z) - 2 * math.log1p(odds), slope, -2 * odds / (1 + odds) ** 2
    hazard = math.exp(z)
    return z - hazard, 1 - hazard, -hazard


@inner_kernel
def log_probability(law: int, lower: float, upper: float) -> float:
    """log P(lower < Z < upper), from the nearer tail. At most one end is infinite."""
    above = lower + upper > 0
    near, far = (lower, upper) if above else (upper, lower)
    whole = _log_tail(law, near, above)
    if math.isinf(far):
        return whole
    return whole + math.log(-math.expm1(_log_tail(law, far, above) - whole))


@inner_kernel
def _log_tail(law: int, z: float, above: bool) -> float:
    """log P(Z > z) if ``above``, and else log P(Z < z)."""
    if law == EXTREME_VALUE:
        if above:
            return -math.exp(z)
        return z if z < _FAR_EXTREME_TAIL else math.log(-math.expm1(-math.exp(z)))
    outward = z if above else -z
    if law == LOGISTIC:
        return -max(outward, 0.0) - math.log1p(math.exp(-abs(z)))
    if outward < _FAR_NORMAL_TAIL:
        return math.log(math.erfc(outward * _ROOT_HALF) / 2)
    return -z * z / 2 - _LOG_ROOT_TWO_PI + math.log(mills_ratio(outward))


# The likelihood of the censored linear model, and its maximum.
#
# With θ = (β/σ, 1/σ) a standardised residual is z = y θ[-1] − x'θ[:-1]. That is linear in θ, so the
# log-likelihood of a log-concave error law is concave and step halving cannot stall short of the
# top.

_TOLERANCE = 1e-14
# An interval narrower than this, in SDs, has a probability that the density gives more exactly.
_NARROW = 1e-5


def maximise(
    law: int, columns: Floats, lower: Floats, upper: Floats, theta: Floats, usable: Booleans
) -> tuple[Floats, Floats]:
    """Move each row of ``theta`` to its maximum; return its covariance and the log-likelihood.

    The log-likelihood is NaN for a replicate that is not usable or has no finite maximum.
    """
    replicates, size = theta.shape
    covariance, log_likelihood = np.zeros((replicates, size, size)), np.full(replicates, np.nan)
    search, rows = new_search(size, tolerance=_TOLERANCE), np.flatnonzero(usable)
    _climb_each(law, columns, lower, upper, rows, search, theta, covariance, log_likelihood)
    return covariance, log_likelihood


@kernel
def _climb_each(
    law: int,
    columns: Floats,
    lower: Floats,
    upper: Floats,
    rows: Integers,
    search: NewtonWorkspace,
    theta: Floats,
    covariance: Floats,
    log_likelihood: Floats,
) -> None:
    for row in rows:
        begin(search, theta[row], 1.0)
        while True:
            value = _evaluate(
                law, columns[row], lower[row], upper[row], search.theta, search.score,
                search.information,
            )  # fmt: skip
            if not advance(search, value):
                break
        if finish(search, theta[row]) == CONVERGED:
            log_likelihood[row] = value
            invert_information(search, covariance[row])


@kernel
def row_scores(law: int, columns: Floats, lower: Floats, upper: Floats, theta: Floats) -> Floats:
    """(replicate, parameter, row): the gradient of each subject's log-likelihood."""
    size = theta.shape[1]
    out, x = np.empty(columns.shape), np.empty((size, 1))
    score, matrix = np.zeros(size), np.empty((size, size))
    for r in range(len(out)):
        for i in range(lower.shape[1]):
            for j in range(size):
                x[j, 0] = columns[r, j, i]
            _evaluate(law, x, lower[r, i : i + 1], upper[r, i : i + 1], theta[r], score, matrix)
            for j in range(size):
                out[r, j, i] = score[j]
    return out


@inner_kernel
def _evaluate(
    law: int, x: Floats, lower: Floats, upper: Floats, theta: Floats, score: Floats, matrix: Floats
) -> float:
    """The log-likelihood; fills ``score`` and the lower triangle of the information ``matrix``."""
    last = len(theta) - 1
    precision = theta[last]
    if not precision > 0:
        return math.nan
    for j in range(last + 1):
        score[j] = 0.0
        for k in range(j + 1):
            matrix[j, k] = 0.0
    total, densities = 0.0, 0
    for i in range(len(lower)):
        if lower[i] == -math.inf and upper[i] == math.inf:
            continue
        fitted = 0.0
        for j in range(last):
            fitted += x[j, i] * theta[j]
        width = upper[i] - lower[i]
        if width * precision < _NARROW:
            y = lower[i] + width / 2
            value, d, dd = log_density(law, y * precision - fitted)
            dy, ddy, ddyy = d * y, dd * y, dd * y * y
            total += value + (math.log(width) if width > 0 else 0.0)
            densities += 1
        else:
            value, d, dy, dd, ddy, ddyy = _censored(law, lower[i], upper[i], fitted, precision)
            total += value
        score[last] += dy
        matrix[last, last] -= ddyy
        for j in range(last):
            score[j] -= d * x[j, i]
            matrix[last, j] += ddy * x[j, i]
            for k in range(j + 1):
                matrix[j, k] -= dd * x[j, i] * x[k, i]
    score[last] += densities / precision
    matrix[last, last] += densities / precision**2
    return total + densities * math.log(precision)


@inner_kernel
def _censored(
    law: int, lower: float, upper: float, fitted: float, precision: float
) -> tuple[float, float, float, float, float, float]:
    """An interval's log probability, and its derivatives in a shift s of z and in 1/σ = p.

    In order: the value, ∂s, ∂p, ∂s², ∂s∂p and ∂p².
    """
    value = log_probability(law, lower * precision - fitted, upper * precision - fitted)
    d = dy = dd = ddy = ddyy = 0.0
    for y, sign in ((lower, -1.0), (upper, 1.0)):
        if math.isinf(y):
            continue
        height, slope, _ = log_density(law, y * precision - fitted)
        ratio = sign * math.exp(height - value)
        if ratio != 0:
            d += ratio
            dy += ratio * y
            dd += ratio * slope
            ddy += ratio * slope * y
            ddyy += ratio * slope * y * y
    return value, d, dy, dd - d * d, ddy - d * dy, ddyy - dy * dy


# From a start with larger residuals, in SDs, exp(z) lets Newton gain only one unit a step.
_LARGEST_STARTING_RESIDUAL = 6.0


def _signs(design: Design, options: Options) -> Floats:
    """Towards which infinity each row's linear predictor may go: a censored row's open end."""
    lower, upper = design.bounds
    return 1.0 * (upper == np.inf) - (lower == -np.inf)


@method(censoring=True, separation=_signs, sandwich="scores", robust="hc0", clustered="cr0")
def aft(
    design: Design, *, errors: Literal["normal", "logistic", "extreme_value"] = "normal"
) -> Estimates:
    """Accelerated failure time model by maximum likelihood, under any censoring.

    Y = x'β + σe. No logarithm is taken: for ``Surv(log(time), event)`` the three error laws give
    the log-normal, log-logistic and Weibull models. Intervals are Wald's, from the observed
    information. It ignores any instruments.

    Parameters
    ----------
    errors
        The law of e. ``extreme_value`` is that of the log of an exponential variable.

    Returns
    -------
    Estimates
        With the diagnostics ``scale`` (σ) and ``log_likelihood`` (of Y as given).
    """
    data = without_instruments(design).shared(censored_data)
    theta = _start(data)
    covariance, log_likelihood = maximise(
        LAWS[errors], data.columns, data.lower, data.upper, theta, data.usable
    )
    with np.errstate(all="ignore"):
        scale = 1 / theta[:, -1]
        coefficients = theta[:, :-1] * scale[:, None]
        identity = np.broadcast_to(np.eye(theta.shape[1] - 1), covariance[:, 1:, 1:].shape)
        jacobian = np.dstack([identity, -coefficients]) * scale[:, None, None]
        bread = jacobian @ covariance
        covariance = bread @ jacobian.transpose(0, 2, 1)
        estimate, se = uncentre(data.centre, coefficients, covariance)
        lower, upper = wald_limits(estimate, se, design.level)

    def uncentred(matrices: Floats) -> Floats:
        """Matrices whose rows are for the centred columns, converted to the columns as given."""
        shifts = (data.centre[:, :-1, None] * matrices).sum(axis=1, keepdims=True)
        return np.concatenate([matrices[:, :1] - shifts, matrices[:, 1:]], axis=1)

    def scores() -> Scores:
        rows = row_scores(LAWS[errors], data.columns, data.lower, data.upper, theta)
        return Scores(uncentred(bread), rows)

    no_maximum = Divergence("the likelihood has no finite maximum, as when a group has no events")
    return Estimates(
        design.model.regressors,
        estimate,
        se,
        lower,
        upper,
        diagnostics={"scale": scale, "log_likelihood": log_likelihood},
        failures={**data.failures, no_maximum: ~np.isfinite(log_likelihood)},
        variance=Variance(lambda: uncentred(uncentred(covariance).swapaxes(1, 2)), scores),
    )


def _start(data: CensoredData) -> Floats:
    """(β/σ, 1/σ) from least squares on the recorded outcomes."""
    theta = np.ones(data.centre.shape)
    if data.usable.any():
        gram, columns = data.gram[data.usable], data.columns[data.usable]
        coefficients = np.linalg.solve(gram[:, :-1, :-1], gram[:, :-1, -1:])
        residuals = columns[:, -1] - (coefficients * columns[:, :-1]).sum(axis=1)
        scale = np.maximum(
            np.sqrt((residuals**2).mean(axis=1)),
            np.abs(residuals).max(axis=1) / _LARGEST_STARTING_RESIDUAL,
        )
        theta[data.usable, :-1] = coefficients[:, :, 0]
        theta[data.usable] /= scale[:, None]
    return theta
