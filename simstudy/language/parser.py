"""Text to expression trees, by precedence climbing, and the reading of a section's entries.

Python's own parser would refuse ``lambda`` as a name and give ``^`` the wrong precedence.
"""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple

from simstudy.errors import InputError
from simstudy.language.aliases import suggest_dotted
from simstudy.language.syntax import Call, Name, Node, Number, Operation, Text, Vector, with_dummy

MOST_CHARACTERS = 10_000
MOST_DEPTH = 100

_TOKEN = re.compile(
    r"""\s*(?:
      (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    | (?P<name>[^\W\d]\w*(?:\.\w+)*)
    | `(?P<quoted_name>[^`]+)`
    | (?P<text>"[^"]*"|'[^']*'|“[^”]*”|‘[^’]*’)
    | (?P<symbol>\*\*|%\*%|[<>=!]=|&&|\|\||\S)
    )""",
    re.VERBOSE,
)
_SPELLINGS = {
    **{"**": "^", "%*%": "@", "−": "-", "–": "-", "×": "*", "·": "*"},
    **{"≤": "<=", "≥": ">=", "≠": "!=", "&&": "&", "||": "|"},
}
_HINTS = {
    "=": "; compare with ==",
    ".": "; attribute access is not allowed",
    "if": "; write where(condition, a, b)",
}
_LOGIC = {"&": "and", "|": "or"}
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=", "in")
KEYWORDS = ("and", "or", "not", "in")
_NOT, _COMPARISON, _SIGN, _POWER = 3, 4, 7, 8
_PRECEDENCE = {
    **{"or": 1, "and": 2, "+": 5, "-": 5, "*": 6, "/": 6, "%": 6, "@": 6, "^": _POWER},
    **dict.fromkeys(COMPARISONS, _COMPARISON),
}


class Token(NamedTuple):
    kind: str
    text: str
    start: int


@lru_cache(maxsize=4096)
def parse_expression(text: str) -> Node:
    parser = Parser(text)
    node = parser.expression()
    parser.finish()
    return node


