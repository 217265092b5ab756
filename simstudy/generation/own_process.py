"""A data-generating process that is a user's function in Python or R."""

import warnings
import weakref
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from simstudy.errors import InputError
from simstudy.generation.batch import Batch, DrawCache, ProcessError
from simstudy.generation.plasmode import coded_columns
from simstudy.language.calls.registry import draws
from simstudy.language.compiler import NamedLevel, evaluate
from simstudy.numerics.arrays import Integers, Words
from simstudy.numerics.random import seeds, stream_key
from simstudy.scenario.model import Scenario
from simstudy.scenario.problems import Problems
from simstudy.user_code.function import UserFunction, describe_exception, seed_global_generators
from simstudy.user_code.loading import find_function
from simstudy.user_code.python.function import PythonFunction
from simstudy.user_code.r.codec import Encoded, encode, from_columns, from_frame, integers
from simstudy.user_code.r.function import RFunction
from simstudy.user_code.r.session import keeping_r

if TYPE_CHECKING:
    import pandas

_encoded: "weakref.WeakKeyDictionary[Batch, list[Encoded]]" = weakref.WeakKeyDictionary()


class _MadeInR(Sequence["pandas.DataFrame"]):
    """Data sets made in R. R's estimators get each object as it is, and Python's a frame."""

    def __init__(self, batch: Batch, objects: list[bytes]) -> None:
        self.objects, self._batch = objects, batch
        self._frames: list[pandas.DataFrame] = []

    def __len__(self) -> int:
        return len(self.objects)

    def __getitem__(self, at: Any) -> Any:
        self._frames = self._frames or self._batch.frames()
        return self._frames[at]


class AlteredOriginals(Sequence["pandas.DataFrame"]):
    """The data sets that a user's process made, with other rows and with some other columns.

    The remaining columns keep the types that the process gave them. Copy i has the ``rows[i]`` of
    the data set ``parents[i]`` of ``source``, and the variables of ``columns``.
    """

    def __init__(
        self, source: Batch, parents: Integers, rows: Sequence[Integers], columns: Batch
    ) -> None:
        self.source, self.parents, self.rows, self.columns = source, parents, rows, columns

    def __len__(self) -> int:
        return len(self.parents)

    def __getitem__(self, at: Any) -> Any:
        frame = self.source.originals[self.parents[at]].iloc[self.rows[at]].reset_index(drop=True)
        for name, column in self._frames[at].items() if self.columns.variables else ():
            old = frame[name].dtype if name in frame else column.dtype
            is_whole = column.dtype.kind == "f" and (column % 1 == 0).all()
            is_text = column.dtype == "category" and old.kind == "O" and old != "category"
            keeps_kind = is_text or (
                is_whole and (old.kind in "iu" or (old.kind == "b" and column.isin((0, 1)).all()))
            )
            frame[name] = column.astype(old) if keeps_kind else column
        return frame

    @cached_property
    def _frames(self) -> list["pandas.DataFrame"]:
        return self.columns.frames()

    def for_r(self) -> list[Encoded]:
        made = self.source.originals
        if not isinstance(made, _MadeInR):
            return [from_frame(frame) for frame in self]
        sizes = self.source.rows.sizes
        columns = data_sets_for_r(self.columns) if self.columns.variables else [None] * len(self)
        return [
            encode(
                {
                    "whole": made.objects[parent],
                    "rows": integers(rows + 1),
                    "size": self.source.rows.length if sizes is None else sizes[parent],
                    "columns": own,
                }
            )
            for parent, rows, own in zip(self.parents.tolist(), self.rows, columns, strict=True)
        ]


def data_sets_for_r(batch: Batch) -> list[Encoded]:
    if batch not in _encoded:
        if isinstance(batch.originals, _MadeInR):
            _encoded[batch] = [encode(each) for each in batch.originals.objects]
        elif isinstance(batch.originals, AlteredOriginals):
            _encoded[batch] = batch.originals.for_r()
        elif batch.originals:
            _encoded[batch] = [from_frame(frame) for frame in batch.originals]
        else:
            columns = batch.columns()
            _encoded[batch] = from_columns(columns, batch.categories, batch.count, batch.sizes)
    return _encoded[batch]


