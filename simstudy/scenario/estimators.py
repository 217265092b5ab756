"""The ``estimators`` section. Whether a method suits its formula and options is checked later."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any

from pydantic import Field, TypeAdapter, ValidationError

from simstudy.errors import InputError
from simstudy.language.formula import CATEGORICAL, CENSORED, Formula, parse_formula
from simstudy.language.names import Vocabulary
from simstudy.language.syntax import Call
from simstudy.scenario.model import Estimator
from simstudy.scenario.problems import Path, Problems
from simstudy.scenario.schema import Count
from simstudy.scenario.sections import checked

MOST_ESTIMATORS = 200

_KEYS = ("method", "formula", "where", "replicates", "timeout")
_LIMITS: dict[str, tuple[Any, str]] = {
    "replicates": (Count, "a positive whole number"),
    "timeout": (Annotated[float, Field(gt=0, allow_inf_nan=False)], "a positive number of seconds"),
}


def read_estimators(
    given: Mapping[str, Any], cell: Vocabulary, data: Vocabulary, problems: Problems
) -> dict[str, Estimator]:
    """Those that name a method; ``cell`` and ``data`` are what conditions and formulas may use."""
    if len(given) > MOST_ESTIMATORS:
        problems.add(("estimators",), f"there are {len(given)}; the limit is {MOST_ESTIMATORS}")
        return {}
    estimators = {}
    for label, entry in given.items():
        with problems.at("estimators", label):
            estimators[label] = _read_estimator(label, entry, cell, data, problems)
    return estimators


def _read_estimator(
    label: str, entry: Any, cell: Vocabulary, data: Vocabulary, problems: Problems
) -> Estimator:
    path = ("estimators", label)
    if not label:
        raise InputError("an estimator needs a label")
    if not isinstance(entry, Mapping):
        entry = {"method": entry}
    options = {key: value for key, value in entry.items() if key.lower() not in _KEYS}
    keys = {key.lower(): value for key, value in entry.items() if key not in options}
    for key in entry.keys() - options.keys():
        problems.places.alias((*path, key), (*path, key.lower()))
    method = keys.get("method")
    if not isinstance(method, str) and not callable(method):
        others = f"; it has {', '.join(options)}" if options else ""
        raise InputError(f"it needs the key 'method', with a name or file.py:function{others}")
    estimator = Estimator(label, method, None, options)
    if keys.get("formula") is not None and estimator.is_own:  # It may be in another grammar.
        estimator = replace(estimator, own_formula=str(keys["formula"]))
    elif keys.get("formula") is not None:
        formula = _read_formula(keys["formula"], data, (*path, "formula"), problems)
        estimator = replace(estimator, formula=formula)
    elif not estimator.is_own:
        problems.add(path, "it needs the key 'formula'")
    if keys.get("where") is not None:
        where = checked(keys["where"], cell, (*path, "where"), problems)
        estimator = replace(estimator, where=where)
    if "timeout" in keys and not estimator.is_own:
        problems.add((*path, "timeout"), "only your own functions take a time limit")
    for key in _LIMITS.keys() & keys.keys():
        kind, words = _LIMITS[key]
        try:
            estimator = replace(estimator, **{key: TypeAdapter(kind).validate_python(keys[key])})
        except ValidationError:
            problems.add((*path, key), f"should be {words}, not {keys[key]!r:.60}")
    return estimator


def _read_formula(text: Any, data: Vocabulary, path: Path, problems: Problems) -> Formula | None:
    with problems.at(*path):
        formula = parse_formula(str(text))
        wrappers = ("I", *CATEGORICAL, *CENSORED)
        found = [
            problem
            for node in [formula.outcome, *formula.factors]
            for part in (
                node.operands if isinstance(node, Call) and node.function in wrappers else [node]
            )
            for problem in data.problems(part)
        ]
        problems.add(path, *found)
        return None if found else formula
    return None
