"""The types and checks of the options that the Bayesian methods share."""

from typing import Annotated

from pydantic import Field

from simstudy.errors import suggest
from simstudy.estimators.design import Model
from simstudy.estimators.method import Options
from simstudy.estimators.option_forms import should_be

# The limits keep squares and their reciprocals finite.
_Number = Annotated[float, Field(ge=-1e100, le=1e100)]
_Positive = Annotated[float, Field(ge=1e-100, le=1e100)]
_NUMBER, _POSITIVE = "a number within ±1e100", "a positive number (1e-100 to 1e100)"

# One value for both stages, or the exposure's and then the outcome's.
Numbers = Annotated[_Number | tuple[_Number, _Number], should_be(f"{_NUMBER}, or a pair of them")]
Positives = Annotated[
    _Positive | tuple[_Positive, _Positive], should_be(f"{_POSITIVE}, or a pair of them")
]
# One value for every coefficient of a stage, or values by name.
Means = Annotated[_Number | dict[str, _Number], should_be(f"{_NUMBER}, or one for each term named")]
SDs = Annotated[
    _Positive | dict[str, _Positive], should_be(f"{_POSITIVE}, or one for each term named")
]

Chains = Annotated[int, Field(ge=1, le=64)]
Warmup = Annotated[int, Field(ge=0, le=10_000_000)]
Sweeps = Annotated[int, Field(ge=20, le=10_000_000)]
EffectiveSize = Annotated[float, Field(ge=0, allow_inf_nan=False)]

# The default priors, in the data's own SDs and residual variances.
VAGUE_SD = 100.0
VAGUE_VARIANCE = 0.001


def pair(value: float | tuple[float, float]) -> tuple[float, float]:
    first, second = value if isinstance(value, tuple | list) else (value, value)
    return float(first), float(second)


def has_intercept(model: Model, options: Options) -> str | None:
    return None if model.has_intercept else "needs an intercept"


def priors_name_coefficients(model: Model, options: Options) -> str | None:
    stages = {"prior": model.regressors, "first_stage": model.exogenous + model.instruments}
    for stage, names in stages.items():
        for option in (f"{stage}_mean", f"{stage}_sd"):
            for name in options[option] if isinstance(options[option], dict) else ():
                if name not in names:
                    return f"has no coefficient '{name}' for {option}{suggest(name, names)}"
    return None
