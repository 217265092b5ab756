"""A scenario's data sets, and a cell's values, of which some parameters are solved for."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.generation.batch import DrawCache, blamed_on
from simstudy.generation.own_process import OwnProcess, load_process, own_arguments
from simstudy.generation.plasmode import Population, read_population, used_as_numbers
from simstudy.generation.process import Process
from simstudy.language.calls.functions import CONSTANTS
from simstudy.language.compiler import Compiler, NamedLevel, evaluate
from simstudy.language.rows import Rows, data_scope
from simstudy.language.syntax import calls_in, canonical
from simstudy.language.values import Value
from simstudy.numerics.arrays import Floats
from simstudy.scenario.grid import Level
from simstudy.scenario.model import Calibration, Recipe, Scenario
from simstudy.scenario.problems import Problems
from simstudy.scenario.sections.expressions import is_fixed_resample, resampled_file
from simstudy.user_code.function import UserFunction
from simstudy.user_code.python.function import PythonFunction

LINE_CODE = "; code "
"""In the definition of a line with a function, what comes before the digest of its code."""
_DIGITS_IN_A_KEY = 10
"""The digits of a value in a stream's name: few, so a calibration's last cannot matter."""


@dataclass(frozen=True, eq=False)
class Generator:
    """All that is needed to make the data sets of any cell."""

    recipe: Recipe
    common_random_numbers: bool
    function: UserFunction | None = None
    populations: Mapping[str, Population] = field(default_factory=dict)

    def process(
        self, values: Mapping[str, Any], *, varying: Collection[str] | None = None
    ) -> Process | OwnProcess:
        key = self.stream_name(values)
        if self.function:
            return OwnProcess(self.function, values, key)
        return Process(self.recipe, values, key, self.populations, varying=varying)

    def stream_name(self, values: Mapping[str, Any]) -> str:
        """The name of a cell's streams. Cells with the same name draw the same random numbers."""
        used = "" if self.common_random_numbers else self.used_values(values)
        return f"seed {self.recipe.seed}; {used}"

    def used_values(self, values: Mapping[str, Any]) -> str:
        """The values that the data depend on, as text."""
        if self.function:
            used = own_arguments(self.function, values)
        else:
            used = {name: values[name] for name in values.keys() & self.recipe.uses_with(values)}
        return describe_values(dict(sorted(used.items())))

    def definition(self) -> dict[str, str]:
        """What a store's data sets must share with these, part by part."""
        parts = {
            "seed": str(self.recipe.seed),
            "rng": self.recipe.rng,
            "common_random_numbers": str(self.common_random_numbers).lower(),
        }
        if self.function:
            return parts | {
                "data": f"code {self.function.digest}",
                "NumPy's random numbers": _numpy_fingerprint(),
            }
        for line in self.recipe.lines:
            key = ", ".join(line.names) + (f"[{canonical(line.width)}]" if line.width else "")
            population = self.populations.get(line.key)
            text = f"rows {population.digest}" if population else canonical(line.expression)
            if function := self.recipe.functions.get(line.key):
                numpy = f" with NumPy's draws {_numpy_fingerprint()}"
                text += numpy * isinstance(function, PythonFunction) + LINE_CODE + function.digest
            parts[f"data.{key}"] = "fixed " * is_fixed_resample(line.expression) + text
        if self.recipe.units:
            parts["rows"] = ", ".join(
                f"{unit.name}: {'crossed ' * unit.is_crossed}{canonical(unit.size)}"
                for unit in self.recipe.units
            )
        if self.recipe.keep:
            parts["keep"] = canonical(self.recipe.keep)
        if self.recipe.rng == "r":
            parts["the order of data"] = ", ".join(line.names[0] for line in self.recipe.lines)
        return parts


def load_generator(scenario: Scenario, problems: Problems) -> Generator:
    """Read the files, or run the module, that the process needs."""
    spec, function, populations = scenario.spec, None, {}
    if not scenario.recipe.lines and not problems.affect("data"):
        with problems.at("data"):
            function = load_process(scenario, problems)
    for line in scenario.recipe.lines:
        if file := resampled_file(line.expression):
            with problems.at("data", line.key):
                path, numbers = scenario.folder / file, used_as_numbers(scenario)
                populations[line.key] = read_population(path, line.names, numbers)
    return Generator(scenario.recipe, spec.common_random_numbers, function, populations)


