"""Lines that use a lag of themselves or of one another, worked out one step at a time."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.generation.autoregression import Depends, Lag, autoregression, is_linear
from simstudy.generation.batch import ProcessError, Tile, blamed_on
from simstudy.generation.line_compiler import LineCompiler, definition
from simstudy.generation.streams import SEEDED_LAWS, fill_from_uniforms, successes
from simstudy.language.calls.lookups import one_a_group
from simstudy.language.calls.registry import Bound, Function, bind, function_of
from simstudy.language.rows import by_column
from simstudy.language.syntax import Call, Name, Node, calls_in
from simstudy.language.values import REPLICATES, Value, apply, common_shape, constant
from simstudy.numerics.arrays import Floats, Integers
from simstudy.numerics.groups import Groups
from simstudy.numerics.jit import kernel
from simstudy.scenario.model import Line

# Lines that use their own past, worked out one step at a time.
#
# A row's step is one more than that of any row which its lags reach. The rows of every replicate
# are put in the order of their steps, so that a step is one slice, and the ordinary compiled
# expressions run on it. Whatever does not depend on the past is computed beforehand, for all rows
# at once.
#
# A long series would take too many small steps, so it is cut into stretches that run side by side.
# Each begins afresh, and is then run again from the end of the one before it. Most processes forget
# their start, and once no end changes, the values are those of one pass to the last bit.

AT_ONE_TIME = "a statistic of this line's own past needs by=, with groups of one period each"
STRETCH = 500
_MOST_SWEEPS = 8
_BEFORE_ANY: Mapping[np.ufunc, float] = {np.maximum: -np.inf, np.minimum: np.inf}

Columns = Mapping[str, tuple[int, ...]]


@dataclass(eq=False, kw_only=True)
class TimeStep(Tile):
    """One data set, made of a step's rows. The lists hold arrays over all steps."""

    at: slice = field(default_factory=lambda: slice(0))
    inputs: list[Floats]
    pasts: list[Floats]
    sources: list[Integers] = field(default_factory=list)
    """For each lag: where in its past each row looks, or -1."""
    last_starts: list[int] = field(default_factory=list)

    def look_at(self, sources: list[Integers]) -> None:
        self.sources = sources
        self.last_starts = [np.flatnonzero(source < 0).max(initial=-1) for source in sources]


