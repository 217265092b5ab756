"""A cell's values: its levels, its parameters, and those parameters that are solved for."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.generation.blame import blamed_on
from simstudy.generation.generator import Generator, describe_values
from simstudy.generation.process import Process
from simstudy.generation.tile import DrawCache
from simstudy.language.calls.functions import CONSTANTS
from simstudy.language.compiler import Compiler, evaluate
from simstudy.language.rows import Rows, data_scope
from simstudy.language.syntax import calls_in
from simstudy.language.values import Value
from simstudy.numerics.arrays import Floats
from simstudy.scenario.grid import Level
from simstudy.scenario.model import Calibration, Recipe, Scenario

CALIBRATION_SUBJECTS = 2**20
"""A proportion is then calibrated to within a standard error of 0.0005."""
_MOST_CALIBRATION_VALUES = 2**23
_ROUGH_TOLERANCE = 1e-6
_FEWEST_DATA_SETS = 4


class Resolver:
    """Cells that pose the same equation share its solution."""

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
        """Over data sets of the cell's size, from draws that are the same for every seed."""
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
    """``gap`` gives left minus right for each data set."""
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
