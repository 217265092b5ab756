"""The calls with which an estimator's expressions take results from an earlier fit."""

from collections.abc import Collection, Iterator
from dataclasses import replace

from simstudy.errors import suggest
from simstudy.language.names import Vocabulary
from simstudy.language.syntax import (
    Call,
    Name,
    Node,
    Text,
    calls_in,
    canonical,
    names_in,
)

BY_TERM = ("estimate", "se", "lower", "upper", "p_value", "df")
_FORMS = {
    **{name: f"{name}(fit, term)" for name in BY_TERM},
    "diagnostic": "diagnostic(fit, name)",
    "fitted": "fitted(fit), or fitted(fit, A=1) to set a variable",
    "residual": "residual(fit)",
}


def is_fit_call(node: Node) -> bool:
    """A factor's draw, as in ``df()``, is none."""
    return isinstance(node, Call) and node.function in _FORMS and bool(node.operands)


def possible_labels(node: Node) -> Iterator[str]:
    """The lone words, as in ``fitted(fit, arm=placebo)``, that need not be variables."""
    return (x.name for call in _calls(node) for x in settings(call) if isinstance(x, Name))


def settings(call: Call) -> tuple[Node, ...]:
    """The values that ``fitted(fit, A=1)`` gives to variables."""
    return call.operands[len(call.positional) :]


def with_fits(vocabulary: Vocabulary, fits: Collection[str]) -> Vocabulary:
    """One in which these earlier steps are fits."""

    def problems(call: Call, vocabulary: Vocabulary) -> Iterator[str]:
        count = len(call.positional)
        allowed = (1, 2) if call.function in BY_TERM else (1 + (call.function == "diagnostic"),)
        if count not in allowed or (call.keywords and call.function != "fitted"):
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
        elsewhere={**vocabulary.elsewhere, **reasons},
        calls=dict.fromkeys(_FORMS, problems),
    )


def _calls(node: Node) -> Iterator[Call]:
    return filter(is_fit_call, calls_in(node))