@dataclass
class RecursionPlan:
    """What the compilers of a recursion's lines gather."""

    inputs: list[Value] = field(default_factory=list)
    lags: list[tuple[Lag, tuple[int, ...]]] = field(default_factory=list)
    """Each with the columns of its past."""
    periods: list[list[Value]] = field(default_factory=list)
    """The keys of each statistic, whose groups must not span steps."""
    lines: list[tuple[str, Callable[[TimeStep], Any]]] = field(default_factory=list)
    records: list[tuple[str, Callable[[TimeStep], Any]]] = field(default_factory=list)
    """The lagged values, which are recorded once every line of the step is there."""

    def run(self, tile: Tile, columns: Columns) -> dict[str, Floats]:
        """The variables that the lines define, which have these columns."""
        shape = tile.count, tile.length
        found = [lag.earlier_rows(tile) for lag, _ in self.lags] or [np.full((1, tile.length), -1)]
        earlier = np.ascontiguousarray(np.stack(np.broadcast_arrays(*found)))
        steps: Any = np.zeros(earlier.shape[1:], np.int64)
        _count_steps(earlier, steps)
        steps = tile.masked(np.broadcast_to(steps, shape), -1)
        for keys in self.periods:
            one_a_group(tile.groups([key.compute(tile) for key in keys]), steps, AT_ONE_TIME)
        inputs = [np.broadcast_to(x.compute(tile), (*x.shape[:-2], *shape)) for x in self.inputs]
        if steps.max() > _MOST_SWEEPS * STRETCH:
            with suppress(InputError):  # It may come of a wrong start. One pass will tell.
                if results := self._swept(steps, STRETCH, earlier, inputs, columns):
                    return results
        return self._swept(steps, steps.max() + 2, earlier, inputs, columns)

    def _swept(
        self,
        steps: Integers,
        stretch: int,
        earlier: Integers,
        given: list[Floats],
        columns: Columns,
    ) -> dict[str, Floats]:
        """The variables from stretches run side by side; empty if those do not come to agree."""
        order, edges, sources = _schedule(np.where(steps < 0, -1, steps % stretch), earlier)
        inputs = [x.reshape(*x.shape[:-2], 1, -1).take(order, axis=-1) for x in given]
        pasts = [np.full((*width, 1, len(order)), np.nan) for _, width in self.lags]
        step = TimeStep(count=1, length=1, streams=None, inputs=inputs, pasts=pasts)
        step.look_at(sources)
        if steps.max() < stretch:
            return _in_rows(self._sweep(step, edges, columns), order, steps.shape)
        stretches = steps.ravel()[order] // stretch
        crosses = [(source >= 0) & (stretches[source] != stretches) for source in sources]
        ends = [source[cross] for source, cross in zip(sources, crosses, strict=True)]
        step.look_at([np.where(c, -1, source) for c, source in zip(crosses, sources, strict=True)])
        self._sweep(step, edges, columns)
        step.look_at(sources)
        for _ in range(_MOST_SWEEPS - 1):
            before = [past[..., end].tobytes() for past, end in zip(pasts, ends, strict=True)]
            results = self._sweep(step, edges, columns)
            if before == [past[..., end].tobytes() for past, end in zip(pasts, ends, strict=True)]:
                return _in_rows(results, order, steps.shape)
        return {}

    def _sweep(self, step: TimeStep, edges: list[int], columns: Columns) -> dict[str, Floats]:
        results = {name: np.empty((*width, 1, edges[-1])) for name, width in columns.items()}
        work = self.lines + self.records
        for first, stop in pairwise(edges):
            step.at, step.length = slice(first, stop), stop - first
            step.forget()
            for key, compute in work:
                try:
                    compute(step)
                except InputError as error:
                    raise ProcessError(("data", key), str(error)) from None
            for name, values in results.items():
                values[..., first:stop] = step.variables[name]
        return results


def _schedule(steps: Integers, earlier: Integers) -> tuple[Integers, list[int], list[Integers]]:
    """The rows of all replicates by step, where each step begins, and each lag's sources."""
    by_step = Groups(steps.reshape(1, -1), np.array([steps.max() + 1]))
    order = by_step.members[0, : by_step.starts[0, -1]]
    place = np.full(steps.size + 1, -1)
    place[order] = np.arange(len(order))
    offsets = np.arange(len(steps))[:, np.newaxis] * steps.shape[1]
    sources = [place[np.where(rows < 0, -1, rows + offsets).ravel()[order]] for rows in earlier]
    return order, by_step.starts[0].tolist() if len(order) else [0], sources


def _in_rows(
    results: Mapping[str, Floats], order: Integers, shape: tuple[int, ...]
) -> dict[str, Floats]:
    variables = {}
    for name, values in results.items():
        flat = np.full((*values.shape[:-2], shape[0] * shape[1]), np.nan)
        flat[..., order] = values[..., 0, :]
        variables[name] = flat.reshape(*values.shape[:-2], *shape)
    return variables


@kernel
def _count_steps(earlier: Integers, steps: Integers) -> None:
    for replicate in range(len(steps)):
        for row in range(steps.shape[1]):
            for lag in range(len(earlier)):
                source = earlier[lag, replicate, row]
                if source >= 0:
                    steps[replicate, row] = max(steps[replicate, row], steps[replicate, source] + 1)


