"""The calls that look beyond one row: statistics, ranks, lags and running sums."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from simstudy.errors import InputError
from simstudy.language.calls.distributions import PROBABILITY
from simstudy.language.calls.signatures import Argument, Range, Signature, check_range
from simstudy.language.rows import Rows, as_rows, by_column
from simstudy.language.values import ROWS, Value, apply, common_shape, constant
from simstudy.numerics.arrays import Floats

if TYPE_CHECKING:
    from simstudy.numerics.groups import Groups

_X, _BY, _AMONG = Argument("x"), Argument("by", by_name=True), Argument("among", by_name=True)
_SHARE = Range("between 0 and 0.5", lambda x: (x < 0) | (x > 0.5))
_STEPS = Range("a whole number, not negative", lambda x: (x < 0) | (x > 1e15) | (x % 1 > 0))
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("sum", "mean", "median", "min", "max")},
    "sd": partial(np.std, ddof=1),
    "var": partial(np.var, ddof=1),
}

STATISTICS: Mapping[str, Signature] = {
    **dict.fromkeys(_IN_NUMPY, (_X, _BY, _AMONG)),
    "count": (Argument("x", optional=True), _BY, _AMONG),
    "quantile": (_X, Argument("p", PROBABILITY, also=("probs",)), _BY, _AMONG),
    "trimmed_mean": (_X, Argument("share", _SHARE, also=("trim",)), _BY, _AMONG),
    **dict.fromkeys(("cov", "cor"), (_X, Argument("y"), _BY, _AMONG)),
}
"""Those that give one number for a data set, or for each group."""
ALONG_ROWS = ("lag", "cumsum")
ROW_FUNCTIONS: Mapping[str, Signature] = {
    **STATISTICS,
    "rank": (_X, _BY, _AMONG),
    "subject": (_BY, _AMONG),
    "cumsum": (_X, _BY),
    "lag": (_X, Argument("k", _STEPS, 1), Argument("start", optional=True), _BY),
}
_SETTINGS = ("p", "share", "k")
"""Arguments that are one number for the whole cell."""


def setting(name: str, arguments: Mapping[str, Value]) -> list[float]:
    """The call's argument that is one number for the whole cell, if it has one."""
    found = []
    for argument in ROW_FUNCTIONS[name]:
        if argument.name in _SETTINGS:
            value = arguments[argument.name]
            if not value.is_constant or value.shape or np.isnan(value.constant):
                raise InputError(f"{argument.name} of {name} must be one number for the whole cell")
            found.append(float(check_range(name, argument, value.constant)))
    return found


def row_function(
    name: str, arguments: Mapping[str, Value], keys: Sequence[Value] | None, subjects: int
) -> Value:
    """``keys`` are the values of ``by``, if it is given. A lag may have the argument ``time``."""
    numbers, among = setting(name, arguments), arguments.get("among")
    operands = [arguments[key] for key in ("x", "y", "start") if key in arguments]
    if among is not None and among.width is not None:
        raise InputError("among takes one condition, and this is a list or a block of them")
    is_plain = keys is None and among is None
    if name == "count" and operands:
        if not is_plain or operands[0].width is None:
            raise InputError("count() counts rows; for some of them, write count(among=condition)")
        return constant(operands[0].width)
    if is_plain and name not in ALONG_ROWS and operands and all(x.width for x in operands):
        return _across_columns(name, operands, numbers)
    if is_plain and name in _IN_NUMPY and (operands[0].is_constant or not operands[0].has_rows):
        return _in_numpy(_IN_NUMPY[name], operands[0])
    if name == "cumsum" and operands[0].width and not operands[0].has_rows:
        return apply(partial(np.cumsum, axis=0), operands[0])
    columns = common_shape((), *(operand.shape for operand in operands))[:-2]
    if len(columns) > 1:
        raise InputError(f"{name} takes variables or blocks, and not a matrix")
    is_one_number = name in STATISTICS and not keys
    function = _COMPUTED[name]
    if "time" in arguments:
        function, operands = _lag_in_time, [arguments["time"], *operands]

    def compute(context: Any) -> Floats:
        rows = as_rows(context)
        arrays = [operand.compute(context) for operand in operands]
        with np.errstate(all="ignore"):
            if is_plain and name in _IN_NUMPY and name != "median" and rows.sizes is None:
                result = _IN_NUMPY[name](arrays[0], axis=-1, keepdims=True)
            else:
                groups = rows.groups([key.compute(context) for key in keys or ()])
                chosen = groups if among is None else groups.among(among.compute(context))
                result = by_column(lambda *x: function(rows, chosen, *x, *numbers), *arrays)
                if name in STATISTICS and keys:
                    result = by_column(groups.spread, result)
        return _as_large_as(result, (*columns, rows.count, 1 if is_one_number else rows.length))

    return Value((*columns, ROWS, 1 if is_one_number else subjects), compute)


