"""R's functions as estimators, against the same studies in SimDesign and boot with the same R.

Set SIMSTUDY_RSCRIPT to an Rscript that has SimDesign and survival.
"""

import contextlib
import itertools
import os
import subprocess
import sys
import time
from pathlib import Path

import psutil

from benchmarks.harness import Row, scratch, show

N, FEW = 300, 100
RSCRIPT = os.environ.get("SIMSTUDY_RSCRIPT", "Rscript")
DATA = {
    "X": "normal(0, 1)",
    "Z": "normal(0, 1)",
    "Y": "X + normal(0, 1)",
    "time": "exponential(1) * exp(-X)",
    "event": "bernoulli(0.7)",
}
SIMDESIGN = """
suppressMessages({{library(SimDesign); library(survival)}})
Generate <- function(condition, fixed_objects) {{
  n <- condition$n
  X <- rnorm(n)
  data.frame(X, Z = rnorm(n), Y = X + rnorm(n), time = rexp(n) * exp(-X), event = rbinom(n, 1, 0.7))
}}
Analyse <- function(condition, dat, fixed_objects) {analyse}
Summarise <- function(condition, results, fixed_objects) colMeans(results)
invisible(runSimulation(
  createDesign(n = {n}), as.integer(commandArgs(TRUE)), Generate, Analyse, Summarise,
  verbose = FALSE, save = FALSE
))
"""
STUDIES = {
    # simstudy's estimator, SimDesign's, and the replicates.
    "R's `lm`": (
        {"method": "stats::lm", "formula": "Y ~ X + Z"},
        "coef(summary(lm(Y ~ X + Z, dat)))['X', ]",
        4_000,
    ),
    "R's `coxph`": (
        {"method": "survival::coxph", "formula": "Surv(time, event) ~ X + Z"},
        "coef(summary(coxph(Surv(time, event) ~ X + Z, dat)))['X', ]",
        1_500,
    ),
    "An R function that does nothing": ("mine.R:fit", "c(estimate = 1, se = 1)", 8_000),
}
RESAMPLES = 499
BOOT = """
source("mine.R")
n <- {n}
for (replicate in seq_len(as.integer(commandArgs(TRUE)))) {{
  X <- rnorm(n)
  data <- data.frame(X, Z = rnorm(n), Y = X + rnorm(n), time = rexp(n), event = rbinom(n, 1, 0.7))
  boot::boot(data, function(data, rows) fit(data[rows, ]), {resamples})
}}
"""
BOOTSTRAPS = {
    # The function's body, and the replicates.
    "a ratio of means in R": ("mean(data$Y) / mean(data$time)", 150),
    "R's `lm`": ('coef(lm(Y ~ X + Z, data))[["X"]]', 30),
}


def tree_seconds(folder: Path, *command: object) -> float:
    """CPU time of a command and all that it starts, which it may end without waiting for."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = psutil.Popen([*map(str, command)], cwd=folder, **quiet)
    seconds, tree, rounds = {}, [], itertools.count()
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            if next(rounds) % 6 == 0:  # Finding them costs far more than reading their clocks.
                tree = [process, *process.children(recursive=True)]
            for each in tree:
                seconds[each.pid] = sum(each.cpu_times()[:2])
        time.sleep(0.05)
    if process.returncode:
        raise RuntimeError(f"{command} failed")
    return sum(seconds.values())


def measure(what: str, estimator: object, analyse: str, many: int) -> Row:
    """The difference between two sizes leaves out starting up."""
    study = {"parameters": {"n": N}, "data": DATA, "estimands": {"X": 1}}
    with scratch(study=study | {"estimators": {"it": estimator}}) as folder:
        (folder / "mine.R").write_text("fit <- function(data) c(estimate = 1, se = 1)\n")
        (folder / "peer.R").write_text(SIMDESIGN.format(analyse=analyse, n=N))
        run = [sys.executable, "-m", "simstudy", "run", "study.yaml", "--workers", 1]
        more = many * (8 if isinstance(estimator, str) else 1)
        few, lots = (tree_seconds(folder, *run, "--replicates", k, "--out", k) for k in (FEW, more))
        ours = (lots - few) / (more - FEW)
        few, lots = (tree_seconds(folder, RSCRIPT, "peer.R", k) for k in (FEW, many))
        theirs = (lots - few) / (many - FEW)
    return Row(
        f"{what}, n = {N}",
        f"{ours * 1e6:,.0f} µs",
        f"SimDesign: {theirs * 1e6:,.0f} µs",
        f"{theirs / ours:.1f} times as fast",
    )


def measure_bootstrap(what: str, statistic: str, many: int) -> Row:
    """Against R's boot, which is given the same function of a data frame."""
    estimator = {"method": "mine.R:fit", "bootstrap": RESAMPLES}
    study = {"parameters": {"n": N}, "data": DATA, "estimands": {"X": 1}}
    with scratch(study=study | {"estimators": {"it": estimator}}) as folder:
        (folder / "mine.R").write_text(f"fit <- function(data) {statistic}\n")
        (folder / "peer.R").write_text(BOOT.format(n=N, resamples=RESAMPLES))
        run = [sys.executable, "-m", "simstudy", "run", "study.yaml", "--workers", 1]
        tree_seconds(folder, *run, "--replicates", 1)  # It may have to compile.
        few, lots = (tree_seconds(folder, *run, "--replicates", k, "--out", k) for k in (2, many))
        ours = (lots - few) / (many - 2) / RESAMPLES
        few, lots = (tree_seconds(folder, RSCRIPT, "peer.R", k) for k in (2, many))
        theirs = (lots - few) / (many - 2) / RESAMPLES
    return Row(
        f"A bootstrap resample of {what}, n = {N}",
        f"{ours * 1e6:,.0f} µs",
        f"boot: {theirs * 1e6:,.0f} µs",
        f"{theirs / ours:.1f} times as fast",
    )


if __name__ == "__main__":
    rows = (measure(what, *study) for what, study in STUDIES.items())
    show(itertools.chain(rows, (measure_bootstrap(what, *x) for what, x in BOOTSTRAPS.items())))
