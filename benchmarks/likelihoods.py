"""A whole replicate of estimators that are written as likelihoods, against R and against glm.

It needs R with SimDesign, AER, fGarch and jsonlite, as ``SIMSTUDY_RSCRIPT`` or on the path.
"""

import tracemalloc
from functools import partial

from benchmarks.harness import Row, cpu_seconds, show
from benchmarks.models import in_r, run

_COVARIATES = {"X": "normal(0, 1)", "A": "bernoulli(0.5)"}
_COUNTS = _COVARIATES | {"Y": "poisson(exp(0.3*X + 0.5*A))"}
_TOBIT = "where(Y > 0, normal_pdf(Y, mu, sigma, log=true), normal_cdf(0, mu, sigma, log=true))"
_SHARE = {"between": [0, 1]}

# The rows, the replicates, the data and the estimator.
STUDIES = {
    "tobit": (
        500,
        20_000,
        _COVARIATES | {"Y": "max(0.3*X + 0.5*A + normal(0, 1), 0)"},
        {"unknowns": {"mu": "~ X + A", "sigma": {"above": 0}}, "log_likelihood": _TOBIT},
    ),
    "garch": (
        1000,
        6_000,
        {"v": "0.1 + 0.15*lag(Y, start=0)^2 + 0.75*lag(v, start=1)", "Y": "normal(0, var=v)"},
        {
            "unknowns": {"omega": {"above": 0}, "alpha": _SHARE, "beta": _SHARE},
            "steps": {"h": "omega + alpha*lag(Y, start=0)^2 + beta*lag(h, start=var(Y))"},
            "log_likelihood": "normal_pdf(Y, 0, sqrt(h), log=true)",
            "terms": {"A": "alpha"},
        },
    ),
    "poisson": (
        500,
        30_000,
        _COUNTS,
        {"unknowns": {"eta": "~ X + A"}, "log_likelihood": "poisson_pdf(Y, exp(eta), log=true)"},
    ),
    "glm": (500, 30_000, _COUNTS, {"method": "glm", "family": "poisson", "formula": "Y ~ X + A"}),
}


def scenario(name: str, times: int = 1) -> dict:
    n, _, data, fit = STUDIES[name]
    sections = {"parameters": {"n": n * times}, "data": data, "estimands": {"A": 0.5}}
    return sections | {"estimators": {"fit": fit}}


def microseconds(name: str, times: int = 1) -> float:
    replicates = STUDIES[name][1] // times
    return cpu_seconds(partial(run, scenario(name, times), replicates), 2) / replicates * 1e6


def peak_megabytes(name: str, times: int) -> float:
    tracemalloc.start()
    run(scenario(name, times), 200)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def measure() -> list[Row]:
    theirs, rows = in_r("likelihoods.R"), []
    for name, title, peer in (
        ("tobit", "Tobit, n = 500", "SimDesign with AER::tobit"),
        ("garch", "GARCH(1, 1), n = 1,000", "SimDesign with fGarch"),
        ("poisson", "Poisson as a likelihood, n = 500", "The built-in glm"),
    ):
        own, larger = microseconds(name), microseconds(name, 10)
        time = theirs[name][0] if name in theirs else microseconds("glm")
        ratio = f"{time / own:,.0f} times as fast"
        ratio = ratio if name in theirs else f"{own / time:.2f} times as long"
        rows.append(Row(title, f"{own:.1f} µs", f"{peer}: {time:,.0f} µs", ratio))
        memory = peak_megabytes(name, 10) / peak_megabytes(name, 1)
        growth = f"{larger / own:.1f} times as long, in {memory:.1f} times the memory"
        rows.append(Row("The same with ten times the rows", f"{larger:.1f} µs", "", growth))
    return rows


if __name__ == "__main__":
    show(measure())
