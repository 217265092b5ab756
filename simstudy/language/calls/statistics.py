"""The calls that look beyond one row: statistics and ranks, down rows or across a list."""

from collections.abc import Callable, Mapping, Sequence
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
from simstudy.language.syntax import canonical, listed
from simstudy.language.values import REPLICATES, Value, apply, common_shape, constant
from simstudy.numerics.arrays import Floats

if TYPE_CHECKING:
    from simstudy.numerics.groups import Groups

_X, _Y = Argument("x"), Argument("y")
_SHARE = Range("between 0 and 0.5", lambda x: (x < 0) | (x > 0.5))


def statistic(
    name: str, help: str, over_groups: Callable[..., Floats], *arguments: Argument, **traits: Any
) -> Function:
    """An entry that gives one number for a data set or a group. It takes ``x`` by default.

    ``over_groups(rows, groups, *operands, *settings)`` returns a (replicate, group) array.
    """
    signature = (*(arguments or [_X]), BY, AMONG)
    traits = {"build": build, "sums_up_rows": True, **traits}
    return Function(name, signature, help, over_groups=over_groups, **traits)


def _weighing(function: Function, over_groups: Callable[..., Floats]) -> Function:
    """The statistic with ``weights=``, which ``over_groups`` takes after ``x``."""

    def weighted(rows: Rows, groups: "Groups", x: Floats, w: Floats, *settings: float) -> Floats:
        return over_groups(groups.among(1.0 * (w != 0)), x, w, *settings)

    plain = replace(function, signature=(*function.signature, Argument("weights", by_name=True)))
    return replace(plain, given=("weights", replace(plain, over_groups=weighted, in_numpy=None)))


def of_one_sample(function: Function, operands: list[Floats], settings: list[float]) -> float:
    """A statistic of plain vectors."""
    lists = [constant(x.reshape(-1, 1, 1)) for x in operands]
    return float(across_columns(function, lists, settings).constant)


def compiled(compiler: Compiling, bound: Bound) -> dict[str, Value]:
    inner = compiler.summed(True)
    return {
        key: (inner if key in ("x", "y", "weights") else compiler).compile(node)
        for key, node in bound.items()
        if key not in ("by", "order")
    }


def build(compiler: Compiling, function: Function, bound: Bound) -> Value:
    return over_rows(compiler, function, bound, compiled(compiler, bound))


def _build_count(compiler: Compiling, function: Function, bound: Bound) -> Value:
    if "x" not in bound:
        return build(compiler, function, bound)
    if len(bound) > 1 or (width := compiled(compiler, bound)["x"].width) is None:
        raise InputError("count() counts rows; for some of them, write count(among=condition)")
    return constant(width)


def over_rows(
    compiler: Compiling, function: Function, bound: Bound, arguments: Mapping[str, Value]
) -> Value:
    """The value of a call that reads other rows, such as a statistic or a rank."""
    keys = compiler.grouping(function, bound)
    numbers, among = function.settings(arguments), arguments.get("among")
    names = ["time", *(each.name for each in function.signature if not each.is_setting)]
    operands = [arguments[key] for key in names if key in arguments and key != "among"]
    if among is not None and among.width is not None:
        raise InputError("among takes one condition, and this is a list or a block of them")
    if "weights" in arguments and arguments["weights"].width and not arguments["x"].width:
        raise InputError(f"weights is a list or a block, and {canonical(bound['x'])} is not")
    is_plain = keys is None and among is None
    in_numpy = function.in_numpy if is_plain and function.sums_up_rows else None
    over_groups, order = function.over_groups, ordering(compiler, bound)
    assert over_groups is not None
    if is_plain and not function.in_order and operands and all(x.width for x in operands):
        return across_columns(function, operands, numbers)
    if in_numpy and (operands[0].is_constant or not operands[0].has_rows):
        return _in_numpy(in_numpy, operands[0])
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
                if order:
                    by = [key.compute(context) for key in order]
                    chosen = rows.shared("ordered", [groups, *by], lambda: groups.ordered(by))
                result = by_column(lambda *x: over_groups(rows, chosen, *x, *numbers), *arrays)
                if function.sums_up_rows and keys:
                    result = by_column(groups.spread, result)
        return _as_large_as(result, (*columns, rows.count, 1 if is_one_number else rows.length))

    return Value((*columns, REPLICATES, 1 if is_one_number else compiler.row_axis), compute)


def ordering(compiler: Compiling, bound: Bound) -> list[Value]:
    """What ``order=`` sorts by: one value, or several of which the later break ties."""
    nodes = listed(bound["order"]) if "order" in bound else ()
    keys = [compiler.summed(True).compile(node) for node in nodes]
    if any(key.width and key.has_rows for key in keys):
        raise InputError("order takes variables, as in order=[time, -event], and not a block")
    return keys


def _as_large_as(values: Floats, shape: tuple[int, ...]) -> Floats:
    return values if values.shape == shape else np.broadcast_to(values, shape)


def _in_numpy(statistic: Callable[..., Any], value: Value) -> Value:
    shape = (*value.shape[:1], 1) if value.shape else ()
    return apply(
        lambda x: statistic(x, axis=-1 if shape else None, keepdims=bool(shape)), value, shape=shape
    )