class Parser:
    """A parser of one expression's text."""

    def __init__(self, text: str) -> None:
        if len(text) > MOST_CHARACTERS:
            raise InputError(f"the expression is longer than {MOST_CHARACTERS:,} characters")
        self.text = text
        self._tokens = [*_tokenize(text), Token("end", "", len(text))]
        self._position = 0
        self._depth = 0

    @property
    def next(self) -> Token:
        return self._tokens[self._position]

    def take(self) -> Token:
        token = self.next
        self._position += token.kind != "end"
        return token

    def accept(self, *symbols: str) -> str | None:
        return self.take().text if self.at(*symbols) else None

    def at(self, *symbols: str) -> bool:
        return self.next.kind == "symbol" and self.next.text in symbols

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            raise self.error(f"'{symbol}'")

    def finish(self) -> None:
        if self.next.kind != "end":
            raise self.error("an operator")

    def error(self, expected: str) -> InputError:
        token = self.next
        found = "the end" if token.kind == "end" else f"'{token.text}'"
        hint = _HINTS.get(token.text)
        if token.kind == "end" and self.text.count("(") > self.text.count(")"):
            hint = "; inside YAML's {} or [], an expression with a comma needs quotes"
        shown = self.text if len(self.text) < 80 else self.text[max(token.start - 40, 0) :][:80]
        return InputError(f"expected {expected} but found {found} in '{shown}'{hint or ''}")

    @contextmanager
    def nested(self) -> Iterator[None]:
        depth = self._depth
        self._deepen()
        yield
        self._depth = depth

    def expression(self, tighter_than: int = 0) -> Node:
        with self.nested():
            left = self._prefixed()
            compared: Node | None = None
            while (precedence := self._next_precedence()) > tighter_than:
                self._deepen()  # A chain of operators is as deep a tree as nested brackets.
                symbol = _LOGIC.get(self.next.text, self.next.text)
                self.take()
                right = self.expression(_SIGN if symbol == "^" else precedence)
                if precedence == _COMPARISON and compared is not None:
                    left = Operation("and", (left, Operation(symbol, (compared, right))))
                else:
                    left = Operation(symbol, (left, right))
                compared = right if precedence == _COMPARISON else None
            return left

    def atom(self) -> Node:
        """A literal, name, call or bracketed expression, with any subscripts."""
        node = self._primary()
        while self.accept("["):
            self._deepen()
            node = Operation("[]", (node, self.expression()))
            self.expect("]")
        return node

    def _deepen(self) -> None:
        self._depth += 1
        if self._depth > MOST_DEPTH:
            raise InputError(f"the expression nests or chains more than {MOST_DEPTH} operations")

    def _next_precedence(self) -> int:
        symbol = _LOGIC.get(self.next.text, self.next.text)
        return _PRECEDENCE.get(symbol, 0) if self.next.kind == "symbol" else 0

    def _prefixed(self) -> Node:
        if self.accept("not", "!"):
            return Operation("not", (self.expression(_NOT),))
        if sign := self.accept("-", "+"):
            operand = self.expression(_SIGN)
            return Operation("negate", (operand,)) if sign == "-" else operand
        return self.atom()

    def _primary(self) -> Node:
        if self.accept("("):
            node = self.expression()
            self.expect(")")
            return node
        if self.accept("["):
            operands, keywords = self._arguments("]")
            if keywords or not operands:
                raise InputError(f"a list needs values, and no names, in '{self.text[:80]}'")
            return Vector(operands)
        if self.next.kind in ("symbol", "end"):
            raise self.error("a number or a name")
        kind, text, _ = self.take()
        if kind == "number":
            if math.isinf(float(text)):
                raise InputError(f"{text[:40]} is too large a number")
            return Number(float(text))
        if kind == "text":
            return Text(text[1:-1])
        if kind == "name" and "." in text and self.at("("):  # Only columns have dotted names.
            raise InputError(f"attribute access is not allowed: '{text}'{suggest_dotted(text)}")
        if kind == "name" and self.accept("("):
            return with_dummy(Call(text, *self._arguments(")")))
        return Name(text)

    def _arguments(self, closing: str) -> tuple[tuple[Node, ...], tuple[str, ...]]:
        operands, keywords = [], []
        while not self.accept(closing):
            is_name = self.next.kind in ("name", "quoted_name")
            if is_name and self._tokens[self._position + 1].text == "=":
                keywords.append(self.take().text)
                self.take()
            elif keywords:
                raise self.error("name=value, as after any named argument,")
            operands.append(self.expression())
            if not self.accept(",") and not self.at(closing):
                raise self.error(f"',' or '{closing}'")
        return tuple(operands), tuple(keywords)


def _tokenize(text: str) -> Iterator[Token]:
    for match in _TOKEN.finditer(text.rstrip()):
        kind = str(match.lastgroup)
        word = match[kind]
        if kind == "symbol" or (kind == "name" and word in KEYWORDS):
            yield Token("symbol", _SPELLINGS.get(word, word), match.start(kind))
        else:
            yield Token(kind, word, match.start(kind))


_RESERVED = (*KEYWORDS, "inf", "missing", "true", "false", "Intercept")


def read_name(name: str) -> str:
    if name in _RESERVED:
        raise InputError(f"'{name}' is a word of the language and cannot be a name")
    if not name.isidentifier():
        raise InputError("a name has letters, digits and _ only, and does not start with a digit")
    return name


def read_expression(value: Any) -> Node:
    """A number, an expression's text or a list of them."""
    if isinstance(value, str):
        return parse_expression(value)
    if isinstance(value, list) and value:
        return Vector(tuple(map(read_expression, value)))
    if isinstance(value, int | float):
        size = Name("inf") if abs(value) == math.inf else Number(abs(float(value)))
        return Operation("negate", (size,)) if value < 0 else size
    found = "nothing" if value is None else f"{value!r:.60}"
    raise InputError(f"expected a number or an expression, but found {found}")
