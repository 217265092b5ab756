"""The words of a measure's expression, and what its wording alone says about the measure."""

from collections.abc import Iterator, Mapping
from functools import lru_cache

from simstudy.language.calls.registry import function_of
from simstudy.language.parser import parse_expression
from simstudy.language.syntax import Call, Name, Node, Operation, walk
from simstudy.scenario.measure_names import MEASURES

RESULTS = ("estimate", "truth", "error", "se", "df", "lower", "upper", "p_value", "covers")
"""Of one replicate. Inside a statistic they hide any factor or parameter of the same name."""
FURTHER_RESULTS = ("rejects", "length", "failed", "warned")
"""Of one replicate, unless a factor or a parameter has the name."""
DEVIATION = "deviation"
"""The error, or the estimate if there is no truth. Only `STANDARD` may use it."""

ADJUSTMENTS = ("holm", "benjamini_hochberg")

STANDARD = {each.name: each.expression for each in MEASURES.values() if each.expression}
STANDARD["power"] = STANDARD["rejection_rate"]
"""What the name of a standard measure stands for in an expression."""

Definitions = Mapping[str, str]
"""Each measure's name and expression, in the order in which they were written."""

_CONDITIONS = ("==", "!=", "<", "<=", ">", ">=", "and", "or", "not", "in")
_EVENTS = ("covers", "rejects", "failed", "warned")

parsed = lru_cache(maxsize=1024)(parse_expression)


def parts(name: str, definitions: Definitions) -> list[Node]:
    """Every part of a measure's expression, and of the measures that it names."""
    texts, found, waiting = {**STANDARD, **definitions}, [], [name]
    for each in waiting:
        found += (own := list(walk(parsed(texts[each]))))
        named = dict.fromkeys(part.name for part in own if isinstance(part, Name))
        waiting += [other for other in named if other in texts and other not in waiting]
    return found


def calls(name: str, definitions: Definitions, *functions: str) -> bool:
    return any(isinstance(p, Call) and p.function in functions for p in parts(name, definitions))


def is_share(name: str, definitions: Definitions) -> bool:
    """Whether it is the share of replicates that meet a condition of their own."""
    match parsed(definitions[name]):
        case Call("mean", (condition, *_), () | ("among",)) if is_condition(condition):
            _, *inner = parts(name, definitions)
            return not any(map(_is_statistic, inner))
    return False


def threshold(name: str, definitions: Definitions) -> Node | None:
    """The 0.01 of ``mean(p_value < 0.01)``: what such a share should be under the null."""
    match parsed(definitions[name]):
        case Call("mean", (Operation("<" | "<=", (Name("p_value"), limit)),)):
            return limit
    return None


def moments_taken(name: str, definitions: Definitions) -> set[str]:
    """The results whose wild values would carry through into the measure."""
    return {
        result
        for part in parts(name, definitions)
        if function_of(part).is_moment
        for operand in part.operands
        for result in _unbounded(operand)
    }


def _is_statistic(node: Node) -> bool:
    """Over replicates, and not over terms or the larger of two values."""
    is_over_terms = any(isinstance(x, Call) and x.function == "terms" for x in node.operands[:1])
    return function_of(node).sums_up_rows and not is_over_terms


def is_condition(node: Node) -> bool:
    """Whether its wording shows that it is 0 or 1."""
    match node:
        case Name(name):
            return name in _EVENTS
        case Operation(symbol):
            return symbol in _CONDITIONS
        case Call("reference", (inner,)):
            return is_condition(inner)
        case Call("any" | "all" | "covers"):
            return True
    return function_of(node).is_condition


def _unbounded(node: Node) -> Iterator[str]:
    match node:
        case Name(name):
            yield name
        case Operation("/", (above, below)):
            if set(_unbounded(below)) <= {"truth"} or set(_unbounded(below)).isdisjoint(RESULTS):
                yield from _unbounded(above)
        case Operation("+" | "-" | "*" | "^" | "negate") | Call("abs" | "reference"):
            for operand in node.operands:
                yield from _unbounded(operand)
