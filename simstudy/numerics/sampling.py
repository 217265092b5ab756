"""Draws from a density that is known but for its constant, with a check of their accuracy.

Importance sampling from a multivariate t, which is refitted to its own weighted draws, suits most
posteriors. Where the weights stay uneven, Metropolis chains take over.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from simstudy.numerics.arrays import Floats, Words
from simstudy.numerics.jit import batch_kernel
from simstudy.numerics.models import ModelData, place, total
from simstudy.numerics.programs import Program, load, new_registers, run
from simstudy.numerics.random import uniforms

LogDensity = Callable[[Floats], Floats]
"""Of each of (point, parameter). NaN is taken for a density of zero."""

MOST_PARETO_K, MOST_R_HAT = 0.7, 1.05
_DF, _ROUNDS, _LEAST_EFFICIENCY = 6, 5, 0.05
_CHAINS, _MOST_THINNING = 100, 64


class WeightedDraws(NamedTuple):
    """``points`` are (draw, parameter), and their ``weights`` add up to 1.

    ``pareto_k`` is NaN for the draws of chains, and ``r_hat`` for those of importance sampling.
    """

    points: Floats
    weights: Floats
    ess: float
    pareto_k: float = np.nan
    r_hat: float = np.nan

    def suffice(self, wanted: int) -> bool:
        return self.ess >= wanted and (self.pareto_k <= MOST_PARETO_K or self.r_hat <= MOST_R_HAT)


class Proposal(NamedTuple):
    """The multivariate t of ``centre + root @ t``."""

    centre: Floats
    root: Floats

    def draw(self, uniform: Floats) -> tuple[Floats, Floats]:
        """Points and their log densities, from (parameter + `_DF`/2, draw) uniforms."""
        size = len(self.centre)
        t = ndtri(uniform[:size]) * np.sqrt(-_DF / 2 / np.log(uniform[size:].prod(axis=0)))
        return self.centre + t.T @ self.root.T, _log_t(t)

    def refitted(self, points: Floats, weights: Floats) -> "Proposal":
        """With the moments of these draws, and a little of its own spread in case they are few."""
        centre, count = weights @ points, 1 / (weights @ weights)
        t, own = np.linalg.solve(self.root, (points - centre).T), 1 / (1 + count)
        spread = (1 - own) * (t * weights) @ t.T + own * np.eye(len(t))
        try:
            return Proposal(centre, self.root @ np.linalg.cholesky(spread))
        except np.linalg.LinAlgError:
            return self


def _log_t(t: Floats) -> Floats:
    return np.asarray(-(_DF + len(t)) / 2 * np.log1p((t * t).sum(axis=0) / _DF))


def summed(program: Program, data: ModelData, r: int) -> LogDensity:
    """The sum of the program's first output over the rows of a replicate, as a function of θ."""
    registers = new_registers(program, data.basis.shape[2])
    load(program, data.columns[r], data.numbers[r], registers, data.sizes[r])

    def at(points: Floats) -> Floats:
        out = np.empty(len(points))
        _sums(program, data, r, np.ascontiguousarray(points), registers, out)
        return out

    return at


@batch_kernel
def _sums(
    program: Program, data: ModelData, r: int, points: Floats, registers: Floats, out: Floats
) -> None:
    for k in range(len(points)):
        place(data, r, points[k], registers)
        run(program.code, registers, data.sizes[r])
        out[k] = total(registers[program.outputs[0], : data.sizes[r]])


def importance_draws(
    density: LogDensity, proposal: Proposal, wanted: int, state: Words
) -> tuple[WeightedDraws, Proposal]:
    """The points are Sobol's, shifted at random, so the effective size understates the accuracy."""
    efficiency, size = 0.8, len(proposal.centre) + _DF // 2
    for _ in range(_ROUNDS):
        count = 512 * int(np.ceil(1.2 * wanted / efficiency / 512))
        shift = (_uniforms(state, size, 1) * 2**30).astype(np.int32)
        points, own = proposal.draw(((_sobol(size, count) ^ shift) + 0.5) / 2**30)
        logs = np.fmax(density(points) - own, -np.inf)
        if not np.isfinite(logs.max()):
            return WeightedDraws(proposal.centre[None], np.ones(1), 0.0), proposal
        weights = _normalised(logs)
        draws = WeightedDraws(
            points, weights, float(1 / (weights @ weights)), pareto_shape(weights)
        )
        if draws.suffice(wanted):
            break
        efficiency = draws.ess / count if draws.ess > _LEAST_EFFICIENCY * count else 0.4
        for _ in range(20):  # A few heavy draws would give a proposal that is too narrow.
            if weights @ weights > 1 / (5 * size):
                weights = _normalised(logs := logs / 2)
        proposal = proposal.refitted(points, weights)
    return draws, proposal


