"""The keys of the ``display`` block: how results are named and rounded, and a paper's exhibits."""

import re
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from simstudy.scenario.specs.mathematics import check_mathematics
from simstudy.scenario.specs.published import Outliers


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _as_row(value: Any) -> Any:
    return [str(level).lower() if isinstance(level, bool) else level for level in _as_list(value)]


def _check_label(label: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9:._/+-]{1,100}", label):
        raise ValueError("should have only letters, digits and the signs : . _ / + -")
    return label


Names = Annotated[list[str], BeforeValidator(_as_list, json_schema_input_type=str | list[str])]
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
    percent: Names = []
    """The measures to show as percentages."""
    signed: Names = []
    """The measures whose positive values get a plus sign."""


class TableLook(Style):
    order: list[_Row] = []
    """The levels of the rows' factors, row by row, in the order in which they are to stand."""
    outliers: list[Outliers] = []
    """Replicates to leave out. Each rule is as under published, so one list can serve both."""
    caption: Text | None = None
    label: Annotated[str, AfterValidator(_check_label)] | None = None
    """For LaTeX's references."""
    bare: bool = False
    """The table alone, without its title and notes."""
    marks: bool = True
    """Mark the values that need care."""


class _Exhibit(Style):
    where: str | None = None
    """A condition that chooses cells."""
    estimators: Names | None = None
    reference: str | None = None
    """The estimator that the others are set against."""


class TableSpec(_Exhibit, TableLook):
    """The options of ``simstudy table``."""

    measures: Names | None = None
    rows: Names | None = None
    columns: Names | None = None
    terms: Names | None = None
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
    """For every table and plot of the study. Each of those listed may have a style of its own."""

    tables: dict[str, TableSpec] = {}
    """By the name of its file, each table that simstudy paper writes."""
    plots: dict[str, PlotSpec] = {}
    """By the name of its file, each figure that simstudy paper draws."""
