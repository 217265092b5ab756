"""The ``expect`` block: claims about measures, which `simstudy.check` judges."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, model_validator

ABSOLUTE = "abs_"
Share = Annotated[float, Field(ge=0, le=1)]
Target = float | str
"""A number, an expression in factors and parameters, or an estimator's label."""


class Claim(BaseModel):
    """What one measure should do. A bare value stands for ``equals``."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    equals: Target | None = None
    between: tuple[Target, Target] | None = None
    below: Target | None = None
    above: Target | None = None
    increases_with: str | None = None
    decreases_with: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _expand(cls, given: Any) -> Any:
        return given if isinstance(given, Mapping) else {"equals": given}


class Expectation(BaseModel):
    """Claims about some cells. Every other key is a measure, with its `Claim`."""

    model_config = ConfigDict(extra="allow", frozen=True, coerce_numbers_to_str=True)
    __pydantic_extra__: dict[str, Claim]

    name: str | None = None
    estimator: str | list[str] | None = None
    term: str | list[str] | None = None
    where: str | None = None
    max_failure_rate: Share | None = None


class ExpectSpec(BaseModel):
    """The block with its settings. A bare list stands for ``that``."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    false_alarm_rate: Annotated[float, Field(gt=0, le=0.5)] = 0.01
    max_failure_rate: Share = 0.01
    replicates: Annotated[int, Field(ge=2)] | None = None
    that: Annotated[list[Expectation], Field(min_length=1)]

    @model_validator(mode="before")
    @classmethod
    def _expand(cls, given: Any) -> Any:
        return {"that": given} if isinstance(given, list) else given
