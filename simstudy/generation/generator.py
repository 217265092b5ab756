"""A scenario's data sets: everything that makes them, apart from a cell's values."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from simstudy.generation.own_process import OwnProcess, load_process, own_arguments
from simstudy.generation.process import Process
from simstudy.generation.resampling import Population, read_population, used_as_numbers
from simstudy.language.compiler import NamedLevel
from simstudy.language.syntax import canonical
from simstudy.scenario.model import Recipe, Scenario
from simstudy.scenario.problems import Problems
from simstudy.scenario.sections.expressions import is_fixed_resample, resampled_file
from simstudy.user_code.function import UserFunction

_DIGITS_IN_A_KEY = 10
"""Fewer than a float has, so that the last digits of a calibration cannot change the draws."""


@dataclass(frozen=True, eq=False)
class Generator:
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
        """Cells with the same name draw the same random numbers."""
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
