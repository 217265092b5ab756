"""The Dirichlet process's concentration ν, which the sampler integrates out.

Given k clusters among n subjects, its density is prior(ν) νᵏ Γ(ν) / Γ(ν + n), whatever else is
known. The prior is proportional to (high − ν)^power between low and high (Conley et al. 2008).
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from simstudy.numerics.arrays import Floats

MOST_CLUSTERS = 60
_LOW = 0.01
_CLUSTERS_AT_HIGH = 15
_STEPS = 4000


@dataclass(frozen=True, eq=False)
class Concentration:
    """The law of ν for each k, on a grid.

    Attributes
    ----------
    edges, cumulative
        The grid, and the distribution function on it: (k, edge).
    birth_odds
        E(ν | k), which is the prior's factor for one more cluster; zero at the greatest k.
    """

    edges: Floats
    cumulative: Floats
    birth_odds: Floats

    def quantiles(self, clusters: Floats, probabilities: Floats) -> Floats:
        """Draws of ν, from draws of k and as many uniform numbers."""
        values = np.empty(clusters.shape)
        for k in range(int(clusters.min()), int(clusters.max()) + 1):
            chosen = clusters == k
            values[chosen] = np.interp(probabilities[chosen], self.cumulative[k], self.edges)
        return values


@lru_cache(maxsize=16)
def concentration(n: int, limits: tuple[float, float] | None, power: float) -> Concentration:
    from scipy.special import betaln

    low, high = limits or (_LOW, _usual_high(n))
    edges = np.geomspace(low, high, _STEPS + 1)
    nu = (edges[1:] + edges[:-1]) / 2
    k = np.arange(min(n, MOST_CLUSTERS) + 1)[:, None]
    log_mass = np.log(np.diff(edges)) + power * np.log(high - nu) + betaln(nu, n) + k * np.log(nu)
    mass = np.exp(log_mass - log_mass.max(axis=1, keepdims=True))
    mass /= mass.sum(axis=1, keepdims=True)
    birth_odds = (mass * nu).sum(axis=1)
    birth_odds[-1] = 0
    return Concentration(edges, np.pad(mass.cumsum(axis=1), [(0, 0), (1, 0)]), birth_odds)


def _usual_high(n: int) -> float:
    """The ν at which about 15 clusters are expected: ν log(1 + n/ν) = 15, or n/2 if less."""
    nu = 1.0
    for _ in range(50):
        nu = min(_CLUSTERS_AT_HIGH, n / 2) / np.log1p(n / nu)
    return float(nu)