def batches_from_r(first: int, made: list[dict[str, Any]]) -> list[Batch]:
    """A batch for each run of data sets that have the same columns and labels."""
    batches = []
    for kind, alike in groupby(made, _columns_made):
        batches.append(_batch(first, kind, list(alike)))
        first += batches[-1].count
    return batches


class _Column(NamedTuple):
    name: str
    labels: tuple[str, ...] | None


def _columns_made(made: dict[str, Any]) -> list[_Column]:
    return [_Column(name, labels and tuple(labels)) for (name,), _, labels in made["columns"]]


def _batch(first: int, columns: list[_Column], made: list[dict[str, Any]]) -> Batch:
    """R's data sets as a batch. A list's shorter vectors are filled up with missing values."""
    if not columns or len({column.name for column in columns}) < len(columns):
        raise InputError("must return columns, each with a name of its own")
    sizes = np.array([max(len(values) for _, values, _ in each["columns"]) for each in made])
    present = np.arange(sizes.max()) < sizes[:, None]
    variables = {}
    for at, column in enumerate(columns):
        values = np.where(present, np.nan, 0.0)
        for row, each in zip(values, made, strict=True):
            given = each["columns"][at][1]
            row[: len(given)] = given
        values[np.isnan(values)] = np.nan  # R's NA is a NaN that signals.
        variables[column.name] = np.where(present, values - 1, 0.0) if column.labels else values
    batch = Batch(
        first,
        len(made),
        variables,
        {column.name: column.labels for column in columns if column.labels},
        incomplete=any(np.isnan(values).any() for values in variables.values()),
        sizes=None if present.all() else sizes,
    )
    return replace(batch, originals=_MadeInR(batch, [each["whole"] for each in made]))


_ASSUMED_SUBJECTS = 1000
_TRIED_FOR_LABELS = 30


class OwnProcess:
    """A data function as a `Process`, whose variables are known only once they are made."""

    variables: frozenset[str] = frozenset()
    categories: Mapping[str, tuple[Any, ...]] = {}
    blocks: Mapping[str, int] = {}
    levels: Mapping[str, list[float]] = {}
    width = 8

    def __init__(self, function: UserFunction, values: Mapping[str, Any], key: str) -> None:
        self._function, self._key = function, stream_key(key, "own process")
        self._arguments = own_arguments(function, values)
        n = self._arguments.get("n")
        self.n = n if isinstance(n, int) and n > 0 else _ASSUMED_SUBJECTS

    def batches(self, first: int, count: int, cache: DrawCache | None = None) -> list[Batch]:
        """A batch for each run of data sets that have the same size, columns and labels."""
        numbers = seeds(self._key, first, count)
        try:
            if isinstance(self._function, RFunction):
                return batches_from_r(first, self._made_in_r(self._function, numbers))
            assert isinstance(self._function, PythonFunction)
            with self._function.ready() as self._callable:
                if self._function.is_batched:
                    return [self._whole_batch(first, numbers.tolist())]
                singles = [self._single(*each) for each in enumerate(numbers.tolist(), first)]
        except InputError as error:
            raise ProcessError(("data",), f"{self._function.name} {error}") from error.__cause__
        return [_joined(list(alike)) for _, alike in groupby(singles, _kind)]

    @keeping_r()
    def sample(self) -> Batch:
        """Replicate 0, checked to be repeatable, with every label that the first few show."""
        first, again = (self.batches(0, 1)[0] for _ in range(2))
        if not first.frames()[0].equals(again.frames()[0]):
            source = (
                "R's generator" if isinstance(self._function, RFunction) else "the argument rng"
            )
            cause = f"gave two different data sets for one replicate; draw from {source}"
            raise ProcessError(("data",), f"{self._function.name} {cause}")
        others = self.batches(1, _TRIED_FOR_LABELS if first.categories else 1)
        if first.frames()[0].equals(others[0].frames()[0]):
            warnings.warn(f"{self._function.name} gave the same data set twice", stacklevel=2)
        categories = dict(first.categories)
        for batch in others:
            for name in categories.keys() & batch.categories.keys():
                if not set(batch.categories[name]) <= set(categories[name]):
                    categories[name] = tuple(sorted({*categories[name], *batch.categories[name]}))
        return replace(first, categories=categories)

    def _made_in_r(self, function: RFunction, numbers: Words) -> list[Any]:
        options = {
            name: value
            for name, value in self._arguments.items()
            if function.takes_any or name in function.arguments
        }
        if function.condition(self._arguments):
            options["condition"] = self._arguments
        made = []
        for reply in function.call_each("generate", numbers, None, {"options": options}):
            if reply.failure:
                cause = reply.failure.removeprefix("malformed result: ")
                raise InputError(cause if cause != reply.failure else f"failed: {cause}")
            if reply.warning:
                warnings.warn(f"{function.name}: {reply.warning}", stacklevel=2)
            made.append(reply.value)
        return made

    def _call(self, rng: Any) -> Any:
        wants_rng = "rng" in self._function.arguments or self._function.takes_any
        try:
            return self._callable(**self._arguments, **({"rng": rng} if wants_rng else {}))
        except (Exception, SystemExit) as error:
            raise InputError(f"raised {describe_exception(error)}") from error

    def _single(self, replicate: int, seed: int) -> Batch:
        import pandas

        seed_global_generators(seed)
        made = self._call(np.random.default_rng(seed))
        try:
            if not isinstance(made, Mapping | pandas.DataFrame):
                raise ValueError(f"it is a {type(made).__name__}")
            frame = pandas.DataFrame(made)
        except ValueError as error:
            raise InputError(f"must return a DataFrame or a mapping of columns: {error}") from None
        if frame.columns.empty or not frame.columns.is_unique:
            raise InputError("must return columns, each with a name of its own")
        names = [str(name) for name in frame.columns]
        categories: dict[str, tuple[Any, ...]] = {}
        if all(dtype.kind in "fiub" for dtype in frame.dtypes):
            columns = frame.to_numpy(dtype=float, na_value=np.nan).T
        else:
            columns, categories = coded_columns(frame, names)
        variables = {name: values[np.newaxis] for name, values in zip(names, columns, strict=True)}
        return Batch(replicate, 1, variables, categories, bool(np.isnan(columns).any()), [frame])

    def _whole_batch(self, first: int, numbers: list[int]) -> Batch:
        made = self._call([np.random.default_rng(seed) for seed in numbers])
        try:
            variables = {str(name): np.asarray(made[name], dtype=float) for name in made}
            ((count, _),) = {values.shape for values in variables.values()}
        except (TypeError, ValueError, IndexError):
            count = None
        if count != len(numbers):
            raise InputError("must return a mapping of numeric (replicate, subject) arrays")
        incomplete = any(np.isnan(values).any() for values in variables.values())
        return Batch(first, count, variables, incomplete=incomplete)


