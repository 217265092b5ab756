"""The calls in which order counts: lags, running totals, sorting and the first true entry."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from simstudy.errors import InputError
from simstudy.language.calls.registry import (
    AMONG,
    BY,
    Argument,
    Bound,
    Compiling,
    Function,
    Range,
    register,
)
from simstudy.language.calls.statistics import (
    across_columns,
    build,
    compiled,
    ordering,
    over_rows,
    statistic,
)
from simstudy.language.rows import Rows
from simstudy.language.syntax import canonical
from simstudy.language.values import ROWS, Value, apply
from simstudy.numerics.arrays import Floats

if TYPE_CHECKING:
    from simstudy.numerics.groups import Groups

_X = Argument("x")
_WHOLE = Range("a whole number, not negative", lambda x: (x < 0) | (x > 1e15) | (x % 1 > 0))


def _in_order(name: str, help: str, *arguments: Argument, **traits: Any) -> Function:
    """An entry that runs along the rows: as they stand, or by its argument ``order``."""
    signature = (_X, *arguments, BY, Argument("order", by_name=True))
    plain = Function(name, signature, help, _build, in_order=True, along_lists=True, **traits)
    ordered = replace(plain, looks_back=False, accumulates=None, in_numpy=None)
    return replace(plain, by_position=True, given=("order", ordered))


def _running(name: str, what: str, join: np.ufunc) -> Function:
    def over_groups(rows: Rows, groups: "Groups", x: Floats) -> Floats:
        return groups.running(join, x)

    help = f"The {what} of the rows or entries so far."
    return _in_order(
        name, help, over_groups=over_groups, accumulates=join, in_numpy=join.accumulate
    )


def _shifting(name: str, help: str, fill: str, **traits: Any) -> Function:
    arguments = Argument("k", _WHOLE, 1, is_setting=True), Argument(fill, optional=True)
    over_groups = partial(_shifted, name, False)
    return _in_order(name, help, *arguments, over_groups=over_groups, leaves_gaps=True, **traits)


def _build(compiler: Compiling, function: Function, bound: Bound) -> Value:
    arguments, order = compiled(compiler, bound), ordering(compiler, bound)
    x, text, is_shift = arguments["x"], canonical(bound["x"]), function.leaves_gaps
    # In a data set of one row, a block has the shape of a list.
    if x.width and not x.has_rows and (compiler.row_axis is ROWS or x.is_constant or not is_shift):
        operands = [x, *(arguments[key] for key in ("start", "end") if key in arguments)]
        if not all(key.width for key in order):
            raise InputError(f"{text} is a list, so its order must be one too")
        return across_columns(function, operands, function.settings(arguments), order)
    if any(key.width for key in order):
        raise InputError(f"{text} is no list, so its order cannot be one")
    if is_shift and compiler.row_axis is ROWS and not x.has_rows:
        raise InputError(
            f"{text} is one value for all rows, so a {function.name} of it has no order"
        )
    if is_shift and not order and (time := compiler.time(bound)):
        arguments["time"] = time
        function = replace(function, over_groups=partial(_shifted, function.name, True))
    return over_rows(compiler, function, bound, arguments)


def _shifted(name: str, in_time: bool, rows: Rows, groups: "Groups", *operands: Any) -> Floats:
    """The lagged, led or differenced x. In time, ``fill`` is for beyond the ends, not gaps."""
    from simstudy.numerics.groups import plain, take

    time, (x, *fill, k) = operands[:in_time], operands[in_time:]
    steps = -int(k) if name == "lead" else int(k)
    find = partial(groups.at_time, time[0]) if time else groups.earlier_rows
    source = rows.shared(f"lag {steps}", [groups, *time], lambda: find(steps))
    shifted = take(plain(x, rows.length), source)
    if fill and time:
        when = rows.masked(plain(time[0], rows.length) * np.sign(steps), np.inf)
        shifted = np.where(when - k < when.min(axis=1, keepdims=True), fill[0], shifted)
    elif fill:
        shifted = np.where((source < 0) & (groups.codes >= 0), fill[0], shifted)
    return x - shifted if name == "diff" else shifted


def _build_first(compiler: Compiling, function: Function, bound: Bound) -> Value:
    found = build(compiler, function, {k: x for k, x in bound.items() if k != "otherwise"})
    otherwise = compiler.compile(bound["otherwise"])
    return apply(lambda at, other: np.where(at == 0, other, at), found, otherwise)


def _first(rows: Rows, groups: "Groups", x: Floats) -> Floats:
    """The position of the first true row in each group, or zero where there is none."""
    places = groups.running_sums(np.ones((1, 1)))
    least = -groups.greatest(np.where(np.abs(x) > 0, -places, -np.inf))
    return np.where(np.isfinite(least), least, 0.0)


def _deciding(name: str, help: str, decisive: bool) -> Function:
    """An entry such as ``any``. As in R, it is missing only if a missing value could decide."""

    def decided(count: Callable[[Any], Any], x: Floats) -> Floats:
        undecided = np.where(count(np.isnan(x)) > 0, np.nan, 1.0 - decisive)
        return np.where(count(np.abs(x) > 0 if decisive else x == 0) > 0, 1.0 * decisive, undecided)

    return statistic(
        name,
        help,
        lambda rows, groups, x: decided(groups.sums, x),
        in_numpy=lambda x, **where: decided(partial(np.sum, **where), x),
        is_condition=True,
    )


def _sorted(rows: Rows, groups: "Groups", x: Floats) -> Floats:
    """The values sorted within each group's rows, with missing values last."""
    from simstudy.numerics.groups import take

    places = (
        groups.spread(groups.starts[:, :-1].astype(float))
        + groups.running_sums(np.ones((1, 1)))
        - 1
    )
    return take(groups.in_order(x), np.nan_to_num(places, nan=-1))


