"""Compiling a line that uses its own past into a `Plan`."""

import numpy as np

from simstudy.errors import InputError
from simstudy.generation.draws.kernels import SEEDED_LAWS, fill_from_uniforms
from simstudy.generation.draws.streams import successes
from simstudy.generation.line_compiler import LineCompiler
from simstudy.generation.structure.autoregression import Depends, Lag
from simstudy.generation.structure.stepping import AT_ONE_TIME, Plan, Step
from simstudy.language.calls.registry import Bound, Function, function_of
from simstudy.language.syntax import Call, Name, Node
from simstudy.language.values import REPLICATES, Value, apply, common_shape, constant
from simstudy.numerics.arrays import Floats


class StepCompiler(LineCompiler):
    """Compiles what ``depends`` on the recursion, and leaves the rest to ``whole``."""

    def __init__(self, whole: LineCompiler, depends: Depends, plan: Plan, key: str) -> None:
        vars(self).update(vars(whole), _per=None)
        self._whole, self._depends, self._plan, self._line = whole, depends, plan, key

    def compile(self, node: Node) -> Value:
        if self._depends(node):
            return super().compile(node)
        return self._beforehand(self._whole.compile(node))

    def call(self, node: Call) -> Value:
        name, function = node.function, function_of(node)
        if function.regroups:
            raise InputError(
                "per can hold a lag of its own line only if it is the whole line, "
                "as in u: per(year, 0.5*lag(u, start=0) + normal(0, 1))"
            )
        if function.arranges or (function.is_data_only and not function.draws):
            raise InputError(f"{name} takes all rows at once, so it cannot use this line's past")
        return super().call(node)

    def draw(
        self, kind: str, *arguments: Value, width: int | None = None, place: tuple[int, ...] = ()
    ) -> Value:
        if self.setting.is_r:
            raise InputError(
                "under rng: r, draws are whole vectors and cannot depend on their own past; "
                "draw first and then combine, as in 0.5*lag(Y, start=0) + normal(0, 1)"
            )
        if not arguments:
            return self._beforehand(self._whole.draw(kind, width=width, place=place))
        shape = common_shape((width, 1, 1) if width else (), *(each.shape for each in arguments))
        u = self.draw("uniform", width=shape[0] if len(shape) > 2 else None, place=place)
        if kind == "bernoulli":
            return apply(lambda u, p: successes(u.copy(), p), u, *arguments)

        def seeded(u: Floats, *given: Floats) -> Floats:
            out, second = (np.full(u.shape, given[at]) for at in (0, -1))
            fill_from_uniforms(SEEDED_LAWS.index(kind), u.flatten(), out.ravel(), second.ravel())
            return out

        return apply(seeded, u, *arguments)

    def grouping(self, function: Function, bound: Bound) -> list[Value] | None:
        if "by" in bound and self._depends(bound["by"]):
            raise InputError(f"the by of {function.name} cannot depend on this line's own past")
        keys = self._whole.grouping(function, bound)
        if keys is None or function.in_order:
            return keys
        self._plan.periods.append(keys)
        self.findings.checks_when_run = True
        replicates = Value((REPLICATES, 1), lambda tile: np.arange(tile.count)[:, np.newaxis] * 1.0)
        return [self._beforehand(key) for key in (replicates, *keys)]

    def bound_call(self, function: Function, bound: Bound) -> Value:
        if function.in_order:
            return (self._lag if function.looks_back else self._running)(function, bound)
        if function.across_rows and "by" not in bound:
            columns = [self.compile(bound[key]).width for key in ("x", "y") if key in bound]
            if "among" in bound or not all(columns):
                raise InputError(AT_ONE_TIME)
        return super().bound_call(function, bound)

    def _beforehand(self, value: Value) -> Value:
        if value.is_constant and not value.has_rows:
            return value
        at = len(self._plan.inputs)
        self._plan.inputs.append(value)
        shape = (*value.shape[:-2], REPLICATES, self.row_axis)
        return Value(shape, lambda step: step.inputs[at][..., step.at])

    def _past(self, lag: Lag, of: Value, start: Value) -> tuple[int, Value]:
        """Room for the past of a value, and what the lag finds there."""
        at, columns = len(self._plan.lags), common_shape(of.shape, start.shape)[:-2]
        self._plan.lags.append((lag, columns))

        def compute(step: Step) -> Floats:
            source = step.sources[at][step.at]
            found = step.pasts[at].take(source, axis=-1)
            if step.at.start > step.last_starts[at]:
                return found
            return np.where(source < 0, start.compute(step), found)

        return at, Value((*columns, REPLICATES, self.row_axis), compute, fresh=True)

    def _lag(self, function: Function, bound: Bound) -> Value:
        (steps,) = function.settings({"k": self.compile(bound["k"])})
        if not steps:
            raise InputError("k of lag must be at least 1 where a line uses its own past")
        value, start = self.compile(bound["x"]), self.compile(bound.get("start", Name("missing")))
        at, lagged = self._past(Lag(self.grouping(function, bound) or [], int(steps)), value, start)

        def record(step: Step) -> None:
            step.pasts[at][..., step.at] = value.compute(step)

        self._plan.records.append((self._line, record))
        return lagged

    def _running(self, function: Function, bound: Bound) -> Value:
        if (join := function.accumulates) is None:
            raise InputError(f"{function.name} cannot use this line's own past")
        value = self.compile(bound["x"])
        lag = Lag(self.grouping(function, bound) or [], 1)
        at, before = self._past(lag, value, constant(join.identity))

        def compute(step: Step) -> Floats:
            total = step.pasts[at][..., step.at] = join(before.compute(step), value.compute(step))
            return total

        # Inside a start, it would not be reached in every step.
        self._plan.records.append((self._line, compute))
        return Value(before.shape, compute, fresh=True)
