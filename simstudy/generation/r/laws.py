"""The rejection samplers that R uses, from their papers, with the constants as R rounds them."""

import math

import numpy as np

from simstudy.generation.r.stream import State, exponential, normal, uniform
from simstudy.numerics.arrays import Floats
from simstudy.numerics.jit import inner_kernel, kernel

LAWS = ("gamma", "beta", "t", "f", "binomial", "poisson", "negative_binomial")

_LOG_4 = 1.3862944
_LARGEST = np.finfo(float).max
_NORMAL_PEAK = 1 / math.sqrt(2 * math.pi)
# Series, highest power first.
_GAMMA_OFFSET = np.array([2.424e-4, 2.4511e-4, -7.388e-5, 0.00144121, 0.00801191, 0.02083148,
                          0.04166669, 0])  # fmt: skip
_GAMMA_LOG = np.array([0.1233795, -0.1367177, 0.1423657, -0.1662921, 0.2000062, -0.250003,
                       0.3333333, 0])  # fmt: skip
_POISSON_LOG = np.array([0.125006, -0.1384794, 0.1421878, -0.1661269, 0.2000118, -0.2500068,
                         0.3333333, -0.5])  # fmt: skip


@kernel
def fill(law: int, states: State, out: Floats, second: Floats) -> None:
    """``out`` holds the first argument on entry. A missing argument takes nothing from a stream."""
    for row in range(out.shape[0]):
        state = states[row]
        for at in range(out.shape[1]):
            a, b = out[row, at], second[row, at]
            if math.isnan(a + b):
                drawn = math.nan
            elif law == 0:
                drawn = b * _gamma(state, a)
            elif law == 1:
                drawn = _beta(state, a, b)
            elif law == 2:
                drawn = normal(state)
                drawn /= math.sqrt(2 * _gamma(state, a / 2) / a)
            elif law == 3:
                drawn = 2 * _gamma(state, a / 2) / a
                drawn /= 2 * _gamma(state, b / 2) / b
            elif law == 4:
                drawn = _binomial(state, a, b)
            else:
                drawn = _poisson(state, a if law == 5 else b * _gamma(state, a) if b else 0.0)
            out[row, at] = drawn


@inner_kernel
def _series(coefficients: Floats, x: float) -> float:
    total = 0.0
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


@kernel
def _gamma(state: State, shape: float) -> float:
    """Ahrens and Dieter's algorithms GS (1974), below a shape of 1, and GD (1982)."""
    while shape < 1:
        limit = 1 + shape * math.exp(-1.0)
        p = limit * uniform(state)
        x = -math.log((limit - p) / shape) if p >= 1 else math.exp(math.log(p) / shape)
        if exponential(state) >= ((1 - shape) * math.log(x) if p >= 1 else x):
            return x
    s, t = math.sqrt(shape - 0.5), normal(state)
    if t >= 0:
        return (s + t / 2) ** 2
    u = uniform(state)
    if (5.656854 - 12 * s) * u <= t**3:
        return (s + t / 2) ** 2
    if s + t / 2 > 0 and math.log(1 - u) <= _log_gamma_ratio(shape, t):
        return (s + t / 2) ** 2
    if shape <= 3.686:
        centre, spread = 0.463 + s + 0.178 * (shape - 0.5), 1.235
        height = 0.195 / s - 0.079 + 0.16 * s
    elif shape <= 13.022:
        centre, spread, height = 1.654 + 0.0076 * (shape - 0.5), 1.68 / s + 0.275, 0.062 / s + 0.024
    else:
        centre, spread, height = 1.77, 0.75, 0.1515 / s
    while True:
        e, u = exponential(state), 2 * uniform(state) - 1
        t = centre + math.copysign(spread * e, u)
        if t >= -0.71874483771719:
            q = _log_gamma_ratio(shape, t)
            if q > 0 and height * abs(u) <= math.expm1(q) * math.exp(e - t * t / 2):
                return (s + t / 2) ** 2


