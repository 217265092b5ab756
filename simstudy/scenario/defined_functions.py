"""``functions``: each call is replaced by the function's body, in the text that holds it."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import count

from simstudy.errors import InputError, suggest
from simstudy.language.calls.registry import function_of
from simstudy.language.formula import BASES, CATEGORICAL, CENSORED, without_i
from simstudy.language.names import BY_TERM, is_fit_call
from simstudy.language.parser import (
    MOST_CHARACTERS,
    MOST_DEPTH,
    Parser,
    parse_expression,
    read_expression,
    read_name,
)
from simstudy.language.syntax import (
    Call,
    Name,
    Node,
    Number,
    Operation,
    Text,
    calls_in,
    canonical,
    listed,
    rewrite,
    walk,
)
from simstudy.scenario.shared_files import WORD, Placed

MOST_NESTED = 20
MOST_PARTS = 200_000
"""The most parts in all the expressions that a scenario's definitions expand to."""

_FORMULA_WORDS = ("I", "offset", *BASES, *CATEGORICAL, *CENSORED)
_VERBATIM = ("method", "function", "read", "returns", "description", "name", "estimator")
_TERMS = ("terms", "term", "test")
_BY_TERM = ("estimands", "terms", *BY_TERM)
_OF_NAMES = ("grid", "parameters", "rows", "data", "measures", "steps", "diagnostics", "unknowns")
"""Their keys are the user's names, and so none of those above."""
_TOO_LONG = f"written out in full, it has more than {MOST_CHARACTERS:,} characters"


@dataclass(frozen=True)
class DefinedFunction:
    """An entry of ``functions``: its arguments, their defaults and its body."""

    arguments: tuple[str, ...]
    defaults: Mapping[str, Node]
    body: Node
    entry: Placed


def read_functions(section: Placed | None) -> dict[str, DefinedFunction]:
    if section and not isinstance(section.value, dict):
        raise section.error("write one 'name(arguments): expression' a line")
    functions: dict[str, DefinedFunction] = {}
    for key, entry in section.mapping.items() if section else ():
        try:
            name, function = _read_function(key, entry)
        except InputError as error:
            raise entry.error(str(error)) from None
        if functions.setdefault(name, function) is not function:
            raise entry.error(f"{name} is defined twice")
    uses = {
        name: {call.function for call in calls_in(each.body, *each.defaults.values())}
        for name, each in functions.items()
    }
    refuse_circles(uses, {name: each.entry for name, each in functions.items()})
    return functions


def _read_function(key: str, entry: Placed) -> tuple[str, DefinedFunction]:
    head = parse_expression(key)
    if not (isinstance(head, Call) and all(isinstance(x, Name) for x in head.positional)):
        raise InputError("write the function with its arguments, as in huber(r, k=1.345)")
    arguments = tuple(map(read_name, [*map(canonical, head.positional), *head.keywords]))
    if len({*arguments}) < len(arguments):
        raise InputError("two of its arguments have one name")
    if read_name(head.function) in _FORMULA_WORDS:
        raise InputError(f"{head.function} is a word of formulas; choose another name")
    body = read_expression(entry.plain())
    return head.function, DefinedFunction(arguments, head.named, body, entry)


def refuse_circles(uses: Mapping[str, Collection[str]], entries: Mapping[str, Placed]) -> None:
    """Raise if a definition uses itself, or if definitions use each other too deeply."""
    depths: dict[str, int] = {}

    def depth(name: str, chain: list[str]) -> int:
        if name in chain:
            circle = " -> ".join([*chain[chain.index(name) :], name])
            raise entries[name].error(f"a definition cannot use itself: {circle}")
        if name not in depths and len(chain) <= MOST_NESTED:
            inner = (depth(each, [*chain, name]) for each in sorted(uses[name]) if each in uses)
            depths[name] = 1 + max(inner, default=0)
        if len(chain) + depths.get(name, 1) > MOST_NESTED:
            raise entries[chain[0]].error(f"definitions may nest {MOST_NESTED} deep at most")
        return depths[name]

    for name in uses:
        depth(name, [])


