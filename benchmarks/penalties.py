"""A whole replicate of the cross-validated lasso, against cv.glmnet. It needs R with glmnet."""

import os
import subprocess
from functools import partial

from benchmarks.harness import Row, cpu_seconds, show
from benchmarks.models import run

_IN_R = """suppressMessages(library(glmnet)); set.seed(1)
one <- function() {{
  X <- matrix(rnorm(200 * 50), 200); eta <- rowSums(X[, 1:5]) / 2
  coef(cv.glmnet(X, {outcome}, family = "{family}"), s = "lambda.min")[2]
}}
invisible(one()); cat(sum(system.time(replicate(20, one()))[1:2]) / 20)"""
_OUTCOMES = {
    "gaussian": ("eta + normal(0, 1)", "eta + rnorm(200)"),
    "binomial": ("bernoulli(expit(eta))", "rbinom(200, 1, plogis(eta))"),
}


def seconds(family: str, n: int) -> float:
    data = {"X[50]": "normal(0, 1)", "eta": "(X1 + X2 + X3 + X4 + X5)/2", "Y": _OUTCOMES[family][0]}
    lasso = {"method": "glm", "family": family, "formula": "Y ~ X", "penalty": "lasso"}
    study = {"parameters": {"n": n}, "data": data, "estimands": {"X1": 0.5}}
    count = (80_000 if family == "gaussian" else 16_000) // n
    return cpu_seconds(partial(run, study | {"estimators": {"lasso": lasso}}, count), 1) / count


def measure() -> list[Row]:
    rows, program = [], os.environ.get("SIMSTUDY_RSCRIPT", "Rscript")
    for family, (_, outcome) in _OUTCOMES.items():
        script = _IN_R.format(family=family, outcome=outcome)
        peer = float(subprocess.check_output([program, "-"], input=script, text=True))
        own, larger = seconds(family, 200), seconds(family, 2000)
        title, speed = (
            f"Lasso, {family}, n = 200, 50 predictors, ten folds",
            f"{peer / own:.0f} times as fast",
        )
        rows.append(Row(title, f"{own * 1e3:.1f} ms", f"cv.glmnet: {peer * 1e3:.0f} ms", speed))
        growth = f"{larger / own:.1f} times as long"
        rows.append(Row("The same with ten times the rows", f"{larger * 1e3:.1f} ms", "", growth))
    return rows


if __name__ == "__main__":
    show(measure())
