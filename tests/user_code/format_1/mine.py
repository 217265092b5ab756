"""With study.yaml and helpers.py, this made study.tar.gz in simstudy 0.1.0 on Python 3.11."""

import helpers
import numpy as np

SCALE = np.array([1.0, 2.0])


def generate(n, rng):
    x = rng.normal(size=n)
    return {"X": x, "Y": 2 * x + SCALE[1] * rng.normal(size=n)}


def slope(data, weights=1, subset=0, test=0):
    return {"estimate": helpers.slope(data) * weights + subset + test, "se": 0.5}


def with_df(data):
    return {"estimate": helpers.slope(data), "se": 0.5, "df": 3}
