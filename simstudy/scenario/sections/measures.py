"""The ``measures`` block: mistakes in the names and expressions of a study's own measures."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from difflib import get_close_matches
from typing import Any

from simstudy.errors import InputError, suggest
from simstudy.language.parser import read_name
from simstudy.language.syntax import Name
from simstudy.scenario.measure_names import SUMMARY_NAMES, VARIABLE_SUFFIXES
from simstudy.scenario.measures import (
    FURTHER_RESULTS,
    RESULTS,
    STANDARD,
    compile_measure,
    parsed,
    parts,
)
from simstudy.scenario.model import Calibration, Scenario
from simstudy.scenario.problems import KeyPath
from simstudy.scenario.specs import Expectation

MOST_MEASURES = 200
_TAKEN = {*RESULTS, *FURTHER_RESULTS, *Expectation.model_fields, "all", "measure", "replicates"}
_ALIASES = {
    **dict.fromkeys(("p", "pval", "pvalue"), "p_value"),
    **dict.fromkeys(("est", "b", "theta_hat", "beta_hat"), "estimate"),
    **{"covered": "covers", "rejected": "rejects", "reject": "rejects", "true": "truth"},
}
BUILT_IN_DIAGNOSTICS = (
    *("first_stage_f", "ols_weight", "error_mean", "weight", "statistic", "iterations"),
    *("deviance", "dispersion", "theta", "boundary", "log_likelihood", "scale", "shape"),
    *("loss", "hansen_j", "hansen_p", "pareto_k"),
    *("lambda", "nonzero", "cv_error"),
    *("ess", "r_hat", "sweeps", "clusters", "concentration", "clusters_r_hat"),
    *("test_f", "test_df", "test_df2", "rows_used", "missing_information", "bootstrap_failures"),
)
_A_CALIBRATED_VALUE = 0.25
"""A placeholder for a calibrated parameter, whose value is not known yet."""


def problems(scenario: Scenario) -> Iterator[tuple[KeyPath, str]]:
    """The mistakes in the ``measures`` block, at paths within it."""
    if len(scenario.measures) > MOST_MEASURES:
        yield (), f"a study has at most {MOST_MEASURES} measures of its own"
        return
    sound: dict[str, str] = {}
    for name, given in scenario.spec.measures.items():
        try:
            check_measure_name(name, [*scenario.factors, *scenario.parameters, *sound])
            if not isinstance(given, str):
                raise InputError(f"write an expression such as mean(error), not {given!r:.60}")
            _check_expression(name, sound | {name: given}, scenario)
        except InputError as error:
            yield (name,), str(error)
            given = "mean(estimate)"  # So that those which use it are not blamed too.
        sound[name] = given


def unknown_diagnostics(scenario: Scenario) -> Iterator[tuple[str, str]]:
    """Each measure's unknown diagnostics, in a sound scenario whose methods are all built in."""
    declared = (name for each in scenario.estimators.values() for name in each.diagnostics)
    known, terms = [*BUILT_IN_DIAGNOSTICS, *declared], list(scenario.estimands)
    for name in (definitions := scenario.measures):
        used = {part.name for part in parts(name, definitions) if isinstance(part, Name)}
        scopes = cell_scopes(scenario, used)
        compiled = (compile_measure(name, definitions, each, terms, terms[0]) for each in scopes)
        for unknown in sorted({guess for each in compiled for guess in each.guessed} - {*known}):
            hint = suggest(unknown, known) or ": it is no result, diagnostic, factor or parameter"
            yield name, f"unknown name '{unknown}'{hint}"


def check_measure_name(name: str, taken: Collection[str]) -> None:
    """Refuse a name that is taken, in any letter case, since each is a folder of the store."""
    folded = read_name(name).casefold()
    if folded in SUMMARY_NAMES or folded in _TAKEN:
        raise InputError(f"'{name}' already has a meaning in the summary; choose another name")
    if folded in map(str.casefold, taken):
        raise InputError(f"'{name}' is also a factor, a parameter or another measure")
    if folded.endswith(VARIABLE_SUFFIXES):
        raise InputError(f"a measure's name cannot end in {' or '.join(VARIABLE_SUFFIXES)}")


def _check_expression(name: str, definitions: Mapping[str, str], scenario: Scenario) -> None:
    parsed(definitions[name])
    used = {part.name for part in parts(name, definitions) if isinstance(part, Name)}
    if later := (used & scenario.measures.keys()) - definitions.keys() - STANDARD.keys():
        raise InputError(f"the measure '{min(later)}' is used before it is defined")
    terms = list(scenario.estimands)
    for scope in cell_scopes(scenario, used):
        compiled = compile_measure(name, definitions, scope, terms, terms[0])
        for guessed in sorted(compiled.guessed):
            _check_diagnostic(guessed, scenario)


def cell_scopes(
    scenario: Scenario, used: Collection[str], takes_lists: bool = False
) -> Iterable[dict[str, Any]]:
    """The values of the factors and parameters, once for each way in which they matter."""
    labelled = [node for name in used for node in scenario.recipe.labels.get(name, {}).values()]
    names = {*used, *scenario.recipe.names_in(*filter(None, labelled))}
    needed = scenario.parameters_behind(names)
    definitions = {name: scenario.parameters[name] for name in needed}
    unknown = {n: _A_CALIBRATED_VALUE for n, d in definitions.items() if isinstance(d, Calibration)}
    scopes = {}
    for cell in scenario.cells:
        with suppress(InputError):  # A parameter's own mistake is reported at the parameter.
            scope = scenario.evaluate(needed, scenario.scope(cell.levels) | unknown)
            scopes[repr([scope[name] for name in names if name in scope])] = scope
    for scope in scopes.values():
        for name in () if takes_lists else used:
            if getattr(scope.get(name), "shape", ()):
                raise InputError(f"{name} is a list, and this measure can use only single numbers")
        yield {"level": scenario.level} | scope


def _check_diagnostic(name: str, scenario: Scenario) -> None:
    """Refuse a diagnostic's name if it is clearly a slip. The methods are not known here."""
    estimators = scenario.estimators.values()
    if any(each.runs_user_code or name in each.diagnostics for each in estimators):
        return
    if name in scenario.recipe.variables:
        raise InputError(
            f"'{name}' is a variable of the data, and a measure sees only the estimators' results; "
            "have an estimator report it under diagnostics"
        )
    declared = [other for each in estimators for other in each.diagnostics]
    words = [*RESULTS, *FURTHER_RESULTS, *STANDARD, *scenario.measures, *declared]
    values = {each.casefold(): each for each in (*scenario.factors, *scenario.parameters)}
    nearest = get_close_matches(name.casefold(), words, n=1, cutoff=0.8)
    if meant := (_ALIASES | values).get(name.casefold()) or next(iter(nearest), None):
        raise InputError(f"unknown name '{name}'; did you mean '{meant}'?")
