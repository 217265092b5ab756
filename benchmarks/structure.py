"""Drawing data with groups and time: against a loop in NumPy, and as the data sets grow."""

import math
import tracemalloc
from functools import partial

import numpy as np
from scipy.signal import lfilter

from benchmarks.harness import Row, cpu_seconds, show
from simstudy.api.scenarios import load_study
from simstudy.jobs.jobs import Task
from simstudy.numerics.arrays import keep_freed_memory
from simstudy.worker.worker import CellRun

CLUSTERS = {
    "A": "per(clinic, assign(0.5))",
    "X": "normal()",
    "Y": "A + X - mean(X, by=clinic) + per(clinic, normal()) + normal()",
}
AUTOREGRESSION = {"Y": "0.8*lag(Y, start=0) + normal()"}
GARCH = {"h": "0.1 + 0.1*lag(Y, start=0)^2 + 0.8*lag(h, start=1)", "Y": "normal(0, var=h)"}

rng = np.random.default_rng(1)


def one_trial(clinics):
    sizes = rng.integers(10, 41, clinics)
    clinic = np.repeat(np.arange(clinics), sizes)
    treated = rng.permutation(np.arange(clinics) % 2)[clinic]
    x = rng.standard_normal(len(clinic))
    centred = x - (np.bincount(clinic, x) / sizes)[clinic]
    return treated + centred + rng.standard_normal(clinics)[clinic] + rng.standard_normal(len(x))


def one_autoregression(periods):
    return lfilter([1], [1, -0.8], rng.standard_normal(periods))


def one_garch(periods):
    y, h, series = 0.0, 1.0, []
    for z in rng.standard_normal(periods).tolist():
        h = 0.1 + 0.1 * y * y + 0.8 * h
        series.append(y := math.sqrt(h) * z)
    return series


def drawing(rows, data):
    """Seconds and peak bytes for one data set, drawn in batches of the size that a run uses."""
    estimators = {"mean": {"estimate": "mean(Y)"}}
    study = load_study(
        {"rows": rows, "data": data, "estimands": {"Y": 0}, "estimators": estimators}
    )
    run = CellRun(Task(study.generator, 0.95, ()), 0, study.jobs[0], print, None)
    process = run.process
    draw = partial(process.batches, 0, run.tile)
    seconds = cpu_seconds(draw, repeats=3 if process.n > 10_000 else 10)
    tracemalloc.start()
    process.batches(0, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds / run.tile, peak


def against_loop(what, rows, data, peer, one, size):
    ours, _ = drawing(rows, data)
    theirs = cpu_seconds(lambda: [one(size) for _ in range(200)], repeats=5) / 200
    times = f"{ours * 1e6:,.1f} µs", f"{peer}: {theirs * 1e6:,.1f} µs"
    return Row(what, *times, f"{theirs / ours:.1f} times as fast")


def tenfold(what, rows, data, size):
    (seconds, peak), (less, lower) = (drawing(rows(each), data) for each in (size, size // 10))
    growth = f"{seconds / less:.1f} times the time, {peak / lower:.1f} times the memory"
    return Row(what, f"{seconds * 1e3:,.2f} ms", f"A tenth of them: {less * 1e3:,.2f} ms", growth)


def clinics(count, size="integers(10, 40)"):
    return {"clinic": count, "patient": size}


def periods(count):
    return {"time": count}


def measure() -> list[Row]:
    keep_freed_memory()
    (random, _), (equal, _) = drawing(clinics(20), CLUSTERS), drawing(clinics(20, 25), CLUSTERS)
    return [
        against_loop("20 clinics of 10 to 40", clinics(20), CLUSTERS, "NumPy", one_trial, 20),
        Row(
            "The same",
            f"{random * 1e6:.1f} µs",
            f"All of 25: {equal * 1e6:.1f} µs",
            f"{random / equal:.1f} times the time",
        ),
        against_loop(
            "AR(1), 200 periods", periods(200), AUTOREGRESSION, "SciPy", one_autoregression, 200
        ),
        against_loop("GARCH, 200 periods", periods(200), GARCH, "Python", one_garch, 200),
        tenfold("10,000 clinics of 10 to 40", clinics, CLUSTERS, 10_000),
        tenfold("AR(1), 100,000 periods", periods, AUTOREGRESSION, 100_000),
        tenfold("GARCH, 100,000 periods", periods, GARCH, 100_000),
    ]


if __name__ == "__main__":
    show(measure())
