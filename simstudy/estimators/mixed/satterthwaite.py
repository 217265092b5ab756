"""Satterthwaite's degrees of freedom, as lmerTest gives them.

An estimated variance v has ν = 2/Var(log v). At the maximum, log σ² given u has the variance 2/df
and is uncorrelated with u, whose part follows by the delta method.
"""

from typing import NamedTuple

import numpy as np

from simstudy.numerics.arrays import Floats


class Satterthwaite(NamedTuple):
    """``covariance`` and ``sensitivity`` are as in `MixedFit`, but of the terms."""

    covariance: Floats
    sensitivity: Floats
    residual_df: Floats

    def of_terms(self) -> Floats:
        """(replicate, term)."""
        return self._of_each(self.covariance, self.sensitivity)

    def of_test(self, contrasts: Floats) -> Floats:
        """The denominator's, for the F test of (contrast, term), by Fai and Cornelius's rule."""
        covariance = contrasts @ self.covariance @ contrasts.T
        is_finite = np.isfinite(covariance).all(axis=(1, 2), keepdims=True)
        axes = np.linalg.eigh(np.where(is_finite, covariance, 0))[1].swapaxes(1, 2) @ contrasts
        each = self._of_each(
            axes @ self.covariance @ axes.swapaxes(1, 2),
            axes[:, None] @ self.sensitivity @ axes.swapaxes(1, 2)[:, None],
        )
        expected = (each / (each - 2)).sum(axis=1)
        pooled = np.where((each > 2).all(axis=1), 2 * expected / (expected - len(contrasts)), 2)
        return np.where(np.ptp(each, axis=1) < 1e-8, each[:, 0], pooled)

    def _of_each(self, covariance: Floats, sensitivity: Floats) -> Floats:
        spread = (np.diagonal(sensitivity, axis1=2, axis2=3) ** 2).sum(axis=1)
        variances = np.diagonal(covariance, axis1=1, axis2=2)
        return 2 / (2 / self.residual_df[:, None] + spread / variances**2)
