"""CPU time to impute a data set ten times, fit and pool, against R's mice on the same data."""

import shutil
import subprocess

import simstudy
from benchmarks.harness import Row, cpu_seconds, scratch, show
from simstudy.api.scenarios import load
from simstudy.language.conditions import as_condition

_REPLICATES, _PEER_REPEATS = 400, 2
_CASES = {
    "outcome": "One continuous variable",
    "categorical": "One category",
    "all": "Four variables",
}
_MICE = """
suppressMessages(library(mice))
data <- transform(read.csv("data.csv"), B = factor(B), G = factor(G))
several <- sum(colSums(is.na(data)) > 0) > 1
analyse <- function() {
  imputed <- mice(data, m = 10, maxit = if (several) 10 else 1, printFlag = FALSE,
                  defaultMethod = c("norm", "logreg", "polyreg", "polr"))
  pool(with(imputed, lm(Y ~ X + B + G)))
}
invisible(analyse())
cat(system.time(for (i in 1:%d) analyse())[["user.self"]])
"""


def _ours(cell: dict[str, str]) -> float:
    """Of a whole run, which also draws the data and stores the results."""
    scenario = load("missing-data").to_mapping()
    scenario["estimators"] = {"imputed": scenario["estimators"]["imputed"]}
    del scenario["expect"]
    options = {"replicates": _REPLICATES, "where": as_condition(cell), "workers": 1}
    return cpu_seconds(lambda: simstudy.run(scenario, progress=False, **options), 1) / _REPLICATES


def _mice(cell: dict[str, str]) -> float:
    with scratch() as folder:
        frame = simstudy.generate("missing-data", replicate=0, **cell)
        frame[["Y", "X", "B", "G", "A"]].to_csv(folder / "data.csv", index=False)
        command = ["Rscript", "-e", _MICE % _PEER_REPEATS]
        return float(subprocess.check_output(command, cwd=folder)) / _PEER_REPEATS


def measure() -> list[Row]:
    rows = []
    for lost, title in _CASES.items():
        cell = {"mechanism": "MAR", "lost": lost}
        ours, peer = _ours(cell), _mice(cell) if shutil.which("Rscript") else float("nan")
        times = f"{ours * 1e3:.2f} ms", f"mice, {peer * 1e3:,.0f} ms"
        rows.append(Row(f"{title} incomplete", *times, f"{peer / ours:,.0f}×"))
    return rows


if __name__ == "__main__":
    show(measure())
