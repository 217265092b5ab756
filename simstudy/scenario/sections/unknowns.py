"""The keys of a model: ``unknowns``, the steps that use them, and what is maximised or solved."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from simstudy.errors import InputError, suggest
from simstudy.language.formula import Formula
from simstudy.language.formula_parser import parse_formula
from simstudy.language.names import Vocabulary
from simstudy.language.parser import read_expression, read_name
from simstudy.language.syntax import Call, Name, Node, Number, names_in, rewrite, substitute
from simstudy.scenario.model import Estimator
from simstudy.scenario.problems import KeyPath, Problems
from simstudy.scenario.sections.expressions import BROKEN, checked
from simstudy.scenario.unknowns import OF_A_PREDICTOR, ModelSpec, Unknown, predictor_in

OBJECTIVES = ("log_likelihood", "loss", "equations")
MODEL_KEYS = ("unknowns", *OBJECTIVES)
MOST_UNKNOWNS, MOST_MODEL_STEPS = 30, 100
_SETTINGS = ("start", "above", "below", "between", "formula")
_FORMS = "a predictor, as in ~ A + X, or a number, as in {start: 0} or {above: 0}"
_TOO_SOON = "depends on the unknowns, so only the objective and steps that are expressions have it"


def is_model(entry: Mapping[str, Any]) -> bool:
    return any(str(key).lower() in MODEL_KEYS for key in entry)


def with_model(
    estimator: Estimator,
    read_rest: Callable[..., tuple[Estimator, Vocabulary]],
    data: Vocabulary,
    path: KeyPath,
    problems: Problems,
    has_own_steps: bool = True,
) -> Estimator:
    """The estimator with its `ModelSpec`. ``read_rest`` reads the steps without unknowns.

    A model that cannot have steps of its own has those expressions written into it.
    """
    keys = (*MODEL_KEYS, "steps", "log_prior", "latent")
    given = {key.lower(): x for key, x in estimator.options.items() if key.lower() in keys}
    options = {key: x for key, x in estimator.options.items() if key.lower() not in keys}
    kinds, unknowns = [key for key in OBJECTIVES if key in given], given.get("unknowns")
    if len(kinds) != 1:
        hint = next(filter(None, (suggest(x, OBJECTIVES) for x in options if x[:2] in "lo eq")), "")
        raise InputError(f"a model needs just one of log_likelihood, loss and equations{hint}")
    if not (isinstance(unknowns, Mapping) and 0 < len(unknowns) <= MOST_UNKNOWNS):
        raise InputError(f"a model needs from 1 to {MOST_UNKNOWNS} 'unknowns', each {_FORMS}")
    unknowns = {str(name): entry for name, entry in unknowns.items()}
    steps = given.get("steps", {})
    is_listed = isinstance(steps, Mapping) and len(steps) <= MOST_MODEL_STEPS
    steps = {str(name): entry for name, entry in steps.items()} if is_listed else steps
    latent = _latent(given, [*data.known, *unknowns, *(steps if is_listed else ())])
    own = _dependent(steps, [*unknowns, *latent]) if is_listed else {}
    plain = {name: x for name, x in steps.items() if name not in own} if is_listed else steps
    for name in [name for name in own if name in (*data.known, *unknowns)]:
        problems.add((*path, "steps", name), f"'{name}' is already an unknown or a variable")
    data = replace(
        data,
        known=[name for name in data.known if name not in unknowns],
        elsewhere={**data.elsewhere, **dict.fromkeys([*unknowns, *latent, *own], _TOO_SOON)},
    )
    written: dict[str, Node] = {}
    while not has_own_steps and is_listed and plain:
        name = next(iter(plain))
        if isinstance(entry := plain.pop(name), Mapping):
            raise InputError(f"put the step {name} before this model, among the estimator's steps")
        written[name] = substitute(checked(entry, data, (*path, "steps", name), problems), written)
        data = replace(data, known=[*data.known, name])
    options |= {"steps": plain} if plain else {}
    spec = ModelSpec(kinds[0], BROKEN, {}, latent=dict.fromkeys(latent, ()))
    estimator, data = read_rest(replace(estimator, options=options, model=spec), data=data)
    read = {}
    for name, entry in unknowns.items():
        read[name] = Unknown()
        with problems.at(*path, "unknowns", name):
            if read_name(name) in estimator.steps:
                raise InputError(f"'{name}' is also a step")
            read[name] = _unknown(entry, data, written, (*path, "unknowns", name), problems)
    place = (*path, "latent")
    groupings = {
        name: tuple(substitute(checked(x, data, place, problems), written) for x in parts)
        for name, parts in latent.items()
    }
    data = replace(data, known=[*data.known, *latent])
    predictors = [name for name, entry in unknowns.items() if "~" in str(entry)]
    every = replace(data, known=[*data.known, *unknowns, *own])
    later = dict.fromkeys(own, "is not yet defined; only lag() may use this step or a later one")
    data = replace(every, known=[*data.known, *unknowns], lagged=every)
    data = replace(data, elsewhere={**data.elsewhere, **later})

    def expression(entry: Any, *place: str) -> Node:
        with problems.at(*path, *place):
            node = read_expression(entry)
            problems.add((*path, *place), *data.problems(_without_parts(node, predictors)))
            return substitute(node, written)
        return BROKEN

    nodes = {}
    for name, entry in own.items():
        nodes[name] = expression(entry, "steps", name)
        data = replace(data, known=[*data.known, name])
    spec = ModelSpec(kinds[0], expression(given[kinds[0]], kinds[0]), read, nodes, latent=groupings)
    if "log_prior" in given:
        if spec.kind != "log_likelihood":
            raise InputError(f"a log_prior needs a log_likelihood, and not {spec.kind}")
        spec = replace(spec, prior=expression(given["log_prior"], "log_prior"))
    return replace(estimator, model=spec)


def _latent(given: Mapping[str, Any], taken: list[str]) -> dict[str, list[str]]:
    """Each latent effect, with the parts of its grouping."""
    if "latent" not in given:
        return {}
    if not (isinstance(entry := given["latent"], Mapping) and 0 < len(entry) <= 3):
        raise InputError("latent takes one to three effects with their grouping, as in {u: clinic}")
    if "log_prior" in given or "log_likelihood" not in given:
        raise InputError("latent effects need a log_likelihood, without a log_prior")
    found = {read_name(str(k)): [x.strip() for x in str(v).split(":")] for k, v in entry.items()}
    if len({frozenset(parts) for parts in found.values()}) > 1:
        raise InputError("latent effects share one grouping; for nested or crossed ones, use R")
    for name in found.keys() & {*taken}:
        raise InputError(f"the latent '{name}' is already an unknown, a step or a variable")
    return found


def _dependent(steps: Mapping[str, Any], names: list[str]) -> dict[str, Any]:
    """The steps that are expressions in these names, or in other such steps."""
    reads = {}
    for name, entry in steps.items():
        with contextlib.suppress(InputError):  # It is reported with the other steps.
            reads[name] = set(
                () if isinstance(entry, Mapping) else names_in(read_expression(entry))
            )
    found: set[str] = set()
    while more := {name for name, used in reads.items() if used & {*names, *found}} - found:
        found |= more
    return {name: entry for name, entry in steps.items() if name in found}


def _without_parts(node: Node, predictors: list[str]) -> Node:
    def rule(part: Node) -> Node | None:
        if predictor_in(part, predictors):
            return Number(0)
        if isinstance(part, Call) and part.function == OF_A_PREDICTOR[0]:
            raise InputError("columns takes an unknown that is a predictor, as in columns(eta)")
        return None

    return rewrite(node, rule)


def _unknown(
    entry: Any, data: Vocabulary, written: Mapping[str, Node], path: KeyPath, problems: Problems
) -> Unknown:
    given = {"formula": entry} if isinstance(entry, str) and "~" in entry else entry or {}
    if not isinstance(given, Mapping):
        raise InputError(f"an unknown is {_FORMS}")
    given = {str(key).lower(): value for key, value in given.items()}
    for key in given.keys() - {*_SETTINGS}:
        raise InputError(f"an unknown has no key '{key}'{suggest(key, _SETTINGS)}")
    if "between" in given:
        limits = given.pop("between")
        if not (isinstance(limits, list) and len(limits) == 2) or given.keys() & {"above", "below"}:
            raise InputError("write between: [low, high], without above or below")
        given["above"], given["below"] = limits
    formula = _formula(str(given.pop("formula")), data, written) if "formula" in given else None
    if formula and given.keys() - {"start"}:
        raise InputError("a predictor has no bounds; transform it in a step, as in exp(eta)")
    nodes = {key: checked(value, data, path, problems) for key, value in given.items()}
    return Unknown(formula, **{key: substitute(node, written) for key, node in nodes.items()})


def _formula(text: str, data: Vocabulary, written: Mapping[str, Node]) -> Formula:
    if not text.lstrip().startswith("~"):
        raise InputError("a predictor has nothing before the ~, as in ~ A + X")
    formula = replace(parse_formula(f"_ {text}"), outcome=Number(0), text=text)
    if formula.instruments or formula.endogenous or formula.random:
        raise InputError("a predictor takes neither instruments nor random terms")
    for node in formula.expressions():
        for problem in data.problems(node):
            hint = formula.hint_for(node.name) if isinstance(node, Name) else ""
            raise InputError(problem + hint)
    for name in written.keys() & {*formula.variables}:
        raise InputError(f"put the step {name} before this model, among the estimator's steps")
    return formula
