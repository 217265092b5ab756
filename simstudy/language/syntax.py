"""The expression language as trees. Only these nodes can be written, so nothing else runs."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar


class _Leaf:
    operands: ClassVar[tuple["Node", ...]] = ()


@dataclass(frozen=True)
class Number(_Leaf):
    value: float


@dataclass(frozen=True)
class Text(_Leaf):
    value: str


@dataclass(frozen=True)
class Name(_Leaf):
    name: str


@dataclass(frozen=True)
class Dummy(_Leaf):
    """The variable of an integral or an equation. It hides any name that is spelt alike."""

    name: str


@dataclass(frozen=True)
class Vector:
    operands: tuple["Node", ...]


@dataclass(frozen=True)
class Operation:
    """An operation. ``symbol`` is an operator, "negate", "not", or "[]" for a subscript."""

    symbol: str
    operands: tuple["Node", ...]


@dataclass(frozen=True)
class Call:
    """A call of a function. The last ``len(keywords)`` operands are given by name."""

    function: str
    operands: tuple["Node", ...]
    keywords: tuple[str, ...] = ()

    @property
    def positional(self) -> tuple["Node", ...]:
        return self.operands[: len(self.operands) - len(self.keywords)]

    @property
    def named(self) -> dict[str, "Node"]:
        return dict(zip(self.keywords, self.operands[len(self.positional) :], strict=True))


Node = Number | Text | Name | Dummy | Vector | Operation | Call
OVER_A_DUMMY = ("integral", "root")


def walk(node: Node) -> Iterator[Node]:
    """The node and all its parts, each before its operands."""
    yield node
    for operand in node.operands:
        yield from walk(operand)


def rewrite(node: Node, rule: Callable[[Node], Node | None]) -> Node:
    """The tree with each outermost part for which ``rule`` gives a node replaced by that node.

    A replacement is final. A rule that wants it rewritten too calls `rewrite` on it.
    """
    if (replacement := rule(node)) is not None:
        return replacement
    if isinstance(node, Vector | Operation | Call):
        return replace(node, operands=tuple(rewrite(operand, rule) for operand in node.operands))
    return node


def substitute(node: Node, values: Mapping[str, Node]) -> Node:
    """The tree with these expressions in place of their names."""
    return rewrite(node, lambda part: values.get(part.name) if isinstance(part, Name) else None)


def with_dummy(call: Call) -> Call:
    """A call such as ``integral(f, x, low, high)``, with x as a `Dummy` in its first two places."""
    if call.function not in OVER_A_DUMMY or len(call.positional) < 2:
        return call
    if not isinstance(x := call.operands[1], Name):
        return call
    bound = (substitute(each, {x.name: Dummy(x.name)}) for each in call.operands[:2])
    return replace(call, operands=(*bound, *call.operands[2:]))


def calls_in(*nodes: Node) -> list[Call]:
    return [part for node in nodes for part in walk(node) if isinstance(part, Call)]


def listed(node: Node) -> tuple[Node, ...]:
    """The entries of a list, or else the node alone."""
    return node.operands if isinstance(node, Vector) else (node,)


def names_in(node: Node) -> list[str]:
    """The names that are read, in order of appearance; not those that are called."""
    return list(dict.fromkeys(part.name for part in walk(node) if isinstance(part, Name)))


def canonical(node: Node) -> str:
    """A tree as text, which is the same however it was spaced. Stores compare these."""
    match node:
        case Number(value):
            return repr(value).removesuffix(".0")
        case Text(value):
            return repr(value)
        case Name(name) | Dummy(name):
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
