"""The expression language as trees. Only these nodes can be written, so nothing else runs."""

from collections.abc import Iterator
from dataclasses import dataclass


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Text:
    value: str


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class Vector:
    operands: tuple["Node", ...]


@dataclass(frozen=True)
class Operation:
    """``symbol`` is an operator, "negate", "not", or "[]" for a subscript."""

    symbol: str
    operands: tuple["Node", ...]


@dataclass(frozen=True)
class Call:
    """The last ``len(keywords)`` operands are given by name."""

    function: str
    operands: tuple["Node", ...]
    keywords: tuple[str, ...] = ()


Node = Number | Text | Name | Vector | Operation | Call


def walk(node: Node) -> Iterator[Node]:
    yield node
    for operand in getattr(node, "operands", ()):
        yield from walk(operand)


def names_in(node: Node) -> list[str]:
    """The names that are read, in order of appearance; not those that are called."""
    return list(dict.fromkeys(part.name for part in walk(node) if isinstance(part, Name)))


def canonical(node: Node) -> str:
    """The same text for the same tree, however it was spaced. Stores compare these."""
    match node:
        case Number(value):
            return repr(value).removesuffix(".0")
        case Text(value):
            return repr(value)
        case Name(name):
            return name
        case Vector(operands):
            return f"[{', '.join(map(canonical, operands))}]"
        case Call(function, operands, keywords):
            prefixes = [""] * (len(operands) - len(keywords)) + [f"{key}=" for key in keywords]
            arguments = (p + canonical(o) for p, o in zip(prefixes, operands, strict=True))
            return f"{function}({', '.join(arguments)})"
        case Operation("[]", (target, position)):
            return f"{_operand(target)}[{canonical(position)}]"
        case Operation(symbol, (operand,)):
            return ("-" if symbol == "negate" else "not ") + _operand(operand)
    space = "" if node.symbol in "^*/" else " "
    return f"{space}{node.symbol}{space}".join(map(_operand, node.operands))


def _operand(node: Node) -> str:
    needs_brackets = isinstance(node, Operation) and node.symbol != "[]"
    return f"({canonical(node)})" if needs_brackets else canonical(node)
