"""A model's expressions as a `Graph`. The parts without unknowns go to the usual evaluator."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from simstudy.errors import InputError, suggest
from simstudy.fitting.bound_fit import within
from simstudy.fitting.design_matrix import DesignMatrix
from simstudy.fitting.models import rules
from simstudy.fitting.models.assembly import assemble, recursions
from simstudy.fitting.models.graph import DEFINED, ONE, ZERO, Graph, Vertex
from simstudy.fitting.regression import formula_usage
from simstudy.fitting.sample import Sample
from simstudy.fitting.scope import Scope
from simstudy.fitting.usage import Step, Usage
from simstudy.language.calls.registry import bind, check_range, function_of
from simstudy.language.formula import find_term
from simstudy.language.formula_parser import read_term
from simstudy.language.syntax import (
    Call,
    Name,
    Node,
    Number,
    Operation,
    Text,
    Vector,
    canonical,
    names_in,
)
from simstudy.language.values import REPLICATES, ROWS, Value, column, whole_number
from simstudy.numerics.programs import OPERATIONS, Program
from simstudy.scenario.unknowns import ModelSpec, predictor_in

Translated = Vertex | list[Vertex]
"""One value, or those of a list or a block."""

MOST_TERMS, MOST_INPUTS = 200, 30
_POSITION = Name("(position)")


class Translation:
    """A model in a cell: its values as vertices of ``graph``, from which `program` makes programs.

    To build on it, translate any further expression with `translate`, take derivatives with
    ``graph.derivative(vertex, input)``, and pass the vertices that you want to `program`. Kernels
    run that with `simstudy.numerics.programs` and `simstudy.numerics.models`, on the `ModelData`
    of a `simstudy.fitting.models.batch.ModelBatch`. Translate everything before making a program.

    Parameters
    ----------
    further
        Names of further inputs with a value for each row, such as latent effects. Their registers
        come after those of ``inputs``, and a kernel fills them itself.

    Attributes
    ----------
    objective
        The value of each row, or of each of its equations; without weights.
    terms
        The predictors' coefficients, and then the numbers. ``spans`` says where each predictor's
        begin. The parameters θ have the same order, but are in an orthonormal basis, and unbounded.
    predictors, singles
        The inputs: each predictor's value, and by its position each term that is read alone.
    data
        The `Value` behind each vertex that is data, or None for `weights` and `used`.
    sources
        What each of those stands for: an expression, or a block or predictor with a position.
    across_rows
        Whether a lag or a sum takes the unknowns from other rows. Every input is then one term,
        and no row is dropped: `weights` and `used` are zero in those that do not count.
    """

    def __init__(self, spec: ModelSpec, scope: Scope, further: Sequence[str] = ()) -> None:
        self.spec, self.graph, self.usage = spec, Graph(), Usage()
        self._names = {*spec.names, *further}
        position = Value((1, ROWS), lambda rows: np.arange(float(rows.length))[None])
        self.scope = scope.with_step(_POSITION.name, Step("", Usage(across_rows=True)), position)
        self.layouts: dict[str, DesignMatrix] = {}
        for name, unknown in spec.unknowns.items():
            with within("unknowns", name):
                self._add_unknown(name, scope)
                self.usage |= scope.usage(unknown.settings.values())
        own = [[f"{k}[{x}]" for x in each.model.regressors] for k, each in self.layouts.items()]
        self.numbers = [name for name in spec.unknowns if name not in self.layouts]
        self.terms = (*(term for terms in own for term in terms), *self.numbers)
        self.spans = np.cumsum([0, *map(len, own)], dtype=np.int64)
        if len(self.terms) > MOST_TERMS:
            raise InputError(f"it has {len(self.terms)} terms, and the limit is {MOST_TERMS}")
        self.data: dict[Vertex, Value | None] = {}
        self.sources: dict[Vertex, Any] = {}
        self.predictors: dict[str, Vertex] = {}
        self.singles: dict[int, Vertex] = {}
        self.further = {name: self.graph.leaf("input", name, has_rows=True) for name in further}
        self.across_rows = self._has_sums = self._by_terms = False
        self._lags: list[tuple[Vertex, Vertex, Vertex, Node]] = []
        self._translate_objective()
        if self.across_rows and self.predictors:
            self._by_terms, self.predictors = True, {}
            self._translate_objective()
        if len(self.inputs) > MOST_INPUTS:
            raise InputError(
                f"the limit is {MOST_INPUTS} unknowns, and this has {len(self.inputs)}: a "
                "coefficient counts as one if it is named, or if a lag or a sum takes the unknowns"
            )

    @property
    def inputs(self) -> list[Vertex]:
        return [*self.predictors.values(), *self.singles.values()]

    @property
    def has_sums(self) -> bool:
        """Whether a row's value depends on a sum of unknowns over other rows."""
        return self._has_sums

    def rows_leaf(self, name: str) -> Vertex:
        """``weights``, or ``used``, which is 1 in the rows that count."""
        vertex = self.graph.leaf("data", name, has_rows=True)
        self.data[vertex] = None
        return vertex

    def data_in_order(self) -> list[Vertex]:
        return sorted(self.data, key=lambda vertex: not self.graph.has_rows[vertex])

    def derivatives(self, value: Vertex, inputs: Sequence[Vertex] | None = None) -> list[Vertex]:
        """The first ones, and then minus the second, in the order that `accumulate` takes."""
        graph, inputs = self.graph, self.inputs if inputs is None else inputs
        first = [graph.derivative(value, each) for each in inputs]
        pairs = ((first[j], each) for j in range(len(inputs)) for each in inputs[: j + 1])
        return first + [graph.call("negate", graph.derivative(*pair)) for pair in pairs]

    def program(self, outputs: Sequence[Vertex]) -> Program:
        inputs = [*self.inputs, *self.further.values()]
        return assemble(self.graph, outputs, inputs, self.data_in_order())

    def translate(self, node: Node) -> Translated:
        found = self._of(node)
        while self._lags:
            lag, earlier, start, source = self._lags.pop()
            self.graph.link(lag, earlier, start, self._one(source, "a lag of the unknowns"))
        return found

    def _add_unknown(self, name: str, scope: Scope) -> None:
        if name in scope.variables.names:
            raise InputError(f"'{name}' is also a variable")
        if formula := self.spec.unknowns[name].formula:
            self.layouts[name] = DesignMatrix(formula, scope)
            self.usage |= formula_usage(formula, scope)
            if not self.layouts[name].model.regressors:
                raise InputError("a predictor needs at least one term")

    def _translate_objective(self) -> None:
        self._values: dict[str, Translated] = dict(self.further)
        self._is_forward = False
        for name in self.spec.unknowns:
            with within("unknowns", name):
                self._values[name] = (
                    self._predictor(name) if name in self.layouts else self._number(name)
                )
        with within(self.spec.kind):
            found = self.translate(self.spec.objective)
        self.objective = found if isinstance(found, list) else [found]
        if self._is_forward and recursions(self.graph, self.objective):
            raise InputError("a recursion goes forward through the rows, so it takes no order=")

    def _single(self, term: int) -> Vertex:
        return self.singles.setdefault(term, self.graph.leaf("input", term, has_rows=False))

    def _number(self, name: str) -> Vertex:
        unknown = self.spec.unknowns[name]
        limits = {key: self._one(node, key) for key, node in unknown.settings.items()}
        if any(self.graph.has_rows[each] for each in limits.values()):
            raise InputError("a start or a bound is one number a data set, such as sd(Y)")
        if any(np.isinf(self.graph.constants.get(each, 0)) for each in limits.values()):
            raise InputError("a start or a bound must be finite; leave out a bound that is not")
        text = {
            (True, True): "above + (below - above)*expit(u)",
            (True, False): "above + exp(u)",
            (False, True): "below - exp(u)",
        }.get(("above" in limits, "below" in limits), "u")
        return self.graph.formula(text, u=self._single(self.terms.index(name)), **limits)

    def _predictor(self, name: str) -> Vertex:
        graph, formula = self.graph, self.spec.formulas[name]
        parts = [self._one(node, "an offset") for node in formula.offsets]
        if self._by_terms:
            pairs = zip(self._coefficients(name), self._columns(name), strict=True)
            parts += [graph.call("multiply", *pair) for pair in pairs]
        else:
            parts.append(self.predictors.setdefault(name, graph.leaf("input", name, has_rows=True)))
        return reduce(partial(graph.call, "add"), parts)

    def _coefficients(self, name: str) -> list[Vertex]:
        terms = self.layouts[name].model.regressors
        return [self._single(self.terms.index(f"{name}[{term}]")) for term in terms]

    def _columns(self, name: str) -> list[Vertex]:
        layout = self.layouts[name]

        def compute(at: int, sample: Sample) -> Any:
            return sample.once(layout, layout.build).columns[at]

        return [
            self._leaf((name, at), Value((REPLICATES, ROWS), partial(compute, at)))
            for at in range(len(layout.model.regressors))
        ]

    def _leaf(self, key: Hashable, value: Value) -> Vertex:
        if value.is_constant and not value.shape:
            return self.graph.constant(value.constant)
        vertex = self.graph.leaf("data", key, has_rows=value.has_rows)
        self.data[vertex], self.sources[vertex] = value, key
        return vertex

    def _data(self, node: Node) -> Translated:
        value = self.scope.compile(node)
        self.usage |= self.scope.usage([node])
        if value.width is None:
            return self._leaf(node, value)
        if len(value.shape) > 3:
            raise InputError(f"{canonical(node)} is a matrix, which cannot meet the unknowns")
        if not value.is_constant:
            value = Value(value.shape, partial(Sample.once, key=value, compute=value.compute))
        return [self._leaf((node, at), column(value, at)) for at in range(value.width or 0)]

    def _one(self, node: Node, what: str) -> Vertex:
        if isinstance(found := self._of(node), list):
            raise InputError(f"{what} takes one value, and {canonical(node)} has {len(found)}")
        return found

    def _setting(self, node: Node, what: str) -> Value:
        if not self._names.isdisjoint(names_in(node)):
            raise InputError(f"{what} cannot depend on the unknowns")
        return self.scope.compile(node)

    def _of(self, node: Node) -> Translated:
        if self._names.isdisjoint(names_in(node)):
            return self._data(node)
        if name := predictor_in(node, self.layouts):
            return self._part_of(name, node)
        match node:
            case Name(name):
                if name not in self._values:
                    with within("steps", name):
                        self._values[name] = self._of(self.spec.steps[name])
                return self._values[name]
            case Vector(items):
                found = map(self._of, items)
                return [x for each in found for x in (each if isinstance(each, list) else [each])]
            case Operation("[]", (target, position)):
                return self._entry(target, position)
            case Operation(symbol, operands) if symbol in (*rules.OPERATORS, "^", "negate"):
                return _each(partial(self.graph.call, symbol), *map(self._of, operands))
            case Call() if (called := self._call(node)) is not None:
                return called
        name = node.function if isinstance(node, Call) else getattr(node, "symbol", "")
        raise InputError(f"{name} cannot take a value that depends on the unknowns")

    def _entry(self, target: Node, position: Node) -> Vertex:
        if not isinstance(entries := self._of(target), list):
            raise InputError(f"{canonical(target)} is not a predictor, a list or a block")
        what = f"a subscript of {canonical(target)}"
        if (value := self._setting(position, what)).is_constant and not value.shape:
            return entries[whole_number(value, what, len(entries)) - 1]
        found = self.graph.constant(np.nan)
        for at, entry in enumerate(entries, 1):
            test = self._one(Operation("==", (position, Number(float(at)))), what)
            found = self.graph.call("where", test, entry, found)
        return found

    def _part_of(self, name: str, node: Node) -> Translated:
        if isinstance(node, Call):
            return self._columns(name) if node.function == "columns" else self._coefficients(name)
        given, terms = node.operands[1], self.layouts[name].model.regressors
        written = read_term(given.value if isinstance(given, Text) else canonical(given))
        if not (term := find_term(written, terms)):
            raise InputError(f"{name} has no term '{written}'{suggest(written, terms)}")
        return self._single(self.terms.index(f"{name}[{term}]"))

    def _call(self, call: Call) -> Translated | None:
        name, function, graph = call.function, function_of(call), self.graph
        law, _, kind = name.rpartition("_")
        if name == "I" and len(call.operands) == 1:
            return self._of(call.operands[0])
        if not function.name:
            return None
        bound = bind(call)
        if law in (rules.QUANTILES if kind == "quantile" else rules.LAWS) and "ncp" not in bound:
            return self._of_a_law(law, kind, call)
        if function.across_rows:
            return self._over_rows(name, bound)
        if name == "where":  # The other branch may be impossible in this cell.
            test = self._of(bound["condition"])
            if test in (ZERO, ONE):
                return self._of(bound["a" if test == ONE else "b"])
        if name.removeprefix("p") in ("max", "min"):
            extreme = partial(_each, partial(graph.call, name.removeprefix("p")))
            return reduce(extreme, map(self._of, call.operands))
        if name == "abs" and not self.spec.prior and predictor_in(call.operands[0], self.layouts):
            raise InputError(
                "abs of a coefficient is not smooth at 0, and has no standard error; "
                "for the lasso, use the option penalty of ols or glm"
            )
        if name in DEFINED or name in OPERATIONS:
            return _each(partial(graph.call, name), *map(self._of, bound.values()))
        return None

    def _of_a_law(self, law: str, kind: str, call: Call) -> Translated:
        bound, graph = bind(call), self.graph
        switches = {"lower_tail": True, "log": False}
        for key in switches.keys() & bound:
            value = self._setting(bound.pop(key), key)
            if not (value.equals(0) or value.equals(1)):
                raise InputError(f"{key} of {call.function} must be true or false")
            switches[key] = value.equals(1)
        given = {key: self._of(node) for key, node in bound.items()}
        for argument in function_of(call).signature:
            if isinstance(vertex := given.get(argument.name), int) and vertex in graph.constants:
                check_range(call.function, argument, np.float64(graph.constants[vertex]))
        replaced = [each.name for each in function_of(call).signature if each.instead_of]

        def build(*vertices: Vertex) -> Vertex:
            names = dict(zip(given, vertices, strict=True))
            for key in filter(names.__contains__, replaced):
                names[rules.INSTEAD[key][0]] = graph.formula(rules.INSTEAD[key][1], **names)
            if kind == "quantile":
                names["q"] = graph.formula("q" if switches["lower_tail"] else "1 - q", **names)
                return graph.formula(rules.QUANTILES[law], **names)
            text = rules.LAWS[law][0 if kind == "pdf" else 2 - switches["lower_tail"]]
            return graph.formula(text if switches["log"] else f"exp({text})", **names)

        return _each(build, *given.values())

    def _over_rows(self, name: str, bound: Mapping[str, Node]) -> Translated | None:
        graph, call = self.graph, self.graph.call
        settings = {key: node for key, node in bound.items() if key in ("k", "by", "order")}
        for key, node in settings.items():
            if not self._names.isdisjoint(names_in(node)):
                raise InputError(f"{key} of {name} cannot depend on the unknowns")
        if name in ("lag", "diff", "cumsum"):
            self.across_rows = True
            self._is_forward |= "order" in settings
            has_start = name == "cumsum" or "start" in bound
            settings |= {"start": Number(-1)} if has_start else {}
            earlier = self._one(Call("lag", (_POSITION, *settings.values()), (*settings,)), name)
            start = self._one(bound.get("start", Number(0)), "start")
            lag = graph.leaf("lag", (name, *bound.items(), self._by_terms), has_rows=True)
            if name == "cumsum":
                graph.link(
                    lag, earlier, ZERO, total := call("add", lag, self._one(bound["x"], name))
                )
                return total
            self._lags.append((lag, earlier, start, bound["x"]))
            return lag if name == "lag" else call("subtract", self._one(bound["x"], name), lag)
        if name not in ("sum", "mean") or bound.keys() - {"x", "by", "among"}:
            return None
        values = self._of(bound["x"])
        if isinstance(values, list) and len(bound) == 1:
            total = reduce(partial(call, "add"), values)
            count = graph.constant(len(values) if name == "mean" else 1)
            return call("/", total, count)
        self.across_rows = self._has_sums = True
        by = settings.get("by", Number(0))
        first = self._one(Call("min", (_POSITION, by), ("by",)), name) if settings else ZERO
        among = self._one(bound["among"], "among") if "among" in bound else ONE
        counted = graph.formula("where(a, b != 0, 0)", a=self.rows_leaf("used"), b=among)
        text = "group_sum(first, where(counted, x, 0))"
        text += "/group_sum(first, counted)" * (name == "mean")
        return _each(lambda x: graph.formula(text, first=first, counted=counted, x=x), values)


def _each(function: Callable[..., Vertex], *operands: Translated) -> Translated:
    """For each column, if any operand has several."""
    widths = list(dict.fromkeys(len(each) for each in operands if isinstance(each, list)))
    if len({*widths} - {1}) > 1:
        shown = " and ".join(map(str, widths))
        raise InputError(f"lists or blocks of {shown} columns cannot be combined")
    lists = [each if isinstance(each, list) else [each] for each in operands]
    found = [function(*(x[at % len(x)] for x in lists)) for at in range(max(widths, default=1))]
    return found if widths else found[0]
