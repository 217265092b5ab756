"""The five fits of the double-robust study, against a plain NumPy loop over replicates.

The loop is lean: it solves normal equations, shares its first stage, indices and instrument
models between estimators, and must return the same estimates and standard errors.
"""

import numpy as np

from benchmarks.harness import Row, cpu_seconds, show
from simstudy.estimators.design import INTERCEPT, Design, Model
from simstudy.estimators.registry import find_method

N = 500
TILE = 50
TILES = 8
MODEL = Model(("Y",), (INTERCEPT, "V"), ("X",), ("Z", "Z:V"))
METHODS = {
    "tsls": {},
    "loc_eff": {"passes": 2},
    "eem": {"passes": 2},
    "br_beta": {},
    "br_gamma": {},
}


def draw_tile(rng):
    v, u, noise_x, noise_y = rng.standard_normal((4, TILE, N))
    z = rng.random((TILE, N)) < 1 / (1 + np.exp(1 - v / 2 - v**2 / 3))
    x = z + u + v - z * v + v**2 + noise_x
    y = x - u - v + v**2 + noise_y
    return np.stack([np.ones_like(v), v, z, z * v, x, y], axis=1)


def fit_tile(columns):
    design = Design(MODEL, columns, np.zeros(len(columns), dtype=np.uint64))
    return [find_method(name)(design, **options) for name, options in METHODS.items()]


def regress(columns, y, weights=None):
    weighted = columns if weights is None else columns * weights[:, None]
    return np.linalg.solve(weighted.T @ columns, weighted.T @ y)


def probabilities(columns, z):
    coefficients = np.zeros(columns.shape[1])
    for _ in range(50):
        p = 1 / (1 + np.exp(-columns @ coefficients))
        step = np.linalg.solve((columns.T * (p * (1 - p))) @ columns, columns.T @ (z - p))
        if np.abs(step).max() < 1e-10:
            break
        coefficients += step
    return p


def extended(c, index):
    """A basis of (C, eC), whose columns are always collinear."""
    left, singular, _ = np.linalg.svd(np.hstack([c, index[:, None] * c]), full_matrices=False)
    return left[:, singular > 1e-9 * singular[0]]


def plain_fits(columns):
    """The estimate and standard error of each method, for one replicate."""
    c, first_stage = columns[:2].T, columns[:4].T
    z, x, y = columns[2], columns[4], columns[5]

    def with_se(psi, g, basis, weights=None):
        r = y - psi * x
        r = r - basis @ regress(basis, r, weights)
        return psi, np.std(g * r, ddof=1) * np.sqrt(N) / abs(g @ x)

    def two_passes(g, weights=None):
        psi = tsls[-1]
        for _ in range(2):
            psi = g @ (y - c @ regress(c, y - psi * x, weights)) / (g @ x)
        return with_se(psi, g, c, weights)

    def index(p):
        return c @ regress((z - p)[:, None] * c, x)

    alpha = regress(first_stage, x)
    second_stage = np.column_stack([c, first_stage @ alpha])
    bread = np.linalg.inv(second_stage.T @ second_stage)
    tsls = bread @ (second_stage.T @ y)
    residual = y - c @ tsls[:2] - x * tsls[2]
    p = probabilities(c, z)
    e0 = index(p)
    e = index(probabilities(extended(c, e0), z))
    p2 = probabilities(extended(c, e), z)
    g0, g1, g2 = e0 * (z - p), e * (z - p), e * (z - p2)
    d = np.hstack([c, (e * p * (1 - p))[:, None] * c])
    instruments = np.column_stack([g1, d]).T
    br_beta = np.linalg.solve(instruments @ np.column_stack([x, d]), instruments @ y)[0]
    return [
        (tsls[2], np.sqrt(bread[2, 2] * (residual @ residual) / (N - 3))),
        two_passes(c @ alpha[2:] * (z - p)),
        two_passes(g0, g0**2),
        with_se(br_beta, g1, d),
        with_se(g2 @ y / (g2 @ x), g2, c, p2 * (1 - p2)),
    ]


def measure() -> list[Row]:
    rng = np.random.default_rng(1)
    tiles = [draw_tile(rng) for _ in range(TILES)]
    compiled = np.array([(fit.estimate[:, -1], fit.se[:, -1]) for fit in fit_tile(tiles[0])])
    plain = [plain_fits(columns) for columns in tiles[0]]
    np.testing.assert_allclose(compiled.transpose(2, 0, 1), plain, rtol=1e-6)

    micro = 1e6 / (TILE * TILES)
    ours = micro * cpu_seconds(lambda: [fit_tile(tile) for tile in tiles], repeats=5)
    peer = micro * cpu_seconds(lambda: [plain_fits(one) for tile in tiles for one in tile], 5)
    return [
        Row(
            f"The five double-robust fits, n = {N}",
            f"{ours:.0f} µs",
            f"a plain NumPy loop, {peer:.0f} µs",
            f"{peer / ours:.1f} times faster",
            "25 times",
        )
    ]


if __name__ == "__main__":
    show(measure())
