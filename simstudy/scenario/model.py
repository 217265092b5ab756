"""A scenario once it has been read: its cells, lines and estimators, as trees and formulas."""

import copy
import pathlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from simstudy.bundled_files import bundled_path
from simstudy.errors import InputError
from simstudy.language.calls.registry import function_of
from simstudy.language.compiler import NamedLevel, evaluate
from simstudy.language.formula import Formula
from simstudy.language.names import Labels, Vocabulary, used_names
from simstudy.language.syntax import Call, Name, Node, Text, calls_in
from simstudy.language.values import split_column_name
from simstudy.scenario.grid import Level
from simstudy.scenario.problems import KeyPath, Places
from simstudy.scenario.schema import ScenarioSpec
from simstudy.scenario.unknowns import ModelSpec
from simstudy.user_code.function import UserFunction


@dataclass(frozen=True)
class FunctionCall:
    """A function in R or Python, with what it is given and how its result is read.

    Attributes
    ----------
    arguments
        The keys of its entry that go to the function.
    returns
        The function's own name for each result.
    read
        Code in its language, which gives a result or a diagnostic of ``fit``.
    gives_p_value
        Whether a number alone is a p-value, as it is in a study without estimands.
    """

    function: UserFunction
    arguments: Mapping[str, Any]
    returns: Mapping[str, Any] = field(default_factory=dict)
    read: Mapping[str, Any] = field(default_factory=dict)
    gives_p_value: bool = False


RESAMPLED = Call("resampled", (Text("estimate"),))
"""In stated results, the list of the bootstrap's estimates."""
MOST_WRITTEN_OUT = 1000
"""The most entries of ``for``, where each has a model or options of its own."""


@dataclass(frozen=True)
class Repetition:
    """How a fit is repeated, and what its rows are.

    Attributes
    ----------
    each
        The key ``for``: each name's list or block.
    folds, clusters
        The key ``cross_fit``, and the groups that the folds keep whole.
    value
        The expression that is repeated, in place of a fit.
    written_out
        The step for each entry, if its options depend on that.
    """

    each: Mapping[str, Node] = field(default_factory=dict)
    by: tuple[Node, ...] = ()
    per: tuple[Node, ...] = ()
    folds: Node | None = None
    clusters: tuple[Node, ...] = ()
    value: Node | None = None
    written_out: tuple["Estimator", ...] = ()

    @property
    def groups(self) -> tuple[Node, ...]:
        return self.by + self.per + self.clusters

    @property
    def expressions(self) -> list[Node]:
        return [*self.each.values(), *filter(None, [self.folds, self.value])]


