"""The operators of a formula, on lists of terms. ``a:b`` and ``b:a`` are one term."""

from collections.abc import Iterable

from simstudy.errors import InputError
from simstudy.language.formula.terms import Term
from simstudy.language.syntax import Node

MOST_TERMS = 1_000


def distinct(terms: Iterable[Term]) -> list[Term]:
    first_spellings: dict[frozenset[Node], Term] = {}
    for term in terms:
        first_spellings.setdefault(frozenset(term), term)
        if len(first_spellings) > MOST_TERMS:
            raise InputError(f"the formula has more than {MOST_TERMS:,} terms")
    return list(first_spellings.values())


def crossed(left: list[Term], right: list[Term]) -> list[Term]:
    return distinct(tuple(dict.fromkeys(a + b)) for a in left for b in right)


def without(terms: list[Term], removed: list[Term]) -> list[Term]:
    unwanted = set(map(frozenset, removed))
    return [term for term in terms if frozenset(term) not in unwanted]


def up_to_order(terms: list[Term], order: int) -> list[Term]:
    """``(a + b + c)^2``: the terms, and their products of at most ``order``."""
    result = terms
    for _ in range(min(order, len(terms)) - 1):
        result = distinct(result + crossed(result, terms))
    return result
