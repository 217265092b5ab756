"""``methods``: an estimator or a step that names one is replaced by its definition."""

import difflib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial

from simstudy.errors import InputError, suggest
from simstudy.language.calls.registry import draws, function_of
from simstudy.language.formula import find_term, without_i
from simstudy.language.formula_parser import parse_formula, read_term
from simstudy.language.names import BY_TERM
from simstudy.language.parser import read_expression, read_name
from simstudy.language.syntax import Call, Name, Node, Operation, Text, canonical, rewrite
from simstudy.scenario.defined_functions import MOST_NESTED, Expander, refuse_circles, text_of
from simstudy.scenario.sections.estimators import MOST_STEPS
from simstudy.scenario.shared_files import Placed

_REPLACEABLE = ("se", "df", "interval", "cluster", "test", "bootstrap", "permutations", "impute")
"""The keys that a user may give though the definition has them too."""
_OF_ALL_ROWS = ("weights", "absorb")
_SHARED = (*_REPLACEABLE, *_OF_ALL_ROWS, "subset", "where", "replicates", "timeout", "terms")
_OF_RESULTS = ("estimate", "lower", "p_value")
_REPETITION = ("for", "by")

Items = dict[str, Placed]


@dataclass(frozen=True)
class DefinedMethod:
    """An entry of ``methods``, whose ``body`` is the estimator. A null default is required."""

    name: str
    description: str
    defaults: Items
    choices: Mapping[str, list[str]]
    body: Placed
    entry: Placed

    @property
    def takes_formula(self) -> bool:
        words = self.body.words().union(*(each.words() for each in self.defaults.values()))
        return self.passes_formula or not words.isdisjoint(["formula", "outcome"])

    @property
    def passes_formula(self) -> bool:
        """Whether it names a method and no formula, so that the method gets the user's."""
        return bool(self.body.get("method")) and not self.body.get("formula")


def read_methods(section: Placed | None) -> dict[str, DefinedMethod]:
    """The defined methods by name, in lower case."""
    if section and not isinstance(section.value, dict):
        raise section.error("write each method's name, and under it an estimator")
    methods: dict[str, DefinedMethod] = {}
    for name, entry in section.mapping.items() if section else ():
        if name.lower() in methods:
            raise entry.error("this key is repeated")
        methods[name.lower()] = _read_method(name, entry)
    uses = {name: named_methods(each.body) - {*each.defaults} for name, each in methods.items()}
    refuse_circles(uses, {name: each.body for name, each in methods.items()})
    return methods


def _read_method(name: str, entry: Placed) -> DefinedMethod:
    body, options = _items(entry), entry.get("options") or entry.holding({})
    if not name.isidentifier():
        raise entry.error("a method's name has letters, digits and _ only")
    if not any(key in body for key in ("method", "unknowns", *_OF_RESULTS)):
        raise entry.error("write an estimator, with a 'method', 'unknowns' or an 'estimate'")
    if not isinstance(options.value, dict):
        raise options.error("write one 'name: default' a line")
    taken, defaults, choices = {"formula", "outcome"}, dict(options.value), {}
    parts = [options, *filter(None, map(entry.get, ["unknowns", "latent", "steps"]))]
    for key, item in (pair for part in parts for pair in part.mapping.items()):
        if key in taken or key.lower() in ("method", "steps", "diagnostics"):
            raise item.error(f"'{key}' means something else in this definition; rename it")
        taken.add(key)
    for key, item in options.mapping.items():
        try:
            read_name(key)
        except InputError as error:
            raise item.error(str(error)) from None
        if words := item.get("one_of"):
            if not (isinstance(words.value, list) and words.value):
                raise words.error("write a list of words, with the default first")
            defaults[key], choices[key] = words.value[0], list(map(str, words.plain()))
    description = str(body.pop("description", entry.holding("")).plain() or "")
    body.pop("options", None)
    return DefinedMethod(name, description, defaults, choices, entry.holding(body), entry)


def named_methods(entry: Placed) -> set[str]:
    """The names under the key ``method``, at any depth, in lower case."""
    found = (item.get("method") for _, item in entry.walk())
    return {item.value.lower() for item in found if item and isinstance(item.value, str)}


