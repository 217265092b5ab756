"""What an estimator is given: a model's names and a batch of data sets."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from simstudy.numerics.arrays import Booleans, Floats, Integers, Words, stacked

INTERCEPT = "Intercept"

Result = TypeVar("Result")


class RandomTerm(NamedTuple):
    """``(1 + time | g)``: the grouping, and the names of the columns with random coefficients."""

    group: str
    columns: tuple[str, ...]
    correlated: bool = True


@dataclass(frozen=True)
class Model:
    """The names of a model's columns, by role.

    ``outcome`` has one name, or two for a censored outcome. An intercept, if there is one, is
    the first exogenous column. ``instruments`` are the excluded ones alone. An interaction is
    named by its factors joined with colons, in the order written (``X:V``).

    Attributes
    ----------
    factors
        The text of each term of the formula, such as ``C(g)``, with the names of its columns.
    offset, entry
        Whether the `Design` has an offset, and times of late entry.
    random
        Their data are ``Design.groups`` and ``Design.random``.
    units
        In a model of raw variables, the columns that label groups of rows.
    """

    outcome: tuple[str, ...]
    exogenous: tuple[str, ...]
    endogenous: tuple[str, ...] = ()
    instruments: tuple[str, ...] = ()
    factors: tuple[tuple[str, tuple[str, ...]], ...] = ()
    offset: bool = False
    entry: bool = False
    random: tuple[RandomTerm, ...] = ()
    units: tuple[str, ...] = ()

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

    def without_intercept(self) -> "Model":
        return replace(self, exogenous=self.exogenous[self.has_intercept :])


@dataclass(frozen=True, eq=False)
class Design:
    """A batch of data sets, as one model sees them. Estimators never write to it.

    Attributes
    ----------
    data
        `columns`; or each of them apart, as (replicate, row) or a row that all replicates
        share. Linear methods then never stack them, which would cost as much as their fits.
    seeds
        One for each replicate, the only source of an estimator's own random numbers.
    level
        Of every interval.
    gaps
        (replicate, row): the rows in which some variable is missing; None if none can be.
        `Method` drops those that this leaves incomplete, so that a fitting function never has to.
    sizes
        Replicate r has only its first ``sizes[r]`` rows, and every column is zero beyond them.
        None means that each has all `n`, as it always does for a method that is not ``ragged``.
    weights, subset, df, propensity
        The values of the options of these names. Like all the fields below, each is None or
        (replicate, column, row), and follows its rows when they are dropped or resampled.
    cluster, absorb, strata, blocks
        The labels of groups, with a column for each entry of the option.
    offset, entry
        The formula's offset, and its times of late entry.
    groups, random
        Of the random terms: the labels of each one's groups, and all their columns in order.
    """

    model: Model
    data: Floats | tuple[Floats, ...]
    seeds: Words
    level: float = 0.95
    gaps: Booleans | None = None
    sizes: Integers | None = None
    _: KW_ONLY
    weights: Floats | None = None
    subset: Floats | None = None
    df: Floats | None = None
    propensity: Floats | None = None
    cluster: Floats | None = None
    absorb: Floats | None = None
    strata: Floats | None = None
    blocks: Floats | None = None
    offset: Floats | None = None
    entry: Floats | None = None
    groups: Floats | None = None
    random: Floats | None = None
    _shared: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def columns(self) -> Floats:
        """The C-contiguous (replicate, column, row) data, in the order of ``model.columns``.

        The intercept's ones are included. A censored outcome is its lower and upper bounds: an
        open end is infinite, and equal ends are an observed event. Any value may be NaN or
        infinite; that replicate must then fail, alone.
        """
        if isinstance(self.data, tuple):
            return stacked(self.data, self.replicates)
        return self.data

    @cached_property
    def row_data(self) -> Mapping[str, Floats]:
        """The fields from ``weights`` on that are set, by name, for code that treats all alike."""
        return {name: values for name in _ROW_DATA if (values := getattr(self, name)) is not None}

    @property
    def replicates(self) -> int:
        return len(self.seeds if isinstance(self.data, tuple) else self.data)

    @property
    def n(self) -> int:
        return (self.data[0] if isinstance(self.data, tuple) else self.data).shape[-1]

    @cached_property
    def counts(self) -> Integers:
        """Each replicate's number of rows, whether or not the batch is padded."""
        if self.sizes is None:
            return np.full(self.replicates, self.n)
        return np.ascontiguousarray(self.sizes, dtype=np.int64)

    @cached_property
    def present(self) -> Booleans:
        """A (replicate, row) mask, which is false in the padding."""
        return np.arange(self.n) < self.counts[:, None]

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
        """The (replicate, row) outcome, if it is not censored."""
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

    def take(self, positions: Integers) -> "Design":
        """The design of just these replicates, with no more padding than they need."""
        sizes = self.counts[positions]
        n = int(sizes.max())

        def cut(values: Any) -> Any:
            rows = positions if len(values) > 1 else np.zeros_like(positions)
            return np.ascontiguousarray(values[rows, ..., :n])

        return Design(
            self.model,
            cut(self.columns),
            self.seeds[positions],
            self.level,
            None if self.gaps is None else cut(self.gaps),
            None if (sizes == n).all() else sizes,
            **{name: cut(values) for name, values in self.row_data.items()},
        )

    def of_equal_size(self) -> Iterator[tuple[Integers, "Design"]]:
        """Batches without padding, each with the positions of its replicates."""
        for size in np.unique(self.counts):
            positions = np.flatnonzero(self.counts == size)
            yield positions, self.take(positions)


_ROW_DATA = tuple(each.name for each in fields(Design) if each.kw_only and each.init)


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
    model = replace(model, exogenous=model.regressors, endogenous=(), instruments=())
    return replace(design, model=model, data=data, gaps=None)
