"""The time of an estimator with ``se: stacked``, against the same estimator without it."""

from functools import partial

from benchmarks.harness import Row, cpu_seconds, show
from benchmarks.models import run

_DATA = {"X": "normal(0, 1)", "A": "bernoulli(expit(X/2))", "Y": "A + X + normal(0, 1)"}
_SCORE = {"ps": {"method": "logistic", "formula": "A ~ X"}, "p": "fitted(ps)"}
_WEIGHTS = _SCORE | {"w": "A/p + (1 - A)/(1 - p)"}
_OUTCOME = {"m": {"method": "ols", "formula": "Y ~ A*X"}}
_CONTRAST = "fitted(m, A=1) - fitted(m, A=0)"
ESTIMATORS = {
    "Weighting": {"steps": _WEIGHTS, "method": "ols", "formula": "Y ~ A", "weights": "w"},
    "Standardisation": {"steps": _OUTCOME, "estimate": f"mean({_CONTRAST})"},
    "AIPW": {
        "steps": _WEIGHTS | _OUTCOME,
        "estimate": f"mean({_CONTRAST} + (2*A - 1)*w*residual(m))",
    },
    "G-estimation": {
        "steps": _SCORE,
        "unknowns": {"psi": {"start": 0}},
        "equations": "(A - p)*(Y - psi*A)",
        "terms": {"A": "psi"},
    },
}


def microseconds(entry: dict, n: int = 500) -> float:
    study = {"parameters": {"n": n}, "data": _DATA, "estimands": {"A": 1}}
    count = 4_000_000 // n
    return cpu_seconds(partial(run, study | {"estimators": {"it": entry}}, count), 2) / count * 1e6


def measure() -> list[Row]:
    rows = []
    for name, entry in ESTIMATORS.items():
        own, plain = microseconds(entry | {"se": "stacked"}), microseconds(entry)
        ratio = f"{own / plain:.1f} times as long"
        rows.append(Row(f"{name}, n = 500", f"{own:.0f} µs", f"Without it: {plain:.0f} µs", ratio))
    larger = microseconds(entry | {"se": "stacked"}, 5000)
    growth = f"{larger / own:.1f} times as long"
    return [*rows, Row("The same with ten times the rows", f"{larger:.0f} µs", "", growth)]


if __name__ == "__main__":
    show(measure())
