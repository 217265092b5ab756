"""Compiling the expressions of ``data``, which may draw random numbers."""

import copy
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any, NamedTuple, Self

import numpy as np

from simstudy.errors import InputError
from simstudy.generation.batch import MOST_VALUES, Tile
from simstudy.generation.function_calls import line_values
from simstudy.generation.samplers import SAMPLERS, Draw, GroupPermutation, truncated
from simstudy.generation.streams import FixedStreams
from simstudy.language.calls.distributions import LAWS
from simstudy.language.calls.registry import (
    FUNCTIONS,
    Argument,
    Bound,
    Function,
    bind,
    check_range,
    draws,
    function_of,
)
from simstudy.language.compiler import Compiler, NamedLevel
from simstudy.language.rows import Units
from simstudy.language.syntax import Call, Name, Node, Operation, Vector, calls_in, canonical
from simstudy.language.values import (
    REPLICATES,
    ROWS,
    RowAxis,
    Shape,
    Value,
    common_shape,
    constant,
    stack,
)
from simstudy.numerics.arrays import Floats
from simstudy.numerics.random import stream_key
from simstudy.scenario.model import Line


@dataclass(frozen=True)
class LineContext:
    """What the lines of one process are compiled with. ``key`` names its streams."""

    key: str
    n: int | None
    """The rows of a data set, or a typical number of them; None while the units are drawn."""
    units: Units
    is_r: bool
    redraws_fixed: bool
    """Whether ``fixed`` is ignored, so that results average over designs."""
    fixed_key: str
    """The name of the streams of ``fixed`` draws."""

    @property
    def row_axis(self) -> RowAxis:
        return 1 if self.n == 1 and not self.units else ROWS


class _FirstUse(NamedTuple):
    """The state of a line's compiler where a ``same_draw`` first stands."""

    position: int
    earlier: dict[Node, Any]
    setting: object
    key: object


@contextmanager
def _restored(uses: dict[Node, _FirstUse]) -> Iterator[None]:
    before = dict(uses)
    yield
    uses.clear()
    uses.update(before)


