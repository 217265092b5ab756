"""Other people's studies, whole (drawing, fitting, storing, summarising), against NumPy loops."""

from functools import partial

import numpy as np

import simstudy
from benchmarks.harness import Row, cpu_seconds, scratch, show
from benchmarks.peers import study_loops

# Each study's loop, its number of cells, and replicates enough for a second or so.
STUDIES = {
    "declaredesign-two-arm": (study_loops.two_arm, 1, 300_000),
    "trimmed-means": (study_loops.trimmed_means, 8, 50_000),
    "dickey-fuller": (study_loops.dickey_fuller, 3, 200_000),
    "brown-forsythe-anova": (study_loops.brown_forsythe, 11, 50_000),
    "mhe-robust-se": (study_loops.robust_errors, 3, 100_000),
}


def run(name, replicates):
    with scratch() as folder:
        simstudy.run(name, folder, replicates=replicates, workers=1)


def loop(replicate, count):
    rng = np.random.default_rng(1)
    return [replicate(rng) for _ in range(count)]


def measure() -> list[Row]:
    rows = []
    for name, (replicate, cells, count) in STUDIES.items():
        ours = cpu_seconds(partial(run, name, count), 2) / count / cells * 1e6
        theirs = (
            cpu_seconds(partial(loop, replicate, count // 100), 2) / (count // 100) / cells * 1e6
        )
        speed = f"{theirs / ours:.1f} times as fast"
        rows.append(Row(name, f"{ours:.1f} µs", f"A NumPy loop: {theirs:.0f} µs", speed))
    return rows


if __name__ == "__main__":
    show(measure())