@dataclass(frozen=True)
class Estimator:
    """Some steps and a result. A step that is a fit is an `Estimator` too.

    Attributes
    ----------
    method
        A built-in's name, a user's function or a reference to it. It is None if the estimator
        states its ``results`` as expressions.
    own_formula
        A function's, as text, since it may be in another grammar.
    steps
        What is worked out first, in order: expressions, and fits.
    results
        By quantity, such as ``estimate``: one expression, or one for each term.
    terms
        The fit's own name for each estimand, where the two differ.
    call
        Once a function has been loaded. ``options`` then holds only simstudy's own.
    is_column
        It is a step ``{function: ...}``, whose function gives a value for each row.
    model
        Its unknowns and its objective, in place of a method.
    is_sound
        False if a problem was found in it.
    """

    label: str
    method: str | Callable[..., Any] | None
    formula: Formula | None
    options: Mapping[str, Any]
    where: Node | None = None
    replicates: int | None = None
    timeout: float | None = None
    own_formula: str | None = None
    steps: Mapping[str, "Node | Estimator"] = field(default_factory=dict)
    results: Mapping[str, Node | Mapping[str, Node]] = field(default_factory=dict)
    diagnostics: Mapping[str, Node] = field(default_factory=dict)
    terms: Mapping[str, str] = field(default_factory=dict)
    call: FunctionCall | None = None
    is_column: bool = False
    is_sound: bool = True
    repetition: Repetition = field(default_factory=Repetition)
    model: ModelSpec | None = None

    def replicates_of(self, count: int) -> int:
        """The number of a cell's ``count`` replicates that it is run on."""
        return min(count, self.replicates or count)

    def fits(self) -> list["Estimator"]:
        """Itself, and those of its steps that are fits or functions, with their own."""
        steps = (step for step in self.steps.values() if isinstance(step, Estimator))
        return [self, *(fit for step in steps for fit in step.fits())]

    def own_names(self) -> list[str]:
        """The names of its steps and of the entries of ``for``, at any depth."""
        return [name for fit in self.fits() for name in (*fit.repetition.each, *fit.steps)]

    def step_expressions(self) -> Iterator[Node]:
        """Its steps that are expressions, what it repeats over and a model's data, at any depth."""
        for fit in self.fits():
            yield from (step for step in fit.steps.values() if not isinstance(step, Estimator))
            yield from fit.repetition.expressions
            yield from fit.model.expressions() if fit.model else ()

    @property
    def formulas(self) -> list[Formula]:
        """Its own formula, or those of its model's predictors."""
        return [*self.model.formulas.values()] if self.model else [*filter(None, [self.formula])]

    def expressions(self) -> Iterator[Node]:
        """The expressions of its results and diagnostics."""
        for given in [*self.results.values(), self.diagnostics]:
            yield from given.values() if isinstance(given, Mapping) else [given]

    @property
    def is_own(self) -> bool:
        """Whether its method is a function in R or Python."""
        method = self.method or ""
        return self.is_column or callable(method) or ":" in method or method.startswith("<")

    @property
    def runs_user_code(self) -> bool:
        return any(fit.is_own for fit in self.fits())


def in_stages(uses: Sequence[Collection[int]]) -> list[tuple[list[int], bool]]:
    """Given the lines that each line uses: groups of lines, and whether each is a recursion.

    A group comes after all that it uses, and otherwise they keep the order of the file.
    """
    lines = range(len(uses))
    if all(used < line for line in lines for used in uses[line]):
        return [([line], False) for line in lines]
    reach = [set(used) for used in uses]
    for middle in lines:
        for line in lines:
            if middle in reach[line]:
                reach[line] |= reach[middle]
    stages: dict[int, tuple[list[int], bool]] = {}
    for line in lines:
        # What a line reaches, it reaches more than, unless they are in one recursion.
        for each in sorted(reach[line] | {line}, key=lambda at: (len(reach[at] | {at}), at)):
            group = sorted(other for other in reach[each] if each in reach[other])
            stages.setdefault(min(group, default=each), (group or [each], bool(group)))
    return list(stages.values())


NO_TRUTH = Name("")
"""The true value of the term under which a test is recorded."""
TEST_TERM = {"test": NO_TRUTH}


@dataclass(frozen=True)
class Cell:
    """One combination of the factors' levels."""

    levels: dict[str, Level]


@dataclass(frozen=True)
class Calibration:
    """A parameter that is the value between ``low`` and ``high`` at which ``gap`` is zero."""

    gap: Node
    low: Node
    high: Node


@dataclass(frozen=True, eq=False)
class LineFunction:
    """The function of a line ``{function: ...}``, which is given the variables ``inputs``.

    Once it is ``loaded``, ``arguments`` gives its options from a cell's values.
    """

    entry: Estimator
    inputs: tuple[str, ...]
    loaded: UserFunction | None = None
    arguments: Callable[[Mapping[str, Any]], Mapping[str, Any]] = dict


@dataclass(frozen=True)
class Line:
    """An entry of ``data``: one variable, several, or a block of ``width`` columns.

    If it has a ``function``, its ``expression`` only lists what that is given.
    """

    key: str
    names: tuple[str, ...]
    expression: Node
    width: Node | None = None
    function: LineFunction | None = None


@dataclass(frozen=True)
class Unit:
    """An entry of ``rows``. A crossed unit is numbered from 1 again in each outer one."""

    name: str
    size: Node
    is_crossed: bool