def describe_values(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {_describe(value)}" for name, value in values.items())


def _describe(value: Any) -> str:
    if isinstance(value, NamedLevel):
        return repr(value.label) if value.expression is None else canonical(value.expression)
    if isinstance(value, str):
        return repr(value)
    if isinstance(value, np.ndarray):
        return f"[{', '.join(map(_describe, value.ravel().tolist()))}]"
    if isinstance(value, int) or value.is_integer():
        return str(int(value))
    return f"{value:.{_DIGITS_IN_A_KEY}g}"


def _numpy_fingerprint() -> str:
    rng = np.random.default_rng(0)
    draws = [rng.normal(), rng.gamma(2), rng.binomial(100, 0.5), rng.poisson(50), rng.integers(99)]
    return f"{np.array(draws).sum():.10g}"


CALIBRATION_SUBJECTS = 2**20
"""The rows to calibrate on. A proportion then has a standard error of 0.0005."""
_MOST_CALIBRATION_VALUES = 2**23
_ROUGH_TOLERANCE = 1e-6
_FEWEST_DATA_SETS = 4


class Resolver:
    """Works out cells' parameters. Cells that pose the same equation share its solution."""

    def __init__(self, scenario: Scenario, generator: Generator) -> None:
        self._scenario, self._generator = scenario, generator
        self._solutions: dict[tuple[str, str], float] = {}

    def values(self, levels: Mapping[str, Level]) -> dict[str, Any]:
        values = self._scenario.scope(levels)
        for name, definition in self._scenario.parameters.items():
            with blamed_on("parameters", name):
                if isinstance(definition, Calibration):
                    values[name] = self._solve(name, definition, values)
                else:
                    values[name] = evaluate(definition, values)
        return values

    def _solve(self, name: str, calibration: Calibration, values: Mapping[str, Any]) -> float:
        scenario, recipe = self._scenario, self._scenario.recipe
        part = self._part_behind(calibration)
        named = recipe.names_in(calibration.gap)
        variables = named.difference(scenario.factors, scenario.parameters, CONSTANTS)
        if self._generator.function and variables:
            raise InputError("the variables of a data function cannot be calibrated")
        names = named | (part.uses if part else set())
        parameters = scenario.parameters_behind(names)
        if name not in parameters:
            raise InputError(f"the equation does not depend on {name}")
        definitions = (scenario.parameters[parameter] for parameter in parameters)
        names |= recipe.names_in(*(d for d in definitions if not isinstance(d, Calibration)))
        low, high = (evaluate(limit, values) for limit in (calibration.low, calibration.high))
        if not (isinstance(low + high, float) and -np.inf < low < high < np.inf):
            raise InputError("'between' needs two finite numbers, the lower first")
        inputs = {key: value for key, value in values.items() if key in names}
        key = name, f"{describe_values(inputs)}; {low}, {high}"
        if key not in self._solutions:
            cache: DrawCache = {}

            def gap(trial: float) -> Floats:
                scope = scenario.evaluate(parameters, {**values, name: trial})
                return self._gaps(calibration, part, scope, scope.keys() - values, cache)

            self._solutions[key] = _root(gap, low, high, is_exact=part is None)
        return self._solutions[key]

    def _part_behind(self, calibration: Calibration) -> Recipe | None:
        """The recipe with only the lines that the equation needs, if it needs data at all."""
        recipe = self._scenario.recipe
        needed = set(recipe.names_in(calibration.gap))
        calls = {call.function for call in calls_in(calibration.gap)}
        counts_rows = bool(recipe.lines) and "count" in calls - recipe.labels.keys()
        if needed.isdisjoint(recipe.variables) and not counts_rows:
            return None
        needed |= recipe.names_in(*filter(None, [recipe.keep]))
        for lines, _ in reversed(recipe.stages):
            if any(needed.intersection(line.names) for line in lines):
                needed |= recipe.names_used_by(lines)
        lines = tuple(line for line in recipe.lines if needed.intersection(line.names))
        return replace(recipe, lines=lines, rng="default")

    def _gaps(
        self,
        calibration: Calibration,
        part: Recipe | None,
        scope: Mapping[str, Any],
        varying: Collection[str],
        cache: DrawCache,
    ) -> Floats:
        """Left minus right in data sets of the cell's size, drawn alike for every seed."""
        if part is None:
            return np.asarray(evaluate(calibration.gap, scope))
        populations = self._generator.populations
        process = Process(
            part, scope, "calibration", populations, varying=varying, redraws_fixed=True
        )
        subjects = min(CALIBRATION_SUBJECTS, _MOST_CALIBRATION_VALUES // max(process.width, 1))
        batches = process.batches(0, max(-(-subjects // process.n), _FEWEST_DATA_SETS), cache)
        names = data_scope(
            process.variables, categories=process.categories, blocks=process.blocks, constants=scope
        )
        gap = Compiler(names, process.units).compile(calibration.gap)
        with np.errstate(all="ignore"):
            return np.concatenate([_without_padding(gap, batch.rows) for batch in batches])


def _without_padding(gap: Value, rows: Rows) -> Floats:
    gaps = np.asarray(gap.compute(rows))
    return np.ravel(gaps[..., rows.present] if gap.has_rows and rows.sizes is not None else gaps)


def _root(gap: Callable[[float], Floats], low: float, high: float, *, is_exact: bool) -> float:
    """The value at which ``gap``, left minus right for each data set, is zero on average."""
    from scipy.optimize import brentq

    def mean_gap(trial: float) -> float:
        if np.isnan(mean := float(np.mean(gap(trial)))):
            raise InputError(f"the equation is not a number at {trial:g}")
        return mean

    at_low, at_high = mean_gap(low), mean_gap(high)
    if not at_low * at_high <= 0 or at_low == at_high:
        raise InputError(
            f"no single solution between {low:g} and {high:g}: "
            f"left minus right is {at_low:.3g} at one end and {at_high:.3g} at the other"
        )
    # A rough search is enough unless the limits are far apart, or the equation jumps past zero.
    for tolerance in [1e-300] if is_exact else [_ROUGH_TOLERANCE * (high - low), 1e-12]:
        root = float(brentq(mean_gap, low, high, xtol=tolerance, maxiter=200, disp=False))
        gaps = np.ravel(gap(root))
        rounding = 1e-9 * min(abs(at_low), abs(at_high), 1e3)
        if abs(gaps.mean()) <= max(gaps.std() / np.sqrt(len(gaps)), rounding) < np.inf:
            return root
    raise InputError(f"no value solves it: left minus right jumps past zero at {root:.6g}")
