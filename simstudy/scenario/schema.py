"""The keys of a scenario file. The sections' entries are read where they are understood."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from simstudy.errors import suggest
from simstudy.language.aliases import suggest_key
from simstudy.scenario.problems import KeyPath, Problems
from simstudy.scenario.specs import DisplaySpec, ExpectSpec, PublishedSpec

MOST_REPLICATES = 10**10


def _whole(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a whole number")
    return value


def _lower_case(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


Count = Annotated[int, Field(ge=1, le=MOST_REPLICATES), BeforeValidator(_whole)]
Section = dict[str, Any]


class ScenarioSpec(BaseModel):
    """A Monte Carlo simulation study."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        title="simstudy scenario",
        coerce_numbers_to_str=True,
    )

    extends: Any = None
    """A file or a list of files, which are read first. Entries here replace theirs."""
    functions: Section = {}
    """Functions of your own, each as name(arguments): expression."""
    methods: Section = {}
    """Methods of your own, each an estimator with options."""
    description: str = ""
    """One line, which heads tables and reports."""
    aims: str = ""
    """What the study is meant to find out, for the report."""
    seed: Annotated[int, Field(ge=0, lt=2**63), BeforeValidator(_whole)] = 1
    """With the data section, it fixes every data set."""
    replicates: Count = 1000
    """Data sets in each cell."""
    level: float = Field(default=0.95, ge=0.5, lt=1)
    """The confidence level of every interval, as a proportion."""
    grid: Any = None
    """Factors and their levels, crossed; or a list of such blocks."""
    exclude: Any = None
    """Conditions on the factors; a cell that meets one is left out."""
    parameters: Section = {}
    """One value a cell, from the factors and earlier parameters."""
    rows: Section = {}
    """In place of n: units such as clinics and patients, outermost first, each with its size."""
    data: Any
    """Variables with one value a row, in this order; or a function, as file.py:name."""
    keep: Any = None
    """A condition. Other rows are dropped once every line of data is drawn."""
    estimands: Section = {}
    """Each model term of interest, and its true value. A study of tests needs none."""
    estimators: Annotated[Section, Field(min_length=1)]
    """Each estimator's label, with its method, formula and options, or with its results."""
    measures: Section = {}
    """Measures of your own, each a statistic over a cell's replicates."""
    display: DisplaySpec | None = None
    """How results are named and rounded, and the tables and plots of a paper."""
    reference: str | None = None
    """The estimator that relative precision is measured against."""
    common_random_numbers: bool = False
    """Share draws between cells."""
    rng: Annotated[Literal["default", "r"], BeforeValidator(_lower_case)] = "default"
    """r gives replicate i the stream of R's set.seed(seed + i)."""
    expect: ExpectSpec | None = None
    """Claims about the measures, for simstudy check."""
    published: PublishedSpec | None = None
    """A paper's tables, for simstudy reproduce."""


_REQUIRED = {name for name, field in ScenarioSpec.model_fields.items() if field.is_required()}
_STAND_IN = {"": None}


def read_spec(content: Mapping[str, Any], problems: Problems) -> ScenarioSpec:
    """The keys that are valid, with defaults for the rest, so that checking can go on."""
    given = known_keys(content, list(ScenarioSpec.model_fields), (), problems)
    given = {key: value for key, value in given.items() if value is not None}
    try:
        return ScenarioSpec.model_validate(given)
    except ValidationError as error:
        for detail in error.errors():
            _report(detail, problems, misspelt=len(given) < len(content))
            given.pop(str(detail["loc"][0]), None)
    broken = _REQUIRED - given.keys()
    spec = ScenarioSpec.model_validate(given | dict.fromkeys(broken, _STAND_IN))
    return spec.model_copy(update={name: {} for name in broken})


def known_keys(
    given: Mapping[str, Any], valid: list[str], path: KeyPath, problems: Problems
) -> dict[str, Any]:
    """The entries whose keys are valid in any letter case; the others are reported."""
    found: dict[str, Any] = {}
    for key, value in given.items():
        name = key.lower()
        if name not in valid:
            problems.add((*path, key), f"unknown key{suggest_key(key, valid)}")
        elif name in found:
            problems.add((*path, key), "this key is repeated")
        else:
            found[name] = value
            problems.places.alias((*path, key), (*path, name))
    return found


def _report(detail: Any, problems: Problems, *, misspelt: bool) -> None:
    path = detail["loc"]
    if detail["type"] == "extra_forbidden":
        problems.add(path, f"unknown key{suggest(str(path[-1]), _nested_keys())}")
    elif detail["type"] == "missing":
        problems.add(path, "this key is required" + " (is it misspelt?)" * misspelt)
    else:
        cause = detail["msg"].removeprefix("Value error, ").removeprefix("Input ")
        cause = cause.replace("a valid dictionary", "a mapping, one 'name: value' a line")
        problems.add(path, f"{cause.partition(', unable to')[0]}, not {detail['input']!r:.60}")


def _nested_keys() -> list[str]:
    definitions = ScenarioSpec.model_json_schema()["$defs"].values()
    return [key for definition in definitions for key in definition.get("properties", ())]
