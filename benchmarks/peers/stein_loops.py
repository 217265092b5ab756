"""The Stein study as people write it by hand: one replicate at a time."""

import numpy as np

KAPPA = ETA = 0.25


def draw(rng, n):
    b, r, u = rng.normal(0, np.sqrt(0.3), n), rng.random(n) < 0.5, rng.normal(size=n)
    s = KAPPA * (b + r + r * b) + ETA * u + rng.normal(0, np.sqrt(1 - KAPPA**2 - ETA**2), n)
    noise = np.sqrt(0.91875 - 0.05625 * KAPPA - 1.5 * ETA**2)
    y = b / 4 + s / 4 + ETA * u + rng.normal(0, noise, n)
    return y, np.column_stack([b, s]), np.column_stack([b, r, r * b])


def least_squares(y, x, fitted):
    inverse = np.linalg.inv(fitted.T @ fitted)
    beta = inverse @ (fitted.T @ y)
    residuals = y - x @ beta
    return beta, inverse * (residuals @ residuals) / (len(y) - len(beta))


def numpy_loop(n, replicates):
    rng, results = np.random.default_rng(1), np.empty((replicates, 5))
    for row in results:
        y, x, z = draw(rng, n)
        ols, ols_variance = least_squares(y, x, x)
        tsls, tsls_variance = least_squares(y, x, z @ np.linalg.solve(z.T @ z, z.T @ x))
        excess = np.trace(tsls_variance - ols_variance)
        weight = excess / (excess + np.sum((ols - tsls) ** 2))
        spsl = weight * ols[1] + (1 - weight) * tsls[1]
        row[:] = ols[1], tsls[1], spsl, ols_variance[1, 1], tsls_variance[1, 1]
    return results


def linearmodels_loop(n, replicates):
    from linearmodels.iv import IV2SLS

    rng = np.random.default_rng(1)
    for _ in range(replicates):
        y, x, z = draw(rng, n)
        IV2SLS(y, x, None, None).fit(cov_type="unadjusted")
        IV2SLS(y, x[:, 0], x[:, 1], z[:, 1:]).fit(cov_type="unadjusted")
