"""The calls that look beyond one row: statistics, ranks, lags and running sums."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from simstudy.errors import InputError
from simstudy.language.calls.functions import pairwise
from simstudy.language.calls.registry import (
    AMONG,
    BY,
    PROBABILITY,
    Argument,
    Bound,
    Compiling,
    Function,
    Range,
    register,
)
from simstudy.language.rows import Rows, as_rows, by_column
from simstudy.language.syntax import canonical
from simstudy.language.values import REPLICATES, ROWS, Value, apply, common_shape, constant
from simstudy.numerics.arrays import Floats

if TYPE_CHECKING:
    from simstudy.numerics.groups import Groups

_X, _Y = Argument("x"), Argument("y")
_SHARE = Range("between 0 and 0.5", lambda x: (x < 0) | (x > 0.5))
_STEPS = Range("a whole number, not negative", lambda x: (x < 0) | (x > 1e15) | (x % 1 > 0))


def statistic(
    name: str, help: str, over_groups: Callable[..., Floats], *arguments: Argument, **traits: Any
) -> Function:
    """An entry that gives one number for a data set or a group. It takes ``x`` by default.

    ``over_groups(rows, groups, *operands, *settings)`` returns a (replicate, group) array.
    """
    signature = (*(arguments or [_X]), BY, AMONG)
    traits = {"build": _build, "sums_up_rows": True, **traits}
    return Function(name, signature, help, over_groups=over_groups, **traits)


def of_one_sample(function: Function, operands: list[Floats], settings: list[float]) -> float:
    """A statistic of plain vectors."""
    lists = [constant(x.reshape(-1, 1, 1)) for x in operands]
    return float(_across_columns(function, lists, settings).constant)


def _compiled(compiler: Compiling, bound: Bound) -> dict[str, Value]:
    inner = compiler.summed(True)
    return {
        key: (inner if key in ("x", "y") else compiler).compile(node)
        for key, node in bound.items()
        if key != "by"
    }


def _build(compiler: Compiling, function: Function, bound: Bound) -> Value:
    return _over_rows(compiler, function, bound, _compiled(compiler, bound))


def _build_count(compiler: Compiling, function: Function, bound: Bound) -> Value:
    if "x" not in bound:
        return _build(compiler, function, bound)
    if len(bound) > 1 or (width := _compiled(compiler, bound)["x"].width) is None:
        raise InputError("count() counts rows; for some of them, write count(among=condition)")
    return constant(width)


def _build_lag(compiler: Compiling, function: Function, bound: Bound) -> Value:
    arguments = _compiled(compiler, bound)
    if compiler.row_axis is ROWS and not arguments["x"].has_rows:
        text = canonical(bound["x"])
        raise InputError(f"{text} is one value for all rows, so a lag of it has no order")
    if time := compiler.time(bound):
        arguments["time"], function = time, replace(function, over_groups=_lag_in_time)
    return _over_rows(compiler, function, bound, arguments)


def _over_rows(
    compiler: Compiling, function: Function, bound: Bound, arguments: Mapping[str, Value]
) -> Value:
    keys = compiler.grouping(function, bound)
    numbers, among = function.settings(arguments), arguments.get("among")
    names = ["time", *(each.name for each in function.signature if not each.is_setting)]
    operands = [arguments[key] for key in names if key in arguments and key != "among"]
    if among is not None and among.width is not None:
        raise InputError("among takes one condition, and this is a list or a block of them")
    is_plain = keys is None and among is None
    in_numpy, over_groups = function.in_numpy if is_plain else None, function.over_groups
    assert over_groups is not None
    if is_plain and not function.in_order and operands and all(x.width for x in operands):
        return _across_columns(function, operands, numbers)
    if in_numpy and (operands[0].is_constant or not operands[0].has_rows):
        return _in_numpy(in_numpy, operands[0])
    if function.accumulates and operands[0].width and not operands[0].has_rows:
        return apply(partial(function.accumulates.accumulate, axis=0), operands[0])
    columns = common_shape((), *(operand.shape for operand in operands))[:-2]
    if len(columns) > 1:
        raise InputError(f"{function.name} takes variables or blocks, and not a matrix")
    is_one_number = function.sums_up_rows and not keys
    if in_numpy is np.median:  # The groups share one sort among all the quantiles.
        in_numpy = None

    def compute(context: Any) -> Floats:
        rows = as_rows(context)
        arrays = [operand.compute(context) for operand in operands]
        with np.errstate(all="ignore"):
            if in_numpy and rows.sizes is None:
                result = in_numpy(arrays[0], axis=-1, keepdims=True)
            else:
                groups = rows.groups([key.compute(context) for key in keys or ()])
                chosen = groups if among is None else groups.among(among.compute(context))
                result = by_column(lambda *x: over_groups(rows, chosen, *x, *numbers), *arrays)
                if function.sums_up_rows and keys:
                    result = by_column(groups.spread, result)
        return _as_large_as(result, (*columns, rows.count, 1 if is_one_number else rows.length))

    return Value((*columns, REPLICATES, 1 if is_one_number else compiler.row_axis), compute)


def _as_large_as(values: Floats, shape: tuple[int, ...]) -> Floats:
    return values if values.shape == shape else np.broadcast_to(values, shape)


def _in_numpy(statistic: Callable[..., Any], value: Value) -> Value:
    shape = (*value.shape[:1], 1) if value.shape else ()
    return apply(
        lambda x: statistic(x, axis=-1 if shape else None, keepdims=bool(shape)), value, shape=shape
    )


def _across_columns(function: Function, operands: list[Value], numbers: list[float]) -> Value:
    whole = common_shape(*(operand.shape for operand in operands))
    is_list = whole[1:] == (1, 1) and all(operand.is_constant for operand in operands)
    shape = whole if not function.sums_up_rows else () if is_list else whole[1:]
    statistic: Any = function.in_numpy
    over_groups: Any = function.over_groups

    def in_numpy(x: Any) -> Any:
        if x[0].size == 1 and shape:  # NumPy would add a lone row in another order than many.
            return statistic(np.repeat(x, 2, axis=-1), axis=0)[:, :1]
        return statistic(x, axis=0) if shape else statistic(x)

    def as_data_sets(*arrays: Any) -> Any:
        width, *rest = np.broadcast_shapes(*(array.shape for array in arrays))
        turned = [np.broadcast_to(x, (width, *rest)).reshape(width, -1).T for x in arrays]
        rows = Rows({}, count=len(turned[0]), length=width)
        result = over_groups(rows, rows.groups([]), *turned, *numbers)
        result = _as_large_as(result, (rows.count, result.shape[1])).T.copy()
        return result.reshape(
            (width, *rest) if not function.sums_up_rows else rest if shape else ()
        )

    return apply(in_numpy if statistic else as_data_sets, *operands, shape=shape)


def _centred(groups: "Groups", x: Floats) -> Floats:
    return x - groups.spread(groups.sums(x) / groups.sizes)


def _cov(rows: Rows, groups: "Groups", x: Floats, y: Floats | None = None) -> Floats:
    left = _centred(groups, x)
    products = left * (left if y is None else _centred(groups, y))
    return groups.sums(products) / np.maximum(groups.sizes - 1, 0)


def _cor(rows: Rows, groups: "Groups", x: Floats, y: Floats) -> Floats:
    x, y = _centred(groups, x), _centred(groups, y)
    spread = np.sqrt(groups.sums(x * x)) * np.sqrt(groups.sums(y * y))
    return np.clip(groups.sums(x * y) / spread, -1, 1)


def _in_order(rows: Rows, groups: "Groups", x: Floats) -> Floats:
    return rows.shared("in order", [groups, x], lambda: groups.in_order(x))


def _lag(rows: Rows, groups: "Groups", x: Floats, *start_and_steps: Any) -> Floats:
    from simstudy.numerics.groups import plain, take

    *start, steps = start_and_steps
    earlier = rows.shared(f"lag {steps}", [groups], lambda: groups.earlier_rows(int(steps)))
    lagged = take(plain(x, rows.length), earlier)
    return np.where((earlier < 0) & (groups.codes >= 0), start[0], lagged) if start else lagged


def _lag_in_time(rows: Rows, groups: "Groups", time: Floats, x: Floats, *rest: Any) -> Floats:
    """``start`` stands for what came before the data set's first time, and never fills a gap."""
    from simstudy.numerics.groups import plain, take

    *start, steps = rest
    earlier = rows.shared(f"lag {steps}", [groups, time], lambda: groups.at_time(time, int(steps)))
    lagged = take(plain(x, rows.length), earlier)
    if not start:
        return lagged
    time = rows.masked(plain(time, rows.length), np.inf)
    return np.where(time - steps < time.min(axis=1, keepdims=True), start[0], lagged)


