"""The options that ask for imputation, and what can be checked before any data exist."""

from collections.abc import Collection, Mapping
from typing import Annotated, Any, Literal, NamedTuple, Self, get_args

from pydantic import BeforeValidator, Field
from pydantic_core import PydanticCustomError

from simstudy.errors import suggest

Options = Mapping[str, Any]

# The names are those of R's mice.
Technique = Literal[
    "norm",
    "norm.boot",
    "norm.nob",
    "norm.predict",
    "pmm",
    "logreg",
    "logreg.boot",
    "polyreg",
    "mean",
    "sample",
]
TECHNIQUES: tuple[str, ...] = get_args(Technique)
FOR_TWO_VALUES = ("logreg", "logreg.boot")
FOR_CATEGORIES = (*FOR_TWO_VALUES, "polyreg")
FOR_NUMBERS = ("norm", "norm.boot", "norm.nob", "norm.predict", "mean")
"""These make up new values, which a category cannot take."""

REVISION = 2


def _known(value: Any) -> Any:
    for each in value.values() if isinstance(value, Mapping) else [value]:
        if value is not None and each not in TECHNIQUES:
            message = f"should be one of {', '.join(TECHNIQUES)}, or map variables to them"
            raise PydanticCustomError("technique", message)
    return value


def _not_a_flag(count: Any) -> Any:
    if isinstance(count, bool):
        raise PydanticCustomError("count", "should be the number of imputations, or 0 for none")
    return count


OPTION_TYPES: dict[str, Any] = {
    "impute": Annotated[int, Field(ge=0, le=1000), BeforeValidator(_not_a_flag)],
    "imputation": Annotated[Technique | dict[str, Technique] | None, BeforeValidator(_known)],
    "auxiliary": str | list[str] | None,
}
OPTION_DEFAULTS: dict[str, Any] = {"impute": 0, "imputation": None, "auxiliary": None}


class Request(NamedTuple):
    """All that decides the imputations, so that estimators that agree in it can share them."""

    copies: int
    for_all: str | None
    by_name: tuple[tuple[str, str], ...]

    @classmethod
    def of(cls, options: Options) -> Self:
        chosen = options.get("imputation")
        if isinstance(chosen, Mapping):
            return cls(int(options["impute"]), None, tuple(sorted(chosen.items())))
        return cls(int(options["impute"]), chosen, ())


def auxiliary_variables(options: Options) -> dict[str, bool]:
    """Each auxiliary variable's name, and whether it was written as a category, ``C(name)``."""
    given = (options.get("auxiliary") if options.get("impute") else None) or []
    entries = [entry.strip() for entry in ([given] if isinstance(given, str) else given)]
    wrapped = {entry: entry.startswith("C(") and entry.endswith(")") for entry in entries}
    return {entry[2:-1].strip() if is_so else entry: is_so for entry, is_so in wrapped.items()}


def technique_key(name: str, keys: Collection[str], variables: Collection[str]) -> str | None:
    """The key that speaks for a variable: its name, or that of the block whose column it is."""
    if name in keys:
        return name
    blocks = (key for key in keys if key not in variables and name.startswith(key))
    return next((key for key in blocks if name[len(key) :].isdigit()), None)


def variable_problems(
    options: Options, variables: Collection[str], categorical: Collection[str]
) -> list[str]:
    """What is wrong with ``imputation``, given the names of the imputation model's variables."""
    chosen = options.get("imputation")
    if not (options.get("impute") and isinstance(chosen, Mapping)):
        return []
    used = {technique_key(name, chosen, variables) for name in variables}
    unknown = [
        f"imputation names '{key}', which is neither in the model nor auxiliary"
        f"{suggest(key, variables)}"
        for key in chosen
        if key not in used
    ]
    return unknown + [
        f"{technique} cannot impute the categories of '{key}'; use polyreg"
        for key, technique in chosen.items()
        if key in categorical and technique in FOR_NUMBERS
    ]
