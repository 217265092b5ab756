"""A model formula once it has been read: its terms, by role."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import permutations
from typing import NamedTuple

from simstudy.errors import InputError
from simstudy.language.syntax import (
    Call,
    Name,
    Node,
    Text,
    Vector,
    canonical,
    names_in,
    rewrite,
    substitute,
)

CENSORED = ("Surv", "Interval")
CATEGORICAL = ("C", "factor")
BASES = {
    "bs": ("x", "df", "knots", "degree", "boundary"),
    "ns": ("x", "df", "knots", "boundary"),
    "poly": ("x", "degree", "raw"),
}
"""The functions that make several columns of one variable, and their arguments."""

_COLON = re.compile(r":(?![^\[(]*[\])])")
_LEVEL_LIST = re.compile(r"^((?:C|factor)\([^,()]+), .*\)(?=\[|$)")
_MOST_REORDERED = 4

Term = tuple[Node, ...]
"""The factors of a product. The intercept is the product of none."""


class RandomEffects(NamedTuple):
    """``(terms | group)``, or ``(terms || group)`` if they are not ``correlated``."""

    terms: tuple[Term, ...]
    group: Term
    correlated: bool


@dataclass(frozen=True)
class Formula:
    """A model formula. Two that describe one model are equal, however they were written."""

    outcome: Node
    exogenous: tuple[Term, ...]
    endogenous: tuple[Term, ...]
    instruments: tuple[Term, ...]
    text: str = field(compare=False)
    offsets: tuple[Node, ...] = ()
    random: tuple[RandomEffects, ...] = ()
    removed: tuple[Node, ...] = field(default=(), compare=False)
    """Factors that are written but are not in the model. Their names must exist all the same."""

    @property
    def factors(self) -> list[Node]:
        terms = self.exogenous + self.endogenous + self.instruments
        terms += tuple(term for effects in self.random for term in effects.terms)
        return list(dict.fromkeys(factor for term in terms for factor in term))

    @property
    def groups(self) -> list[Node]:
        return list(dict.fromkeys(factor for effects in self.random for factor in effects.group))

    @property
    def variables(self) -> list[str]:
        """Every variable that the model reads, the outcome's first."""
        nodes = [self.outcome, *self.factors, *self.offsets, *self.groups]
        return list(dict.fromkeys(name for node in nodes for name in names_in(node)))

    @property
    def sorted_factors(self) -> list[Node]:
        """`factors`, with those that are crossed in order of name, so that X*A is as A*X."""
        found: list[Node] = []
        for terms in (self.exogenous, self.endogenous, self.instruments):
            alone = [term[0] for term in terms if len(term) == 1]
            crossed = {x for term in terms if len(term) > 1 and {*term} <= {*alone} for x in term}
            in_order = iter(sorted(crossed, key=canonical))
            for term in terms:
                is_crossed = len(term) == 1 and term[0] in crossed
                found += [next(in_order)] if is_crossed else sorted(term, key=canonical)
        return list(dict.fromkeys([*found, *self.factors]))

    @property
    def categorical(self) -> list[str]:
        """The variables that are wrapped in ``C()``."""
        return [canonical(wrapped(factor)) for factor in self.factors if is_categorical(factor)]

    @property
    def unlisted(self) -> list[str]:
        """The variables whose first label, if they have labels, is the reference."""
        return [canonical(wrapped(factor)) for factor in self.factors if not listed_levels(factor)]

    def expressions(self) -> Iterator[Node]:
        """All that is written in the language of expressions, without the formula's own words."""
        for node in [self.outcome, *self.factors, *self.offsets, *self.groups, *self.removed]:
            if is_categorical(node):
                yield wrapped(node)
                # A lone word may be a label.
                yield from (x for x in listed_levels(node) if not isinstance(x, Text | Name))
            elif isinstance(node, Call) and node.function in (*CENSORED, *BASES):
                yield from map(without_i, node.operands)
            else:
                yield without_i(node)

    @property
    def notes(self) -> list[str]:
        """Notes on the covariates that are functions of an endogenous variable."""
        endogenous = {
            names[0]: term for term in reversed(self.endogenous) if len(names := _names(term)) == 1
        }
        stray = [term for term in self.exogenous if endogenous.keys() & _names(term)]
        if not stray:
            return []
        further = [
            tuple(substitute(factor, {name: instrument[0]}) for factor in term)
            for term in stray
            for name in endogenous.keys() & _names(term)
            for instrument in self.instruments
            if len(instrument) == 1
        ]
        instruments = term_sum(tuple(dict.fromkeys([*self.instruments, *further])))
        return [
            f"{term_sum(tuple(stray))} depends on an endogenous variable but stands among the "
            "covariates, so it is its own instrument; you may mean "
            f"[{term_sum((*self.endogenous, *stray))} ~ {instruments}]"
        ]

    @property
    def bar_note(self) -> str | None:
        """A note if the part after a bar may have been meant as fixed effects, as in fixest."""
        if not self.instruments or "|" not in self.text or self.random:
            return None
        after = ", ".join(name for term in self.instruments for name in _names(term))
        effects = f"[{after}]" if "," in after else after
        return f"what follows | is read as instruments; for fixed effects, write absorb: {effects}"

    def hyphenated(self, name: str) -> str | None:
        """``age-adj``, if the ``adj`` that it removes may be part of one name."""
        found = re.search(rf"(?:[\w.]+-)+{re.escape(name)}(?:-[\w.]+)*(?![\w.])", self.text)
        return found[0] if found and Name(name) in self.removed else None

    def hint_for(self, unknown: str) -> str:
        whole = self.hyphenated(unknown)
        return f"; if {whole} is one name, put it in backticks: `{whole}`" if whole else ""

    def canonical(self) -> str:
        parts = [_with_intercept(self.exogenous)]
        if self.endogenous:
            parts.append(f"[{term_sum(self.endogenous)} ~ {term_sum(self.instruments)}]")
        parts += [f"offset({canonical(node)})" for node in self.offsets]
        parts += [
            f"({_with_intercept(terms)} {'|' if correlated else '||'} {term_name(group)})"
            for terms, group, correlated in self.random
        ]
        return f"{canonical(self.outcome)} ~ {' + '.join(parts)}"


