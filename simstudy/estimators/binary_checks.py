"""Why a model for a binary column could not be fitted."""

from simstudy.numerics.arrays import Booleans, Floats
from simstudy.numerics.glm.binary_regression import BinaryFit


def not_binary(role: str, name: str, values: Floats) -> dict[str, Booleans]:
    """The failures of a (replicate, 1, subject) column that must hold both zeros and ones."""
    zeros, ones = (values == 0).sum(axis=(1, 2)), (values == 1).sum(axis=(1, 2))
    n = values.shape[2]
    return {
        f"{role} '{name}' is not binary (0 or 1)": zeros + ones < n,
        f"{role} '{name}' is constant": (zeros == n) | (ones == n),
    }


def not_fitted(model: str, name: str, fit: BinaryFit) -> dict[str, Booleans]:
    return {
        f"separation: the {model} predicts '{name}' perfectly in some rows": fit.separated,
        f"the {model} for '{name}' did not converge": fit.unfinished,
    }
