"""Parity with rsimsum, through its formulas: Morris, White and Crowther (2019), Table 6."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import simstudy

REFERENCE = Path(__file__).resolve().parents[3] / "shared" / "reference"
SAME_MCSE = {
    **{"bias": "bias", "rbias": "relative_bias", "mse": "mse", "modelse": "model_se"},
    **{"cover": "coverage", "becover": "bias_eliminated_coverage", "power": "rejection_rate"},
}
NORMAL_MCSE = {"empse": "sd", "relprec": "relative_precision", "relerror": "se_relative_error"}


def rsimsum(estimate, se, reference, truth):
    """Each measure and its MCSE, under rsimsum's names."""
    count, error, half = len(estimate), estimate - truth, stats.norm.ppf(0.975) * se
    sd, model, gain = estimate.std(), np.sqrt(np.mean(se**2)), reference.var() / estimate.var()
    noise = (se**2).var() / (4 * count * model**2)

    def share(events):
        return events.mean(), np.sqrt(events.mean() * (1 - events.mean()) / count)

    unshared = max(1 - estimate.corr(reference) ** 2, 0)
    return {
        "bias": (error.mean(), error.sem()),
        "rbias": ((error / truth).mean(), (error / truth).sem()),
        "mse": ((error**2).mean(), (error**2).sem()),
        "modelse": (model, np.sqrt(noise)),
        "cover": share(abs(error) <= half),
        "becover": share(abs(estimate - estimate.mean()) <= half),
        "power": share(abs(estimate) >= half),
        "empse": (sd, sd / np.sqrt(2 * (count - 1))),
        "relprec": (100 * (gain - 1), 200 * gain * np.sqrt(unshared / (count - 1))),
        "relerror": (
            100 * (model / sd - 1),
            100 * model / sd * np.sqrt(noise / model**2 + 1 / (2 * (count - 1))),
        ),
    }


def test_measures_of_normal_estimates_are_rsimsums():
    rng, size = np.random.default_rng(1), 20_000
    table = pd.DataFrame({"a": rng.normal(0.5, 0.2, size), "se": rng.uniform(0.1, 0.25, size)})
    table["b"] = 0.2 + 0.7 * table["a"] + rng.normal(0, 0.1, size)
    results = simstudy.summarize(table, estimate=["a", "b"], se=["se", "se"], truth=0.5)
    ours = results.summary.sel(estimator="b").squeeze()
    for name, (value, mcse) in rsimsum(table["b"], table["se"], table["a"], 0.5).items():
        own = (SAME_MCSE | NORMAL_MCSE)[name]
        assert ours[own] == pytest.approx(value, abs=1e-10)
        # Ours use the sample's kurtosis, whose standard error is √(24 / size), in place of 3.
        tolerance = 1e-10 if name in SAME_MCSE else np.sqrt(24 / size)
        assert ours[own + "_mcse"] == pytest.approx(mcse, rel=tolerance)


@pytest.mark.skipif(not REFERENCE.exists(), reason="rsimsum's MIsim data are not distributed")
@pytest.mark.parametrize("method", ["MI_T", "MI_LOGT"])
def test_those_formulas_give_rsimsums_own_output(method):
    data = pd.read_csv(REFERENCE / "MIsim.csv").pivot(index="dataset", columns="method")
    theirs = pd.read_csv(REFERENCE / "MIsim_summary.csv").set_index(["method", "stat"]).loc[method]
    found = rsimsum(data["b", method], data["se", method], data["b", "CC"], 0.5)
    for name, pair in found.items():
        assert pair == pytest.approx((theirs.est[name], theirs.mcse[name]), abs=1e-10)
