"""The manifest: all that a store records about its study, apart from the replicates."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, Field

FORMAT_VERSION = 2
CORRECTIONS = 1
"""A count of the releases that changed numbers beyond any one method's ``revision``."""
MOST_DIAGNOSTICS = 64
ARRAY_NAME = r"e[0-9]+"

Level = int | float | str
CellKey = frozenset[tuple[str, Any]]


class CellRecord(BaseModel):
    """One combination of levels. Its position in ``Manifest.cells`` is that in the arrays."""

    levels: dict[str, Level]
    parameters: dict[str, float | None] = Field(default_factory=dict)
    """Every scalar parameter's value, calibrated ones included. None is not finite."""
    truths: dict[str, float | None]
    """The true value of each term; None if it varies, and is stored with each replicate."""
    truth_keys: dict[str, str] = Field(default_factory=dict)
    """By term, where the truth varies: a digest of its expression and of the values it uses."""
    requested: dict[str, int] = Field(default_factory=dict)
    """By estimator: the most replicates that any run has asked for."""
    owed: dict[str, int] = Field(default_factory=dict)
    """By estimator, after some were lost: how many the next run restores, whatever it asks for."""
    data_key: str | None = None
    """A digest of what decides the data. Cells with equal keys saw the same data sets."""
    settings: dict[str, str] = Field(default_factory=dict)
    """By estimator: a digest of the values that its options take in this cell."""
    no_variance: dict[str, str] = Field(default_factory=dict)
    """By estimator: why theory says that its estimate has no finite variance here."""
    former: bool = False
    """Whether the latest scenario no longer has this cell."""
    former_estimators: list[str] = Field(default_factory=list)
    """The estimators with results in this cell that the latest scenario no longer runs here."""
    share: dict[str, tuple[int, int]] = Field(default_factory=dict)
    """In a part: the start and the stop of the replicates that it runs, by estimator."""


BY_ESTIMATOR = ("requested", "owed", "settings", "no_variance")
BY_TERM = ("truths", "truth_keys")
"""The fields of a `CellRecord` that are mappings by term."""


class EstimatorRecord(BaseModel):
    """What a store records about an estimator: its definition, and the layout of its array."""

    label: str
    terms: list[str]
    method: str | None = None
    formula: str | None = None
    options: dict[str, Any] = {}
    revision: str | None = None
    """Which correction of a built-in method made the numbers; None if there has been none."""
    corrections: int = 0
    """The `CORRECTIONS` under which its numbers were made, or were found to hold."""
    source: str | None = None
    """A digest of the code, for a user's own estimator."""
    code: dict[str, str] = {}
    """What went into that digest, so that a change can be named."""
    former: bool = False
    """Whether the latest scenario no longer has this estimator."""
    array: str = Field(default="", pattern=f"^({ARRAY_NAME})?$")
    """The name of its Zarr array, which the store chooses."""
    room: int = MOST_DIAGNOSTICS
    """The number of fields in its array that are set aside for diagnostics."""
    has_df: bool = False
    """Whether fields for degrees of freedom follow those. Format 1 had none."""

    @property
    def is_outdated(self) -> bool:
        return self.corrections < CORRECTIONS


class Part(BaseModel):
    """One of ``count`` independent shares of a study. ``index`` starts at 1."""

    index: int
    count: int


class MergedParts(BaseModel):
    """Which of ``count`` parts are fully merged. ``plan`` is a digest of their shared work."""

    plan: str
    count: int
    whole: list[int] = []


class Manifest(BaseModel):
    """The study as of its latest run. Replicates made by other software have no scenario."""

    format_version: int = FORMAT_VERSION
    name: str
    description: str = ""
    scenario: str | None = None
    """The scenario's text."""
    origin: str | None = None
    """The bundled name or the path that was run, or the file that was brought in."""
    folder: str | None = None
    """Where the scenario's relative paths start. None if it refers to no file of the user's."""
    seed: int | None = None
    level: float = 0.95
    reference: str | None = None
    """The estimator that relative precision is measured against, if the study names one."""
    measures: dict[str, str] = {}
    """The study's own measures, as expressions."""
    display: dict[str, Any] = {}
    """The scenario's ``display`` section, for its tables and plots."""
    process: dict[str, str] = {}
    """What defines the data sets, part by part; a resumed run must match it."""
    process_code: dict[str, str] = {}
    """What went into the digest of a data function."""
    former_lines: dict[str, str] = {}
    """Parts of the process that are gone, and that former estimators may have used."""
    files: dict[str, str] = {}
    """The SHA-256 of each data file that the process resamples."""
    stream: str | None = None
    """A fingerprint of the random numbers."""
    versions: list[dict[str, str]] = []
    """Each distinct set of package versions that has written replicates."""
    factors: dict[str, list[Level]]
    meanings: dict[str, dict[str, str]] = {}
    """By factor and label: the expression that a named level stands for."""
    terms: list[str]
    former_terms: list[str] = []
    """The terms that the latest scenario no longer has."""
    estimators: list[EstimatorRecord]
    cells: list[CellRecord]
    part: Part | None = None
    merged: MergedParts | None = None
    arrays_made: int = 0
    """A count of the arrays ever made, so that no array's name is used twice."""

    @property
    def labels(self) -> list[str]:
        return [estimator.label for estimator in self.estimators]

    @property
    def current_labels(self) -> list[str]:
        """The labels of the estimators in the latest scenario."""
        return [estimator.label for estimator in self.estimators if not estimator.former]

    def estimator(self, label: str) -> EstimatorRecord:
        return self.estimators[self.labels.index(label)]

    def in_scenario(self, cell: int, label: str | None = None, term: str | None = None) -> bool:
        """Whether the latest scenario has this row. If not, it is kept from an earlier one."""
        record = self.cells[cell]
        if record.former or label in record.former_estimators or term in self.former_terms:
            return False
        return label is None or label in record.requested or not self.estimator(label).former

    def due(self, cell: int, label: str) -> range:
        """The replicates that this store should hold. Nothing is due for a former row."""
        record = self.cells[cell]
        if not self.in_scenario(cell, label):
            return range(0)
        if self.part:
            return range(*record.share.get(label, (0, 0)))
        return range(record.requested.get(label, 0))

    def positions(self) -> dict[CellKey, int]:
        return {cell_key(cell.levels): position for position, cell in enumerate(self.cells)}


def cell_key(levels: Mapping[str, Any]) -> CellKey:
    return frozenset(levels.items())
