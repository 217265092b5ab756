"""Checking an expression's names and calls, those on earlier fits too, before they have values."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from simstudy.errors import InputError, suggest
from simstudy.language.aliases import suggest_function, suggest_name
from simstudy.language.calls.functions import CONSTANTS
from simstudy.language.calls.registry import FUNCTIONS, UNKNOWN, bind, draws, function_of
from simstudy.language.compiler import label_text
from simstudy.language.syntax import (
    Call,
    Name,
    Node,
    Operation,
    Text,
    calls_in,
    canonical,
    listed,
    names_in,
    walk,
)
from simstudy.language.values import split_column_name

Labels = Mapping[str, Mapping[str, Node | None]]
"""For each factor whose levels are labels: each label's expression, if it has one."""


@dataclass(frozen=True)
class Vocabulary:
    """What an expression may refer to at its place in a scenario."""

    known: Collection[str]
    labels: Labels = field(default_factory=dict)
    blocks: Collection[str] = ()
    elsewhere: Mapping[str, str] = field(default_factory=dict)
    """Names that exist but are out of reach here, each with the reason."""
    may_draw: bool = False
    r_stream: bool = False
    complete: bool = True
    """False when a broken section hides some names, so that unknown ones prove nothing."""
    hidden: Collection[str] = ()
    """Names that a misspelt section defines. Its key is reported, and they are not."""
    lagged: "Vocabulary | None" = None
    """What a lag may look at, if that is more: this line and later ones."""
    calls: Mapping[str, Callable[[Call, "Vocabulary"], Iterable[str]]] = field(default_factory=dict)
    """Further functions, each with what finds the problems of a call and of its arguments."""
    fits: tuple[str, ...] = ()
    """The earlier steps that are fits."""

    def problems(self, node: Node) -> list[str]:
        return list(dict.fromkeys(self._problems(node)))

    def _problems(self, node: Node) -> Iterator[str]:
        match node:
            case Name(name):
                yield from self._name_problems(name)
                return
            case Operation("==" | "!=" | "in", (Name(name), other)) if self._is_label(name, other):
                yield from self._label_problems(name, other)
                return
            case Operation("==" | "!=", (other, Name(name))) if self._is_label(name, other):
                yield from self._label_problems(name, other)
                return
            case Call(function, ()) if function in self.labels:
                yield from self._level_problems(function)
            case Call(function) if function in self.calls:
                yield from self.calls[function](node, self)
                return
            case Call() if (
                self.lagged and function_of(node).looks_back and not _argument_problems(node)
            ):
                for name, operand in bind(node).items():
                    yield from (self.lagged if name == "x" else self)._problems(operand)
                return
            case Call("crossed"):
                yield "crossed(k) is a whole size under rows, as in year: crossed(10)"
            case Call():
                yield from self._call_problems(node)
        for operand in node.operands:
            yield from self._problems(operand)

    def _name_problems(self, name: str) -> Iterator[str]:
        if name in self.labels and name in self.known:
            if any(node and draws(node) for node in self.labels[name].values()):
                yield f"{name} is random: write {name}() for a fresh draw"
            else:
                yield from self._level_problems(name)
        elif name in self.known or split_column_name(name)[0] in self.blocks:
            return
        elif name in self.elsewhere:
            yield f"'{name}' {self.elsewhere[name]}"
        elif name not in CONSTANTS and name not in self.hidden and self.complete:
            yield f"unknown name '{name}'{suggest_name(name, self.known)}"

    def _level_problems(self, factor: str) -> Iterator[str]:
        inner = replace(
            self,
            known=set(self.known) - self.labels.keys(),
            labels={},
            elsewhere={**self.elsewhere, **dict.fromkeys(self.labels, "has named levels itself")},
        )
        for label, node in self.labels[factor].items():
            if node is None:
                yield f"the levels of {factor} are labels, such as '{label}', and not numbers"
                return
            yield from (f"in level '{label}' of {factor}: {text}" for text in inner.problems(node))

    def _is_label(self, name: str, other: Node) -> bool:
        """Whether ``other`` is compared with a factor's labels, rather than with its numbers."""
        if name not in self.labels:
            return False
        choices = listed(other)
        only_labels = None in self.labels[name].values()
        return only_labels or all(label_text(choice, self.known) for choice in choices)

    def _label_problems(self, factor: str, other: Node) -> Iterator[str]:
        for choice in listed(other):
            label = label_text(choice, self.known) or canonical(choice)
            if label not in self.labels[factor]:
                yield f"{factor} has no level '{label}'{suggest(label, self.labels[factor])}"

    def _call_problems(self, call: Call) -> Iterator[str]:
        name, function = call.function, function_of(call)
        if function is UNKNOWN:
            if name in self.known:
                yield f"{name} is not a function; to multiply, write {name}*(...)"
            elif call.operands or (self.complete and name not in self.hidden):
                choices = [*sorted(FUNCTIONS), *self.labels, *self.calls]
                yield f"unknown function '{name}'{suggest_function(name, choices)}"
        elif function.is_data_only and not self.may_draw:
            yield f"{name}() can be used only under data" + ", or in a step" * bool(self.calls)
        elif self.r_stream and not function.is_in_r:
            yield f"rng: r cannot match {name}, which base R lacks; write it with other draws"
        else:
            yield from _argument_problems(call)


