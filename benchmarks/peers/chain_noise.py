"""How much of Lu's printed SD at n = 100 is the noise of the thesis's own chains?

Fits the same data sets with its sampler, at its length, and with ours:
python -m benchmarks.peers.chain_noise ESTIMATOR ERRORS DATA_SETS
"""

import sys

import numpy as np

import simstudy
from benchmarks.peers.random_walk import random_walk
from simstudy.api.scenarios import load
from simstudy.language.conditions import as_condition


def compare(estimator: str, errors: str, count: int) -> None:
    cell = {"error_distribution": errors, "n": 100, "beta1": 0}
    scenario = load("censored-dpm").to_mapping()
    scenario["estimators"] = {estimator: scenario["estimators"][estimator]}
    del scenario["published"], scenario["expect"]
    results = simstudy.run(scenario, replicates=count, where=as_condition(cell), workers=1)
    ours = results.replicates.sel(cell).squeeze().load()
    mixture = {"clusters": 4, "top": 5.0} if estimator == "dpm_iv" else {}
    fits = []
    for replicate in range(count):
        frame = simstudy.generate("censored-dpm", replicate=replicate, **cell)
        data = frame[["G", "X", "time", "event"]].to_numpy(float).T
        beta, k = random_walk(data, burn_in=10_000, draws=100_000, seed=replicate, **mixture)
        fits.append([beta.mean(), np.ptp(np.quantile(beta, [0.025, 0.975])), k.mean()])
    mine = [ours.estimate, ours.upper - ours.lower, ours.get("clusters", np.ones(count))]
    for name, a, b in zip(("estimate", "width", "clusters"), mine, np.transpose(fits), strict=True):
        a, gap = np.asarray(a), b - np.asarray(a)
        print(
            f"{name}: SD {a.std(ddof=1):.3f} ours, {b.std(ddof=1):.3f} Lu's. Lu's less ours: mean "
            f"{gap.mean():.3f}, SD {gap.std(ddof=1):.3f}"
        )


if __name__ == "__main__":
    compare(sys.argv[1], sys.argv[2], int(sys.argv[3]))
