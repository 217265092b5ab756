"""The keys of the blocks that have a fixed form: ``published``, ``display`` and ``expect``."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from simstudy.language.values import show_level
from simstudy.scenario.mathematics import check_mathematics


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


Names = Annotated[list[str], BeforeValidator(_as_list)]
Number = Annotated[float, BeforeValidator(lambda x: x.rstrip("% ") if isinstance(x, str) else x)]
Numbers = Annotated[list[Number], BeforeValidator(_as_list)]
Reason = Annotated[str, Field(min_length=1)]


class _Block(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class PrintedMeasure(_Block):
    """How a printed measure follows from one of the summary's. A bare name is ``measure``."""

    measure: str | None = None
    """The summary's name for it, if the file uses another."""
    scale: float = Field(default=1, gt=0)
    """Printed = scale × ours: 100 for percent."""
    absolute: bool = False
    """The paper prints it without its sign."""
    finite: bool = False
    """The paper leaves unbounded confidence sets out of it."""

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        return {"measure": value} if isinstance(value, str) else value


class PrintedTable(_Block):
    """A CSV file with one printed figure a row. A bare path is ``file``."""

    file: str
    """The file's path, relative to the scenario."""
    title: str | None = None
    """The paper's name for it; the file's, if None."""
    rows: str | None = None
    """A condition on the file's columns, where the file also holds other designs."""
    fixed: dict[str, int | float | str] = {}
    """Columns that the file lacks, each with its one value."""
    ignore: Names = []
    """Columns of numbers that are not meant to be compared."""

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, value: Any) -> Any:
        return {"file": value} if isinstance(value, str) else value


class FigureFilter(_Block):
    """The printed figures that meet all of the keys given."""

    table: Names = []
    estimator: Names = []
    measure: Names = []
    """The measures, as the file names them."""
    where: str | None = None
    """A condition on the factors."""


class Outliers(FigureFilter):
    """The paper left out the replicates with the largest absolute error."""

    drop: int = Field(ge=1)
    """How many of the paper's replicates; a run of another size drops the same share."""
    by: str | None = None
    """The estimator whose errors pick the replicates; each figure's own, if None."""


class Digits(FigureFilter):
    """Figures whose final zeros are padding."""

    significant: int = Field(ge=1, le=17)


class KnownDifference(FigureFilter):
    """Figures that we do not reproduce. Without ``ours`` or ``up_to``, nothing is tested there."""

    reason: Reason
    printed: Numbers = []
    """The figures that it selects, in the order of the file."""
    ours: Numbers = []
    """What we get for each, on the printed scale. A run that gets something else differs."""
    replicates: int | None = Field(default=None, ge=2)
    """How many replicates gave ours; by default the scenario's."""
    up_to: float | None = Field(default=None, gt=0)
    """The share of the printed value that the reason explains; a wider gap still differs."""

    @model_validator(mode="after")
    def _pins_pair_up(self) -> Self:
        if len(self.printed) != len(self.ours):
            raise ValueError("should give as many values under printed as under ours")
        if self.ours and self.up_to:
            raise ValueError("should give ours or up_to, and not both")
        return self


class NotComparable(FigureFilter):
    """Figures that cannot be compared with ours, and the reason."""

    reason: Reason


class Stream(_Block):
    """The random numbers that the paper itself used."""

    rng: str
    seed: int


class PublishedSpec(_Block):
    """Read by ``simstudy reproduce``. A bare path or a list is ``tables``."""

    tables: Annotated[list[PrintedTable], BeforeValidator(_as_list), Field(min_length=1)]
    source: str = ""
    """The citation."""
    measures: dict[str, PrintedMeasure] = {}
    """The measures that are not the summary's as they stand, by the file's name for each."""
    stream: Stream | None = None
    """A run on this stream, at the paper's size, must match to the printed digit."""
    outliers: list[Outliers] = []
    digits: list[Digits] = []
    known_differences: list[KnownDifference] = []
    not_comparable: list[NotComparable] = []
    false_alarm_rate: float = Field(default=0.01, gt=0, lt=1)
    """The chance that a faithful reproduction is said to differ in any figure."""

    @model_validator(mode="before")
    @classmethod
    def _from_tables(cls, value: Any) -> Any:
        return {"tables": value} if isinstance(value, str | list) else value


