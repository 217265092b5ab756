"""The option ``test``: its text as linear restrictions on a method's terms."""

import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from simstudy.errors import InputError, suggest
from simstudy.inference.design import Model
from simstudy.inference.options import listed
from simstudy.language.compiler import evaluate
from simstudy.language.formula import spellings_of
from simstudy.language.parser import COMPARISONS, parse_expression
from simstudy.language.syntax import Name, Node, Operation, names_in
from simstudy.numerics.arrays import Floats

_DEPENDENT = 1e-10


class Hypothesis(NamedTuple):
    """``contrasts @ β == values``, with one independent row for each restriction."""

    contrasts: Floats
    values: Floats


def read_hypothesis(test: str | list[str], terms: tuple[str, ...], model: Model) -> Hypothesis:
    """The restrictions that ``test`` states. An error is worded to follow the method's name."""
    return _read(tuple(listed(test)), terms, model.factors)


@lru_cache(maxsize=256)
def _read(
    texts: tuple[str, ...], terms: tuple[str, ...], factors: tuple[tuple[str, tuple[str, ...]], ...]
) -> Hypothesis:
    # Each name stands for the columns of one term, or of all of a factor's.
    named = {text: [terms.index(c) for c in columns if c in terms] for text, columns in factors}
    named = {re.sub(r"^(?:C|factor)\((\w+).*\)$", r"\1", k): v for k, v in named.items()} | named
    named = {f"C({k})": v for k, v in named.items() if k.isidentifier()} | named
    named = {name: columns for name, columns in named.items() if columns}
    named |= {term: [position] for position, term in enumerate(terms)}
    named = {other: named[name] for name in named for other in spellings_of(name)} | named
    rows: list[Floats] = []
    for text in texts:
        try:
            node = parse_expression(_with_quoted_names(text, named))
            for row in _restrictions(node, named, len(terms)):
                rows += _if_independent(row, rows)
        except InputError as error:
            raise InputError(f"cannot test '{text[:80]}': {error}") from None
    return Hypothesis(np.array(rows)[:, :-1], -np.array(rows)[:, -1])


def _with_quoted_names(text: str, named: Mapping[str, list[int]]) -> str:
    """The text with backticks around names that are no expressions, such as ``C(g)[T.2]``."""
    unspaced = {"".join(name.split()): name for name in named if "`" not in name}
    spellings = (
        r"\s*".join(map(re.escape, re.findall(r"[\w.]+|\S", name)))
        for name in sorted(unspaced.values(), key=len, reverse=True)
    )
    pattern = rf"`[^`]*`|(?<![\w.:])({'|'.join(spellings)})(?![\w.:\[(])"
    return re.sub(
        pattern, lambda at: f"`{unspaced[''.join(at[1].split())]}`" if at[1] else at[0], text
    )


def _restrictions(node: Node, named: Mapping[str, list[int]], size: int) -> Iterator[Floats]:
    """Each restriction as the terms' multiples, and then the constant, of a sum that is zero."""
    match node:
        case Operation("and", operands):
            for operand in operands:
                yield from _restrictions(operand, named, size)
        case Operation("==", (Name(name), right)) if len(named.get(name, ())) > 1:
            for column in named[name]:
                yield np.eye(1, size + 1, column)[0] - _linear(right, named, size)
        case Operation("==", (left, right)):
            yield _linear(left, named, size) - _linear(right, named, size)
        case Operation(symbol, _) if symbol in COMPARISONS:
            raise InputError("state the null hypothesis with ==; the test is two-sided")
        case Name(name) if name in named:
            yield from np.eye(size + 1)[named[name]]
        case _:
            yield _linear(node, named, size)


@np.errstate(all="ignore")
def _linear(node: Node, named: Mapping[str, list[int]], size: int) -> Floats:
    if not any(name in named for name in names_in(node)):
        for name in set(names_in(node)) - {"pi"}:
            raise InputError(f"there is no term '{name}'{suggest(name, named)}")
        if not isinstance(value := evaluate(node, {}), float):
            raise InputError("a list stands where a number belongs")
        return np.append(np.zeros(size), value)
    if isinstance(node, Name):
        if len(named[node.name]) > 1:
            raise InputError(f"{node.name} has several terms; name one of them")
        return np.eye(1, size + 1, named[node.name][0])[0]
    if isinstance(node, Operation):
        match node.symbol, [_linear(operand, named, size) for operand in node.operands]:
            case "negate", [only]:
                return -only
            case "+", [left, right]:
                return left + right
            case "-", [left, right]:
                return left - right
            case "*", [left, right] if not left[:-1].any():
                return left[-1] * right
            case "*", [left, right] if not right[:-1].any():
                return left * right[-1]
            case "/", [left, right] if not right[:-1].any():
                return left / right[-1]
    raise InputError("it is not linear in the terms; write such an estimate with steps")


def _if_independent(row: Floats, earlier: list[Floats]) -> list[Floats]:
    """A list of the restriction alone, or an empty one if the earlier restrictions imply it."""
    if not np.isfinite(row).all():
        raise InputError("it holds a number that is not finite")
    if not row[:-1].any():
        raise InputError("it restricts no term")
    if not earlier:
        return [row]
    before = np.array(earlier).T
    multiples = np.linalg.lstsq(before[:-1], row[:-1], rcond=None)[0]
    gap = np.abs(row - before @ multiples)
    if gap[:-1].max() > _DEPENDENT * np.abs(row[:-1]).max():
        return [row]
    if gap[-1] > _DEPENDENT * np.abs(before[-1]).max():
        raise InputError("it contradicts the restrictions before it")
    return []
