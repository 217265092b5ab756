"""The words of a measure's expression, and what its wording alone says about the measure."""

from collections.abc import Iterator, Mapping
from functools import lru_cache

from simstudy.language.calls.statistics import STATISTICS
from simstudy.language.parser import parse_expression
from simstudy.language.syntax import Call, Name, Node, Operation, walk

RESULTS = ("estimate", "truth", "error", "se", "df", "lower", "upper", "p_value", "covers")
"""Of one replicate. Inside a statistic they hide any factor or parameter of the same name."""
FURTHER_RESULTS = ("rejects", "length", "failed", "warned")
"""Of one replicate, unless a factor or a parameter has the name."""
DEVIATION = "deviation"
"""The error, or the estimate if there is no truth. Only `STANDARD` may use it."""

ADJUSTMENTS = ("holm", "benjamini_hochberg")

STANDARD = {
    "mean": "mean(estimate)",
    "bias": "mean(error)",
    "relative_bias": "mean(error/truth)",
    "sd": "sd(deviation)",
    "mse": "mean(error^2)",
    "rmse": "sqrt(mean(error^2))",
    "relative_precision": (
        "100*(var(reference(deviation), among=not is_missing(deviation))"
        " / var(deviation, among=not is_missing(reference(deviation))) - 1)"
    ),
    "median_bias": "median(error)",
    "median_abs_error": "median(abs(error))",
    "interdecile_range": "quantile(deviation, 0.9) - quantile(deviation, 0.1)",
    "mean_se": "mean(se)",
    "model_se": "sqrt(mean(se^2))",
    "se_relative_error": "100*(sqrt(mean(se^2))/sd(deviation) - 1)",
    "coverage": "mean(covers)",
    "bias_eliminated_coverage": "mean(covers(estimate - deviation + mean(deviation)))",
    "ci_length": "mean(length)",
    "median_ci_length": "median(length)",
    "unbounded_rate": "mean(length == inf)",
    "empty_rate": "mean(lower == inf and upper == -inf)",
    "rejection_rate": "mean(rejects)",
    "power": "mean(rejects)",
    "failure_rate": "mean(failed)",
    "warning_rate": "mean(warned)",
}
"""What the name of a standard measure stands for in an expression."""

Definitions = Mapping[str, str]
"""Each measure's name and expression, in the order in which they were written."""

_CONDITIONS = ("==", "!=", "<", "<=", ">", ">=", "and", "or", "not", "in")
_EVENTS = ("covers", "rejects", "failed", "warned")
_MOMENTS = ("mean", "sum", "var", "sd", "cov")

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
        if isinstance(part, Call) and part.function in _MOMENTS
        for operand in part.operands
        for result in _unbounded(operand)
    }


def _is_statistic(node: Node) -> bool:
    """Over replicates, and not over terms or the larger of two values."""
    if not isinstance(node, Call) or node.function not in STATISTICS:
        return False
    is_pairwise = node.function in ("min", "max") and len(node.operands) > 1
    first = node.operands[0] if node.operands else None
    return not (is_pairwise or (isinstance(first, Call) and first.function == "terms"))


def is_condition(node: Node) -> bool:
    """Whether its wording shows that it is 0 or 1."""
    match node:
        case Name(name):
            return name in _EVENTS
        case Operation(symbol):
            return symbol in _CONDITIONS
        case Call("reference", (inner,)):
            return is_condition(inner)
    return isinstance(node, Call) and node.function in ("any", "all", "covers", "is_missing")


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
