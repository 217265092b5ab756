"""Simulation-based calibration of the Bayesian methods, through their public options.

Parameters are drawn from a proper prior, data from the model, and the posterior by the method.
If the sampler is right, the true value is one more draw from that posterior. The model has a
covariate and two instruments, none of them centred, and every kind of censoring.

For a larger run than the tests make: python tests/support/calibration.py DATA_SETS
"""

import sys
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from simstudy.estimators.bayes import bayes_iv, bayes_iv_dpm
from simstudy.inference.design import Design, Model

MODEL = Model(("lower", "upper"), ("Intercept", "Z"), ("X",), ("G1", "G2"))
SLOPES = {
    "prior_mean": {"Z": -0.3, "X": 0.4},
    "prior_sd": {"Z": 0.5, "X": 0.7},
    "first_stage_mean": {"Z": 0.2, "G1": 0.3, "G2": 0.0},
    "first_stage_sd": {"Z": 0.4, "G1": 0.3, "G2": 0.5},
}
INTERCEPT_MEAN, INTERCEPT_SD = (0.5, -1.0), (1.0, 1.5)
ERRORS = {"variance_shape": (3, 2.5), "variance_scale": (1.5, 2), "correlation_shapes": (2, 1.3)}
CONCENTRATION = {"concentration_range": (0.05, 3.0), "concentration_power": 0.8}
DF = 3


@dataclass(frozen=True)
class Study:
    """``errors`` is "normal", "t" or "mixture"."""

    errors: str
    data_sets: int
    n: int = 12
    sweeps: int = 100
    seed: int = 0


def z_scores(study, **wrong):
    """Standardised departures from calibration, each standard normal if the sampler is right.

    One chain gives a scale of ranks, on which the truth is compared with another chain's draws,
    so that a short chain costs power but no bias. The prior itself would pass such a test, so the
    ranks are also tested against a feature of the data. ``wrong`` overrides options of the fits.
    """
    rng = np.random.default_rng(study.seed)
    method, options = _method(study.errors)
    schedule = {"chains": 2, "warmup": 150, "sweeps": study.sweeps, "max_sweeps": study.sweeps}
    departures = defaultdict(list)
    for _ in range(study.data_sets):
        design, truth = _simulate(rng, study)
        x, lower, upper = design.columns[0, -3:]
        feature = np.sign((x - x.mean()) @ np.where(np.isfinite(lower), lower, upper))
        # Leaving out data sets for what they hold, as those with no events, keeps calibration.
        for name, (scale, draws) in method(design, **options | schedule | wrong).draws.items():
            ranks = _centred_ranks(np.append(draws, truth[name]), scale)
            location = ranks[-1] - ranks[:-1].mean()
            departures[name, "location"].append(location)
            departures[name, "spread"].append(abs(ranks[-1]) - abs(ranks[:-1]).mean())
            departures[name, "data"].append(location * feature)
    return {key: np.mean(d) / np.std(d) * np.sqrt(len(d)) for key, d in departures.items()}


def _centred_ranks(values, scale):
    ordered = np.sort(scale)
    below, through = (np.searchsorted(ordered, values, side) for side in ("left", "right"))
    return (below + through) / (2 * len(scale)) - 0.5


def _method(errors):
    if errors == "mixture":
        base = {"base_mean": INTERCEPT_MEAN, "base_sd": INTERCEPT_SD}
        return bayes_iv_dpm, SLOPES | ERRORS | CONCENTRATION | base
    intercepts = dict(zip(SLOPES, (-1.0, 1.5, 0.5, 1.0), strict=True))
    options = {name: {"Intercept": intercepts[name], **SLOPES[name]} for name in SLOPES}
    return bayes_iv, options | ERRORS | ({"errors": "t", "df": DF} if errors == "t" else {})


def _simulate(rng, study):
    n = study.n
    truth = {
        prefix + name: rng.normal(mean, SLOPES[f"{stage}_sd"][name])
        for stage, prefix in (("prior", ""), ("first_stage", "X ~ "))
        for name, mean in SLOPES[f"{stage}_mean"].items()
    }
    laws = [_error_law(rng)]
    if study.errors == "mixture":
        low, high = CONCENTRATION["concentration_range"]
        nu = low + (high - low) * rng.beta(1, 1 + CONCENTRATION["concentration_power"])
        for i in range(1, n):
            laws.append(_error_law(rng) if rng.random() < nu / (nu + i) else laws[rng.integers(i)])
        truth |= {"concentration": nu, "clusters": len(set(laws))}
    else:
        names = "X ~ Intercept", "Intercept", "exposure_sd", "outcome_sd", "correlation"
        truth |= dict(zip(names, laws[0], strict=True))
    mean_x, mean_y, sd_x, sd_y, rho = np.transpose(laws)
    first, second = rng.normal(size=(2, n))
    if study.errors == "t":
        first, second = (first, second) / np.sqrt(rng.chisquare(DF, n) / DF)
    z, g1, g2 = rng.normal(1, 1, n), rng.binomial(2, 0.4, n), rng.normal(-0.5, 1, n)
    x = mean_x + truth["X ~ Z"] * z + truth["X ~ G1"] * g1 + truth["X ~ G2"] * g2 + sd_x * first
    y = mean_y + truth["Z"] * z + truth["X"] * x
    y += sd_y * (rho * first + np.sqrt(1 - rho**2) * second)
    columns = np.array([np.ones(n), z, g1, g2, x, *_censor(rng, y)])
    return Design(MODEL, columns[None], rng.integers(2**63, size=1, dtype=np.uint64)), truth


def _error_law(rng):
    sds = np.sqrt(np.divide(ERRORS["variance_scale"], rng.gamma(ERRORS["variance_shape"])))
    rho = 2 * rng.beta(*ERRORS["correlation_shapes"]) - 1
    return *rng.normal(INTERCEPT_MEAN, INTERCEPT_SD), *sds, rho


def _censor(rng, y):
    """Half are seen exactly; of the rest, only how they stand to two independent visits."""
    first, last = np.sort(rng.normal(-1, 2, (2, len(y))), axis=0)
    lower = np.select([y < first, y < last], [-np.inf, first], last)
    upper = np.select([y < first, y < last], [first, last], np.inf)
    exact = rng.random(len(y)) < 0.5
    return np.where(exact, y, lower), np.where(exact, y, upper)


if __name__ == "__main__":
    for errors in ("normal", "t", "mixture"):
        z = np.array(list(z_scores(Study(errors, int(sys.argv[1]))).values()))
        rms = np.sqrt(np.mean(z**2))
        print(f"{errors}: {len(z)} scores, RMS {rms:.2f}, largest {abs(z).max():.1f}")
