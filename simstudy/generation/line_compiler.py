"""Compiling the expressions of ``data``, which may draw random numbers."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.generation.samplers import SAMPLERS
from simstudy.generation.streams import Streams
from simstudy.language.compiler import Compiler, NamedLevel
from simstudy.language.distributions import DISTRIBUTIONS, bind
from simstudy.language.rows import Rows
from simstudy.language.signatures import Argument, check_range
from simstudy.language.syntax import Call, Node, Operation, Vector, walk
from simstudy.language.values import ROWS, Shape, Value, common_shape, constant
from simstudy.numerics.arrays import Floats
from simstudy.numerics.random import stream_key

MOST_VALUES = 200_000_000
"""In one data set: 1.6 GB."""

_LISTS = {"categorical": ("p",), "mixture": ("weights",), "mvnormal": ("cov",), "mvt": ("scale",)}
"""Arguments whose length says nothing about the width of the draw."""


DrawCache = dict[Hashable, Floats]
"""What cells with common random numbers share, for one run of replicates."""


@dataclass(eq=False, kw_only=True)
class Tile(Rows):
    """What a compiled line is computed from."""

    variables: dict[str, Floats] = field(default_factory=dict)
    streams: Streams
    cache: DrawCache = field(default_factory=dict)


class LineCompiler(Compiler):
    """Each draw gets a stream of its own, named by the line and its position in it.

    ``width`` is that of the block being defined. ``is_common`` is given where several cells use
    one cache, and says whether an expression is the same in all of them.
    """

    def __init__(
        self,
        scope: Mapping[str, Any],
        *,
        key: tuple[Any, ...],
        subjects: int,
        width: int | None,
        is_common: Callable[[Node], bool] | None,
    ) -> None:
        super().__init__(scope)
        self._key, self._subjects, self._width = key, subjects, width
        self._is_common = is_common
        self._calls = 0
        self.subjects = subjects
        self.checks_when_run = False

    def compile(self, node: Node) -> Value:
        is_common = self._is_common
        if not is_common or not isinstance(node, Call | Operation) or not is_common(node):
            return super().compile(node)
        key = repr((self._key, self._calls, self._subjects, node))
        self._is_common = None  # Only the whole is kept, so its parts may be overwritten.
        value = super().compile(node)
        self._is_common = is_common

        return value if value.is_constant else _cached(value, key)

    def call(self, node: Call) -> Value:
        if isinstance(self.scope.get(node.function), NamedLevel) and not node.operands:
            return super().call(node)
        if node.function == "subject" and not node.operands:
            return constant(np.arange(1.0, self._subjects + 1)[np.newaxis])
        if node.function == "once":
            subjects, self._subjects = self._subjects, 1
            value = self.compile(node.operands[0])
            self._subjects = subjects
            return value
        return self._sample(node) if node.function in DISTRIBUTIONS else super().call(node)

    def draw(
        self, kind: str, *arguments: Value, width: int | None = None, place: tuple[int, ...] = ()
    ) -> Value:
        site = stream_key(*self._key, place)
        shape: Shape = (ROWS, self._subjects) if width is None else (width, ROWS, self._subjects)
        shape = common_shape(shape, *(argument.shape for argument in arguments))
        columns, subjects = shape[:-2], shape[-1]
        if np.prod(columns) * subjects > MOST_VALUES or len(columns) > 1:
            raise InputError(f"a draw is one block of at most {MOST_VALUES:,} values")

        def compute(tile: Tile) -> Floats:
            given = [argument.compute(tile) for argument in arguments]
            return getattr(tile.streams, kind)(site, (*columns, tile.count, subjects), *given)

        value = Value(shape, compute, fresh=True)
        if self._is_common and not arguments:
            return _cached(value, (site.tobytes(), kind, shape))
        return value

    def _sample(self, call: Call) -> Value:
        name, nodes = call.function, bind(call)
        position, parts = self._calls, count()
        self._calls += 1
        arguments: dict[str, Any] = {
            argument.name: self._argument(name, argument, nodes[argument.name])
            for argument in DISTRIBUTIONS[name]
            if argument.name in nodes
        }
        shaping = (v for key, v in arguments.items() if key not in _LISTS.get(name, ()))
        widths = [value.width for value in shaping if isinstance(value, Value) and value.width]
        natural = self._width or max(widths, default=None)
        if name == "mixture" and _draws_jointly(nodes["components"]):
            natural = None  # All the columns of a subject come from one component.

        def draw(kind: str, *given: Value, columns: int | None = None) -> Value:
            width = natural if columns is None else columns or None
            return self.draw(kind, *given, width=width, place=(position, next(parts)))

        return SAMPLERS[name](draw, **arguments)

    def _argument(self, distribution: str, argument: Argument, node: Node) -> Value | list[Value]:
        if argument.name == "components":
            if not isinstance(node, Vector):
                raise InputError("a mixture's components go in a list, as in [normal(0, 1), t(3)]")
            return [self.compile(component) for component in node.operands]
        value = self.compile(node)
        if argument.range is None:
            return value
        check = partial(check_range, distribution, argument)
        if value.is_constant:
            check(value.constant)
            return value
        self.checks_when_run = True
        return Value(value.shape, lambda tile: check(value.compute(tile)), fresh=value.fresh)


def _cached(value: Value, key: Hashable) -> Value:
    def compute(tile: Tile) -> Floats:
        if key not in tile.cache:
            tile.cache[key] = value.compute(tile)
        return tile.cache[key]

    return Value(value.shape, compute)


def _draws_jointly(components: Node) -> bool:
    calls = (node for node in walk(components) if isinstance(node, Call))
    return any(call.function in ("mvnormal", "mvt") for call in calls)
