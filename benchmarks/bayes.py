"""Effective samples of the causal effect per CPU second, against Lu's own algorithms.

Our time is that of whole fits, warm-up and diagnostics included. The peer's leaves out its burn-in.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.aft import as_design, half_censored
from benchmarks.harness import Row, cpu_seconds, show
from benchmarks.peers.random_walk import random_walk
from simstudy.estimators.bayes import bayes_iv, bayes_iv_dpm
from simstudy.estimators.bayes.chains import effective_size
from simstudy.estimators.method import Method

_THESIS_ITERATIONS = 110_000
_THESIS_PRIORS = {
    "base_mean": (0.5, 5),
    "base_sd": 10,
    "variance_shape": (2.00036, 2.01),
    "variance_scale": (0.095, 0.505),
    "vague_from": 10,
    "concentration_range": (0.01, 2.9),
    "starting_clusters": 4,
}


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def _ours(method: Method, frames: list[pd.DataFrame], **options: Any) -> tuple[float, float]:
    """ESS a second, and seconds a fit."""
    method(as_design(frames[:1]), **options)
    fit, seconds = _timed(lambda: method(as_design(frames), **options))
    return fit.diagnostics["ess"].sum() / seconds, seconds / len(frames)


def _peer(frames: list[pd.DataFrame], draws: int, **options: Any) -> tuple[float, float]:
    """ESS a second, and seconds for a chain as long as the thesis's."""
    burn_in = draws // 10
    arrays = [data[["G", "X", "time", "event"]].to_numpy(float).T for data in frames]
    random_walk(arrays[0], burn_in=0, draws=1, seed=0, **options)
    chains, seconds = _timed(
        lambda: [random_walk(a, burn_in=burn_in, draws=draws, seed=1, **options) for a in arrays]
    )
    each = seconds / len(frames) / (burn_in + draws)
    ess = np.mean([effective_size(chain[:1]) for chain in chains])
    return ess / (each * draws), each * _THESIS_ITERATIONS


def _rows(name: str, ours: tuple[float, float], peer: tuple[float, float]) -> list[Row]:
    return [
        Row(
            f"{name}, n = 500, half censored: ESS a second",
            f"{ours[0]:,.0f}",
            f"Lu's sampler in Numba, {peer[0]:.1f}",
            f"{ours[0] / peer[0]:,.0f}×",
        ),
        Row(
            f"{name}: time a fit",
            f"{ours[1] * 1e3:.0f} ms",
            f"its {_THESIS_ITERATIONS:,} iterations, {peer[1]:.0f} s",
            f"{peer[1] / ours[1]:,.0f}×",
        ),
    ]


def _growth(method: Method, frames: list[pd.DataFrame]) -> Row:
    """Chains of one length on 1,000 subjects and on all 13,000."""

    def seconds(parts: list[pd.DataFrame]) -> float:
        design = as_design([pd.concat(parts)])
        options = {"chains": 2, "warmup": 500, "sweeps": 500, "max_sweeps": 500}
        return cpu_seconds(lambda: method(design, **options), repeats=2)

    small, large = seconds(frames[:2]), seconds(frames)
    return Row(
        f"`{method.name}`: 2,000 sweeps at n = 13,000",
        f"{large * 1e3:.0f} ms",
        f"itself at n = 1,000, {small * 1e3:.0f} ms",
        f"{large / small:.1f}× the time",
    )


def measure() -> list[Row]:
    normal, bimodal = half_censored("normal", 26), half_censored("normal_mixture_1", 26)
    walk, neal = _peer(normal[:2], 50_000), _peer(bimodal[:2], 12_000, clusters=2, top=2.9)
    mixed_priors = _ours(bayes_iv_dpm, bimodal[:2], **_THESIS_PRIORS)
    return [
        *_rows("`bayes_iv`", _ours(bayes_iv, normal[:2]), walk),
        *_rows("`bayes_iv_dpm` with Lu's priors", mixed_priors, neal),
        *_rows("`bayes_iv_dpm` by default", _ours(bayes_iv_dpm, bimodal[:2]), neal),
        _growth(bayes_iv, normal),
        _growth(bayes_iv_dpm, bimodal),
    ]


if __name__ == "__main__":
    show(measure())
