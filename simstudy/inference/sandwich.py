"""Sandwich covariances from a fit's `Scores`: robust, cluster-robust and Newey–West."""

from functools import cached_property
from itertools import combinations

import numpy as np

from simstudy.inference import groups as absorption
from simstudy.inference import leverage
from simstudy.inference.design import Design
from simstudy.inference.estimates import Scores, Variance
from simstudy.inference.groups import groups_of, units_of
from simstudy.inference.options import CLUSTER_ERRORS, ROW_ERRORS, WITH_LEVERAGE, InferencePlan
from simstudy.numerics.arrays import Booleans, Floats, Integers
from simstudy.numerics.groups import Groups
from simstudy.numerics.linear_algebra import combine, orthonormalise, products, sandwich, transposed

_FULL_LEVERAGE = "a row has leverage 1, so the standard errors leave out its error"


class Sandwich:
    """A fit's sandwich covariance. ``failures`` and ``warnings`` grow as it is worked out."""

    def __init__(self, design: Design, variance: Variance, plan: InferencePlan) -> None:
        self._design, self._variance, self._kind, self._lags = design, variance, plan.se, plan.lags
        self._spans: dict[str, tuple[Floats, Floats | float]] = {}
        self.failures: dict[str, Booleans] = {}
        self.warnings: dict[str, Booleans] = {}

    @cached_property
    def scores(self) -> Scores:
        assert self._variance.scores is not None
        return self._variance.scores()

    @cached_property
    def units(self) -> Groups:
        """The clusters or rows whose scores are taken to be independent."""
        return units_of(self._design, clustered=self._kind in CLUSTER_ERRORS)

    @cached_property
    def clusters(self) -> Integers | None:
        """The number of clusters; with several clusterings, the least."""
        if self._kind not in CLUSTER_ERRORS:
            return None
        assert self._design.cluster is not None
        ways = range(self._design.cluster.shape[1])
        counts = np.min([groups_of(self._design, "cluster", way).counts for way in ways], axis=0)
        self.failures["cluster-robust errors need at least two clusters"] = counts < 2
        return counts

    def variances(self) -> Floats:
        """The diagonal of the covariance."""
        quicker, absorbs = self._variance.row_variances, self._design.absorb is not None
        if quicker is None or absorbs or self._kind not in ROW_ERRORS:
            return np.diagonal(self.covariance, axis1=1, axis2=2)
        variances, has_full_leverage = quicker()
        if self._kind in WITH_LEVERAGE:
            self.warnings[_FULL_LEVERAGE] = has_full_leverage
            return variances[1 if self._kind == "hc2" else 2]
        n, k = self._design.counts[:, None], variances.shape[2]
        return variances[0] if self._kind == "hc0" else variances[0] * (n / (n - k))

    @cached_property
    def covariance(self) -> Floats:
        bread, _, residuals, _ = self.scores
        residuals = np.ones(self.rows.shape[::2]) if residuals is None else residuals
        if self.clusters is not None:
            meat = self._clustered(residuals)
        elif self._kind == "newey_west":
            meat = self._serial(self.rows * residuals[:, None])
        else:
            scores = self.rows * residuals[:, None]
            meat = products(scores, scores, self._design.counts) * self.scale(self._design.counts)
        return sandwich(bread, meat)

    def scale(self, units: Integers) -> Floats:
        """The factor for small samples, as (replicate, 1, 1)."""
        n, k = self._design.counts, self.scores.rows.shape[1]
        match self._kind:
            case "hc1":
                factor = n / (n - k - self._design.shared(absorption.absorbed_parameters))
            case "cr1":
                factor = units / (units - 1)
            case "cr1s":
                factor = units / (units - 1) * (n - 1) / (n - k - self._counted_effects())
            case "cr3":
                factor = (units - 1) / units
            case _:
                factor = np.ones(len(n))
        return factor[:, None, None]

    @cached_property
    def rows(self) -> Floats:
        """The rows of the scores, corrected for leverage."""
        _, rows, _, root_weights = self.scores
        sizes, power = self._design.counts, -0.5 if self._kind.endswith("2") else -1.0
        if self._kind in ("hc2", "hc3"):
            return rows * self._row_factors(power)[:, None]
        if self._kind not in ("cr2", "cr3"):
            return rows
        if self._kind == "cr3" or root_weights is None:
            hat = leverage.hat(self.basis(), sizes)
            return leverage.corrected(rows, hat, self.units, power)
        weighted = leverage.corrected(rows * root_weights[:, None], self._hat, self.units, power)
        return weighted / np.where(root_weights > 0, root_weights, 1)[:, None]

    def degrees(self, contrasts: Floats) -> Floats:
        """Satterthwaite's degrees of freedom for the joint test of these (contrast, term)."""
        bread, _, _, root_weights = self.scores
        rows = combine(contrasts @ bread, self.rows)
        rows = rows if root_weights is None else rows * root_weights[:, None]
        return leverage.satterthwaite(rows, self._hat, self.units, self._design.counts)

    def basis(self) -> Floats:
        """An orthonormal basis of as much of the fit as reaches across its units."""
        return self._span("none" if self._kind in ROW_ERRORS else "nested")[0]

    @cached_property
    def _hat(self) -> leverage.Hat:
        root_weights = self.scores.root_weights
        basis = self.basis() if root_weights is None else self._span("none")[0]
        return leverage.hat(basis, self._design.counts, root_weights)

    def _span(self, implicit: str) -> tuple[Floats, Floats | float]:
        """The basis, and the leverage of the absorbed effect that it leaves out."""
        design, blocks = self._design, [self.scores.rows]
        key, own = implicit if design.absorb is not None else "", np.zeros(())
        if key not in self._spans:
            if key:
                allowed = absorption.nested_in_clusters(design) if key == "nested" else key == "any"
                own, indicators, failures = absorption.span(design, allowed)
                self.failures |= {reason: mask for reason, mask in failures.items() if mask.any()}
                blocks.append(indicators)
            self._spans[key] = orthonormalise(*blocks, sizes=design.counts).basis, own
        return self._spans[key]

    def _row_factors(self, power: float) -> Floats:
        basis, absorbed = self._span("any")
        own = np.einsum("rcs,rcs->rs", basis, basis) + absorbed
        is_full = own > leverage.FULL_LEVERAGE
        if is_full.any():
            # A row alone in its absorbed group moves no estimate, and does no harm.
            rows = np.abs(self.scores.rows)
            matters = (rows > 1e-8 * rows.max(axis=2, keepdims=True)).any(axis=1)
            self.warnings[_FULL_LEVERAGE] = (is_full & matters).any(axis=1)
        left = 1 / np.where(is_full, np.inf, 1 - own)
        return left if power == -1 else np.sqrt(left)

    def _counted_effects(self) -> Integers | int:
        """The absorbed parameters that count. Effects within clusters count as one constant."""
        design = self._design
        if design.absorb is None:
            return 0
        crossing = [~nested for nested in absorption.nested_in_clusters(design)]
        return absorption.parameters(absorption.effects_of(design), design.counts, crossing)

    def _clustered(self, residuals: Floats) -> Floats:
        """The clustered meat. Clusterings add by inclusion and exclusion (Cameron et al., 2011)."""
        assert self._design.cluster is not None
        ways, parts = range(self._design.cluster.shape[1]), []
        for size in range(1, len(ways) + 1):
            for chosen in combinations(ways, size):
                groups = groups_of(self._design, "cluster", *chosen)
                sums = groups.product_sums(self.rows, residuals)
                sign = 1 if size % 2 else -1
                parts.append(sign * self.scale(groups.counts) * products(sums, sums, groups.counts))
        return np.sum(parts, axis=0)

    def _serial(self, scores: Floats) -> Floats:
        """The Newey–West meat: Bartlett's weights on rows up to ``lags`` apart, in any clusters."""
        design, codes = self._design, None
        sizes, periods = design.counts, design.counts.astype(float)
        if design.cluster is not None:
            clusters = groups_of(design, "cluster")
            order, periods = clusters.members, sizes / clusters.counts
            scores = np.take_along_axis(scores, order[:, None], axis=2)
            codes = np.take_along_axis(clusters.codes, order, axis=1)[:, None]
        usual = np.floor(4 * (periods / 100) ** (2 / 9))
        lags = (usual if self._lags is None else np.full(len(sizes), self._lags))[:, None, None]
        meat = products(scores, scores, sizes)
        for lag in range(1, min(int(np.nan_to_num(lags).max()) + 1, design.n)):
            later = scores if codes is None else scores * (codes == np.roll(codes, lag, axis=2))
            lagged = products(later, scores, sizes, lag)
            meat += np.maximum(1 - lag / (lags + 1), 0) * (lagged + transposed(lagged))
        return meat
