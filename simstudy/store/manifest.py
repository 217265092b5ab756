"""What a store records about its study. Everything else in it is replicates."""

from typing import Any

from pydantic import BaseModel

FORMAT_VERSION = 2
MOST_DIAGNOSTICS = 64

Level = int | float | str


class CellRecord(BaseModel):
    """One combination of factor levels. Its position in ``Manifest.cells`` never changes."""

    levels: dict[str, Level]
    parameters: dict[str, float | None] = {}
    """Every scalar parameter's value, calibrated ones included. None is not finite."""
    truths: dict[str, float | None]
    """By term. None if it varies by replicate, and is stored with each."""
    requested: dict[str, int] = {}
    """By estimator: the most replicates that any run has asked for."""
    data_key: str | None = None
    """Two cells with the same key, in any stores, saw the same data sets."""
    settings: dict[str, str] = {}
    """By estimator: a digest of the values that its options take in this cell."""


class EstimatorRecord(BaseModel):
    label: str
    terms: list[str]
    method: str | None = None
    formula: str | None = None
    options: dict[str, Any] = {}
    source: str | None = None
    """A digest of the code, for a user's own estimator."""
    array: str = ""
    """The name of its Zarr array, which the store chooses."""
    room: int = MOST_DIAGNOSTICS
    """The fields of its array that are set aside for diagnostics."""
    has_df: bool = False
    """Whether fields for degrees of freedom follow those. Format 1 had none."""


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
    process: dict[str, str] = {}
    """What defines the data sets, part by part; a resumed run must match it."""
    files: dict[str, str] = {}
    """The SHA-256 of each data file that the process resamples."""
    stream: str | None = None
    """A fingerprint of the random numbers."""
    versions: list[dict[str, str]] = []
    """Each distinct set of package versions that has written replicates."""
    factors: dict[str, list[Level]]
    terms: list[str]
    estimators: list[EstimatorRecord]
    cells: list[CellRecord]

    @property
    def labels(self) -> list[str]:
        return [estimator.label for estimator in self.estimators]

    def estimator(self, label: str) -> EstimatorRecord:
        return self.estimators[self.labels.index(label)]