def text_of(node: Node) -> str:
    """Text that is read as this tree again."""

    def quoted(part: Node) -> Node | None:
        if isinstance(part, Text):
            return Name(f"'{part.value}'" if '"' in part.value else f'"{part.value}"')
        if isinstance(part, Name) and not re.fullmatch(r"[^\W\d]\w*(\.\w+)*", part.name):
            return Name(f"`{part.name}`")
        return None

    return canonical(rewrite(node, quoted))


@dataclass(frozen=True)
class Expander:
    """Writes out the calls of ``functions``, and puts the entries of ``values`` for their names.

    Attributes
    ----------
    factors
        The scenario's. A call of one may be a draw, and an option that names one is no label.
    labels
        Those of the ``values`` that are chosen from a list of words.
    right_side
        What the word ``formula`` stands for.
    results
        By step, what stands for a call such as ``estimate(step)``.
    """

    functions: Mapping[str, DefinedFunction]
    factors: Collection[str] = ()
    values: Mapping[str, Placed] = field(default_factory=dict)
    labels: Collection[str] = ()
    right_side: Placed | None = None
    results: Mapping[str, Callable[[Call], Node | None]] = field(default_factory=dict)
    parts: Iterator[int] = field(default_factory=count)
    _origins: dict[str, str] = field(default_factory=dict)
    _draws: Iterator[int] = field(default_factory=count)

    def entry(self, entry: Placed, key: str = "", *, is_term: bool = False) -> Placed:
        """The entry with all of its texts expanded. ``key`` is the one that it stands under."""
        is_term |= key.lower() in _TERMS
        self._count(entry)
        if isinstance(entry.value, str) and entry.value in self.values:
            value = self.values[entry.value]
            is_step = value.path[-2:] == ("steps", entry.value)
            return entry if is_step and key.lower() == "method" else value
        if isinstance(entry.value, list):
            return entry.holding([self.entry(x, key, is_term=is_term) for x in entry.value])
        if isinstance(entry.value, dict) and key.lower() not in _VERBATIM:
            has_names = key.lower() in (*_BY_TERM, *_OF_NAMES)
            items = {}
            for name, item in entry.value.items():
                if key.lower() in _BY_TERM or (key.lower() in ("data", "steps") and "[" in name):
                    name = self._text(item.holding(name), key.lower() in _BY_TERM).value
                items[name] = self.entry(item, "" if has_names else name, is_term=is_term)
            return entry.holding(items)
        if isinstance(entry.value, str) and key.lower() not in _VERBATIM:
            return self._text(entry, is_term)
        return entry

    def _count(self, entry: Placed | None = None) -> None:
        if next(self.parts) > MOST_PARTS:
            message = f"written out in full, the scenario has more than {MOST_PARTS:,} parts"
            raise entry.error(message) if entry else InputError(message)

    def _text(self, entry: Placed, is_term: bool) -> Placed:
        text, words = entry.value, set(WORD.findall(entry.value))
        has_formula = self.right_side and "formula" in words
        if not (has_formula or words & {*self.functions, *self.values, *self.results}):
            return entry
        own = replace(self, _origins={}, _draws=count(1))
        try:
            if has_formula and text.strip() == "formula":
                text = "~ formula" if "unknowns" in entry.path[2:] else "outcome ~ formula"
            text = own._formula(text) if is_term or "~" in text else own._expression(text)
        except InputError as error:
            raise entry.error(str(error)) from None
        except RecursionError:
            raise entry.error(f"written out, it nests more than {MOST_DEPTH} operations") from None
        origins = {word: place for word, place in own._origins.items() if word not in words}
        return replace(entry, value=text, origins={**entry.origins, **origins})

    def _expression(self, text: str) -> str:
        try:
            node = parse_expression(text)
        except InputError:  # It may be a label or a path. If not, its section will say so.
            return text
        expanded = self._node(node)
        return text if expanded == node else text_of(expanded)

    def _formula(self, text: str) -> str:
        """An expanded formula, term or hypothesis. Among regressors, an option stands for terms."""
        parser, pieces, done, before = Parser(text), [], 0, "~"
        while (token := parser.next).kind != "end":
            name = token.text if token.kind == "name" else ""
            after = text[token.start + len(token.text) :].lstrip()[:1]
            value = self.right_side if name == "formula" else self.values.get(name)
            if value and after != "(" and "~" in text[: token.start] and name != "outcome":
                parser.take()
                self._note(value)
                given = value.plain()
                new = " + ".join(map(str, given)) if isinstance(given, list) else str(given)
                # An offset, a random term or a 0 may not stand in brackets.
                if not (before in "~+" and after in "+-|]") and not WORD.fullmatch(new):
                    new = f"({new})"
            elif name and (value or after == "("):
                if (node := self._node(written := parser.atom())) == written:
                    continue
                is_arithmetic = isinstance(node, Operation) and node.symbol != "[]"
                new = f"I({text_of(node)})" if is_arithmetic else text_of(node)
            else:
                before = parser.take().text
                continue
            pieces += [text[done : token.start], new]
            done = len(text[: parser.next.start - (parser.next.kind == "quoted_name")].rstrip())
        return "".join([*pieces, text[done:]])

    def _node(self, node: Node, bound: Mapping[str, Node] | None = None) -> Node:
        """An expanded tree. ``bound`` has the arguments in a body, which sees no ``values``."""
        values = self.values if bound is None else {}

        def rule(part: Node) -> Node | None:
            self._count()
            match part:
                case Name(name) if bound and name in bound:
                    return bound[name]
                case Name(name) if name in values:
                    self._note(values[name])
                    return without_i(_as_expression(values[name]))
                case Operation("==" | "!=" | "in" as symbol, (Name(name), other)) if (
                    name in values
                    and name in self.labels
                    and (label := str(values[name].value)) not in self.factors
                    and all(isinstance(each, Text) for each in listed(other))
                ):
                    return Number(float((Text(label) in listed(other)) != (symbol == "!=")))
                case Call(name, operands) if name in self.functions:
                    given = tuple(rewrite(operand, rule) for operand in operands)
                    return self._call(replace(part, operands=given))
                case Call(_, (Name(fit), *_)) if is_fit_call(part) and fit in self.results:
                    return self.results[fit](part)
                case Call("fitted", operands, keywords) if values.keys() & keywords:
                    keywords = tuple(str(values[k].value) if k in values else k for k in keywords)
                    return Call("fitted", tuple(rewrite(x, rule) for x in operands), keywords)
                case Call(name, (step, term)) if name in BY_TERM:
                    if isinstance(term, Text):
                        term = Text(self._formula(term.value))
                    elif isinstance(term, Call) and term.function in self.functions:
                        term = Text(self._formula(text_of(term)))
                    return replace(part, operands=(rewrite(step, rule), rewrite(term, rule)))
            return None

        expanded = rewrite(node, rule)
        for size, _ in enumerate(walk(expanded)):
            self._count()
            if size > MOST_CHARACTERS:
                raise InputError(_TOO_LONG)
        return expanded

    def _call(self, call: Call) -> Node:
        function = self.functions[call.function]
        usage = f"{call.function}({', '.join(function.arguments)})"
        if len(call.positional) > len(function.arguments):
            counts = f"{len(function.arguments)} argument(s), not {len(call.positional)}"
            raise InputError(f"{usage} takes {counts}")
        bound = dict(zip(function.arguments, call.positional, strict=False))
        for name, operand in zip(call.keywords, call.operands[len(bound) :], strict=True):
            if name not in function.arguments:
                hint = suggest(name, function.arguments)
                raise InputError(f"{usage} has no argument '{name}'{hint}")
            if name in bound:
                raise InputError(f"{usage} is given {name} twice")
            bound[name] = operand
        written = list(walk(function.body))
        for name in function.arguments:
            if name not in bound and name not in function.defaults:
                raise InputError(f"{usage} needs its argument '{name}'")
            value = bound[name] if name in bound else self._node(function.defaults[name], {})
            is_random = any(
                function_of(each).draws or (each.function in self.factors and not each.operands)
                for each in calls_in(value)
            )
            if is_random and written.count(Name(name)) > 1:
                value = Call("same_draw", (value, Number(float(next(self._draws)))))
            bound[name] = value
        expanded = self._node(function.body, bound)
        self._note(function.entry, function.arguments)
        return expanded

    def _note(self, entry: Placed, but: Collection[str] = ()) -> None:
        for word in entry.words().difference(but):
            self._origins.setdefault(word, entry.origins.get(word, entry.place))


def _as_expression(entry: Placed) -> Node:
    try:
        return read_expression(entry.plain())
    except InputError as error:
        raise InputError(f"{error} ({entry.place})") from None
