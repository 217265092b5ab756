"""Each replicate's influence on a standard measure, up to a constant and a positive factor."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from simstudy.analysis.measures import standard
from simstudy.analysis.measures.sample import Sample
from simstudy.analysis.measures.series import DIAGNOSTIC, centred_series
from simstudy.analysis.statistics.moments import Moments, Series, accumulate
from simstudy.analysis.statistics.quantiles import Quantile, quantiles
from simstudy.numerics.arrays import Booleans, Floats

_PLAIN = {**standard.MEANS, **standard.ROOT_MEANS, **standard.PROPORTIONS, "bias": "error"}
_CENTRED = {
    "bias_eliminated_coverage": "covers_mean",
    "relative_precision": "log_precision",
    "se_relative_error": "log_variance_ratio",
}
"""These two give the series whose mean each measure rises with."""


class Shapes:
    """For a sample whose measures have the ``values`` given."""

    def __init__(self, pieces: standard.Pieces, values: Mapping[str, float]) -> None:
        self.pieces, self.values = pieces, values

    def of(self, name: str, sample: Sample, plain: Series) -> Floats | Booleans | None:
        """For one piece of the sample; None if that piece has nothing of the kind."""
        if name in _CENTRED:
            return centred_series(sample, plain, self._moments).get(_CENTRED[name])
        if name in ("mean", "relative_bias") and "truth" not in plain:
            error = plain.get("error")
            return error if name == "mean" or error is None else error / sample.truth
        if name in _PLAIN:
            return plain.get(_PLAIN[name])
        if name in standard.MEDIANS:
            series = standard.with_abs_error(plain) if name == "median_abs_error" else plain
            values = series.get(standard.MEDIANS[name])
            return None if values is None else _sign(values, self.values[name])
        if name in ("sd", "interdecile_range"):
            return self._spread(name, plain["error"]) if "error" in plain else None
        diagnostic, _, statistic = name.rpartition("_")
        values = plain.get(DIAGNOSTIC + diagnostic)
        if values is None or statistic == "mean":
            return values
        return np.square(values - self.values[diagnostic + "_mean"])

    def _spread(self, name: str, errors: Floats | Booleans) -> Floats:
        if name == "sd":
            return np.square(errors - self.values.get("bias", self.values["mean"]))
        low, high = self._deciles
        return high.mcse * _sign(errors, high.value) - low.mcse * _sign(errors, low.value)

    @cached_property
    def _moments(self) -> dict[str, Moments]:
        return accumulate(plain for _, plain in self.pieces())

    @cached_property
    def _deciles(self) -> list[Quantile]:
        """A shape needs them only roughly, so they are those of the fullest of the first pieces."""
        best: tuple[int, Series] = (0, {})
        for _, plain in self.pieces():
            count = int(np.count_nonzero(~np.isnan(plain.get("error", np.empty(0)))))
            best = max(best, (count, plain), key=lambda pair: pair[0])
            if count >= 1000:
                break
        found = quantiles(lambda: [best[1]], {"error": best[0]}, {"error": standard.DECILES})
        return [found["error", p] for p in standard.DECILES]


def _sign(values: Floats | Booleans, quantile: float) -> Floats:
    if np.isfinite(quantile):
        return np.sign(values - quantile)
    return np.where(values == quantile, 0.0, np.sign(values - quantile))
