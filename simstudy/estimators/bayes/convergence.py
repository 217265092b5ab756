"""Split R-hat and effective sample size (Vehtari et al. 2021), without rank normalisation.

They concern the posterior mean, which is what a fit reports. Draws are (…, chain, draw).
"""

import numpy as np

from simstudy.numerics.arrays import Floats


def split_r_hat(draws: Floats) -> Floats:
    """√(pooled variance / variance within half-chains); 1 for a constant."""
    halves = _halves(draws)
    length = halves.shape[-1]
    within = halves.var(axis=-1, ddof=1).mean(axis=-1)
    between = halves.mean(axis=-1).var(axis=-1, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(between == 0, 1.0, np.sqrt(1 - 1 / length + between / within))


def effective_size(draws: Floats) -> float:
    """For one parameter, with the autocorrelations summed by Geyer's initial monotone sequence."""
    halves = _halves(draws)
    length = halves.shape[1]
    means = halves.mean(axis=1, keepdims=True)
    padded = 1 << (2 * length - 1).bit_length()
    spectrum = np.fft.rfft(halves - means, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=0)
    autocovariance = np.fft.irfft(power)[:length] / length
    pooled = autocovariance[0] + means.var(ddof=1)
    if pooled == 0:
        return float(halves.size)
    correlation = 1 - (autocovariance[0] * length / (length - 1) - autocovariance) / pooled
    correlation[0] = 1
    count = (length - 1) // 2
    pairs = correlation[: 2 * count].reshape(count, 2).sum(axis=1)
    negative = np.flatnonzero(pairs <= 0)
    stop = negative[0] if len(negative) else count - 1
    time = 2 * np.minimum.accumulate(pairs[:stop]).sum() - 1 + max(correlation[2 * stop], 0)
    return float(halves.size / max(time, 1 / np.log10(halves.size)))


def _halves(draws: Floats) -> Floats:
    half = draws.shape[-1] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=-2)