class LineCompiler(Compiler):
    """A line's compiler. Each draw has its own stream, named by ``names`` and its position.

    ``width`` is that of the block being defined. ``is_common`` is given where several cells use
    one cache, and says whether an expression is the same in all of them.
    """

    is_drawing = True

    def __init__(
        self,
        scope: Mapping[str, Any],
        setting: LineContext,
        names: tuple[str, ...],
        width: int | None = None,
        is_common: Callable[[Node], bool] | None = None,
    ) -> None:
        super().__init__(scope, setting.units)
        self.setting, self.row_axis, self.width = setting, setting.row_axis, width
        self._key, self._is_common = (setting.key, names), is_common
        self._calls: list[str] = []
        """The draws so far, which its copies add to."""
        self._same: dict[Node, _FirstUse] = {}
        """By the number in ``same_draw``. Its copies add to it."""
        self._inside: frozenset[str] = frozenset()
        """Which of ``once`` and ``fixed`` enclose what is being compiled."""

    def compile(self, node: Node) -> Value:
        is_common = self._is_common
        if not is_common or not isinstance(node, Call | Operation) or not is_common(node):
            return super().compile(node)
        place = len(self._calls), self.setting.n, sorted(self._inside), self._is_summed
        key = repr((self._key, place, node))
        self._is_common = None  # Only the whole is kept, so its parts may be overwritten.
        value = super().compile(node)
        self._is_common = is_common

        return value if value.is_constant else _cached(value, key)

    def call(self, node: Call) -> Value:
        name, function = node.function, function_of(node)
        if isinstance(self.scope.get(name), NamedLevel) and not node.operands:
            with _restored(self._same):  # Each call of a factor is a new draw.
                self._same.clear()
                return super().call(node)
        if name == "same_draw":
            return self._same_draw(**bind(node))
        if node == Call("subject", ()) and not (self.units or self._per):
            return constant(np.arange(1.0, self._rows_drawn + 1)[np.newaxis])
        if not function.is_data_only:
            return super().call(node)
        if self._is_summed and name != "fixed":  # A certain draw, as normal(1, 0) is, has no rows.
            return self.as_written(self.summed(False).call(node), node)
        nodes = bind(node)
        if not function.draws:
            return self.inside(name).compile(nodes["x"])
        if function.arranges:
            return self._randomised(function, nodes)
        if name == "truncated":
            return self._truncated(nodes)
        position = self._next_position(name)
        arguments = self._arguments(name, nodes)
        lists = [argument.name for argument in function.signature if argument.is_list]
        shaping = (v for key, v in arguments.items() if key not in lists)
        width = self._natural_width(*(value for value in shaping if isinstance(value, Value)))
        if name == "mixture" and _draws_jointly(nodes["components"]):
            width = None  # All the columns of a subject come from one component.
        return self._samplers[name](self._drawing(position, width), **arguments)

    def _same_draw(self, x: Node, number: Node) -> Value:
        """The value of ``same_draw``. A later use takes the first's streams, and so its values."""
        setting = self._inside, self._per and self._per[1]
        if (first := self._same.get(number)) is None:
            first = _FirstUse(len(self._calls), dict(self._same), setting, object())
            value = self.compile(x)
            self._same[number] = first
        elif first.setting != setting:
            raise InputError(
                f"{canonical(x)} is one draw, so it cannot be both inside and outside per, once "
                "or fixed; draw it on a line of its own"
            )
        else:
            later = self._calls[first.position :]
            del self._calls[first.position :]
            with _restored(self._same):
                self._same.clear()
                self._same.update(first.earlier)
                value = self.compile(x)
            self._calls[first.position :] = later
        # R has one stream, which cannot be read twice.
        return _cached(value, first.key) if self.setting.is_r and not value.is_constant else value

    def as_written(self, value: Value, node: Node) -> Value:
        return value if "once" in self._inside and draws(node) else super().as_written(value, node)

    def inside(self, word: str) -> Self:
        """A compiler for what ``once`` or ``fixed`` encloses."""
        inner = copy.copy(self)
        inner._inside |= {word}
        return inner

    def inside_per(self, by: Node) -> Self:
        inner = super().inside_per(by)
        inner._is_common = None  # The groups may differ between cells that share an expression.
        return inner

    def function_line(self, line: Line, categories: Mapping[str, tuple[Any, ...]]) -> Value:
        """The values that a line's function gives, with random numbers from the line's stream."""
        assert line.function is not None
        self.findings.checks_when_run = True
        given = line.function, line.function.arguments(self.scope), categories
        compute = partial(line_values, *given, stream_key(*self._key, "function"))
        value = Value((REPLICATES, self.row_axis), compute)
        is_common = self._is_common and self._is_common(line.expression)
        return _cached(value, (self._key, self.setting.n)) if is_common else value

    def sample(self, name: str, **arguments: Value) -> Value:
        """One column from a distribution."""
        return self._samplers[name](self._drawing(self._next_position(name), None), **arguments)

    def draw(
        self, kind: str, *arguments: Value, width: int | None = None, place: tuple[int, ...] = ()
    ) -> Value:
        """Standard draws from the method ``kind`` of a tile's streams."""
        is_fixed = "fixed" in self._inside and not self.setting.redraws_fixed
        key = self.setting.fixed_key if is_fixed else self.setting.key
        site = stream_key(key, *self._key[1:], place)
        rows = 1 if "once" in self._inside else self.row_axis
        shape: Shape = (REPLICATES, rows) if width is None else (width, REPLICATES, rows)
        shape = common_shape(shape, *(argument.shape for argument in arguments))
        columns, has_rows = shape[:-2], ROWS in shape
        if (
            np.prod(columns) * ((has_rows and self.setting.n) or 1) > MOST_VALUES
            or len(columns) > 1
        ):
            raise InputError(f"a draw is one block of at most {MOST_VALUES:,} values")

        def compute(tile: Tile) -> Floats:
            given = [argument.compute(tile) for argument in arguments]
            size = (*columns, tile.count, tile.length if has_rows else 1)
            if self.setting.is_r:
                return tile.streams.draw(kind, size, tile.present if has_rows else None, *given)
            return getattr(FixedStreams() if is_fixed else self.streams(tile), kind)(
                site, size, *given
            )

        value = Value(shape, compute, fresh=True)
        if self._is_common and not arguments:
            return _cached(value, (site.tobytes(), kind, shape, is_fixed))
        return value

    def streams(self, tile: Any) -> Any:
        return tile.streams

    @property
    def _samplers(self) -> Mapping[str, Callable[..., Value]]:
        if not self.setting.is_r:
            return SAMPLERS
        from simstudy.generation.r.draws import R_SAMPLERS

        return R_SAMPLERS

    @property
    def _rows_drawn(self) -> int:
        return 1 if "once" in self._inside else self.setting.n or 1

    def _next_position(self, name: str) -> int:
        self._calls.append(name)
        return len(self._calls) - 1

    def _natural_width(self, *arguments: Value) -> int | None:
        return self.width or max((value.width for value in arguments if value.width), default=None)

    def _drawing(self, position: int, natural: int | None) -> Draw:
        parts = count()

        def draw(kind: str, *given: Value, columns: int | None = None) -> Value:
            width = natural if columns is None else columns or None
            return self.draw(kind, *given, width=width, place=(position, next(parts)))

        return draw

    def _randomised(self, function: Function, nodes: Bound) -> Value:
        name = function.name
        if "once" in self._inside:
            raise InputError(f"{name} arranges the rows of a data set, so it cannot be inside once")
        keys = self.grouping(function, nodes)
        self.findings.checks_when_run |= keys is not None

        def one_draw() -> Value:
            permutation = GroupPermutation(
                keys or (), self.sample, self.row_axis, self.setting.is_r
            )
            if name == "shuffle":
                return permutation.shuffled(self.compile(nodes["x"]))
            return permutation.assigned(self._argument(name, function.signature[0], nodes["p"]))

        first = one_draw()
        if self.width is None or first.width:
            return first
        return stack([first, *(one_draw() for _ in range(self.width - 1))])

    def _truncated(self, nodes: Mapping[str, Node]) -> Value:
        inner = nodes["draw"]
        if isinstance(inner, Call) and isinstance(self.scope.get(inner.function), NamedLevel):
            inner = inner if inner.operands else self.scope[inner.function].expression
        if not (isinstance(inner, Call) and inner.function in LAWS):
            raise InputError(
                "truncated takes one plain draw, as in truncated(normal(1, 2), 0, inf), "
                f"and not {canonical(inner or Name('a label'))}"
            )
        position = self._next_position("truncated")
        arguments = self._arguments(inner.function, bind(inner))
        low, high = self.compile(nodes["low"]), self.compile(nodes["high"])
        width = self._natural_width(low, high, *arguments.values())
        self.findings.checks_when_run = True
        return truncated(self._drawing(position, width), inner.function, low, high, arguments)

    def _arguments(self, name: str, nodes: Mapping[str, Node]) -> dict[str, Any]:
        arguments: dict[str, Any] = {}
        for argument in FUNCTIONS[name].signature:
            if argument.name == "components":
                if not isinstance(node := nodes["components"], Vector):
                    example = "[normal(0, 1), t(3)]"
                    raise InputError(f"a mixture's components go in a list, as in {example}")
                arguments["components"] = [self.compile(each) for each in node.operands]
            elif argument.name in nodes:
                arguments[argument.name] = self._argument(name, argument, nodes[argument.name])
        return arguments

    def _argument(self, function: str, argument: Argument, node: Node) -> Value:
        value = self.compile(node)
        if argument.range is None:
            return value
        check = partial(check_range, function, argument)
        if value.is_constant:
            check(value.constant)
            return value
        self.findings.checks_when_run = True

        def compute(tile: Tile) -> Floats:
            values = value.compute(tile)
            return check(tile.masked(values) if value.has_rows else values)

        return Value(value.shape, compute, fresh=value.fresh)


def definition(line: Line, value: Value, width: int | None) -> Callable[[Tile], None]:
    """A function that adds a line's variables to a tile."""
    if len(value.shape) > 3 or value.width not in (None, width):
        hint = f"sum them, or declare a block as {line.names[0]}[{value.width}]"
        raise InputError(f"this gives {value.width} columns, not {width or 1}; {hint}")
    names, columns, compute = line.names, () if width is None else (width,), value.compute
    return lambda tile: tile.define(names, columns, compute(tile))


def _cached(value: Value, key: Hashable) -> Value:
    def compute(tile: Tile) -> Floats:
        if (entry := (key, tile.length)) not in tile.cache:
            tile.cache[entry] = value.compute(tile)
        return tile.cache[entry]

    return Value(value.shape, compute)


def _draws_jointly(components: Node) -> bool:
    return any(function_of(call).is_multivariate for call in calls_in(components))
