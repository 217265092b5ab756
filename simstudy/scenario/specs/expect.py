"""The keys of the ``expect`` block: claims about measures, which `simstudy.check` judges."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from simstudy.language.conditions import show_level

ABSOLUTE = "abs_"
"""Before a measure's name, it means the measure's size, whatever its sign."""
TRENDS = ("increases_with", "decreases_with")

Share = Annotated[float, Field(ge=0, le=1)]


def _target(given: Any) -> float | str:
    if isinstance(given, str):
        return given
    if isinstance(given, bool) or not isinstance(given, int | float) or given != given:
        raise ValueError("should be a number, an expression or an estimator")
    return float(given)


def _listed(given: Any) -> Any:
    return given if isinstance(given, list) else [given]


Target = Annotated[float | str, BeforeValidator(_target)]
"""A number, an expression in factors and parameters, or an estimator's label."""
Labels = Annotated[
    list[str], BeforeValidator(_listed, json_schema_input_type=str | list[str]), Field(min_length=1)
]


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)


class Claim(_Strict):
    """What one measure should do."""

    equals: Target | None = None
    between: tuple[Target, Target] | None = None
    below: Target | None = None
    above: Target | None = None
    increases_with: str | None = None
    """A factor: the measure rises from each of its levels to the next."""
    decreases_with: str | None = None
    """A factor: the measure falls from each of its levels to the next."""

    def relations(self) -> list[tuple[str, tuple[float | str, ...]]]:
        """Each relation that is stated, with its one or two targets."""
        stated = [(name, value) for name, value in self if value is not None]
        return [(name, value if name == "between" else (value,)) for name, value in stated]


def _claim(given: Any) -> Any:
    if isinstance(given, list):
        raise ValueError("for a range, write {between: [low, high]}")
    return given if isinstance(given, Mapping | Claim) else {"equals": given}


class Expectation(_Strict):
    """Claims about some cells. Every other key is a measure; a bare value means ``equals``."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[
        str, Annotated[Claim, BeforeValidator(_claim, json_schema_input_type=Claim | float | str)]
    ]

    name: str | None = None
    """What the claim means, in words; it names the test."""
    estimator: Labels | None = None
    """By default, every estimator that has the measure."""
    term: Labels | None = None
    """By default, every estimand."""
    where: str | None = None
    """A condition on factors and parameters; by default, every cell."""
    max_failure_rate: Share | None = None
    """In place of the block's."""

    @property
    def claims(self) -> dict[str, Claim]:
        return self.__pydantic_extra__

    @property
    def title(self) -> str:
        """Its name, or else what it says."""
        claims = [
            f"{key} {relation.replace('_', ' ')} {' and '.join(map(show_level, targets))}"
            for key, claim in self.claims.items()
            for relation, targets in claim.relations()
        ]
        subjects = [", ".join(names) for names in (self.estimator, self.term) if names]
        where = f" where {self.where}" if self.where else ""
        return self.name or ": ".join([*subjects, ", ".join(claims)]) + where


class ExpectSpec(_Strict):
    """The block with its settings. A bare list stands for ``that``."""

    false_alarm_rate: Annotated[float, Field(ge=1e-9, lt=0.5)] = 0.01
    """The most that the chance of any failure may be, if every claim in the file is true."""
    max_failure_rate: Share = 0.01
    """The share of a cell's fits that may fail."""
    replicates: Annotated[int, Field(ge=2, le=10**10)] | None = None
    """For the check, in place of the study's."""
    that: Annotated[list[Expectation], Field(min_length=1)]

    @model_validator(mode="before")
    @classmethod
    def _expand(cls, given: Any) -> Any:
        return {"that": given} if isinstance(given, list) else given

    @classmethod
    def __get_pydantic_json_schema__(cls, core_schema: Any, handler: Any) -> Any:
        """Editors should accept the bare list too."""
        schema = handler.resolve_ref_schema(handler(core_schema))
        schema.update(type=["object", "array"], items=schema["properties"]["that"]["items"])
        return schema