class StepCompiler(LineCompiler):
    """Compiles what ``depends`` on the recursion, and leaves the rest to ``whole``."""

    def __init__(
        self, whole: LineCompiler, depends: Depends, plan: RecursionPlan, key: str
    ) -> None:
        vars(self).update(vars(whole), _per=None)
        self._whole, self._depends, self._plan, self._line = whole, depends, plan, key

    def compile(self, node: Node) -> Value:
        if self._depends(node):
            return super().compile(node)
        return self._beforehand(self._whole.compile(node))

    def call(self, node: Call) -> Value:
        name, function = node.function, function_of(node)
        if function.regroups:
            raise InputError(
                "per can hold a lag of its own line only if it is the whole line, "
                "as in u: per(year, 0.5*lag(u, start=0) + normal(0, 1))"
            )
        if function.arranges or (function.is_data_only and not function.draws):
            raise InputError(f"{name} takes all rows at once, so it cannot use this line's past")
        return super().call(node)

    def draw(
        self, kind: str, *arguments: Value, width: int | None = None, place: tuple[int, ...] = ()
    ) -> Value:
        if self.setting.is_r:
            raise InputError(
                "under rng: r, draws are whole vectors and cannot depend on their own past; "
                "draw first and then combine, as in 0.5*lag(Y, start=0) + normal(0, 1)"
            )
        if not arguments:
            return self._beforehand(self._whole.draw(kind, width=width, place=place))
        shape = common_shape((width, 1, 1) if width else (), *(each.shape for each in arguments))
        u = self.draw("uniform", width=shape[0] if len(shape) > 2 else None, place=place)
        if kind == "bernoulli":
            return apply(lambda u, p: successes(u.copy(), p), u, *arguments)

        def seeded(u: Floats, *given: Floats) -> Floats:
            out, second = (np.full(u.shape, given[at]) for at in (0, -1))
            fill_from_uniforms(SEEDED_LAWS.index(kind), u.flatten(), out.ravel(), second.ravel())
            return out

        return apply(seeded, u, *arguments)

    def grouping(self, function: Function, bound: Bound) -> list[Value] | None:
        if "by" in bound and self._depends(bound["by"]):
            raise InputError(f"the by of {function.name} cannot depend on this line's own past")
        keys = self._whole.grouping(function, bound)
        if keys is None or function.in_order:
            return keys
        self._plan.periods.append(keys)
        self.findings.checks_when_run = True
        replicates = Value((REPLICATES, 1), lambda tile: np.arange(tile.count)[:, np.newaxis] * 1.0)
        return [self._beforehand(key) for key in (replicates, *keys)]

    def bound_call(self, function: Function, bound: Bound) -> Value:
        if function.in_order:
            return (self._lag if function.looks_back else self._running)(function, bound)
        if function.across_rows and "by" not in bound:
            columns = [self.compile(bound[key]).width for key in ("x", "y") if key in bound]
            if "among" in bound or function.reshapes or not all(columns):
                raise InputError(AT_ONE_TIME)
        return super().bound_call(function, bound)

    def _beforehand(self, value: Value) -> Value:
        if value.is_constant and not value.has_rows:
            return value
        at = len(self._plan.inputs)
        self._plan.inputs.append(value)
        shape = (*value.shape[:-2], REPLICATES, self.row_axis)
        return Value(shape, lambda step: step.inputs[at][..., step.at])

    def _past(self, lag: Lag, of: Value, start: Value) -> tuple[int, Value]:
        """Room for the past of a value, and what the lag finds there."""
        at, columns = len(self._plan.lags), common_shape(of.shape, start.shape)[:-2]
        self._plan.lags.append((lag, columns))

        def compute(step: TimeStep) -> Floats:
            source = step.sources[at][step.at]
            found = step.pasts[at].take(source, axis=-1)
            if step.at.start > step.last_starts[at]:
                return found
            return np.where(source < 0, start.compute(step), found)

        return at, Value((*columns, REPLICATES, self.row_axis), compute, fresh=True)

    def _lag(self, function: Function, bound: Bound) -> Value:
        (steps,) = function.settings({"k": self.compile(bound["k"])})
        if not steps:
            raise InputError("k of lag must be at least 1 where a line uses its own past")
        value, start = self.compile(bound["x"]), self.compile(bound.get("start", Name("missing")))
        at, lagged = self._past(Lag(self.grouping(function, bound) or [], int(steps)), value, start)

        def record(step: TimeStep) -> None:
            step.pasts[at][..., step.at] = value.compute(step)

        self._plan.records.append((self._line, record))
        return lagged

    def _running(self, function: Function, bound: Bound) -> Value:
        if (join := function.accumulates) is None:
            raise InputError(f"{function.name} cannot use this line's own past")
        value = self.compile(bound["x"])
        lag = Lag(self.grouping(function, bound) or [], 1)
        at, before = self._past(lag, value, constant(_BEFORE_ANY.get(join, join.identity)))

        def compute(step: TimeStep) -> Floats:
            total = step.pasts[at][..., step.at] = join(before.compute(step), value.compute(step))
            return total

        # Inside a start, it would not be reached in every step.
        self._plan.records.append((self._line, compute))
        return Value(before.shape, compute, fresh=True)


