"""Five bundled studies as plain NumPy loops. Each does one replicate of every cell."""

import numpy as np
from scipy.special import fdtrc, stdtr, stdtrit


def _ols(x, y):
    bread = np.linalg.inv(x.T @ x)
    slopes = bread @ (x.T @ y)
    return slopes, y - x @ slopes, bread


def _wald(estimate, se, df):
    half = stdtrit(df, 0.975) * se
    return estimate, se, estimate - half, estimate + half, 2 * stdtr(df, -abs(estimate / se))


def two_arm(rng):
    untreated, treated = rng.standard_normal(100), rng.permutation(np.repeat([False, True], 50))
    y = untreated + 0.2 * treated
    ones, zeros = y[treated], y[~treated]
    se = np.sqrt(ones.var(ddof=1) / 50 + zeros.var(ddof=1) / 50)
    return _wald(ones.mean() - zeros.mean(), se, 98)


def trimmed_means(rng):
    results = []
    for n in (30, 60, 120, 240):
        for y in (rng.normal(3, 1, n), rng.chisquare(3, n)):
            ordered = np.sort(y)
            trimmed = [ordered[int(share * n) : n - int(share * n)].mean() for share in (0.1, 0.2)]
            results.append((y.mean(), *trimmed, np.median(y)))
    return results


def dickey_fuller(rng):
    results = []
    for n in (25, 50, 100):
        y = rng.standard_normal(n).cumsum()
        x = np.column_stack([np.ones(n - 1), y[:-1], np.arange(2, n + 1)])
        slopes, residuals, bread = _ols(x, np.diff(y))
        results.append(
            _wald(slopes[1], np.sqrt(residuals @ residuals / (n - 4) * bread[1, 1]), n - 4)
        )
    return results


_FLAT, _RISING, _FALLING = [1, 1, 1, 1], [1, 2, 2, 3], [3, 2, 2, 1]
_DESIGNS = [
    *(([4] * 4, sds) for sds in (_FLAT, _RISING)),
    *(([4, 8, 10, 12], sds) for sds in (_FLAT, _RISING, _FALLING)),
    *(([11] * 4, sds) for sds in (_FLAT, _RISING)),
    *(([11, 16, 16, 21], sds) for sds in (_FLAT, _FALLING, _RISING)),
    ([4] * 6, [1] * 6),
]


def brown_forsythe(rng):
    results = []
    for sizes, sds in _DESIGNS:
        groups = [rng.normal(0, sd, size) for size, sd in zip(sizes, sds, strict=True)]
        n, k, total = np.array(sizes), len(sizes), sum(sizes)
        means, variances = np.array([(y.mean(), y.var(ddof=1)) for y in groups]).T
        between = n @ (means - n @ means / total) ** 2
        usual = fdtrc(k - 1, total - k, between / (k - 1) / ((n - 1) @ variances / (total - k)))
        parts = (1 - n / total) * variances
        star = fdtrc(k - 1, parts.sum() ** 2 / (parts**2 / (n - 1)).sum(), between / parts.sum())
        weights = n / variances
        shares = weights / weights.sum()
        excess = ((1 - shares) ** 2 / (n - 1)).sum() / (k * k - 1)
        welch = weights @ (means - shares @ means) ** 2 / (k - 1) / (1 + 2 * (k - 2) * excess)
        results.append((usual, star, fdtrc(k - 1, 1 / (3 * excess), welch)))
    return results


def robust_errors(rng):
    results, treated = [], np.arange(30) >= 27
    x = np.column_stack([np.ones(30), treated])
    for sigma in (0.5, 0.85, 1):
        slopes, residuals, bread = _ols(x, rng.normal(0, np.where(treated, 1, sigma)))
        usual = np.sqrt(residuals @ residuals / 28 * bread[1, 1])
        kept, squares = 1 - ((x @ bread) * x).sum(axis=1), (x @ bread[1] * residuals) ** 2
        robust = [np.sqrt((squares * scale).sum()) for scale in (1, 30 / 28, 1 / kept, kept**-2)]
        errors = np.array([usual, *robust, *np.maximum(usual, robust)])
        results.append(_wald(slopes[1], errors, 28))
    return results
