"""How adjoints pass through arithmetic, statistics, lists and equations."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from simstudy.fitting.bound_fit import step_key
from simstudy.fitting.design_matrix import DesignMatrix
from simstudy.fitting.sample import Sample
from simstudy.fitting.scope import Scope
from simstudy.fitting.stacked.sweep import OFFSET, Sweep, Traced, not_smooth, times
from simstudy.fitting.steps import with_fits
from simstudy.fitting.usage import Step
from simstudy.language.calls.distributions import DISCRETE, LAWS
from simstudy.language.calls.registry import bind, function_of
from simstudy.language.compiler import Compiler
from simstudy.language.formula import is_basis, wrapped
from simstudy.language.names import is_fit_call
from simstudy.language.parser import parse_expression
from simstudy.language.syntax import (
    Call,
    Dummy,
    Name,
    Node,
    Number,
    Operation,
    Vector,
    calls_in,
    canonical,
    rewrite,
    walk,
)
from simstudy.language.values import Value
from simstudy.numerics.arrays import Floats

_SLOPES = {
    "+": "1; 1",
    "-": "1; -1",
    "*": "b; a",
    "/": "1/b; -(y/b)",
    "^": "b*a^(b - 1); where(a == 0, 0, y*log(a))",
    "negate": "-1",
    "where": "0; a != 0; a == 0",
    "max": "a >= b; a < b",
    "min": "a <= b; a > b",
    "clip": "a >= b and a <= c; a < b; a > c",
    "abs": "sign(a)",
    "sqrt": "0.5/y",
    "exp": "y",
    "expm1": "y + 1",
    "log": "1/a",
    "log1p": "1/(1 + a)",
    "expit": "y*(1 - y)",
    "logit": "1/(a*(1 - a))",
    "normal_cdf": "normal_pdf(a)",
    "normal_pdf": "-a*y",
    "normal_quantile": "1/normal_pdf(y)",
}
"""Of y = function(a, b, c), in each operand. Other smooth functions are differenced."""
_TRIGONOMETRY = (
    f"{a}{name}{h}" for a in ("", "a") for name in ("sin", "cos", "tan") for h in ("", "h")
)
_SMOOTH = {*_SLOPES, *_TRIGONOMETRY, "atan2", "log2", "log10", "log_gamma", "digamma", "choose"}
_SMOOTH |= {f"{law}_{kind}" for law in LAWS for kind in ("pdf", "cdf")}
_SMOOTH |= {f"{law}_quantile" for law in LAWS.keys() - DISCRETE}

_BY_DEFINITION = {
    "sd": "sqrt(cov(x, x))",
    "var": "cov(x, x)",
    "cor": "cov(x, y)/sqrt(cov(x, x)*cov(y, y))",
    "weighted mean": "sum(weights*x)/sum(weights + 0*x)",
    "weighted sd": "sqrt(var(x, weights=weights))",
    "weighted var": "sum(weights*(x - mean(x, weights=weights))^2)"
    "/(sum(weights + 0*x) - sum(weights^2 + 0*x)/sum(weights + 0*x))",
}


def kept(value: Value) -> Value:
    """The same, worked out once for a sample."""
    if value.is_constant:
        return value
    once = partial(Sample.once, key=value, compute=value.compute)
    return replace(value, compute=once, fresh=False, multiple=None)


class Tracing:
    """Traces the expressions of a scope.

    Parameters
    ----------
    of_fit
        Traces a call such as ``fitted(fit)``.
    changes, original
        In a prediction: what stands for the variables that are set, and the tracing of the data.
    """

    def __init__(
        self,
        scope: Scope,
        of_fit: Callable[["Tracing", Call], Traced],
        changes: Mapping[str, Traced] | None = None,
        original: "Tracing | None" = None,
    ) -> None:
        self.scope, self._of_fit, self._changes = scope, of_fit, changes or {}
        self.original = original or self
        self._known: dict[Node, Traced | None] = {}

    def within(self, scope: Scope, changes: Mapping[str, Traced]) -> "Tracing":
        return Tracing(scope, self._of_fit, changes, self.original)

    def __call__(self, node: Node) -> Traced:
        return self.estimated(node) or Traced(kept(self.scope.labelled(node)))

    def fixed(self, nodes: Sequence[Node], role: str) -> None:
        """Refuse any that depends on an estimate."""
        for node in filter(self.estimated, nodes):
            raise not_smooth(f"{canonical(node)} as {role}, since it depends on an estimate")

    def estimated(self, node: Node) -> Traced | None:
        """None if it rests on no fit and no statistic."""
        if node not in self._known:
            found = self._traced(node)
            self._known[node] = found if found and found.send else None
        return self._known[node]

    def _traced(self, node: Node) -> Traced | None:
        scope, function = self.scope, function_of(node)
        match node:
            case Name(name):
                return self._named(name)
            case Call("I", (inner,)):
                return self.estimated(inner)
            case Call() if is_fit_call(node):
                return self._of_fit(self.original, node)
            case Call("root" | "integral") if self._has_estimates(node):
                return self._root(node) if node.function == "root" else self._integral(node)
            case Call("root" | "integral"):
                return None
            case Call() if function.across_rows and scope.tracer.sums_up_rows(node):
                return self._statistic(node) if self.original is self else self.original(node)
        if not any([self.estimated(each) for each in node.operands]):  # noqa: C419
            reads_others = isinstance(node, Call) and scope.usage([node]).across_rows
            if reads_others and not scope.usage(node.operands).across_rows:
                raise not_smooth(f"{canonical(node)}, which has no smooth score")
            return None
        return self._of_lists(node) or self._elementwise(node)

    def _named(self, name: str) -> Traced | None:
        if name in self._changes or (step := self.scope.steps.get(name)) is None:
            return self._changes.get(name)
        value = self.scope.look_up(name)
        if self.original is not self and self.original.scope.scope.get(name) is value:
            return self.original.estimated(Name(name))
        if step.node is None:
            raise not_smooth(f"the step {name}, which is a function or is repeated")
        if (found := self.estimated(step.node)) and self.original is self:
            # The estimator has worked the step out already.
            return Traced(value, lambda sweep, adjoint: sweep.add(found, adjoint))
        return found

    def _elementwise(self, node: Any) -> Traced:
        name = node.symbol if isinstance(node, Operation) else node.function
        is_step = name.rpartition("_")[0] in DISCRETE and self.estimated(node.operands[0])
        if name not in _SMOOTH or is_step or (name in ("min", "max") and not node.operands[1:]):
            raise not_smooth(f"{canonical(node)}, which is not smooth in the estimates")
        if name in ("min", "max") and node.operands[2:]:
            return self(reduce(lambda a, b: Call(name, (a, b)), node.operands))
        if name == "where":
            self.fixed(node.operands[:1], "a condition")
            if (test := self.scope.compile(node.operands[0])).equals(0) or test.equals(1):
                return self(node.operands[1 if test.constant else 2])
        names = "abcdefgh"[: len(node.operands)]
        rules = _SLOPES.get(name, "").split("; ")
        is_known = name in _SLOPES and len(rules) == len(names)
        form = replace(node, operands=tuple(map(Name, names)))
        operands = dict(zip(names, map(self, node.operands), strict=True))
        return combined(form, operands, rules if is_known else ())

    def _of_lists(self, node: Node) -> Traced | None:
        """A list, its entry at a fixed position, or its sum or mean."""
        scope, parts = self.scope, node.operands
        match node:
            case Vector() if len((value := scope.compile(node)).shape) == 3:
                items = list(map(self, parts))

                def to_items(sweep: Sweep, adjoint: Floats) -> None:
                    whole = np.broadcast_to(adjoint, (len(items), *adjoint.shape[-2:]))
                    for item, own in zip(items, whole, strict=True):
                        (sweep.add_by_row if value.has_rows else sweep.add)(item, own)

                return Traced(kept(value), to_items)
            case Operation("[]") if (at := scope.compile(parts[1])).is_constant and not at.shape:
                shares = 1.0 * (np.arange(scope.compile(parts[0]).width or 0) + 1 == at.constant)
            case Call("sum" | "mean", (_,)):
                shares = np.ones(scope.compile(parts[0]).width or 0)
                shares /= len(shares) if node.function == "mean" else 1
            case _:
                return None
        if len((block := self(parts[0])).value.shape) != 3:
            return None
        return Traced(
            kept(scope.compile(node)),
            lambda sweep, adjoint: sweep.add(block, shares[:, None, None] * adjoint),
        )

    def _statistic(self, call: Call) -> Traced:
        bound = bind(call)
        rows = {key: bound.pop(key) for key in ("by", "among") if key in bound}
        name = "weighted " * ("weights" in bound) + call.function
        if name in _BY_DEFINITION:

            def filled(part: Node) -> Node | None:
                if not (isinstance(part, Call) and function_of(part).sums_up_rows):
                    return bound.get(part.name) if isinstance(part, Name) else None
                operands = (*(rewrite(x, filled) for x in part.operands), *rows.values())
                return Call(part.function, operands, (*part.keywords, *rows))

            return self(rewrite(parse_expression(_BY_DEFINITION[name]), filled))
        if name == "count":
            name, bound = "sum", {"x": Number(1)}
        if name not in ("sum", "mean", "cov"):
            raise not_smooth(f"{canonical(call)}, which has no smooth score")
        self.fixed(list(rows.values()), "a choice of rows")
        operands = list(map(self, bound.values()))
        if any(each.value.width for each in operands):
            raise not_smooth(f"{canonical(call)}, a statistic of a block")
        value = kept(self.scope.compile(call))
        if not (rows or call.function == "count" or any(x.value.has_rows for x in operands)):
            raise not_smooth(f"{canonical(call)}, a statistic of one number")
        keys = self.scope.keys(rows["by"]) if "by" in rows else []
        among = self(rows["among"]).value if "among" in rows else None
        return Traced(value, partial(_send_statistic, name, operands, keys, among))

    def _has_estimates(self, call: Call) -> bool:
        changed = (x for x in self.scope.direct(call) if x in self._changes)
        return self.scope.usage([call]).across_rows or any(self._changes[x].send for x in changed)

    def _root(self, call: Call) -> Traced:
        """By the implicit function theorem."""
        if "nearest" in call.keywords:
            raise not_smooth("otherwise: nearest, which is not smooth at the limits")
        if self.original is not self:
            raise not_smooth("an equation in a variable that a prediction sets")
        gap, x = call.operands[:2]
        unknown = Traced(kept(self.scope.compile(call)), lambda *_: None)
        name = step_key(repr((call, self.scope.step_keys(self.scope.direct(call)))))
        step = Step(name, self.scope.usage([call]))
        scope = with_fits(self.scope.with_step(name, step, unknown.value), {})
        inner = Tracing(scope, self._of_fit, {**self._changes, name: unknown})
        inner._known = self._known  # So that what both use is traced once.
        sides = inner(rewrite(gap, lambda part: Name(name) if part == x else None))

        def send(sweep: Sweep, adjoint: Floats) -> None:
            alone, sample = Sweep(sweep.sample, sweep.clusters), sweep.sample
            alone.add(
                sides,
                sample.rows.astype(float) if sides.value.has_rows else np.ones((sample.count, 1)),
            )
            slope = alone.run(unknown.order).adjoints.get(unknown, np.zeros(1))
            sweep.add(sides, times(adjoint, -1 / slope))

        return Traced(unknown.value, send)

    def _integral(self, call: Call) -> Traced:
        parts: dict[str, Traced] = {}

        def named(part: Node) -> Node | None:
            if any(isinstance(each, Dummy) for each in walk(part)):
                return None
            parts[name := f"({len(parts)})"] = self(part)
            return Name(name)

        for inner in calls_in(call.operands[0]):
            if call.operands[1] in walk(inner) and (
                is_fit_call(inner) or function_of(inner).across_rows
            ):
                raise not_smooth(f"an integral over {canonical(inner)}")
        return combined(rewrite(call, named), parts)


def inputs_of(
    tracing: Tracing, layout: DesignMatrix, names: Sequence[str], offsets: Sequence[Node] = ()
) -> dict[str, Traced]:
    """Those of these columns, and the offset, that depend on estimates."""

    def traced(factor: Node, at: int | None, value: Value) -> Traced:
        if factor in layout.levels or is_basis(factor):
            parts = factor.operands[:1] if is_basis(factor) else [wrapped(factor)]
            tracing.fixed(parts, "a category or in a spline")
            return Traced(kept(value))
        return tracing(factor if at is None else Operation("[]", (factor, Number(at + 1))))

    def joined(symbol: str, a: Traced, b: Traced) -> Traced:
        form = Operation(symbol, (Name("a"), Name("b")))
        return combined(form, {"a": a, "b": b}, _SLOPES[symbol].split("; "))

    columns = {name: [traced(*part) for part in layout.parts_of(name)] for name in names}
    return {
        name: reduce(partial(joined, "+" if name == OFFSET else "*"), parts)
        for name, parts in {**columns, OFFSET: list(map(tracing, offsets))}.items()
        if any(part.send for part in parts)
    }


def combined(form: Node, operands: Mapping[str, Traced], rules: Sequence[str] = ()) -> Traced:
    """A function of each row alone. ``rules`` are its slopes, if they are known."""
    values = {name: each.value for name, each in operands.items()}
    value = kept(Compiler(values).compile(form))
    slopes = {
        name: kept(
            Compiler(values | {"y": value}).compile(parse_expression(rules[at]))
            if rules
            else _differenced(form, values, name, value)
        )
        for at, (name, each) in enumerate(operands.items())
        if each.send
    }
    columns = value.shape[:-2]

    def send(sweep: Sweep, adjoint: Floats) -> None:
        for name, slope in slopes.items():
            part = adjoint if slope.equals(1) else times(adjoint, slope.compute(sweep.sample))
            if extra := len(columns) - len(values[name].shape[:-2]):
                whole = np.broadcast_to(part, (*columns, *part.shape[-2:]))
                part = whole.sum(axis=tuple(range(extra)))
            (sweep.add_by_row if value.has_rows else sweep.add)(operands[name], part)

    return Traced(value, send if slopes else None)


def _differenced(form: Node, values: Mapping[str, Value], name: str, value: Value) -> Value:
    """Extrapolated central differences, with the step at which they agree best (Ridders, 1982)."""

    def compute(sample: Sample) -> Floats:
        x, y = values[name].compute(sample), value.compute(sample)

        def at(moved: Floats) -> Floats:
            others = {**values, name: Value(values[name].shape, lambda _: moved)}
            return Compiler(others).compile(form).compute(sample)

        steps = [np.maximum(np.abs(x), 1) / 8.0**power for power in range(1, 13)]
        plain = [(at(x + step) - at(x - step)) / (2 * step) for step in steps]
        better = [(64 * fine - coarse) / 63 for coarse, fine in pairwise(plain)]
        best, least = 0 * y, np.full(y.shape, np.inf)
        for coarse, fine, step in zip(better, better[1:], steps[2:], strict=False):
            error = (np.abs(fine - coarse) + 1e-15 * np.abs(y) / step) / np.abs(fine)
            best, least = np.where(error < least, coarse, best), np.fmin(error, least)
        return best

    return Value(value.shape, compute)


def _send_statistic(
    name: str,
    operands: list[Traced],
    keys: list[Value],
    among: Value | None,
    sweep: Sweep,
    adjoint: Floats,
) -> None:
    """Of a sum, a mean or a covariance. Rows with missing values are those that it skipped."""
    sample = sweep.sample
    xs = [each.value.compute(sample) for each in operands]
    conditions = [np.abs(among.compute(sample)) > 0] if among else []
    conditions += [~np.isnan(x) for x in xs if np.isnan(np.sum(x))]
    is_plain = not conditions and sample.sizes is None
    chosen: Any = (
        np.ones((1, 1)) if is_plain else 1.0 * reduce(np.logical_and, conditions, sample.rows)
    )
    total: Callable[..., Floats] = sweep.total
    counts = True
    if keys:
        groups = sample.groups([key.compute(sample) for key in keys])

        def total(shares: Floats, x: Any = 1.0) -> Floats:
            return groups.spread(groups.sums(sample.whole(times(shares, x))))

        adjoint = total(adjoint)
        if sweep.clusters is not None:  # A second copy of a cluster would bring its own groups.
            counts = ~groups.is_constant(sweep.clusters)[:, None]  # type: ignore[assignment]
    if name != "sum":
        size = total(chosen)
        xs = [x - total(chosen, x) / size for x in xs]
        adjoint = times(adjoint, 1 / (size - (name == "cov")))
    adjoint = adjoint if is_plain else times(chosen, adjoint)
    own, slopes = xs[0], [None]
    if name == "cov":
        own, slopes = xs[0] * xs[1], xs[::-1]
        own = own - total(chosen, own) / size
    sweep.influence += times(adjoint if counts is True else adjoint * counts, own)
    for operand, slope in zip(operands, slopes, strict=True):
        if operand.send:
            sweep.add_by_row(operand, adjoint if slope is None else times(adjoint, slope))