def chain_draws(
    density: LogDensity, start: WeightedDraws, proposal: Proposal, wanted: int, state: Words
) -> WeightedDraws:
    """Each run adapts to the one before, and is longer, until the last one alone suffices.

    Most moves are a random walk's, of various lengths. The others are draws from the proposal.
    """
    size, thinning, step = len(proposal.centre), 1, 1.0
    chosen = np.searchsorted(np.cumsum(start.weights), (np.arange(_CHAINS) + 0.5) / _CHAINS)
    points = start.points[chosen]
    values, count = density(points), 2 * max(25, wanted // 40)
    for stage in range(12):
        kept, inverse = np.empty((count, _CHAINS, size)), np.linalg.inv(proposal.root)
        for move in range(count * thinning):
            uniform = _uniforms(state, size + _DF // 2 + 1, _CHAINS)
            new, own = proposal.draw(uniform[1:])
            if is_walk := move % 3:
                length = step * (1.0 if move % 3 == 1 else 0.3) / np.sqrt(size)
                new, correction = points + length * (new - proposal.centre), np.zeros(1)
            else:
                correction = _log_t(inverse @ (points - proposal.centre).T) - own
            found = density(new)
            accepted = np.log(uniform[0]) < found - values + correction
            points[accepted], values[accepted] = new[accepted], found[accepted]
            kept[move // thinning] = points
            if is_walk == 1 and stage < 4:
                step *= np.exp(accepted.mean() - 0.25)
        ess, r_hat = _mixing(kept)
        weights = np.full(count * _CHAINS, 1 / (count * _CHAINS))
        draws = WeightedDraws(kept.reshape(-1, size), weights, ess, r_hat=r_hat)
        if stage >= 4 and (draws.suffice(wanted) or thinning >= _MOST_THINNING):
            break
        proposal = proposal.refitted(draws.points, weights)
        thinning = min(thinning * (2 if stage >= 3 else 1), _MOST_THINNING)
    return draws


def _mixing(kept: Floats) -> tuple[float, float]:
    """The least effective size and the largest split R-hat, of the values and of their spreads."""
    both = np.concatenate([kept, np.abs(kept - kept.mean(axis=(0, 1)))], axis=2)
    total = both.var(axis=(0, 1))
    ess = _CHAINS * total / both.mean(axis=0).var(axis=0, ddof=1)
    within = both.reshape(2, -1, *both.shape[1:]).var(axis=1, ddof=1).mean(axis=(0, 1))
    return float(np.fmax(ess.min(), 0)), float(np.sqrt(total / within).max())


def pareto_shape(weights: Floats) -> float:
    """Of the largest weights (Vehtari et al., 2024), by the method of Zhang and Stephens (2009)."""
    count = int(3 * np.sqrt(len(weights)))
    largest = np.sort(weights)[-count - 1 :]
    x, steps = largest[1:] - largest[0], 30 + int(np.sqrt(count))
    grid = 1 / x[-1] + (1 - np.sqrt(steps / np.arange(0.5, steps))) / (3 * x[(count + 2) // 4 - 1])
    shapes = np.log1p(-grid[:, None] * x).mean(axis=1)
    best = _normalised(count * (np.log(-grid / shapes) - shapes)) @ grid
    return float((np.log1p(-best * x).sum() + 5) / (count + 10))


def tail_powers(density: LogDensity, centre: Floats, directions: Floats) -> Floats:
    """For each of (direction, parameter), the a of a density that falls as distance^−a, far out."""
    distances = 10.0 ** np.arange(1, 7)
    points = centre + directions[:, None] * distances[:, None]
    values = density(points.reshape(-1, len(centre))).reshape(points.shape[:2])
    known = np.cumprod(~np.isnan(values), axis=1).sum(axis=1)  # Further out it has overflowed.
    before, last = (values[np.arange(len(values)), known - back] for back in (2, 1))
    falls = (before - last) / np.log(10)
    # It may rise and stay negligible, as where a growing SD makes up for a far mean.
    is_negligible = (falls < -1) & (last < density(centre[None]))
    return np.where((known < 3) | np.isnan(falls) | is_negligible, np.inf, falls)


def widths(density: LogDensity, centre: Floats, directions: Floats) -> Floats:
    """How far the density stays near its value at ``centre``, on the wider side; 1 if for ever."""
    distances = 2.0 ** np.arange(-40, 41)
    points = centre + np.multiply.outer([distances, -distances], directions)
    values = density(points.reshape(-1, len(centre))).reshape(points.shape[:3])
    near = np.cumprod(values > density(centre[None]) - 1, axis=1).sum(axis=1).max(axis=0)
    return np.where(near == len(distances), 1.0, distances[np.maximum(near - 1, 0)])


def _normalised(logs: Floats) -> Floats:
    weights = np.exp(logs - logs.max())
    return np.asarray(weights / weights.sum())


def _uniforms(state: Words, *shape: int) -> Floats:
    out = np.empty(shape)
    uniforms(state, out.reshape(-1))
    return out


@lru_cache(maxsize=16)
def _sobol(size: int, count: int) -> Any:
    """(dimension, point), as whole numbers of 30 bits."""
    from scipy.stats.qmc import Sobol

    points = Sobol(size, scramble=False).random_base2((count - 1).bit_length())[:count]
    return np.ascontiguousarray(points.T * 2**30, np.int32)