def _argument_problems(call: Call) -> list[str]:
    try:
        bind(call)
    except InputError as error:
        return [str(error)]
    return []


def used_names(node: Node, labels: Labels) -> set[str]:
    """Every name that the value may depend on, through any named level too."""
    used = set()
    for part in walk(node):
        if isinstance(part, Name):
            used.add(part.name)
        elif isinstance(part, Call) and part.function in labels and not part.operands:
            used.add(part.function)
    for factor in used & labels.keys():
        for expression in filter(None, labels[factor].values()):
            used |= used_names(expression, {})
    return used


BY_TERM = ("estimate", "se", "lower", "upper", "p_value", "df")
OF_TERMS = ("coefficients", "covariance")
SIZED = "[k]"
"""The function of a call that stands for the step ``name[k]: x``, with x and k as its operands."""
_FORMS = {
    **{name: f"{name}(fit, term)" for name in BY_TERM},
    "diagnostic": "diagnostic(fit, name)",
    "fitted": "fitted(fit), or fitted(fit, A=1) to set a variable",
    "residual": "residual(fit)",
    **{name: f"{name}(fit), or {name}(fit, [term, term])" for name in OF_TERMS},
    "posterior": "posterior(fit, expression), as in posterior(fit, eta[A] > 0)",
}


def is_fit_call(node: Node) -> bool:
    """A factor's draw, as in ``df()``, is none. Nor is ``covariance``, which may take a block."""
    is_named = isinstance(node, Call) and node.function in _FORMS
    return is_named and bool(node.operands) and function_of(node) is UNKNOWN


def possible_labels(node: Node) -> Iterator[str]:
    """The lone words, as in ``fitted(fit, arm=placebo)``, that need not be variables."""
    return (x.name for call in _calls(node) for x in settings(call) if isinstance(x, Name))


def settings(call: Call) -> tuple[Node, ...]:
    """The values that ``fitted(fit, A=1)`` gives to variables."""
    return call.operands[len(call.positional) :]


def with_fits(vocabulary: Vocabulary, fits: Collection[str]) -> Vocabulary:
    """The vocabulary in which these earlier steps are fits too."""
    fits = tuple(dict.fromkeys((*vocabulary.fits, *fits)))

    def problems(call: Call, vocabulary: Vocabulary) -> Iterator[str]:
        count, takes_terms = len(call.positional), call.function in (*BY_TERM, *OF_TERMS)
        allowed = (1, 2) if takes_terms else (1 + (call.function in ("diagnostic", "posterior")),)
        if function_of(call) is not UNKNOWN and not (count and canonical(call.operands[0]) in fits):
            yield from _argument_problems(call)
            yield from (text for each in call.operands for text in vocabulary.problems(each))
        elif count not in allowed or (call.keywords and call.function != "fitted"):
            yield f"write {_FORMS[call.function]}"
        elif len(set(call.keywords)) < len(call.keywords):
            yield f"{canonical(call)} sets a variable twice"
        elif any(name.startswith("T.") for x in call.positional[1:] for name in names_in(x)):
            term = canonical(call.operands[1])
            yield f'put the name of a term in quotes, as in {call.function}(fit, "{term}")'
        elif (name := canonical(call.operands[0])) in fits:
            # A lone word may be a label, which is checked once the variables are known.
            for setting in settings(call):
                yield from [] if isinstance(setting, Text | Name) else vocabulary.problems(setting)
        elif name in vocabulary.elsewhere:
            yield f"'{name}' {vocabulary.elsewhere[name]}"
        else:
            hint = suggest(name, fits) if fits else "; define one under steps"
            yield f"{call.function}() takes a fit, and no earlier fit is named '{name}'{hint}"

    reasons = {name: f"is a fit; write fitted({name}) or estimate({name}, term)" for name in fits}
    return replace(
        vocabulary,
        fits=fits,
        elsewhere={**vocabulary.elsewhere, **reasons},
        calls=dict.fromkeys(_FORMS, problems),
    )


def _calls(node: Node) -> Iterator[Call]:
    return filter(is_fit_call, calls_in(node))