# fmt: off
register(
    statistic("count", "The number of rows, or the length of a list.",
              lambda rows, groups: groups.sizes, _X._replace(optional=True),
              build=_build_count, is_total=True),
    statistic("sum", "The sum.", lambda rows, groups, x: groups.sums(x),
              in_numpy=np.sum, is_total=True, is_moment=True),
    statistic("mean", "The mean.", lambda rows, groups, x: groups.sums(x) / groups.sizes,
              in_numpy=np.mean, is_moment=True),
    statistic("var", "The variance, with n - 1 as the divisor.", _cov,
              in_numpy=partial(np.var, ddof=1), is_moment=True),
    statistic("sd", "The square root of var.",
              lambda rows, groups, x: np.sqrt(_cov(rows, groups, x)),
              in_numpy=partial(np.std, ddof=1), is_moment=True),
    statistic("cov", "The covariance, with n - 1 as the divisor.", _cov, _X, _Y, is_moment=True),
    statistic("cor", "Pearson's correlation.", _cor, _X, _Y),
    statistic("max", "The largest value.", lambda rows, groups, x: groups.greatest(x),
              in_numpy=np.max, of_several=pairwise("max", "The largest argument.", np.maximum)),
    statistic("min", "The smallest value.", lambda rows, groups, x: -groups.greatest(-x),
              in_numpy=np.min, of_several=pairwise("min", "The smallest argument.", np.minimum)),
    statistic("median", "The median.",
              lambda rows, groups, x: groups.quantiles(_in_order(rows, groups, x), 0.5),
              in_numpy=np.median),
    statistic("quantile", "The quantile, as R's type 7.",
              lambda rows, groups, x, p: groups.quantiles(_in_order(rows, groups, x), p),
              _X, Argument("p", PROBABILITY, also=("probs",), is_setting=True)),
    statistic("trimmed_mean", "The mean without this share of the rows at each end.",
              lambda rows, groups, x, cut: groups.trimmed_means(_in_order(rows, groups, x), cut),
              _X, Argument("share", _SHARE, also=("trim",), is_setting=True)),
    Function("rank", (_X, BY, AMONG), "Each row's rank. Ties share their average.", _build,
             over_groups=lambda rows, groups, x: groups.ranks(x), along_lists=True),
    Function("subject", (BY, AMONG), "Each row's position, from 1.", _build, by_position=True,
             over_groups=lambda rows, groups: groups.running_sums(np.ones((1, 1)))),
    Function("cumsum", (_X, BY), "The sum of the rows so far.", _build,
             over_groups=lambda rows, groups, x: groups.running_sums(x), accumulates=np.add,
             in_order=True, by_position=True, along_lists=True),
    Function("lag",
             (_X, Argument("k", _STEPS, 1, is_setting=True), Argument("start", optional=True), BY),
             "The value k rows or times earlier.", _build_lag, over_groups=_lag,
             in_order=True, by_position=True, looks_back=True, leaves_gaps=True),
)
# fmt: on