def _as_row(value: Any) -> Any:
    return [str(level).lower() if isinstance(level, bool) else level for level in _as_list(value)]


def _check_label(label: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9:._/+-]{1,100}", label):
        raise ValueError("should have only letters, digits and the signs : . _ / + -")
    return label


NameOrNames = Annotated[
    list[str], BeforeValidator(_as_list, json_schema_input_type=str | list[str])
]
Text = Annotated[str, Field(max_length=2000), AfterValidator(check_mathematics)]
"""Plain text, with any mathematics between dollar signs."""
Places = Annotated[int, Field(ge=0, le=12, strict=True)]
_FOR_ALL = BeforeValidator(
    lambda given: given if isinstance(given, Mapping) else {"all": given},
    json_schema_input_type=dict[str, int] | int,
)
_Row = Annotated[list[str], BeforeValidator(_as_row, json_schema_input_type=Any)]


class Style(BaseModel):
    """How things are named, and how numbers are written."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
    )

    names: dict[str, Text] = {}
    """What to call a factor, an estimator, a term or a measure. Mathematics stands between $."""
    levels: dict[str, dict[str, Text]] = {}
    """For a factor, what to call each of its levels."""
    digits: Annotated[dict[str, Places], _FOR_ALL] = {}
    """Decimal places, by measure; one number, or the key all, is for every other measure."""
    significant: Annotated[dict[str, Annotated[Places, Field(ge=1)]], _FOR_ALL] = {}
    """Significant digits, in the same way."""
    scale: dict[str, Annotated[float, Field(gt=0)]] = {}
    """By measure, a number to multiply it by."""
    percent: NameOrNames = []
    """The measures to show as percentages."""
    signed: NameOrNames = []
    """The measures whose positive values get a plus sign."""


class TableLook(Style):
    """The style of one table: its order of rows, outliers, caption and marks."""

    order: list[_Row] = []
    """The levels of the rows' factors, row by row, in the order in which they are to stand."""
    outliers: list[Outliers] = []
    """Replicates to leave out. Each rule is as under published, so one list can serve both."""
    caption: Text | None = None
    label: Annotated[str, AfterValidator(_check_label)] | None = None
    """The table's label, for LaTeX's references."""
    bare: bool = False
    """The table alone, without its title and notes."""
    marks: bool = True
    """Mark the values that need care."""


class _Exhibit(Style):
    where: str | None = None
    """A condition that chooses cells."""
    estimators: NameOrNames | None = None
    reference: str | None = None
    """The estimator that the others are set against."""


class TableSpec(_Exhibit, TableLook):
    """The options of ``simstudy table``."""

    measures: NameOrNames | None = None
    rows: NameOrNames | None = None
    columns: NameOrNames | None = None
    terms: NameOrNames | None = None
    mcse: bool | None = None
    trim: float | None = None
    trim_iqr: float | None = None
    replicates: Annotated[int, Field(ge=1)] | None = None


class PlotSpec(_Exhibit):
    """The options of ``simstudy plot``. Digits and signs are for tables alone."""

    kind: str = "line"
    measure: str | None = None
    x: str | None = None
    columns: str | None = None
    term: str | None = None
    caption: bool = True
    """Print the notes below the figure."""


class DisplaySpec(Style):
    """The style of every table and plot. Each of those listed may have a style of its own."""

    tables: dict[str, TableSpec] = {}
    """By the name of its file, each table that simstudy paper writes."""
    plots: dict[str, PlotSpec] = {}
    """By the name of its file, each figure that simstudy paper draws."""


ABSOLUTE = "abs_"
"""The prefix of a measure's name that asks for its absolute value."""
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
    """The share of a cell's fits that may fail, in place of the block's."""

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
    """The replicates for the check, in place of the study's."""
    that: Annotated[list[Expectation], Field(min_length=1)]

    @model_validator(mode="before")
    @classmethod
    def _expand(cls, given: Any) -> Any:
        return {"that": given} if isinstance(given, list) else given

    @classmethod
    def __get_pydantic_json_schema__(cls, core_schema: Any, handler: Any) -> Any:
        """The block's JSON Schema, widened so that editors accept the bare list too."""
        schema = handler.resolve_ref_schema(handler(core_schema))
        schema.update(type=["object", "array"], items=schema["properties"]["that"]["items"])
        return schema