@dataclass(frozen=True)
class Recipe:
    """How data sets are made. There are no lines if a user's function makes them."""

    lines: tuple[Line, ...]
    labels: Labels
    seed: int
    rng: str
    places: Places
    units: tuple[Unit, ...] = ()
    keep: Node | None = None
    fixed_stream: str | None = None
    """The name of the streams for ``fixed`` draws, if they are not the cell's own."""

    @cached_property
    def uses(self) -> frozenset[str]:
        """The names that it may read, in any cell."""
        nodes = [unit.size for unit in self.units] + ([self.keep] if self.keep else [])
        size = [] if self.units else ["n"]
        return self.names_used_by(self.lines).union(self.names_in(*nodes), size)

    @cached_property
    def is_structured(self) -> bool:
        """Whether it has units, selection, a fixed design, or calls that group or lag rows."""
        return bool(self.units or self.keep) or any(map(_is_structuring, self._calls))

    @cached_property
    def has_fixed_draws(self) -> bool:
        nodes = [unit.size for unit in self.units] + ([self.keep] if self.keep else [])
        return any(call.function == "fixed" for call in [*self._calls, *calls_in(*nodes)])

    @cached_property
    def leaves_gaps(self) -> bool:
        """Whether values may be missing by design, though it never says ``missing``."""
        return any(line.function for line in self.lines) or any(
            "among" in call.keywords
            or (function_of(call).leaves_gaps and "start" not in call.keywords)
            for call in self._calls
        )

    @property
    def functions(self) -> dict[str, UserFunction]:
        """The loaded function of each line that has one, by the line's key."""
        return {x.key: f for x in self.lines if x.function and (f := x.function.loaded)}

    @property
    def _calls(self) -> list[Call]:
        levels = (node for labels in self.labels.values() for node in labels.values() if node)
        nodes = [*(line.expression for line in self.lines), *levels]
        return calls_in(*nodes)

    @cached_property
    def stages(self) -> list[tuple[tuple[Line, ...], bool]]:
        """The lines in groups, in the order of drawing, and whether each group is a recursion."""
        if not self.is_structured:
            return [((line,), False) for line in self.lines]
        place = {name: at for at, line in enumerate(self.lines) for name in line.names}
        blocks = {line.names[0] for line in self.lines if line.width}
        uses = []
        for line in self.lines:
            names = used_names(line.expression, self.labels)
            names |= {split_column_name(name)[0] for name in names} & blocks
            uses.append([place[name] for name in names & place.keys()])
        return [(tuple(self.lines[at] for at in group), loops) for group, loops in in_stages(uses)]

    def uses_with(self, values: Mapping[str, Any]) -> frozenset[str]:
        """The names that one cell reads. Other cells' named levels must not affect its draws."""
        direct = self._direct_uses
        levels = [values[name] for name in direct & self.labels.keys()]
        inner = [level.expression for level in levels if level.expression]
        return direct | self.names_in(*inner) if inner else direct

    @cached_property
    def _direct_uses(self) -> frozenset[str]:
        bare = replace(self, labels={factor: {} for factor in self.labels})
        return bare.uses

    def without(self, key: str) -> "Recipe":
        """The recipe without this line, and without all that uses it."""
        lost = {name for line in self.lines if line.key == key for name in line.names}
        for lines, _ in self.stages:
            if not lost.isdisjoint(self.names_used_by(lines)):
                lost.update(name for line in lines for name in line.names)
        keep = None if self.keep and lost & self.names_in(self.keep) else self.keep
        lines = tuple(line for line in self.lines if lost.isdisjoint(line.names))
        return replace(self, lines=lines, keep=keep)

    def names_used_by(self, lines: tuple[Line, ...]) -> frozenset[str]:
        nodes = [node for line in lines for node in (line.expression, line.width) if node]
        return self.names_in(*nodes)

    def names_in(self, *nodes: Node) -> frozenset[str]:
        names = {name for node in nodes for name in used_names(node, self.labels)}
        return frozenset(names | {split_column_name(name)[0] or name for name in names})

    @cached_property
    def variables(self) -> frozenset[str]:
        return frozenset(self.columns)

    @cached_property
    def columns(self) -> list[str]:
        """The variables, in the order of the file."""
        declared = (name for line in self.lines for name in line.names)
        return [*(unit.name for unit in self.units), *declared]