@kernel
def _log_gamma_ratio(shape: float, t: float) -> float:
    s, offset = math.sqrt(shape - 0.5), _series(_GAMMA_OFFSET, 1 / shape)
    v = t / (2 * s)
    if abs(v) <= 0.25:
        return offset + t * t / 2 * _series(_GAMMA_LOG, v)
    return offset - s * t + t * t / 4 + (2 * shape - 1) * math.log(1 + v)


@kernel
def _beta(state: State, a: float, b: float) -> float:
    """Cheng's (1978) algorithms BB, and BC if either shape is at most 1."""
    least, most, total = min(a, b), max(a, b), a + b
    if 2 * least * most == math.inf:  # Nothing would ever be accepted.
        return 1 / (1 + b / a)
    while least > 1:
        spread = math.sqrt((total - 2) / (2 * least * most - total))
        u, z = uniform(state), uniform(state)
        v, z = spread * math.log(u / (1 - u)), u * u * z
        w, r = min(least * math.exp(v), _LARGEST), (least + 1 / spread) * v - _LOG_4
        s = least + r - w
        if s + 2.609438 >= 5 * z or max(s, r + total * math.log(total / (most + w))) >= math.log(z):
            return (w if a == least else most) / (most + w)
    gap = 1 + most - least
    while True:
        u, y = uniform(state), uniform(state)
        v, z = 1 / least * math.log(u / (1 - u)), u * u * y
        w = min(most * math.exp(v), _LARGEST)
        if u < 0.5:
            limit = gap * (0.0138889 + 0.0416667 * least) / (most / least - 0.777778)
            is_hopeless = y / 4 + z - u * y >= limit
        else:
            is_hopeless = z > 0.25 and z >= 0.25 + (0.5 + 0.25 / gap) * least
        bound = total * (math.log(total / (least + w)) + v) - _LOG_4
        if not is_hopeless and ((u >= 0.5 and z <= 0.25) or bound >= math.log(z)):
            return (least if a == least else w) / (least + w)


@kernel
def _poisson(state: State, mean: float) -> float:
    """Inversion below a mean of 10, and otherwise Ahrens and Dieter's (1982) algorithm PD."""
    if not 0 < mean < math.inf:
        return mean
    while mean < 10:
        u, mass = uniform(state), math.exp(-mean)
        total = mass
        for events in range(36):
            if u <= total:
                return events
            mass *= mean / (events + 1)
            total += mass
    s = math.sqrt(mean)
    k = np.floor(mean + s * normal(state))
    if k >= np.floor(mean - 1.1484):
        return k
    if k >= 0:
        u = uniform(state)
        if 6 * mean * mean * u >= (mean - k) ** 3:
            return k
        exact, discrete_normal = _poisson_and_normal_masses(mean, k)
        if discrete_normal * (1 - u) <= exact:
            return k
    while True:
        e, u = exponential(state), 2 * uniform(state) - 1
        t = 1.8 + math.copysign(e, u)
        if t > -0.6744:
            k = np.floor(mean + s * t)
            exact, discrete_normal = _poisson_and_normal_masses(mean, k)
            if 0.1069 / mean * abs(u) <= (exact - discrete_normal) * math.exp(e):
                return k


@kernel
def _poisson_and_normal_masses(mean: float, k: float) -> tuple[float, float]:
    if k < 10:
        exact = math.exp(-mean) * mean**k / math.gamma(k + 1)
    else:
        v, correction = (mean - k) / k, 1 / (12 * k) - 4.8 / (12 * k) ** 3
        log = v * v * _series(_POISSON_LOG, v) if abs(v) <= 0.25 else math.log(1 + v) - v
        exact = math.exp(k * log - correction) * _NORMAL_PEAK / math.sqrt(k)
    b1 = 1 / (24 * mean)
    b2 = 0.3 * b1 * b1
    b3, x = b1 * b2 / 7, (k + 0.5 - mean) ** 2 / mean
    hermite = 1 + b1 * (x - 1) + b2 * ((x - 6) * x + 3) + b3 * (((x - 15) * x + 45) * x - 15)
    return exact, _NORMAL_PEAK / math.sqrt(mean) * hermite * math.exp(-x / 2)


