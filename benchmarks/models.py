"""A whole replicate of the usual models, against R's SimDesign and against the leanest R.

It needs R with SimDesign, survival, lmerTest and jsonlite. ``SIMSTUDY_RSCRIPT`` names the program,
if that is not the ``Rscript`` on the path.
"""

import json
import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import simstudy
from benchmarks.harness import Row, cpu_seconds, scratch, show

_COVARIATES = {"X": "normal(0, 1)", "A": "bernoulli(0.5)"}


def scenarios(times: int = 1) -> dict[str, dict]:
    """With ``times`` the rows."""
    studies = {
        "t_test": {
            "parameters": {"n": 60 * times},
            "data": {"A": "subject() % 2", "Y": "0.5*A + normal(0, 1)"},
            "estimators": {
                "Welch": {"method": "t_test", "formula": "Y ~ A"},
                "pooled": {"method": "t_test", "formula": "Y ~ A", "equal_variances": True},
            },
        },
        "poisson": {
            "parameters": {"n": 500 * times},
            "data": _COVARIATES | {"Y": "poisson(exp(0.3*X + 0.5*A))"},
            "estimators": {"fit": {"method": "glm", "family": "poisson", "formula": "Y ~ X + A"}},
        },
        "cox": {
            "parameters": {"n": 500 * times},
            "data": _COVARIATES
            | {"T": "exponential(1) / exp(0.3*X + 0.5*A)", "time": "min(T, 1)", "event": "T <= 1"},
            "estimators": {"fit": {"method": "cox", "formula": "Surv(time, event) ~ X + A"}},
        },
        "mixed": {
            "rows": {"site": 30 * times, "person": 20},
            "data": _COVARIATES | {"Y": "0.3*X + 0.5*A + per(site, normal(0, 0.5)) + normal(0, 1)"},
            "estimators": {"fit": {"method": "mixed", "formula": "Y ~ X + A + (1 | site)"}},
        },
    }
    return {name: study | {"estimands": {"A": 0.5}} for name, study in studies.items()}


STUDIES = {
    "t_test": ("Welch's and the pooled t test, n = 60", 500_000, "t.test", "by hand"),
    "poisson": ("Poisson regression, n = 500", 40_000, "glm", "glm.fit"),
    "cox": ("Cox regression, n = 500", 40_000, "coxph", "coxph.fit"),
    "mixed": ("Random intercept, 30 groups of 20", 40_000, "lmerTest", "by hand"),
}


def run(scenario: dict, replicates: int) -> None:
    with scratch() as folder:
        simstudy.run(scenario, folder, replicates=replicates, workers=1)


def microseconds(name: str, times: int = 1) -> float:
    replicates = STUDIES[name][1] // times
    return cpu_seconds(partial(run, scenarios(times)[name], replicates), 2) / replicates * 1e6


def in_r(name: str = "models.R") -> dict[str, list[float]]:
    program = shutil.which(os.environ.get("SIMSTUDY_RSCRIPT", "Rscript"))
    if program is None:
        sys.exit("this benchmark needs R: put Rscript on the path, or name it in SIMSTUDY_RSCRIPT")
    with scratch() as folder:
        script = Path(__file__).resolve().parent / "peers" / name
        return json.loads(subprocess.check_output([program, script], cwd=folder))


def measure() -> list[Row]:
    theirs, rows = in_r(), []
    for name, (title, _, usual, lean) in STUDIES.items():
        own, larger = microseconds(name), microseconds(name, 10)
        peers = f"SimDesign with {usual}", f"The leanest R, {lean}"
        for peer, time in zip(peers, theirs[name], strict=True):
            speed = f"{time / own:,.0f} times as fast"
            rows.append(Row(title, f"{own:.1f} µs", f"{peer}: {time:,.0f} µs", speed))
        growth = f"{larger / own:.1f} times as long"
        rows.append(Row("The same with ten times the rows", f"{larger:.1f} µs", "", growth))
    return rows


if __name__ == "__main__":
    show(measure())