def _adjusting(name: str, help: str, join: np.ufunc) -> Function:
    """An entry that adjusts p-values, as R's ``p.adjust`` does. A missing one is no test."""
    sign = 1 if name == "holm" else -1  # Holm's steps go up from the least, and the others down.

    def adjusted(p: Floats, place: Floats, tests: Any, running: Callable[[Any], Any]) -> Floats:
        left = tests - place + 1
        return np.minimum(running(p * left if sign > 0 else p * tests / left), 1)

    def over_groups(rows: Rows, groups: "Groups", p: Floats) -> Floats:
        groups = groups.ordered([sign * p])
        place = groups.running(np.add, np.ones((1, 1)))
        return adjusted(p, place, groups.spread(groups.sizes), partial(groups.running, join))

    def in_numpy(p: Floats, axis: int) -> Floats:
        order, found = np.argsort(sign * p, axis), np.empty(p.shape)
        place = np.arange(1.0, len(p) + 1).reshape(-1, *[1] * (p.ndim - 1))
        tests, ordered = (p == p).sum(axis), np.take_along_axis(p, order, axis)
        np.put_along_axis(found, order, adjusted(ordered, place, tests, join.accumulate), axis)
        return found

    return _rearranging(name, help, over_groups, in_numpy)


def _rearranging(name: str, help: str, over_groups: Any, in_numpy: Any) -> Function:
    traits: Any = {"over_groups": over_groups, "in_numpy": in_numpy, "along_lists": True}
    return Function(name, (_X, BY, AMONG), help, build, **traits)


# fmt: off
register(
    _running("cumsum", "sum", np.add),
    _running("cumprod", "product", np.multiply),
    _running("cummax", "largest", np.maximum),
    _running("cummin", "smallest", np.minimum),
    _shifting("lag", "The value k rows, times or entries earlier.", "start", looks_back=True),
    _shifting("lead", "The value k rows, times or entries later.", "end"),
    _shifting("diff", "x minus its lag.", "start"),
    statistic("first", "The position of the first true row or entry.", _first,
              _X, Argument("otherwise", default=np.nan), build=_build_first, by_position=True),
    _deciding("any", "Whether some row or entry is true.", True),
    _deciding("all", "Whether every row or entry is true.", False),
    _rearranging("sort", "The values from least to greatest.", _sorted, np.sort),
    _adjusting("holm", "P-values adjusted for the family-wise error rate.", np.maximum),
    _adjusting("benjamini_hochberg", "P-values adjusted for the false discovery rate.", np.minimum),
)
# fmt: on
