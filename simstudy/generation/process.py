"""A cell's data-generating process, compiled from ``rows``, the lines of ``data`` and ``keep``."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.generation.batch import (
    MOST_SUBJECTS,
    MOST_VALUES,
    Batch,
    DrawCache,
    ProcessError,
    Tile,
    blamed_on,
)
from simstudy.generation.fixed_draws import Constancy, FixedDraws
from simstudy.generation.line_compiler import LineCompiler, LineContext, definition
from simstudy.generation.plasmode import Population
from simstudy.generation.recursion import Recursion
from simstudy.generation.streams import KeyedStreams
from simstudy.generation.units import KeptRows, TooUnequalError, UnitColumns, select
from simstudy.language.calls.registry import bind, function_of
from simstudy.language.compiler import Compiler, Findings, NamedLevel
from simstudy.language.parser import COMPARISONS, KEYWORDS
from simstudy.language.syntax import Call, Name, Node, Number, Operation
from simstudy.language.values import (
    MOST_COLUMNS,
    REPLICATES,
    Value,
    apply,
    constant,
    show_level,
    whole_number,
)
from simstudy.numerics.arrays import Floats
from simstudy.numerics.groups import zero_padded
from simstudy.scenario.model import Line, Recipe
from simstudy.scenario.problems import KeyPath
from simstudy.scenario.sections.expressions import is_fixed_resample

MOST_LEVELS = 100
Levels = Mapping[str, list[float]]


def levels_in(values: Floats, most: int = MOST_LEVELS) -> list[float] | None:
    distinct = np.unique(values[~np.isnan(values)])
    return distinct.tolist() if len(distinct) <= most else None


def possible_levels(node: Node, compiler: Compiler, known: Levels) -> list[float] | None:
    """The values that a discrete draw or a condition can take, also if moved; otherwise None."""
    levels = _possible(node, compiler, known)
    return sorted(map(float, levels)) if levels and len(levels) <= MOST_LEVELS else None


def _possible(node: Node, compiler: Compiler, known: Levels) -> Collection[float] | None:
    def either(*nodes: Node) -> set[float] | None:
        each = [possible_levels(n, compiler, known) for n in nodes if n != Name("missing")]
        return None if None in each else {level for levels in each for level in levels or ()}

    match node:
        case Number(value):
            return [value]
        case Name(name) | Call(name, ()) if isinstance(compiler.scope.get(name), NamedLevel):
            expression = compiler.scope[name].expression
            return either(expression) if expression else None
        case Name(name):
            return known.get(name)
        case Operation(symbol) if symbol in (*COMPARISONS, *KEYWORDS):
            return range(2)
        case Call("where", (_, chosen, otherwise)):
            return either(chosen, otherwise)
        case Call(_, (_, value), ()) if function_of(node).regroups:
            return either(value)
        case Call(_, (value,) | (value, _), ()) if function_of(node).looks_back:
            return either(value)
        case Call(_, (value, start), ("start",)) if function_of(node).looks_back:
            return either(value, start)
        case Call() if function_of(node).is_data_only:
            arguments = bind(node)
            return either(arguments["x"]) if "x" in arguments else _drawn(node, compiler)
    return None


def _drawn(call: Call, compiler: Compiler) -> range | None:
    arguments = bind(call)
    if call.function == "bernoulli":
        return range(2)
    if call.function in ("categorical", "assign"):
        width = compiler.compile(arguments["p"]).width
        return range(1, width + 1) if width else range(2)
    if call.function not in ("binomial", "integers"):
        return None
    limits = arguments.get("low", Number(0)), arguments.get("high") or arguments["size"]
    low, high = (compiler.compile(limit).constant for limit in limits)
    if low is None or high is None:
        return None
    return range(int(np.nan_to_num(low).min()), int(np.nan_to_num(high).max()) + 1)


_ROWS_A_STEP = 1000
_ROWS_FOR_A_TYPICAL_SIZE = 10_000
_FEWEST_ROWS_TO_LOOK_CONTINUOUS = 20


class Process:
    """The compiled process of a cell with these ``values``. ``key`` names its streams.

    Processes with one key and sample size may share a cache, if each is told the names whose
    values are ``varying`` between them. Whatever depends on none of those is computed once.

    Attributes
    ----------
    n
        The rows that are drawn for a data set, or a typical number of them if it is random.
    variables, blocks, categories, levels, units
        What a `DesignMatrix` needs to know about the variables.
    is_ragged
        Whether data sets may differ in length. Its batches then always have ``sizes``.
    fewest_tile_rows
        How many rows are best drawn at once, if lines are worked out step by step.
    """

    def __init__(
        self,
        recipe: Recipe,
        values: Mapping[str, Any],
        key: str,
        populations: Mapping[str, Population],
        *,
        varying: Collection[str] | None = None,
        redraws_fixed: bool = False,
    ) -> None:
        self._recipe, self._populations, self._scope = recipe, populations, dict(values)
        self.variables = recipe.variables
        self.units = {unit.name: unit.is_crossed for unit in recipe.units}
        self.blocks: dict[str, int] = {}
        self.categories: dict[str, tuple[Any, ...]] = {}
        self.levels: dict[str, list[float]] = {}
        self.incomplete = "missing" in recipe.uses
        self.fewest_tile_rows = 0
        self._findings: dict[KeyPath, Findings] = {}
        self._setting = LineContext(
            key, None, self.units, recipe.rng == "r", redraws_fixed, recipe.fixed_stream or key
        )
        self._constancy = Constancy(recipe, values, varying, redraws_fixed)
        self._columns = UnitColumns(recipe.units, values, self._setting, self._constancy.is_fixed)
        self._design = self._first_rows(values)
        self._setting = replace(self._setting, n=self.n)
        for name in self.units:
            self._declare(name)
        widths = {line: self._width(line) for line in recipe.lines}
        self.width = sum(self.blocks.get(name, 1) for name in recipe.variables)
        if self.width * self.n > MOST_VALUES:
            raise ProcessError(("data",), f"a data set may hold {MOST_VALUES:,} values at most")
        self._stages: list[tuple[str, Callable[[Tile], None]]] = []
        for lines, is_recursive in recipe.stages:
            self._add_stage(lines, widths, is_recursive)
        self._keep = None if recipe.keep is None else self._compile_keep(recipe.keep)
        self._selection: KeptRows | None = None
        keeps_the_same = recipe.keep is None or self._constancy.is_fixed(recipe.keep)
        self.is_ragged = not (self._columns.is_fixed and keeps_the_same)
        self._note_levels_of_the_design()
        keys = LineCompiler(self._scope, self._setting, ("(groups)",)).keys
        is_fixed = self._constancy.is_fixed
        self._fixed = None if redraws_fixed else FixedDraws(recipe, values, is_fixed, keys)

    @property
    def checks_when_run(self) -> bool:
        """Whether some mistake, such as an impossible probability, shows only in the data."""
        found = self._findings.values()
        return self.is_ragged or any(each.checks_when_run or self._loose(each) for each in found)

    def batches(self, first: int, count: int, cache: DrawCache | None = None) -> list[Batch]:
        """The data sets as one batch, or several if padding them would take too much memory."""
        try:
            return [self._batch(first, count, cache)]
        except TooUnequalError:
            half = count // 2
            return self.batches(first, half) + self.batches(first + half, count - half)

    def try_out(self, count: int, most: int) -> None:
        """Raise the mistakes that ``count`` data sets show. ``most`` may be drawn to find a row."""
        with np.errstate(all="ignore"):
            try:
                tile = self._drawn(0, count)
            except TooUnequalError:
                self.try_out(count // 2, most)
                return
            for path, findings in self._findings.items():
                for text, key in self._loose(findings).items():
                    with blamed_on(*path):
                        _check_discrete(text, np.atleast_2d(tile.masked(key.compute(tile)))[0])
            sizes = self._kept(tile).sizes
        if self._fixed:
            self._fixed.warn()
        if sizes is None or sizes.any():
            return
        if not any(np.any(batch.sizes) for batch in self.batches(0, most)):
            section = "rows" if self._keep is None else "keep"
            raise ProcessError((section,), f"no row is left in any of {most:,} data sets")

    def skips_rows_of_r_stream(self, count: int) -> bool:
        """Whether a draw takes nothing from R's stream for some rows, in the first data sets."""
        with np.errstate(all="ignore"):
            return getattr(self._drawn(0, count).streams, "has_skipped_rows", False)

    def _batch(self, first: int, count: int, cache: DrawCache | None) -> Batch:
        with np.errstate(all="ignore"):
            tile = self._kept(self._drawn(first, count, cache))
            variables = {name: tile.variables[name] for name in self._recipe.columns}
            if tile.sizes is not None:
                variables = {name: zero_padded(v, tile.sizes) for name, v in variables.items()}
            # A lag's first rows are missing, but keep often drops them.
            incomplete = self.incomplete or (
                self._recipe.leaves_gaps and any(np.isnan(v.min()) for v in variables.values())
            )
        batch = Batch(first, count, variables, self.categories, incomplete)
        return replace(batch, sizes=tile.sizes, units=self.units)

    def _drawn(self, first: int, count: int, cache: DrawCache | None = None) -> Tile:
        streams = self._streams(first, count)
        if self._columns.is_fixed:
            tile = Tile(count=count, length=self.n, streams=streams, design=self._design)
            for name, values in self._design.variables.items():
                tile.define((name,), values.shape[:-2], values)
        else:
            tile = self._columns.draw(count, streams)
        tile.cache = {} if cache is None else cache
        for key, stage in self._stages:
            try:
                stage(tile)
            except ProcessError:
                raise
            except InputError as error:
                raise ProcessError(("data", key), str(error)) from None
        if self._fixed:
            self._fixed.check(tile)
        return tile

    def _kept(self, tile: Tile) -> Tile:
        if self._keep is None:
            return tile
        with blamed_on("keep"):
            if self.is_ragged:
                return select(tile, self._keep.compute(tile), is_fixed=False).of(tile)
            if self._selection is None:
                condition = self._keep.compute(self._design)
                self._selection = select(self._design, condition, is_fixed=True)
        return self._selection.of(tile)

    def _streams(self, first: int, count: int) -> Any:
        if not self._setting.is_r:
            return KeyedStreams(first)
        from simstudy.generation.r.draws import RDraws

        return RDraws(self._recipe.seed, first, count)

    def _first_rows(self, values: Mapping[str, Any]) -> Tile:
        """One data set, in which whatever is the same in every replicate is then kept."""
        if self.units:
            with np.errstate(all="ignore"), suppress(TooUnequalError):
                tile = self._columns.draw(1, self._streams(0, 1))
                self.n = tile.length
                if tile.sizes is not None and tile.length < _ROWS_FOR_A_TYPICAL_SIZE:
                    sizes = self._columns.draw(16, self._streams(0, 16)).sizes
                    self.n = max(round(np.mean(sizes)), 1)  # type: ignore[arg-type]
            return tile
        is_factor = ("grid", "n") in self._recipe.places.lines or "n" in self._recipe.labels
        with blamed_on("grid" if is_factor else "parameters", "n"):
            if isinstance(size := values["n"], NamedLevel) and size.expression is None:
                raise InputError(f"'{size.label}' is not a number; write levels as [100, 500]")
            self.n = whole_number(Compiler(values).look_up("n"), "n", MOST_SUBJECTS)
        return Tile(count=1, length=self.n, streams=KeyedStreams(0))

    def _width(self, line: Line) -> int | None:
        if line.width is None:
            return len(line.names) if line.names[1:] else None
        with blamed_on("data", line.key):
            width = whole_number(Compiler(self._scope).compile(line.width), "a block's width")
        self.blocks[line.names[0]] = width
        return width

    def _declare(self, name: str) -> None:
        columns = (self.blocks[name],) if name in self.blocks else ()
        labels = tuple(map(show_level, self.categories.get(name, ())))
        shape = (*columns, REPLICATES, self._setting.row_axis)
        self._scope[name] = Value(shape, itemgetter(name), labels=labels)

    def _compiler(
        self,
        path: KeyPath,
        names: tuple[str, ...],
        width: int | None = None,
        is_common: Callable[[Node], bool] | None = None,
    ) -> LineCompiler:
        compiler = LineCompiler(self._scope, self._setting, names, width, is_common)
        self._findings[path] = compiler.findings
        return compiler

    def _add_stage(
        self, lines: tuple[Line, ...], widths: Mapping[Line, int | None], is_recursive: bool
    ) -> None:
        is_fixed = self._constancy.note(lines, is_recursive)
        stage: Callable[[Tile], None]
        if is_recursive:
            stage = self._recursion(lines, widths)
        else:
            with blamed_on("data", lines[0].key):
                stage = self._line(lines[0], widths[lines[0]])
        if is_fixed and self._columns.is_fixed and self._recipe.is_structured:
            with blamed_on("data", lines[0].key), np.errstate(all="ignore"):
                stage(self._design)
        else:
            self._stages.append((lines[0].key, stage))

    def _line(self, line: Line, width: int | None) -> Callable[[Tile], None]:
        path = "data", line.key
        compiler = self._compiler(path, line.names, width, self._constancy.commonness(line))
        if line.key in self._populations:
            value = self._resample(line, compiler, width)
        elif line.function:
            value = compiler.function_line(line, self.categories)
        else:
            value = compiler.compile(line.expression)
            self._note_levels(line, width)
        for name in line.names:
            self._declare(name)
        return definition(line, value, width)

    def _recursion(self, lines: tuple[Line, ...], widths: Mapping[Line, int | None]) -> Recursion:
        names = {name for line in lines for name in line.names}
        for line in (line for line in lines if line.function):
            cause = "a function gets whole data sets, so no line above it may depend on its lag"
            raise ProcessError(("data", line.key), cause)
        for name in names:
            self._declare(name)
        recursion = Recursion(
            lines,
            [self._compiler(("data", line.key), line.names, widths[line]) for line in lines],
            lambda node: not names.isdisjoint(self._constancy.names_in(node)),
        )
        for line in lines:
            self._note_levels(line, widths[line])
        if recursion.is_stepped:
            holders = [self._design.variables[name].max() for name in list(self.units)[-2:-1]]
            self.fewest_tile_rows = _ROWS_A_STEP * self.n // int(max([1, *holders]))
        return recursion

    def _compile_keep(self, node: Node) -> Value:
        with blamed_on("keep"):
            self._constancy.check(node)
            value = self._compiler(("keep",), ("(keep)",)).compile(node)
            if value.width is not None:
                raise InputError("it must be one condition, and is a list or a block of them")
        return value

    def _resample(self, line: Line, compiler: LineCompiler, width: int | None) -> Value:
        population = self._populations[line.key]
        self.categories.update(population.categories)
        self.incomplete |= bool(np.isnan(population.values).any())
        for name, values in zip(line.names, population.values, strict=True):
            if (levels := levels_in(values)) is not None:
                self.levels[name] = levels
        size = population.values.shape[1]
        if is_fixed_resample(line.expression):
            compiler = compiler.inside("fixed")
        if self._setting.is_r:
            rows = compiler.sample("integers", low=constant(0), high=constant(size - 1))
        else:
            rows = apply(np.multiply, compiler.draw("uniform"), constant(size))
        pick = population.pick if width else lambda rows: population.pick(rows)[0]
        return apply(pick, rows, shape=(*([width] if width else []), *rows.shape))

    def _note_levels(self, line: Line, width: int | None) -> None:
        compiler = LineCompiler(self._scope, self._setting, line.names, width)
        if levels := possible_levels(line.expression, compiler, self.levels):
            self.levels.update(dict.fromkeys(line.names, levels))

    def _note_levels_of_the_design(self) -> None:
        """Note the levels of the variables that are the same in every replicate."""
        design = self._design
        if not self.is_ragged:
            with np.errstate(all="ignore"):
                design = self._kept(design)
        for name, values in design.variables.items():
            if name not in self.units or name in self._columns.fixed_levels:
                most = MOST_COLUMNS if name in self.units else MOST_LEVELS
                self.levels.pop(name, None)
                if levels := levels_in(design.masked(values), most):
                    self.levels[name] = levels

    def _loose(self, findings: Findings) -> dict[str, Value]:
        """The keys that are not units, and so may be anything."""
        return {text: key for text, key in findings.keys.items() if text not in self.units}


def _check_discrete(text: str, values: Any) -> None:
    values = values[np.isfinite(values)]
    is_distinct = len(np.unique(values)) == len(values) >= _FEWEST_ROWS_TO_LOOK_CONTINUOUS
    if is_distinct and (values % 1).any():
        raise InputError(f"{text} is continuous, so it makes no groups; round it, or cut it up")