def _items(entry: Placed) -> Items:
    """An entry's items, with simstudy's keys in lower case. Others may be a function's."""
    ours = (*_SHARED, *BY_TERM, "method", "formula", "steps", "diagnostics", "description")
    items: Items = {}
    for key, item in entry.mapping.items():
        name = key.lower() if key.lower() in (*ours, "options", "unknowns", "latent") else key
        if items.setdefault(name, item) is not item:
            raise item.error("this key is repeated")
    return items


@dataclass(frozen=True)
class Definitions:
    """The methods and functions of one document. ``further`` finds the package's own."""

    methods: Mapping[str, DefinedMethod]
    expander: Expander
    further: "Callable[[str], Definitions | None]"
    variables: Collection[str] = ()
    estimands: Collection[str] = ()

    def find(self, entry: Placed) -> "tuple[DefinedMethod, Definitions] | None":
        """The defined method that an estimator names, and the definitions that it may use."""
        name = (entry.get("method") or entry).value
        if not isinstance(name, str):
            return None
        home = self.home_of(name.lower())
        return (home.methods[name.lower()], home) if home else None

    def home_of(self, name: str) -> "Definitions | None":
        return self if name in self.methods else self.further(name)

    def written(self, name: str) -> dict[str, object]:
        """A method as it was defined, with the functions and methods that it needs."""
        methods, words = {name: self.methods[name]}, set[str]()
        for _ in range(MOST_NESTED):
            for each in list(methods.values()):
                methods |= {x: self.methods[x] for x in named_methods(each.body) & {*self.methods}}
                words |= each.entry.words()
            used = [each.entry for x, each in self.expander.functions.items() if x in words]
            words = words.union(*(entry.words() for entry in used))
        functions = {"functions": {x.path[-1]: x.plain() for x in used}} if used else {}
        return {**functions, "methods": {x.name: x.entry.plain() for x in methods.values()}}

    def estimator(self, entry: Placed, names: Collection[str] = ()) -> Placed:
        """An estimator written out in full. Its steps must avoid the scenario's ``names``."""
        entry = self.expander.entry(entry)
        if not self.find(entry):
            return self._expanded(entry, {*names}, 0)
        entry = entry if entry.mapping else entry.holding({"method": entry})
        items = dict(self._expanded(entry, {*names}, 0).mapping)
        asked = [
            *self.estimands,
            *map(read_term, (entry.get("terms") or entry.holding({})).mapping),
        ]
        for key in ("terms", *BY_TERM) if self.estimands else ():  # A method may report more terms.
            terms = items[key].mapping if key in items else {}
            if kept := {x: v for x, v in terms.items() if find_term(read_term(x), asked)}:
                items[key] = items[key].holding(kept)
            elif terms and key == "terms":
                del items[key]
        return entry.holding(items)

    def _expanded(
        self, entry: Placed, taken: set[str], depth: int, is_step: bool = False
    ) -> Placed:
        """The entry with its defined methods expanded. ``taken`` collects the steps' names."""
        if depth > MOST_NESTED:
            raise entry.error(f"definitions may nest {MOST_NESTED} deep at most")
        steps = entry.get("steps")
        taken |= entry.words() | {_bare(name) for name in (steps.mapping if steps else ())}
        if steps and steps.mapping:
            inner = replace(self, variables=[*self.variables, *map(_bare, steps.mapping)])
            entry = inner._with_steps(entry, steps, taken, depth)
        if not (entry.mapping and (found := self.find(entry))):
            return entry
        method, home = found
        given = _items(entry)
        expander = replace(self.expander, functions=home.expander.functions)
        home = replace(self, methods=home.methods, expander=expander)
        body = home._body(method, entry, given, taken)
        body = home._expanded(body, taken, depth + 1, is_step)
        return entry.holding(_joined(method, _items(body), given, is_step))

    def _body(self, method: DefinedMethod, entry: Placed, given: Items, taken: set[str]) -> Placed:
        """A method's body with its words replaced. The keys used up are removed from ``given``."""
        body = dict(method.body.mapping)
        steps = given["steps"].mapping if "steps" in given else {}
        renamed = _rename_unknowns(body, given, [*self.variables, *steps], taken)
        values = dict(renamed)
        expander = replace(self.expander, values=values)
        formula = given.pop("formula", None)
        if formula and formula.value is not None:
            if not method.takes_formula:
                raise formula.error(f"{method.name} takes no formula")
            outcome, right_side = _sides(formula) if not method.passes_formula else _loose(formula)
            values |= {"outcome": outcome} if outcome else {}
            expander = replace(expander, right_side=right_side)
        elif method.takes_formula:
            raise entry.error("it needs the key 'formula'")
        for name, default in method.defaults.items():
            key = next((key for key in given if key.lower() == name.lower()), None)
            if (value := given.pop(name if name in given else key or "", None)) is None:
                value = expander.entry(default)
            if value.value is None:
                raise entry.error(f"{method.name} needs the option '{name}'")
            if _draws(value):
                raise value.error("an option cannot draw; make the draw a step, and give its name")
            choices = method.choices.get(name)
            if choices and str(value.value) not in (*choices, *expander.factors):
                raise value.error(f"{name} must be one of {', '.join(choices)}")
            values[name] = value
        for key in given.keys() - {*_SHARED, "method", "steps", "diagnostics"}:
            if difflib.get_close_matches(key, method.defaults, cutoff=0.75):
                hint = suggest(key, method.defaults)
                raise given[key].error(f"{method.name} has no option '{key}'{hint}")
        if "steps" in body and body["steps"].mapping:
            steps = {}
            for key, step in body["steps"].mapping.items():
                if (new := _unused(name := _bare(key), taken, step)) != name:
                    values[name] = step.holding(new)
                steps[new + key[len(name) :]] = step
            body["steps"] = body["steps"].holding(steps)
        body = replace(expander, labels=method.choices).entry(method.body.holding(body)).value
        if renamed:
            _keep_terms(body, given, renamed, self.estimands)
        passed = {"formula": formula} if method.passes_formula else {}
        return method.body.holding(body | passed)

    def _with_steps(self, entry: Placed, steps: Placed, taken: set[str], depth: int) -> Placed:
        """The entry with a defined method's steps before the step that names it, results after."""
        before, after = dict[str, Items](), dict[str, Items]()
        results: dict[str, Callable[[Call], Node | None]] = {}
        for name, written in steps.mapping.items():
            step = self._expanded(written, taken, depth, True) if written.mapping else written
            if not (written.mapping and self.find(written)):
                before[name] = {name: step}
                continue
            fit, own = _items(step), Items()
            is_repeated = any(key in fit for key in _REPETITION)
            if "steps" in fit and not is_repeated:
                own = _taken_out(fit)
                if "cross_fit" in fit and own:
                    raise fit["cross_fit"].error("it cannot take a method that has steps")
            is_stated = "method" not in fit and "unknowns" not in fit
            for key in fit.keys() - {*BY_TERM, *_REPETITION, "steps", "diagnostics"}:
                if is_stated:
                    raise fit[key].error("as a step, this method cannot take it")
            plain = {key: item for key, item in fit.items() if key != "diagnostics"}
            before[name], after[name] = own | ({} if is_stated else {name: step.holding(plain)}), {}
            if is_stated or "diagnostics" in fit:
                results[name] = partial(_result, fit, is_stated, after[name], taken)
        expander = replace(self.expander, functions={}, results=results)
        before = {
            name: expander.entry(steps.holding(x), "steps").value for name, x in before.items()
        }
        rest = {key: item for key, item in entry.mapping.items() if item is not steps}
        rest = expander.entry(entry.holding(rest)).value
        whole = {k: v for name in before for k, v in (before[name] | after.get(name, {})).items()}
        return entry.holding({"steps": steps.holding(whole), **rest})


