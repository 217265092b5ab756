"""The values that a discrete variable can take, so that ``C()`` need not list them."""

from collections.abc import Collection, Mapping

import numpy as np

from simstudy.language.calls.registry import bind, function_of
from simstudy.language.compiler import Compiler, NamedLevel
from simstudy.language.parser import COMPARISONS, KEYWORDS
from simstudy.language.syntax import Call, Name, Node, Number, Operation
from simstudy.numerics.arrays import Floats

MOST_LEVELS = 100
Levels = Mapping[str, list[float]]


def levels_in(values: Floats, most: int = MOST_LEVELS) -> list[float] | None:
    distinct = np.unique(values[~np.isnan(values)])
    return distinct.tolist() if len(distinct) <= most else None


def possible_levels(node: Node, compiler: Compiler, known: Levels) -> list[float] | None:
    """None unless it is a discrete draw or a condition, or only moves or hides such values."""
    levels = _possible(node, compiler, known)
    return sorted(map(float, levels)) if levels and len(levels) <= MOST_LEVELS else None


def _possible(node: Node, compiler: Compiler, known: Levels) -> Collection[float] | None:
    def either(*nodes: Node) -> set[float] | None:
        each = [possible_levels(n, compiler, known) for n in nodes if n != Name("missing")]
        return None if None in each else {level for levels in each for level in levels or ()}

    match node:
        case Number(value):
            return [value]
        case Name(name) | Call(name, ()) if isinstance(compiler.scope.get(name), NamedLevel):
            expression = compiler.scope[name].expression
            return either(expression) if expression else None
        case Name(name):
            return known.get(name)
        case Operation(symbol) if symbol in (*COMPARISONS, *KEYWORDS):
            return range(2)
        case Call("where", (_, chosen, otherwise)):
            return either(chosen, otherwise)
        case Call(_, (_, value), ()) if function_of(node).regroups:
            return either(value)
        case Call(_, (value,) | (value, _), ()) if function_of(node).looks_back:
            return either(value)
        case Call(_, (value, start), ("start",)) if function_of(node).looks_back:
            return either(value, start)
        case Call() if function_of(node).is_data_only:
            arguments = bind(node)
            return either(arguments["x"]) if "x" in arguments else _drawn(node, compiler)
    return None


def _drawn(call: Call, compiler: Compiler) -> range | None:
    arguments = bind(call)
    if call.function == "bernoulli":
        return range(2)
    if call.function in ("categorical", "assign"):
        width = compiler.compile(arguments["p"]).width
        return range(1, width + 1) if width else range(2)
    if call.function not in ("binomial", "integers"):
        return None
    limits = arguments.get("low", Number(0)), arguments.get("high") or arguments["size"]
    low, high = (compiler.compile(limit).constant for limit in limits)
    if low is None or high is None:
        return None
    return range(int(np.nan_to_num(low).min()), int(np.nan_to_num(high).max()) + 1)
