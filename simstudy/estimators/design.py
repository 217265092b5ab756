"""What an estimator is given: a model's names and a batch of data sets."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from simstudy.numerics.arrays import Floats, Words, stacked

INTERCEPT = "Intercept"

Result = TypeVar("Result")


@dataclass(frozen=True)
class Model:
    """The names of a model's columns, by role.

    ``outcome`` has one name, or two for a censored outcome. An intercept, if there is one, is
    the first exogenous column. ``instruments`` are the excluded ones alone. An interaction is
    named by its factors joined with colons, in the order written (``X:V``).
    """

    outcome: tuple[str, ...]
    exogenous: tuple[str, ...]
    endogenous: tuple[str, ...] = ()
    instruments: tuple[str, ...] = ()

    @property
    def regressors(self) -> tuple[str, ...]:
        return self.exogenous + self.endogenous

    @property
    def columns(self) -> tuple[str, ...]:
        """The order of ``Design.columns``."""
        return self.exogenous + self.instruments + self.endogenous + self.outcome

    @property
    def has_intercept(self) -> bool:
        return self.exogenous[:1] == (INTERCEPT,)

    @property
    def censored(self) -> bool:
        return len(self.outcome) == 2


@dataclass(frozen=True, eq=False)
class Source:
    """The variables behind a design's columns, given where some of their values may be missing.

    Attributes
    ----------
    variables
        Name: (replicate, subject), NaN where missing. A categorical holds its label's index.
    build
        Makes ``Design.columns`` from such variables, so that derived terms follow imputed values.
    categorical
        The names of the variables that are categorical.
    """

    variables: Mapping[str, Floats]
    build: Callable[[Mapping[str, Floats]], Floats]
    categorical: frozenset[str] = frozenset()


@dataclass(frozen=True, eq=False)
class Design:
    """A batch of data sets of one size, as one model sees them. Estimators never write to it.

    Attributes
    ----------
    data
        `columns`; or each of them apart, as (replicate, subject) or a row that all replicates
        share. Linear methods then never stack them, which would cost as much as their fits.
    seeds
        One for each replicate, the only source of an estimator's own random numbers.
    level
        Of every interval.
    source
        None unless values may be missing. `Method` then drops or imputes them, so that a fitting
        function never has to.
    """

    model: Model
    data: Floats | tuple[Floats, ...]
    seeds: Words
    level: float = 0.95
    source: Source | None = None
    _shared: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def columns(self) -> Floats:
        """C-contiguous, (replicate, column, subject), in the order of ``model.columns``.

        The intercept's ones are included. A censored outcome is its lower and upper bounds: an
        open end is infinite, and equal ends are an observed event. Any value may be NaN or
        infinite; that replicate must then fail, alone.
        """
        if isinstance(self.data, tuple):
            return stacked(self.data, self.replicates)
        return self.data

    @property
    def replicates(self) -> int:
        return len(self.seeds if isinstance(self.data, tuple) else self.data)

    @property
    def n(self) -> int:
        return (self.data[0] if isinstance(self.data, tuple) else self.data).shape[-1]

    @property
    def exogenous(self) -> Floats:
        return self.columns[:, : len(self.model.exogenous)]

    @property
    def instruments(self) -> Floats:
        start = len(self.model.exogenous)
        return self.columns[:, start : start + len(self.model.instruments)]

    @property
    def endogenous(self) -> Floats:
        start = len(self.model.exogenous) + len(self.model.instruments)
        return self.columns[:, start : start + len(self.model.endogenous)]

    @property
    def outcome(self) -> Floats:
        """(replicate, subject), for an outcome that is not censored."""
        return self.columns[:, -1]

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        """The outcome's lower and upper bounds, which are equal where it is not censored."""
        return self.columns[:, -len(self.model.outcome)], self.columns[:, -1]

    def shared(self, compute: Callable[..., Result], *arguments: Hashable) -> Result:
        """``compute(self, *arguments)``, worked out once for all estimators with this formula."""
        key = (compute, arguments)
        if key not in self._shared:
            self._shared[key] = compute(self, *arguments)
        return self._shared[key]


def without_instruments(design: Design) -> Design:
    """The design in which every regressor is exogenous, for a method that uses no instruments."""
    model = design.model
    return design.shared(_regressors_alone) if model.endogenous or model.instruments else design


def _regressors_alone(design: Design) -> Design:
    model = design.model
    start, stop = len(model.exogenous), len(model.exogenous) + len(model.instruments)
    if isinstance(data := design.data, tuple):
        data = data[:start] + data[stop:]
    else:
        data = np.concatenate([data[:, :start], data[:, stop:]], axis=1)
    return Design(Model(model.outcome, model.regressors), data, design.seeds, design.level)