def _taken_out(fit: Items) -> Items:
    """Remove and return a fit's steps, but for those that depend on its unknowns."""
    steps = fit.pop("steps")
    names = {name for key in ("unknowns", "latent") if key in fit for name in fit[key].mapping}
    while more := {x for x, step in steps.mapping.items() if step.words() & names} - names:
        names |= more
    if kept := {name: step for name, step in steps.mapping.items() if name in names}:
        fit["steps"] = steps.holding(kept)
    return {name: step for name, step in steps.mapping.items() if name not in names}


def _draws(option: Placed) -> bool:
    try:
        return draws(read_expression(option.plain()))
    except InputError:
        return False


def _bare(key: str) -> str:
    return key.partition("[")[0].strip()


def _unused(name: str, taken: set[str], entry: Placed) -> str:
    new, number = name, 1
    while new in taken:
        new = f"{name}_{(number := number + 1)}"
        if number > MOST_STEPS:
            raise entry.error(f"written out in full, an estimator has more than {MOST_STEPS} steps")
    taken.add(new)
    return new


def _sides(formula: Placed) -> tuple[Placed, Placed]:
    try:
        outcome = parse_formula(text := str(formula.plain())).outcome
    except InputError as error:
        raise formula.error(str(error)) from None
    right_side = text.partition("~")[2].strip()
    return formula.holding(text_of(without_i(outcome))), formula.holding(right_side)