def across_columns(
    function: Function, operands: list[Value], numbers: list[float], order: Sequence[Value] = ()
) -> Value:
    """A statistic across the entries of a list, or the columns of a block, in place of rows."""
    count, operands = len(operands), [*operands, *order]
    whole = common_shape(*(operand.shape for operand in operands))
    is_list = whole[1:] == (1, 1) and all(operand.is_constant for operand in operands)
    shape = whole if not function.sums_up_rows else () if is_list else whole[1:]
    statistic: Any = function.in_numpy
    over_groups: Any = function.over_groups

    def in_numpy(x: Any) -> Any:
        if x[0].size == 1 and shape:  # NumPy would add a lone row in another order than many.
            return statistic(np.repeat(x, 2, axis=-1), axis=0)[..., :1]
        return statistic(x, axis=0) if shape else statistic(x)

    def as_data_sets(*arrays: Any) -> Any:
        width, *rest = np.broadcast_shapes(*(array.shape for array in arrays))
        turned = [np.broadcast_to(x, (width, *rest)).reshape(width, -1).T for x in arrays]
        rows = Rows({}, count=len(turned[0]), length=width)
        groups = rows.groups([]).ordered(turned[count:]) if order else rows.groups([])
        with np.errstate(invalid="ignore", divide="ignore"):
            result = over_groups(rows, groups, *turned[:count], *numbers)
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


def _weighted_mean(groups: "Groups", x: Floats, w: Floats) -> Floats:
    return groups.sums(w * x) / groups.sums(w)


def _weighted_var(groups: "Groups", x: Floats, w: Floats) -> Floats:
    """The weighted variance of R's ``cov.wt``, in which the weights' scale does not matter."""
    w = np.where(w < 0, np.nan, w)
    total, centred = groups.sums(w), x - groups.spread(_weighted_mean(groups, x, w))
    divisor = np.where(groups.sizes > 1, total - groups.sums(w * w) / total, np.nan)
    return groups.sums(w * centred**2) / divisor


def _weighted_quantile(groups: "Groups", x: Floats, w: Floats, p: float = 0.5) -> Floats:
    """A weighted quantile, with each value at the middle of its weight. Equal ones give type 7."""
    from simstudy.numerics.groups import take

    total = groups.sums(np.where((w < 0) | np.isnan(x), np.nan, w))
    groups = groups.ordered([x, w])
    middles = groups.running(np.add, w) - w / 2
    first, last = groups.starts[:, :-1], groups.starts[:, 1:] - 1

    def at(values: Floats, place: Any) -> Floats:
        place = np.clip(np.clip(place, first, last), 0, groups.codes.shape[1] - 1)
        rows = np.take_along_axis(groups.members, place, axis=1)
        return take(np.broadcast_to(values, middles.shape), rows)

    target = p * total + (0.5 - p) * at(w, first if p < 0.5 else last)
    above = first + groups.sums((middles <= groups.spread(target)).astype(float)).astype(int)
    low, high, start = at(x, above - 1), at(x, above), at(middles, above - 1)
    share = (target - start) / (at(middles, above) - start)
    found = np.where((low == high) | (share == 0), low, (1 - share) * low + share * high)
    return np.where(total > 0, found, np.nan)


# fmt: off
register(
    statistic("count", "The number of rows, or the length of a list.",
              lambda rows, groups: groups.sizes, _X._replace(optional=True),
              build=_build_count, is_total=True),
    statistic("sum", "The sum.", lambda rows, groups, x: groups.sums(x),
              in_numpy=np.sum, is_total=True, is_moment=True),
    _weighing(statistic("mean", "The mean.", lambda rows, groups, x: groups.sums(x) / groups.sizes,
                        in_numpy=np.mean, is_moment=True), _weighted_mean),
    _weighing(statistic("var", "The variance, with n - 1 as the divisor.", _cov,
                        in_numpy=partial(np.var, ddof=1), is_moment=True), _weighted_var),
    _weighing(statistic("sd", "The square root of var.",
                        lambda rows, groups, x: np.sqrt(_cov(rows, groups, x)),
                        in_numpy=partial(np.std, ddof=1), is_moment=True),
              lambda groups, x, w: np.sqrt(_weighted_var(groups, x, w))),
    statistic("cov", "The covariance, with n - 1 as the divisor.", _cov, _X, _Y, is_moment=True),
    statistic("cor", "Pearson's correlation.", _cor, _X, _Y),
    statistic("max", "The largest value.", lambda rows, groups, x: groups.greatest(x),
              in_numpy=np.max, of_several=pairwise("max", "The largest argument.", np.maximum)),
    statistic("min", "The smallest value.", lambda rows, groups, x: -groups.greatest(-x),
              in_numpy=np.min, of_several=pairwise("min", "The smallest argument.", np.minimum)),
    _weighing(statistic("median", "The median.",
                        lambda rows, groups, x: groups.quantiles(_in_order(rows, groups, x), 0.5),
                        in_numpy=np.median), _weighted_quantile),
    _weighing(statistic("quantile", "The quantile, as R's type 7.",
                        lambda rows, groups, x, p: groups.quantiles(_in_order(rows, groups, x), p),
                        _X, Argument("p", PROBABILITY, also=("probs",), is_setting=True)),
              _weighted_quantile),
    statistic("trimmed_mean", "The mean without this share of the rows at each end.",
              lambda rows, groups, x, cut: groups.trimmed_means(_in_order(rows, groups, x), cut),
              _X, Argument("share", _SHARE, also=("trim",), is_setting=True)),
    Function("rank", (_X, BY, AMONG), "Each row's rank. Ties share their average.", build,
             over_groups=lambda rows, groups, x: groups.ranks(x), along_lists=True),
    Function("subject", (BY, AMONG), "Each row's position, from 1.", build, by_position=True,
             over_groups=lambda rows, groups: groups.running_sums(np.ones((1, 1)))),
)
# fmt: on
