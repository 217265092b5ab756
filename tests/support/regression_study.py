"""A small study whose measures are known exactly."""


def regression_study(*, noise="normal(0, 1)", **keys):
    """The slope of OLS has SD 1 / sqrt(n - 3), and its t interval covers exactly."""
    return {
        "seed": 11,
        "replicates": 1000,
        "grid": {"n": [28, 103]},
        "data": {"X": "normal(0, 1)", "Y": f"0.5*X + {noise}"},
        "estimands": {"X": 0.5},
        "estimators": {"OLS": {"method": "ols", "formula": "Y ~ X"}},
        **keys,
    }
