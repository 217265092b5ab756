"""The study of few clusters against NumPy loops, and how absorbed clusters scale."""

from functools import partial

import numpy as np

import simstudy
from benchmarks.harness import Row, cpu_seconds, scratch, show
from benchmarks.peers.cluster_loops import replicate
from simstudy.estimators.linear import ols
from simstudy.inference.design import Design, Model

GROUPS, REPLICATES, YEARS = (5, 10, 15, 20, 25, 30), 1000, 5


def run():
    with scratch() as folder:
        simstudy.run("cgm-few-clusters", folder, replicates=REPLICATES, workers=1)


def loop(count, all_at_once):
    rng = np.random.default_rng(1)
    return [replicate(rng, g, all_at_once=all_at_once) for g in GROUPS for _ in range(count)]


def few_clusters() -> list[Row]:
    ours, rows = cpu_seconds(run, 2) / REPLICATES / len(GROUPS) * 1e3, []
    for peer, count, all_at_once in (
        ("A NumPy loop over replicates and resamples", 3, False),
        ("A NumPy loop over replicates, all resamples in one array", 10, True),
    ):
        theirs = cpu_seconds(partial(loop, count, all_at_once), 2) / count / len(GROUPS) * 1e3
        speed = f"{theirs / ours:.0f} times as fast"
        rows.append(Row("cgm-few-clusters", f"{ours:.2f} ms", f"{peer}: {theirs:.1f} ms", speed))
    return rows


def panel_seconds(firms):
    """For each row, of a fit with firm and year effects, CR2 and Satterthwaite's rule."""
    firm, year = np.divmod(np.arange(firms * YEARS, dtype=float), YEARS)
    columns = np.random.default_rng(1).normal(size=(1, 3, len(firm)))
    extra = {"cluster": firm[None, None], "absorb": np.array([[firm, year]])}
    model, seeds = Model(("y",), ("x", "z")), np.zeros(1, dtype=np.uint64)
    return cpu_seconds(lambda: ols(Design(model, columns, seeds, **extra), se="cr2")) / len(firm)


def absorbed_clusters() -> Row:
    small, large = (panel_seconds(firms) * 1e6 for firms in (1000, 10_000))
    return Row(
        "Two absorbed effects with CR2, 10,000 firms",
        f"{large:.1f} µs a row",
        f"1,000 firms: {small:.1f} µs a row",
        f"{large / small:.1f} times the cost of a row",
    )


def measure() -> list[Row]:
    return [*few_clusters(), absorbed_clusters()]


if __name__ == "__main__":
    show(measure())
