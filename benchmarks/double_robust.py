"""The five fits of the double-robust study, against NumPy loops over replicates.

The plain loop runs each estimator by itself, with `numpy.linalg.lstsq`. The tuned loop shares
every common fit between the estimators and solves normal equations. Both must return the
estimates and standard errors that simstudy does.
"""

from functools import cached_property, partial

import numpy as np

from benchmarks.harness import Row, cpu_seconds, show
from simstudy.estimators.registry import find_method
from simstudy.inference.design import INTERCEPT, Design, Model
from simstudy.numerics.arrays import keep_freed_memory

N = 500
TILE = 50
TILES = 6
MODEL = Model(("Y",), (INTERCEPT, "V"), ("X",), ("Z", "Z:V"))
TWO_PASSES = {"passes": 2}
METHODS = {"tsls": {}, "loc_eff": TWO_PASSES, "eem": TWO_PASSES, "br_beta": {}, "br_gamma": {}}


class OneReplicate:
    """The five estimators in NumPy. Each returns its estimate and standard error."""

    def __init__(self, columns, regress):
        self.c, self.predictors = columns[:2].T, columns[:4].T
        self.z, self.x, self.y = columns[2], columns[4], columns[5]
        self.regress = regress

    def tsls(self):
        regressors, coefficients = self.second_stage
        residual = self.y - self.c @ coefficients[:2] - self.x * coefficients[2]
        variance = np.linalg.inv(regressors.T @ regressors)[2, 2] * (residual @ residual) / (N - 3)
        return coefficients[2], np.sqrt(variance)

    def loc_eff(self):
        return self.two_passes(self.c @ self.first_stage[2:] * (self.z - self.p), None)

    def eem(self):
        g = self.first_index * (self.z - self.p)
        return self.two_passes(g, g**2)

    def br_beta(self):
        g = self.second_index * (self.z - self.p)
        d = np.hstack([self.c, (self.second_index * self.p * (1 - self.p))[:, None] * self.c])
        instruments = np.column_stack([g, d]).T
        psi = np.linalg.solve(instruments @ np.column_stack([self.x, d]), instruments @ self.y)[0]
        return self.with_se(psi, g, d, None)

    def br_gamma(self):
        p = self.extended_p(self.second_index)
        g = self.second_index * (self.z - p)
        return self.with_se(g @ self.y / (g @ self.x), g, self.c, p * (1 - p))

    @cached_property
    def first_stage(self):
        return self.regress(self.predictors, self.x)

    @cached_property
    def second_stage(self):
        regressors = np.column_stack([self.c, self.predictors @ self.first_stage])
        return regressors, self.regress(regressors, self.y)

    @cached_property
    def p(self):
        return self.logistic(self.c)

    @cached_property
    def first_index(self):
        return self.index(self.p)

    @cached_property
    def second_index(self):
        return self.index(self.extended_p(self.first_index))

    def index(self, p):
        return self.c @ self.regress((self.z - p)[:, None] * self.c, self.x)

    def extended_p(self, index):
        columns = np.hstack([self.c, index[:, None] * self.c])
        left, singular, _ = np.linalg.svd(columns, full_matrices=False)
        return self.logistic(left[:, singular > 1e-9 * singular[0]])

    def logistic(self, columns):
        """Iteratively reweighted least squares."""
        predictor = np.zeros(N)
        for _ in range(50):
            p = 1 / (1 + np.exp(-predictor))
            variance = p * (1 - p)
            change = columns @ self.regress(columns, (self.z - p) / variance, variance)
            if change @ change < N * 1e-20:
                break
            predictor += change
        return p

    def two_passes(self, g, weights):
        psi = self.second_stage[1][2]
        for _ in range(2):
            fitted = self.c @ self.regress(self.c, self.y - psi * self.x, weights)
            psi = g @ (self.y - fitted) / (g @ self.x)
        return self.with_se(psi, g, self.c, weights)

    def with_se(self, psi, g, columns, weights):
        residual = self.y - psi * self.x
        residual -= columns @ self.regress(columns, residual, weights)
        return psi, np.std(g * residual, ddof=1) * np.sqrt(N) / abs(g @ self.x)


def least_squares(columns, y, weights=None):
    if weights is not None:
        roots = np.sqrt(weights)
        columns, y = columns * roots[:, None], y * roots
    return np.linalg.lstsq(columns, y)[0]


def normal_equations(columns, y, weights=None):
    weighted = columns.T if weights is None else columns.T * weights
    return np.linalg.solve(weighted @ columns, weighted @ y)


def plain_loop(tile):
    return [[getattr(OneReplicate(one, least_squares), name)() for name in METHODS] for one in tile]


def tuned_loop(tile):
    replicates = (OneReplicate(one, normal_equations) for one in tile)
    return [[getattr(replicate, name)() for name in METHODS] for replicate in replicates]


def batched(tile):
    design = Design(MODEL, tile, np.zeros(len(tile), dtype=np.uint64))
    fits = [find_method(name)(design, **options) for name, options in METHODS.items()]
    return np.transpose([(fit.estimate[:, -1], fit.se[:, -1]) for fit in fits], (2, 0, 1))


def draw_tile(rng):
    """The study's row with all three working models wrong."""
    v, u, noise_x, noise_y = rng.standard_normal((4, TILE, N))
    z = rng.random((TILE, N)) < 1 / (1 + np.exp(1 - v / 2 - v**2 / 3))
    x = z + u + v - z * v + v**2 + noise_x
    y = x - u - v + v**2 + noise_y
    return np.stack([np.ones_like(v), v, z, z * v, x, y], axis=1)


def measure() -> list[Row]:
    keep_freed_memory()
    rng = np.random.default_rng(1)
    tiles = [draw_tile(rng) for _ in range(TILES)]

    def microseconds(fit):
        """The mean over tiles of each one's least time."""
        return 1e6 * np.mean([cpu_seconds(partial(fit, tile), 5) for tile in tiles]) / TILE

    ours, rows = microseconds(batched), []
    for name, loop in [("plain", plain_loop), ("tuned", tuned_loop)]:
        np.testing.assert_allclose(batched(tiles[0]), loop(tiles[0]), rtol=1e-6)
        peer = microseconds(loop)
        rows.append(
            Row(
                f"The five double-robust fits of one replicate, n = {N}",
                f"{ours:.0f} µs",
                f"a {name} NumPy loop, {peer:,.0f} µs",
                f"{peer / ours:.0f} times faster",
            )
        )
    return rows


if __name__ == "__main__":
    show(measure())
