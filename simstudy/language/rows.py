"""The data sets over which a compiled expression is computed.

>>> value = Compiler(data_scope(["Y", "g"])).compile(parse_expression("Y - mean(Y, by=g)"))
>>> value.compute(Rows({"Y": y, "g": g}, sizes))
"""

import copy
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from operator import itemgetter
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np

from simstudy.language.values import REPLICATES, ROWS, Value, show_level, split_column_name
from simstudy.numerics.arrays import Booleans, Floats, Integers

if TYPE_CHECKING:
    from simstudy.numerics.groups import Groups

Units = Mapping[str, bool]
"""The columns of ``rows``, outermost first, and whether each is crossed."""
Found = TypeVar("Found")


@dataclass(eq=False)
class Rows:
    """Data sets whose variables are (replicate, row) or, for a block, (column, replicate, row).

    Expressions that are computed over one `Rows` share its groupings and its sorted columns.
    """

    variables: Mapping[str, Floats]
    sizes: Integers | None = None
    """Each replicate's number of rows, if they differ. A result is arbitrary beyond them."""
    count: int = 0
    length: int = 0
    """The numbers of replicates and rows, taken from the variables unless they are given."""
    outer: "tuple[Rows, Groups] | None" = None
    """Inside ``per``: the rows outside it, and their groups, which are the rows here."""
    _found: dict[Hashable, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        shapes = [np.shape(values)[-2:] for values in self.variables.values()]
        self.count = self.count or max(shape[0] for shape in shapes)
        self.length = self.length or max(shape[1] for shape in shapes)

    def __getitem__(self, name: str) -> Floats:
        return self.variables[name]

    @property
    def present(self) -> Booleans | None:
        """Which rows are not padding, if any may be."""
        if (sizes := self.sizes) is None:
            return None
        return self.shared("present", [], lambda: np.arange(self.length) < sizes[:, np.newaxis])

    def masked(self, values: Floats, fill: float = np.nan) -> Floats:
        """The values with ``fill`` in the padding, if there is a value for each row."""
        if self.present is None or np.shape(values)[-1:] != (self.length,):
            return values
        return np.where(self.present, values, fill)

    def groups(self, keys: Sequence[Floats]) -> "Groups":
        from simstudy.numerics.groups import find_groups

        return self.shared("groups", keys, lambda: find_groups(keys, self.length, self.sizes))

    def shared(self, what: str, sources: Sequence[Any], find: Callable[[], Found]) -> Found:
        """What ``find`` gives, found once for these very objects."""
        key = what, *map(id, sources)
        if key not in self._found:
            self._found[key] = find(), sources  # Holding them keeps their ids from being reused.
        return self._found[key][0]

    def forget(self) -> None:
        """Drop what is shared, when other rows take the place of these."""
        self._found.clear()

    @contextmanager
    def forgetting(self, wanted: bool) -> Iterator[None]:
        """If ``wanted``, what is found inside is not kept."""
        before = set(self._found) if wanted else None
        try:
            yield
        finally:
            for key in () if before is None else self._found.keys() - before:
                del self._found[key]

    def one_for_each(self, groups: "Groups") -> Self:
        inner = copy.copy(self)
        inner.sizes, inner.length = np.resize(groups.counts, self.count), groups.width
        inner.outer, inner._found = (self, groups), {}
        return inner


def as_rows(context: Rows | Mapping[str, Floats]) -> Rows:
    return context if isinstance(context, Rows) else Rows(context)


def data_scope(
    variables: Iterable[str],
    *,
    categories: Mapping[str, Sequence[Any]] | None = None,
    blocks: Mapping[str, int] | None = None,
    constants: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """What a `Compiler` needs to read variables from `Rows`, or from a plain mapping.

    Parameters
    ----------
    categories
        The labels of each variable that holds positions among them, from 0.
    blocks
        The width of each variable that is a block of columns.
    constants
        A cell's values. A variable hides one of the same name.
    """
    scope, blocks = dict(constants or {}), blocks or {}
    for name in variables:
        if split_column_name(name)[0] not in blocks:
            labels = tuple(map(show_level, (categories or {}).get(name, ())))
            scope[name] = Value((REPLICATES, ROWS), itemgetter(name), labels=labels)
    for name, width in blocks.items():
        scope[name] = Value((width, REPLICATES, ROWS), itemgetter(name))
    return scope


def by_column(function: Callable[..., Floats], *arrays: Floats) -> Floats:
    """``function`` of (replicate, row) arrays, for each column if any of them is a block."""
    width = max((len(array) for array in arrays if np.ndim(array) == 3), default=0)
    if not width:
        return function(*arrays)
    columns = (
        function(*(array[at % len(array)] if np.ndim(array) == 3 else array for array in arrays))
        for at in range(width)
    )
    return np.stack(np.broadcast_arrays(*columns))
