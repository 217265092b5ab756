"""The standard error distributions of an accelerated failure time model, for kernels."""

import math

from simstudy.numerics.elementary import mills_ratio
from simstudy.numerics.jit import inner_kernel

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