@dataclass(frozen=True, eq=False)
class Scenario:
    """A scenario that has been read: its cells, parameters, data, estimands and estimators."""

    name: str
    origin: str | None
    """The bundled name or the path that it was read from."""
    folder: pathlib.Path
    """Where its relative paths start."""
    text: str
    content: Mapping[str, Any]
    spec: ScenarioSpec
    factors: dict[str, list[Level]]
    cells: list[Cell]
    parameters: dict[str, Node | Calibration]
    recipe: Recipe
    estimands: dict[str, Node]
    """Every term that is stored. If the file states none, this is `TEST_TERM`."""
    estimators: dict[str, Estimator]
    data_vocabulary: Vocabulary
    """What an expression of the data may use."""

    @property
    def stated_estimands(self) -> list[str]:
        return [term for term, truth in self.estimands.items() if truth != NO_TRUTH]

    @property
    def measures(self) -> dict[str, str]:
        """The expression of each of its own measures."""
        return {name: str(text).strip() for name, text in self.spec.measures.items()}

    @property
    def seed(self) -> int:
        return self.spec.seed

    @property
    def replicates(self) -> int:
        return self.spec.replicates

    @property
    def replicate_limits(self) -> dict[str, int]:
        """The limit on replicates of each estimator that has one."""
        return {label: e.replicates for label, e in self.estimators.items() if e.replicates}

    @property
    def level(self) -> float:
        return self.spec.level

    @property
    def is_bundled(self) -> bool:
        return self.folder == bundled_path("scenarios")

    def locate(self, path: KeyPath) -> str:
        """``file:line`` of the value at ``path``."""
        return self.recipe.places.locate(path)

    def to_mapping(self) -> dict[str, Any]:
        return copy.deepcopy(dict(self.content))

    def vocabulary(self) -> Vocabulary:
        """What an expression of a cell's values may use."""
        return Vocabulary([*self.factors, *self.parameters], self.recipe.labels)

    def has(self, levels: Mapping[str, Level]) -> bool:
        """Whether these are its factors, with labels that it defines; numbers may be any."""
        labels = self.recipe.labels
        return levels.keys() == self.factors.keys() and all(
            level in labels[name] if name in labels else not isinstance(level, str)
            for name, level in levels.items()
        )

    def scope(self, levels: Mapping[str, Level]) -> dict[str, Any]:
        """A cell's levels, as expressions see them."""
        labels = self.recipe.labels
        return {
            name: NamedLevel(level, labels[name][level]) if isinstance(level, str) else level
            for name, level in levels.items()
        }

    def parameters_behind(self, names: Collection[str]) -> list[str]:
        """The parameters that these names are, or depend on, in the order of the file."""
        needed = set(names)
        for name, definition in reversed(self.parameters.items()):
            if name in needed and not isinstance(definition, Calibration):
                needed |= self.recipe.names_in(definition)
        return [name for name in self.parameters if name in needed]

    def evaluate(self, parameters: list[str], scope: Mapping[str, Any]) -> dict[str, Any]:
        """``scope`` with those of these parameters that it lacks."""
        scope = dict(scope)
        for name in parameters:
            if name not in scope:
                if isinstance(definition := self.parameters[name], Calibration):
                    raise InputError(f"it depends on {name}, which is not calibrated until later")
                scope[name] = evaluate(definition, scope)
        return scope


def _is_structuring(call: Call) -> bool:
    function = function_of(call)
    is_grouped = function.regroups or not {"by", "among"}.isdisjoint(call.keywords)
    return is_grouped or function.in_order or function.arranges or call.function == "fixed"