def _as_large_as(values: Floats, shape: tuple[int, ...]) -> Floats:
    return values if values.shape == shape else np.broadcast_to(values, shape)


def _in_numpy(statistic: Callable[..., Any], value: Value) -> Value:
    shape = (*value.shape[:1], 1) if value.shape else ()
    return apply(
        lambda x: statistic(x, axis=-1 if shape else None, keepdims=bool(shape)), value, shape=shape
    )


def _across_columns(name: str, operands: list[Value], numbers: list[float]) -> Value:
    whole = common_shape(*(operand.shape for operand in operands))
    is_list = whole[1:] == (1, 1) and all(operand.is_constant for operand in operands)
    shape = whole if name == "rank" else () if is_list else whole[1:]

    def in_numpy(x: Any) -> Any:
        statistic = _IN_NUMPY[name]
        if x[0].size == 1 and shape:  # NumPy would add a lone row in another order than many.
            return statistic(np.repeat(x, 2, axis=-1), axis=0)[:, :1]
        return statistic(x, axis=0) if shape else statistic(x)

    def as_data_sets(*arrays: Any) -> Any:
        width, *rest = np.broadcast_shapes(*(array.shape for array in arrays))
        turned = [np.broadcast_to(x, (width, *rest)).reshape(width, -1).T for x in arrays]
        rows = Rows({}, count=len(turned[0]), length=width)
        result = _COMPUTED[name](rows, rows.groups([]), *turned, *numbers)
        result = _as_large_as(result, (rows.count, result.shape[1])).T.copy()
        return result.reshape((width, *rest) if name == "rank" else rest if shape else ())

    return apply(in_numpy if name in _IN_NUMPY else as_data_sets, *operands, shape=shape)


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


_COMPUTED: dict[str, Callable[..., Floats]] = {
    "count": lambda rows, groups: groups.sizes,
    "sum": lambda rows, groups, x: groups.sums(x),
    "mean": lambda rows, groups, x: groups.sums(x) / groups.sizes,
    "var": _cov,
    "sd": lambda rows, groups, x: np.sqrt(_cov(rows, groups, x)),
    "cov": _cov,
    "cor": _cor,
    "max": lambda rows, groups, x: groups.greatest(x),
    "min": lambda rows, groups, x: -groups.greatest(-x),
    "median": lambda rows, groups, x: groups.quantiles(_in_order(rows, groups, x), 0.5),
    "quantile": lambda rows, groups, x, p: groups.quantiles(_in_order(rows, groups, x), p),
    "trimmed_mean": lambda rows, groups, x, share: groups.trimmed_means(
        _in_order(rows, groups, x), share
    ),
    "rank": lambda rows, groups, x: groups.ranks(x),
    "subject": lambda rows, groups: groups.running_sums(np.ones((1, 1))),
    "cumsum": lambda rows, groups, x: groups.running_sums(x),
    "lag": _lag,
}
