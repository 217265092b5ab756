"""The keys of the ``display`` block: how results are named and rounded, and a paper's exhibits."""

from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from simstudy.scenario.display_math import check_mathematics


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


Names = Annotated[list[str], BeforeValidator(_as_list, json_schema_input_type=str | list[str])]
Text = Annotated[str, Field(max_length=2000), AfterValidator(check_mathematics)]
"""Plain text, with any mathematics between dollar signs."""
Places = Annotated[int, Field(ge=0, le=12, strict=True)]


class Style(BaseModel):
    """How things are named, and how numbers are written."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
    )

    names: dict[str, Text] = {}
    """What to call a factor, an estimator, a term or a measure. Mathematics stands between $."""
    levels: dict[str, dict[str, Text]] = {}
    """For a factor, what to call each of its levels."""
    digits: Annotated[
        dict[str, Places],
        BeforeValidator(
            lambda given: given if isinstance(given, dict) else {"all": given},
            json_schema_input_type=dict[str, int] | int,
        ),
    ] = {}
    """Decimal places, by measure; one number, or the key all, is for every other measure."""
    scale: dict[str, Annotated[float, Field(gt=0)]] = {}
    """By measure, a number to multiply it by."""
    percent: Names = []
    """The measures to show as percentages."""


class _Exhibit(Style):
    where: str | None = None
    """A condition that chooses cells."""
    estimators: Names | None = None
    reference: str | None = None
    """The estimator that the others are set against."""


class TableSpec(_Exhibit):
    """The options of ``simstudy table``."""

    measures: Names | None = None
    rows: Names | None = None
    columns: Names | None = None
    terms: Names | None = None
    mcse: bool | None = None
    trim: float | None = None
    trim_iqr: float | None = None
    replicates: Annotated[int, Field(ge=1)] | None = None
    caption: Text | None = None
    label: str | None = None
    """For LaTeX's \\ref."""
    bare: bool = False
    """The table alone, without its title and notes."""


class PlotSpec(_Exhibit):
    """The options of ``simstudy plot``."""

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