@kernel
def _binomial(state: State, n: float, probability: float) -> float:
    """Of the rarer outcome: by inversion if fewer than 30 are expected."""
    p = min(probability, 1 - probability)
    rarer = 0.0 if n * p == 0 else -1.0 if n * p < 30 else _binomial_by_rejection(state, n, p)
    while rarer < 0:
        u, mass, odds = uniform(state), (1 - p) ** n, p / (1 - p)
        for successes in range(112):
            if u < mass:
                rarer = successes
                break
            u -= mass
            mass *= odds * (n + 1) / (successes + 1) - odds
    return n - rarer if probability > 0.5 else rarer


@kernel
def _binomial_by_rejection(state: State, n: float, p: float) -> float:
    """Kachitvichyanukul and Schmeiser's (1988) BTPE: a triangle, parallelograms and two tails."""
    q, peak = 1 - p, n * p + p
    mode, triangle = np.floor(peak), np.floor(2.195 * math.sqrt(n * p * q) - 4.6 * q) + 0.5
    left, right, height = mode + 0.5 - triangle, mode + 0.5 + triangle, 0.134 + 20.5 / (15.3 + mode)
    left_rate, right_rate = (peak - left) / (peak - left * p), (right - peak) / (right * q)
    left_rate, right_rate = left_rate * (1 + left_rate / 2), right_rate * (1 + right_rate / 2)
    middle = triangle * (1 + 2 * height)
    up_to_right = middle + height / left_rate
    while True:
        u, v = uniform(state) * (up_to_right + height / right_rate), uniform(state)
        if u <= triangle:
            return np.floor(mode + 0.5 - triangle * v + u)
        if u <= middle:
            x = left + (u - triangle) / height
            v = v * height + 1 - abs(mode + 0.5 - x) / triangle
        elif u > up_to_right:
            x, v = right - math.log(v) / right_rate, v * (u - up_to_right) * right_rate
        else:
            x, v = left + math.log(v) / left_rate, v * (u - middle) * left_rate
        k = np.trunc(x) + 0.0
        if 0 <= k <= n and v > 0 and (v <= 1 or u > middle) and _is_under(v, k, mode, n, p):
            return k


@kernel
def _is_under(v: float, k: float, mode: float, n: float, p: float) -> bool:
    """Whether v is at most the binomial's mass at k, relative to that at the mode."""
    variance, distance, odds = n * p * (1 - p), abs(k - mode), p / (1 - p)
    if distance <= 20 or distance >= variance / 2 - 1:
        ratio = 1.0
        for successes in range(int(min(k, mode)) + 1, int(max(k, mode)) + 1):
            ratio *= odds * (n + 1) / successes - odds
        return v <= (ratio if k > mode else 1 / ratio)
    margin = distance / variance * ((distance * (distance / 3 + 0.625) + 1 / 6) / variance + 0.5)
    excess = math.log(v) + distance * distance / (2 * variance)
    if abs(excess) > margin:
        return excess < 0
    bound = (
        (mode + 0.5) * math.log((mode + 1) / (k + 1))
        + (n - mode + 0.5) * math.log((n + 1 - mode) / (n + 1 - k))
        + (k - mode) * math.log((n + 1 - k) * odds / (k + 1))
    )
    for x in (mode + 1, n + 1 - mode, k + 1, n + 1 - k):
        bound += (13860 - (462 - (132 - (99 - 140 / x**2) / x**2) / x**2) / x**2) / x / 166320
    return math.log(v) <= bound