def _loose(formula: Placed) -> tuple[Placed | None, Placed | None]:
    """A formula that is passed on may be in a library's grammar."""
    try:
        return _sides(formula)
    except InputError:
        return None, None


def _rename_unknowns(
    body: Items, given: Items, variables: Collection[str], taken: set[str]
) -> Items:
    """Give new names to those that would hide a name of the user's, and return these."""
    about_terms = ("method", "terms", "test", "diagnostics", "where")
    used = {*variables}.union(*(x.words() for key, x in given.items() if key not in about_terms))
    renamed = Items()
    for key in (key for key in ("unknowns", "latent") if key in body and body[key].mapping):
        own = body[key].mapping
        taken |= {*own}
        renamed |= {x: v.holding(_unused(x, taken, v)) for x, v in own.items() if x in used}
        names = {name: renamed[name].value if name in renamed else name for name in own}
        body[key] = body[key].holding({names[name]: item for name, item in own.items()})
    return renamed


def _keep_terms(body: Items, given: Items, renamed: Items, estimands: Collection[str]) -> None:
    """Let the terms of renamed unknowns go by the names that the definition gives them."""
    expander = Expander({}, values=renamed)
    for key in given.keys() & {"terms", "test"}:
        given[key] = given[key].with_texts(partial(expander.entry, key=key))
    first = next(iter(renamed.values()))
    terms = [term for term in [*renamed, *estimands] if _bare(term) in renamed]
    own = {x: first.holding(renamed[_bare(x)].value + x[len(_bare(x)) :]) for x in terms}
    body["terms"] = first.holding(own | body.get("terms", first.holding({})).mapping)


def _joined(method: DefinedMethod, body: Items, given: Items, is_step: bool) -> Items:
    """The definition, with the keys that the user gives beside its options."""
    del given["method"]
    steps = body["steps"].mapping if "steps" in body else {}
    is_stated = "method" not in body and "unknowns" not in body
    for key in _OF_ALL_ROWS:
        if key in given and (is_stated or any(step.mapping for step in steps.values())):
            raise given[key].error(f"{method.name} has steps, and no option that gives them {key}")
    # An estimator that states its results gives its subset to all its steps, the user's too.
    if "subset" in given and (not is_stated or is_step or "steps" in given):
        subset = given.pop("subset")
        if steps:
            body["steps"] = body["steps"].holding({k: _among(x, subset) for k, x in steps.items()})
        for key in [*filter(body.__contains__, [*BY_TERM, "diagnostics"])] * is_stated:
            body[key] = body[key].with_texts(partial(_among, subset=subset))
        if not is_stated:
            body["subset"] = _both(body.get("subset"), subset)
    if "terms" in given and (is_stated or "terms" in body):
        _rename_terms(method, body, given.pop("terms"), is_stated)
    for key, item in given.items():
        if key == "subset":
            item = _both(body.get(key), item)
        elif key in ("steps", "diagnostics") and key in body and isinstance(item.value, dict):
            item = item.holding(item.value | body[key].mapping | item.value)
        elif key in body and key not in _REPLACEABLE:
            raise item.error(f"{method.name} sets this itself")
        body[key] = item
    return body


