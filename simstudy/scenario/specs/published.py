"""The ``published`` block: a paper's printed tables, and how to read them against a run."""

from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator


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
    """Relative to the scenario."""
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


class Selection(_Block):
    """The printed figures that meet all of the keys given."""

    table: Names = []
    estimator: Names = []
    measure: Names = []
    """As the file names it."""
    where: str | None = None
    """A condition on the factors."""


class Outliers(Selection):
    """The paper left out the replicates with the largest absolute error."""

    drop: int = Field(ge=1)
    """How many of the paper's replicates; a run of another size drops the same share."""
    by: str | None = None
    """The estimator whose errors pick the replicates; each figure's own, if None."""


class Digits(Selection):
    """Figures whose final zeros are padding."""

    significant: int = Field(ge=1, le=17)


class KnownDifference(Selection):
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


class NotComparable(Selection):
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
    """By the file's name, for those that are not the summary's as they stand."""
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
