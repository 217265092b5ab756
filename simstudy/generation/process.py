"""A cell's data-generating process, compiled from the lines of ``data``."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.generation.batch import Batch
from simstudy.generation.line_compiler import MOST_VALUES, DrawCache, LineCompiler, Tile
from simstudy.generation.resampling import Population
from simstudy.generation.streams import KeyedStreams, RStreamsInOrder, Streams
from simstudy.language.compiler import Compiler, NamedLevel
from simstudy.language.conditions import show_level
from simstudy.language.distributions import bind
from simstudy.language.syntax import Call, Node
from simstudy.language.values import ROWS, Value, apply, common_shape, whole_number
from simstudy.scenario.model import Line, Recipe
from simstudy.scenario.problems import Path

MOST_SUBJECTS = 50_000_000
_MOST_LEVELS = 100


class ProcessError(InputError):
    """A line or a parameter that cannot be worked out in some cell."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(path, cause)
        self.path, self.cause = path, cause


@contextmanager
def blamed_on(*path: str | int) -> Iterator[None]:
    try:
        yield
    except ProcessError:
        raise
    except InputError as error:
        raise ProcessError(path, str(error)) from None


@dataclass(frozen=True)
class _Step:
    line: Line
    compute: Callable[[Tile], Any]
    columns: tuple[int, ...]


class Process:
    """``values`` are the cell's, and ``key`` names its streams.

    Processes with one key and sample size may share a cache, if each is told the names whose
    values are ``varying`` between them. Whatever depends on none of those is computed once.

    Attributes
    ----------
    variables, blocks, categories, levels
        What a `Layout` needs to know about the variables.
    checks_when_run
        Whether some argument, such as a probability, can be checked only once it is drawn.
    """

    def __init__(
        self,
        recipe: Recipe,
        values: Mapping[str, Any],
        key: str,
        populations: Mapping[str, Population],
        *,
        varying: Collection[str] | None = None,
    ) -> None:
        self._recipe, self._key, self._populations = recipe, key, populations
        self._varying = None if varying is None else set(varying)
        is_factor = ("grid", "n") in recipe.places.lines or "n" in recipe.labels
        with blamed_on("grid" if is_factor else "parameters", "n"):
            if isinstance(size := values["n"], NamedLevel) and size.expression is None:
                raise InputError(f"'{size.label}' is not a number; write levels as [100, 500]")
            self.n = whole_number(Compiler(values).look_up("n"), "n", MOST_SUBJECTS)
        self.variables = recipe.variables
        self.blocks: dict[str, int] = {}
        self.categories: dict[str, tuple[Any, ...]] = {}
        self.levels: dict[str, list[float]] = {}
        self.checks_when_run = False
        self.incomplete = "missing" in recipe.uses
        self.scope = dict(values)
        self._steps = []
        for line in recipe.lines:
            with blamed_on("data", line.key):
                self._steps.append(self._compile(line))
        self.width = sum(self.blocks.get(name, 1) for name in recipe.variables)
        if self.width * self.n > MOST_VALUES:
            raise ProcessError(("data",), f"a data set may hold {MOST_VALUES:,} values at most")

    def batches(self, first: int, count: int, cache: DrawCache | None = None) -> list[Batch]:
        streams: Streams = KeyedStreams(first)
        if self._recipe.rng == "r":
            streams = RStreamsInOrder(self._recipe.seed, first, count)
        tile = Tile(
            count=count, length=self.n, streams=streams, cache={} if cache is None else cache
        )
        with np.errstate(all="ignore"):
            for step in self._steps:
                try:
                    drawn = step.compute(tile)
                except InputError as error:
                    raise ProcessError(("data", step.line.key), str(error)) from None
                shape = (*step.columns, count, self.n)
                if drawn.shape != shape:
                    drawn = np.broadcast_to(drawn, shape)
                names = step.line.names
                tile.variables.update(zip(names, drawn if names[1:] else [drawn], strict=True))
        return [Batch(first, count, tile.variables, self.categories, self.incomplete)]

    def _compile(self, line: Line) -> _Step:
        width = len(line.names) if line.names[1:] else None
        if line.width is not None:
            width = whole_number(Compiler(self.scope).compile(line.width), "a block's width")
            self.blocks[line.names[0]] = width
        compiler = LineCompiler(
            self.scope,
            key=(self._key, line.names),
            subjects=self.n,
            width=width,
            is_common=self._commonness(line),
        )
        columns = () if width is None else (width,)
        if line.key in self._populations:
            value = self._resample(line, compiler.draw("uniform"), columns)
        else:
            value = compiler.compile(line.expression)
            self._note_levels(line, compiler)
        self.checks_when_run |= compiler.checks_when_run
        if len(value.shape) > 3 or value.width not in (None, width):
            hint = f"sum them, or declare a block as {line.names[0]}[{value.width}]"
            raise InputError(f"this gives {value.width} columns, not {width or 1}; {hint}")
        shape = common_shape((*columns, ROWS, self.n), value.shape)
        for name in line.names:
            self.scope[name] = Value(
                shape if name in self.blocks else shape[-2:],
                lambda tile, name=name: tile.variables[name],  # type: ignore[misc]
                labels=tuple(map(show_level, self.categories.get(name, ()))),
            )
        return _Step(line, value.compute, columns)

    def _commonness(self, line: Line) -> Callable[[Node], bool] | None:
        if (varying := self._varying) is None:
            return None
        widths = [line.width] if line.width else []

        def is_common(node: Node) -> bool:
            return varying.isdisjoint(self._recipe.names_in(node, *widths))

        if not is_common(line.expression):
            varying.update(line.names)
        return is_common

    def _resample(self, line: Line, uniforms: Value, columns: tuple[int, ...]) -> Value:
        population = self._populations[line.key]
        self.categories.update(population.categories)
        self.incomplete |= bool(np.isnan(population.values).any())
        for name, values in zip(line.names, population.values, strict=True):
            if len(distinct := np.unique(values[~np.isnan(values)])) <= _MOST_LEVELS:
                self.levels[name] = distinct.tolist()
        pick = population.pick if columns else lambda u: population.pick(u)[0]
        return apply(pick, uniforms, shape=(*columns, *uniforms.shape))

    def _note_levels(self, line: Line, compiler: LineCompiler) -> None:
        """The values of a plain discrete draw, so that ``C()`` need not list them."""
        match line.expression:
            case Call("bernoulli"):
                levels = range(2)
            case Call("categorical", (probabilities,)):
                levels = range(1, (compiler.compile(probabilities).width or 0) + 1)
            case Call("binomial") as call if (
                size := compiler.compile(bind(call)["size"])
            ).is_constant:
                levels = range(int(np.nan_to_num(size.constant).max()) + 1)
            case _:
                return
        if len(levels) <= _MOST_LEVELS:
            self.levels.update({name: list(map(float, levels)) for name in line.names})