class Recursion:
    """Lines that use their own past. ``depends`` says whether an expression uses any of them."""

    def __init__(
        self, lines: Sequence[Line], compilers: Sequence[LineCompiler], depends: Depends
    ) -> None:
        self._lines, self._plan = lines, RecursionPlan()
        self._keys: list[Value] | None = None
        self._linear: Value | None = None
        self._columns = {
            name: compiler.scope[name].shape[:-2]
            for line, compiler in zip(lines, compilers, strict=True)
            for name in line.names
        }
        by, nodes = _inside_one_per(lines, depends)
        self._lacks_start = any(
            function_of(call).looks_back and "start" not in bind(call) for call in calls_in(*nodes)
        )
        for line, node, compiler in zip(lines, nodes, compilers, strict=True):
            with blamed_on("data", line.key):
                compiler.findings.checks_when_run |= self._lacks_start
                if by is not None:
                    self._keys, compiler = compiler.keys(by), compiler.inside_per(by)
                self._compile(line, node, compiler, depends)

    @property
    def is_stepped(self) -> bool:
        return self._linear is None

    def __call__(self, tile: Tile) -> None:
        with blamed_on("data", self._lines[0].key):
            frame, spread = tile, lambda values: values
            if self._keys is not None:
                groups = tile.groups([key.compute(tile) for key in self._keys])
                frame, spread = tile.one_for_each(groups), partial(by_column, groups.spread)
            if self._linear is None:
                results = self._plan.run(frame, self._columns)
            else:
                results = {self._lines[0].names[0]: self._linear.compute(frame)}
        for line in self._lines if self._lacks_start else ():
            if np.isnan(frame.masked(results[line.names[0]])).all():
                cause = "every value is missing, because a lag has no first value; give it start="
                raise ProcessError(("data", line.key), cause)
        for name, values in results.items():
            tile.define((name,), self._columns[name], spread(values))

    def _compile(self, line: Line, node: Node, compiler: LineCompiler, depends: Depends) -> None:
        is_alone = len(self._lines) == 1 and compiler.width is None
        if is_alone and is_linear(node, line.names[0], depends, compiler):
            self._linear = autoregression(node, depends, compiler)
        else:
            value = StepCompiler(compiler, depends, self._plan, line.key).compile(node)
            self._plan.lines.append((line.key, definition(line, value, compiler.width)))


def _inside_one_per(lines: Sequence[Line], depends: Depends) -> tuple[Node | None, list[Node]]:
    """The g and each x, if every line is ``per(g, x)``. The recursion then runs over g."""
    nodes = [line.expression for line in lines]
    bound = [bind(node) for node in nodes if isinstance(node, Call) and function_of(node).regroups]
    if len(bound) < len(nodes) or len({each["g"] for each in bound}) > 1 or depends(bound[0]["g"]):
        return None, nodes
    return bound[0]["g"], [each["x"] for each in bound]