def term_name(term: Term) -> str:
    return ":".join(map(canonical, term)) or "1"


def spellings_of(name: str) -> list[str]:
    """A column's other names: with its factors in any order, and ``C(g)`` for ``C(g, [1, 2])``."""
    factors = _COLON.split(name)
    short = [_LEVEL_LIST.sub(r"\1)", factor) for factor in factors]
    orders = permutations if len(factors) <= _MOST_REORDERED else lambda parts: [parts]
    return list(dict.fromkeys(":".join(o) for parts in (factors, short) for o in orders(parts)))


def find_term(name: str, terms: Collection[str]) -> str | None:
    """The one among ``terms`` of which ``name`` is a spelling."""
    if name in terms:
        return name
    found = [term for term in terms if name in spellings_of(term)] if {*":("} & {*name} else []
    return found[0] if len(found) == 1 else None


def term_sum(terms: tuple[Term, ...]) -> str:
    return " + ".join(map(term_name, terms))


def is_categorical(factor: Node) -> bool:
    return isinstance(factor, Call) and factor.function in CATEGORICAL


def wrapped(factor: Node) -> Node:
    """What stands in ``C()``; any other factor is returned as it is."""
    return factor.operands[0] if isinstance(factor, Call) and is_categorical(factor) else factor


def listed_levels(factor: Node) -> tuple[Node, ...]:
    """The entries of the list in ``C(variable, [levels])``. One entry may be a list itself."""
    match factor:
        case Call("C" | "factor", (Name(), Vector(levels))):
            return levels
        case Call("C" | "factor", (Name(), levels)):
            return (levels,)
    return ()


def without_i(node: Node) -> Node:
    """The tree without ``I()``, which only shields arithmetic from the formula's operators."""

    def unwrapped(part: Node) -> Node | None:
        match part:
            case Call("I", (inner,), ()):
                return without_i(inner)
        return None

    return rewrite(node, unwrapped)


def is_basis(factor: Node) -> bool:
    return isinstance(factor, Call) and factor.function in BASES


def basis_arguments(call: Call) -> dict[str, Node]:
    """The arguments of a spline by name. As in R, they may be given in order or named."""
    names, by_position = BASES[call.function], len(call.operands) - len(call.keywords)
    keywords = ["boundary" if key == "Boundary.knots" else key for key in call.keywords]
    given = [*names[:by_position], *keywords]
    if by_position not in range(1, len(names) + 1) or not set(given) <= set(names):
        raise InputError(f"the arguments of {call.function} are {', '.join(names)}")
    if len(set(given)) < len(given):
        raise InputError(f"{canonical(call)} gives an argument twice")
    return dict(zip(given, call.operands, strict=True))


def _names(term: Term) -> list[str]:
    return list(dict.fromkeys(name for factor in term for name in names_in(factor)))


def _with_intercept(terms: tuple[Term, ...]) -> str:
    return term_sum(terms) if () in terms else f"0 + {term_sum(terms)}"