def _rename_terms(method: DefinedMethod, body: Items, terms: Placed, is_stated: bool) -> None:
    if not terms.mapping:
        raise terms.error("write it as {X: name}, with the fit's name for each estimand")
    for key in filter(body.__contains__, BY_TERM if is_stated else ["terms"]):
        own, renamed = body[key].mapping, {}
        for estimand, term in terms.mapping.items():
            found = find_term(read_term(str(term.value)), own)
            if own and is_stated and not found:
                raise term.error(f"{method.name} has no such term{suggest(str(term.value), own)}")
            renamed[estimand] = own[found] if found else body[key] if is_stated else term
        body[key] = body[key].holding(own | renamed)


def _condition(entry: Placed) -> Node:
    try:
        return read_expression(entry.plain())
    except InputError as error:
        raise entry.error(str(error)) from None


def _both(own: Placed | None, given: Placed) -> Placed:
    if own is None:
        return given
    return given.holding(text_of(Operation("and", (_condition(own), _condition(given)))))


def _among(step: Placed, subset: Placed) -> Placed:
    """A step whose fit or statistics use only the rows of ``subset``."""
    if step.get("method") or step.get("unknowns"):
        return step.holding(_items(step) | {"subset": _both(step.get("subset"), subset)})
    if step.mapping:
        raise subset.error(f"it cannot reach the method's step {step.path[-1]}")

    def rule(node: Node) -> Node | None:
        if not isinstance(node, Call) or not (function := function_of(node)).across_rows:
            return None
        if not any(argument.name == "among" for argument in function.signature):
            raise subset.error(f"it cannot reach {node.function}() in the method's steps")
        named, condition = node.named, _condition(subset)
        operands = [rewrite(each, rule) for each in node.positional]
        named = {key: rewrite(each, rule) for key, each in named.items()}
        own = named.get("among")
        named["among"] = Operation("and", (own, condition)) if own else condition
        return Call(node.function, (*operands, *named.values()), tuple(named))

    return step.with_texts(lambda text: text.holding(text_of(rewrite(_condition(text), rule))))


def _result(fit: Items, is_stated: bool, steps: Items, taken: set[str], call: Call) -> Node | None:
    """The step that holds a result which a definition states. It is added to ``steps``."""
    step, *rest = (x.value if isinstance(x, Text) else canonical(x) for x in call.operands)
    quantity, term = call.function, next(iter(rest), None)

    def stated(key: str) -> Placed:
        if not (terms := fit[key].mapping):
            return fit[key]
        found = find_term(term, terms) if term else None if len(terms) > 1 else next(iter(terms))
        if found is None:
            raise InputError(f"{canonical(call)} needs one of {', '.join(terms)}")
        return terms[found]

    if quantity == "diagnostic" and "diagnostics" in fit and term in fit["diagnostics"].mapping:
        value = stated("diagnostics")
    elif not is_stated:
        return None
    elif quantity in fit:
        value = stated(quantity)
    elif quantity == "p_value" and "se" in fit:
        estimate, se = (text_of(_condition(stated(key))) for key in ("estimate", "se"))
        df = f", {text_of(_condition(stated('df')))}" if "df" in fit else ""
        text = f"2*{'t' if df else 'normal'}_cdf(-abs(({estimate})/({se})){df or ', 0, 1'})"
        value = fit["se"].holding(text)
    else:
        raise InputError(f"the method of {step} does not state {canonical(call)}")
    if repetition := {key: fit[key] for key in (*_REPETITION, "steps") if key in fit}:
        if not is_stated:
            raise InputError(f"{canonical(call)} cannot be taken from a repeated step")
        value = value.holding(repetition | {"value": value})
    known = (name for name, each in steps.items() if each.plain() == value.plain())
    name = next(known, None) or _unused(f"{step}_{quantity}", taken, value)
    steps[name] = value
    return Name(name)