def load_process(scenario: Scenario, problems: Problems) -> UserFunction:
    """The function that ``data`` names. This runs its module."""
    function = find_function(scenario.spec.data, scenario.folder, texts_in(scenario.factors))
    known = {"rng", *scenario.factors, *scenario.parameters}
    for name, required in function.arguments.items():
        if required and name not in known:
            problems.add(("data",), f"its argument '{name}' is no factor or parameter")
    return function


def own_arguments(function: UserFunction, values: Mapping[str, Any]) -> dict[str, Any]:
    takes_all = function.takes_any or function.condition(values)
    named = (name for name in values if takes_all or name in function.arguments)
    return {name: as_argument(values[name], values) for name in named}


def texts_in(value: Any) -> list[str]:
    if isinstance(value, list | Mapping):
        parts = value.values() if isinstance(value, Mapping) else value
        return [text for part in parts for text in texts_in(part)]
    return [value] if isinstance(value, str) else []


def as_argument(value: Any, scope: Mapping[str, Any]) -> Any:
    """A cell's value as Python code expects it: whole numbers as int, labels as text."""
    if isinstance(value, NamedLevel):
        if value.expression is None or draws(value.expression):
            return value.label
        if value.label in ("true", "false"):
            return value.label == "true"
        value = evaluate(value.expression, scope)
    if isinstance(value, np.ndarray):
        return value[..., 0, 0].copy()
    return int(value) if float(value).is_integer() and abs(value) < 2**53 else value


def _kind(batch: Batch) -> Any:
    shapes = [(name, values.shape) for name, values in batch.variables.items()]
    return shapes, batch.categories, batch.incomplete


def _joined(batches: list[Batch]) -> Batch:
    head = batches[0]
    variables = {
        name: np.concatenate([batch.variables[name] for batch in batches])
        for name in head.variables
    }
    frames = [frame for batch in batches for frame in batch.originals]
    return Batch(head.first, len(batches), variables, head.categories, head.incomplete, frames)
