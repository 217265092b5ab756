"""Repeated fits: against the same rows as data sets, against R's loop, and as they grow."""

import subprocess
import tracemalloc

from benchmarks.harness import Row, cpu_seconds, show
from benchmarks.r_functions import RSCRIPT
from simstudy.api.scenarios import load_study
from simstudy.jobs.jobs import Piece, Task
from simstudy.worker.worker import run_task

T_TEST = {"method": "t_test", "formula": "Y ~ A"}
ARMS = {"A": "member > 10", "Y": "normal(0, 1)"}
LM_LOOP = """
G <- matrix(rnorm(3e6), ncol = 30); Y <- rnorm(1e5)
loop <- function() for (j in 1:30) coef(summary(lm(Y ~ G[, j])))[2, 1:2]
cat(min(replicate(3, sum(system.time(loop())[1:2]))))
"""


def measured(rows, data, estimator, replicates=1):
    """CPU seconds and peak bytes of drawing and fitting."""
    study = load_study({"rows": rows, "data": data, "estimators": {"it": estimator}})
    task = Task(study.generator, 0.95, (Piece(0, replicates, {0: study.jobs[0]}),))
    seconds = cpu_seconds(lambda: run_task(task), repeats=5)
    tracemalloc.start()
    (done,) = run_task(task)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert done.replicates[0, "it"].ok.all()
    return seconds, peak


def by_gene(genes, replicates=1):
    estimator = {"steps": {"tests": T_TEST | {"by": "gene"}}, "p_value": "min(p_value(tests))"}
    return measured({"gene": genes, "member": "crossed(20)"}, ARMS, estimator, replicates)


def by_column(columns, n):
    fits = {"for": {"g": "G"}, "method": "ols", "formula": "Y ~ g"}
    data = {f"G[{columns}]": "normal(0, 1)", "Y": "normal(0, 1)"}
    return measured({"row": n}, data, {"steps": {"fits": fits}, "p_value": "min(p_value(fits))"})


def tenfold(what, small, large):
    times, memory = (b / a for a, b in zip(small, large, strict=True))
    ours, peer = (
        f"{1e3 * seconds:.0f} ms, {peak / 1e6:.0f} MB" for seconds, peak in (large, small)
    )
    return Row(
        what, ours, f"A tenth: {peer}", f"{times:.1f} times the time, {memory:.1f} the memory"
    )


def rows():
    # Ten times over, as a run sets up a cell once for many replicates.
    ours, apart = by_gene(10_000, 10)[0] / 10, measured({"member": 20}, ARMS, T_TEST, 10**5)[0] / 10
    yield Row(
        "10,000 t tests of 20 rows, with `by`",
        f"{1e3 * ours:.1f} ms",
        f"As 10,000 data sets: {1e3 * apart:.1f} ms",
        f"{ours / apart:.2f} times the time",
    )
    ours = by_column(30, 100_000)[0]
    in_r = float(subprocess.check_output([RSCRIPT, "-e", LM_LOOP]))
    yield Row(
        "A regression for each of 30 columns, n = 100,000",
        f"{1e3 * ours:.0f} ms, with drawing the data",
        f"R's loop over `lm`: {1e3 * in_r:.0f} ms",
        f"{in_r / ours:.1f} times as fast",
    )
    yield tenfold("100,000 levels of `by`", by_gene(10_000), by_gene(100_000))
    yield tenfold("5,000 entries of `for`, n = 1,000", by_column(500, 1000), by_column(5000, 1000))


if __name__ == "__main__":
    show(rows())
