"""The methods that the package defines in YAML, against R's AER and pscl, and by coverage."""

import pathlib

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.errors import InputError

HERE = pathlib.Path(__file__).parent / "definitions"
DATA, FITS = pd.read_csv(HERE / "data.csv"), pd.read_csv(HERE / "fits.csv")
CASES = {
    "floor": ("floored ~ A + age + site", "tobit", {}),
    "mostly_censored": ("raw ~ A + age", "tobit", {"left": 1.2}),
    "both_limits": ("raw ~ A*age", "tobit", {"left": -0.5, "right": 0.5}),
    "ceiling": ("large ~ A + age", "tobit", {"left": -np.inf, "right": 1_005_000}),
    "uncensored": ("raw ~ A", "tobit", {"left": -50}),
    "weighted": ("floored ~ A + age", "tobit", {"weights": "w"}),
    "same_terms": ("visits ~ A + age", "zero_inflated", {}),
    "offset": ("visits ~ A + site + offset(log(time))", "zero_inflated", {"inflation": "~ A"}),
    "large_counts": ("many ~ A", "zero_inflated", {"inflation": "~ 1"}),
    "weighted_counts": ("visits ~ A", "zero_inflated", {"inflation": "~ age", "weights": "w"}),
}


@pytest.mark.parametrize("case", CASES)
def test_it_agrees_with_r(case):
    formula, method, options = CASES[case]
    fit, expected = simstudy.fit(DATA, formula, method, **options), FITS[FITS["case"] == case]
    # pscl stops on the likelihood's change, and takes its Hessian by differences.
    tolerance = 1e-7 if method == "tobit" else 1e-4
    gaps = (fit.table["estimate"].to_numpy() - expected["estimate"]) / expected["se"]
    assert np.abs(gaps).max() < tolerance
    np.testing.assert_allclose(fit.table["se"], expected["se"], rtol=tolerance)
    assert fit.diagnostics["log_likelihood"].item() == pytest.approx(expected.iloc[0, -1])


@pytest.mark.parametrize(
    ("formula", "method", "options"),
    [
        ("raw ~ A", "tobit", {"left": 50}),
        ("raw ~ A", "tobit", {"left": 1, "right": -1}),
        ("raw ~ A", "zero_inflated", {}),
        ("time ~ A", "zero_inflated", {}),
        ("0*w ~ A", "zero_inflated", {}),
    ],
)
def test_data_that_the_model_cannot_have_made_are_refused(formula, method, options):
    with pytest.raises(InputError):
        simstudy.fit(DATA, formula, method, **options)


def test_intervals_cover_though_the_data_use_the_unknowns_names(tmp_path):
    replicates = 1000
    scenario = {
        "replicates": replicates,
        "parameters": {"n": 400, "scale": 2},
        "data": {
            "A": "bernoulli(0.5)",
            "location": "0.5*A",
            "Y": "max(normal(location, scale), scale/4)",
            "count": "bernoulli(expit(1 - A))*poisson(exp(1 + location))",
        },
        "estimands": {"A": 0.5, "scale": "scale", "zero[A]": 1, "count[Intercept]": 1},
        "estimators": {
            "tobit": {"method": "tobit", "formula": "Y ~ A", "left": "scale/4"},
            "inflated": {"method": "zero_inflated", "formula": "count ~ A"},
        },
    }
    results = simstudy.run(scenario, out=tmp_path / "s.zarr", workers=1)
    coverage = results.summary["coverage"].to_series().dropna()
    assert len(coverage) == 5
    assert np.abs(coverage - 0.95).max() < 3.5 * np.sqrt(0.95 * 0.05 / replicates)
