"""The CPU time of a posterior, beside that of the same model's maximum-likelihood fit."""

from functools import partial

from benchmarks.harness import Row, cpu_seconds, show
from benchmarks.models import run


def microseconds(study: dict, model: dict, replicates: int) -> float:
    """Of a whole replicate, less that of one which only takes a mean."""
    own, plain = (
        cpu_seconds(partial(run, study | {"estimators": {"fit": entry}}, replicates), 2)
        for entry in (model, {"estimate": "mean(Y)"})
    )
    return (own - plain) / replicates * 1e6


def measure() -> list[Row]:
    rows = []
    model = {
        "unknowns": {"eta": "~ A + X"},
        "log_likelihood": "bernoulli_pdf(Y, expit(eta), log=true)",
    }
    prior = {"log_prior": "sum(t_pdf(coefficients(eta)/2.5, 3, log=true))"}
    data = {"A": "assign(0.5)", "X[3]": "normal(0, 1)", "Y": "bernoulli(expit(0.5*A + X1))"}
    for n in (100, 1000):
        study = {"parameters": {"n": n}, "data": data, "estimands": {"A": 0.5}}
        own, most = microseconds(study, model | prior, 200), microseconds(study, model, 10_000)
        title, peer = f"Logistic posterior of five unknowns, n = {n:,}", f"Maximum: {most:.0f} µs"
        rows.append(Row(title, f"{own:,.0f} µs", peer, f"{own / most:.0f} times as long"))
    return rows


if __name__ == "__main__":
    show(measure())
