"""Matrices: their product and functions, and those that sum up the rows of blocks.

A matrix is (row, column, replicate, 1). Each replicate's is worked on alone, so that one which
is singular gives missing values there and changes no other.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.language.calls.functions import OPERATORS, of_values
from simstudy.language.calls.registry import AMONG, Argument, Bound, Compiling, Function, register
from simstudy.language.rows import as_rows
from simstudy.language.values import REPLICATES, Value, apply, common_shape, constant, whole_number
from simstudy.numerics.arrays import Floats

_SINGULAR = 1e-13
"""The reciprocal of the condition number, once the units of the variables are taken out."""
_ROUNDING = 1e-8


def _described(value: Value) -> str:
    sizes = value.shape[:-2]
    if len(sizes) == 1:
        return f"a {'block' if value.has_rows else 'list'} of {sizes[0]}"
    return f"a {sizes[0]} × {sizes[1]} matrix" if sizes else "a number or a variable"


def _stacked(x: Floats) -> Floats:
    """With the first two axes last: matrices as NumPy takes them, or its results as they were."""
    return np.ascontiguousarray(np.moveaxis(x, (0, 1), (-2, -1)))


def product(left: Value, right: Value) -> Value:
    """A list or a block is a row on the left, and a column on the right."""
    before, after = left.shape[:-2], right.shape[:-2]
    if not before or before[-1:] != after[:1]:
        hint = "" if before and after else "; multiply numbers with *"
        raise InputError(f"@ cannot multiply {_described(left)} by {_described(right)}{hint}")
    sizes, rest = (*before[:-1], *after[1:]), common_shape(left.shape[-2:], right.shape[-2:])
    has_rows = left.has_rows or right.has_rows

    def multiplied(a: Floats, b: Floats) -> Any:
        a, b = a.reshape(-1, after[0], *a.shape[-2:]), b.reshape(after[0], -1, *b.shape[-2:])
        if has_rows:  # Term by term, or the rounding would depend on the padding.
            found = sum(a[:, at, np.newaxis] * b[at] for at in range(after[0]))
        else:
            found = _stacked(_stacked(a) @ _stacked(b))
        found = np.reshape(found, (*sizes, *np.shape(found)[2:]))
        is_number = found.shape == (1, 1) and left.is_constant and right.is_constant
        return found[0, 0] if is_number else found

    return apply(multiplied, left, right, shape=(*sizes, *rest))


def _of_square(
    name: str, help: str, function: Callable[[Floats], Floats], axes: int, needs: str = ""
) -> Function:
    """``function`` takes a stack of finite matrices, and gives results with so many ``axes``."""

    @np.errstate(all="ignore")
    def compute(x: Floats) -> Floats:
        is_finite = np.isfinite(x).all(axis=(0, 1))
        found = function(_where(is_finite, _stacked(x)))
        return np.where(is_finite, _stacked(found), np.nan)

    def build(matrix: Value) -> Value:
        sizes = matrix.shape[:-2]
        if len(sizes) != 2 or sizes[0] != sizes[1]:
            raise InputError(f"{name} takes a square matrix, and not {_described(matrix)}")
        if not matrix.is_constant:
            return apply(compute, matrix, shape=matrix.shape[2 - axes :])
        if np.isnan(found := compute(matrix.constant)).any():
            raise InputError(f"{name} takes a matrix {needs}")
        return constant(found.item() if found.shape == (1, 1) else found)

    return of_values(f"{name}(A)", help, build, reshapes=True)


def _where(is_usable: Any, matrices: Floats, otherwise: Any = None) -> Floats:
    """By default with the identity in place of the others, since NumPy fails a stack for one."""
    otherwise = np.eye(matrices.shape[-1]) if otherwise is None else otherwise
    return np.where(is_usable[..., np.newaxis, np.newaxis], matrices, otherwise)


def _inverse(a: Floats) -> Floats:
    by_row = np.abs(a).max(axis=-1, keepdims=True)
    by_column = np.abs(a / by_row).max(axis=-2, keepdims=True)
    a = np.nan_to_num(a / by_row / by_column)
    is_regular = np.linalg.slogdet(a).sign != 0
    found = np.linalg.inv(_where(is_regular, a))
    is_regular &= np.abs(found).max(axis=(-2, -1)) < 1 / _SINGULAR
    return _where(is_regular, found / (by_row * by_column).swapaxes(-2, -1), np.nan)


def _is_symmetric(a: Floats) -> Any:
    scale = np.sqrt(np.abs(np.diagonal(a, 0, -2, -1)))
    limit = _ROUNDING * scale[..., np.newaxis] * scale[..., np.newaxis, :]
    return (np.abs(a - a.swapaxes(-2, -1)) <= limit).all(axis=(-2, -1))


def _cholesky(a: Floats) -> Floats:
    scale = np.sqrt(np.diagonal(a, 0, -2, -1))[..., np.newaxis]
    is_usable = _is_symmetric(a) & (scale > 0).all(axis=(-2, -1))
    a = _where(is_usable, a / scale / scale.swapaxes(-2, -1))
    is_usable &= np.linalg.eigvalsh(a)[..., 0] > _SINGULAR
    return _where(is_usable, scale * np.linalg.cholesky(_where(is_usable, a)), np.nan)


def _eigenvalues(a: Floats) -> Any:
    found, others = np.linalg.eigvalsh(a), ~_is_symmetric(a)
    if others.any():
        values = np.linalg.eigvals(a[others])
        is_real = np.abs(values.imag).max(-1) <= _ROUNDING * np.abs(values).max(-1)
        found[others] = np.where(is_real[:, np.newaxis], np.sort(values.real), np.nan)
    return found[..., ::-1]


def _transpose(matrix: Value) -> Value:
    if len(matrix.shape) != 4:
        raise InputError(
            f"transpose takes a matrix, and not {_described(matrix)}; write b @ A @ b for a "
            "quadratic form, transpose([b]) @ [b] for an outer product, or crossproduct(Z, X)"
        )
    shape = (*matrix.shape[1::-1], *matrix.shape[2:])
    return apply(lambda x: x.swapaxes(0, 1).copy(), matrix, shape=shape)


def _diagonal(x: Value) -> Value:
    if len(x.shape) == 4:
        at = np.arange(min(x.shape[:2]))
        return apply(lambda a: a[at, at], x, shape=(len(at), *x.shape[2:]))
    if not x.width:
        raise InputError("diagonal takes a matrix or a list; for ones, write identity(k)")
    ones = _identity(constant(x.width)).constant
    return apply(lambda a: np.where(ones, a, 0.0), x, shape=(x.width, *x.shape))


def _identity(size: Value) -> Value:
    return constant(np.eye(whole_number(size, "the size of a matrix", 1000))[..., None, None])


def _cross(is_centred: bool, compiler: Compiling, function: Function, bound: Bound) -> Value:
    sides = [compiler.summed(True).compile(bound[key]) for key in ("x", "y") if key in bound]
    among = compiler.compile(bound["among"]) if "among" in bound else constant(1)
    if any(len(side.shape) > 3 for side in sides) or among.width:
        raise InputError(f"{function.name} takes variables or blocks, and one condition as among")
    sizes = (*sides[0].shape[:-2], *sides[-1].shape[:-2])

    @np.errstate(all="ignore")
    def compute(context: Any) -> Floats:
        rows = as_rows(context)
        whole = np.ones((rows.count, rows.length), bool)
        used = rows.masked(whole & (np.abs(among.compute(rows)) > 0), 0) > 0
        count, blocks = used.sum(axis=1)[:, None, None], []
        for side in sides:
            x = np.where(used, side.compute(rows), 0.0).reshape(-1, *used.shape).swapaxes(0, 1)
            blocks.append(x)
        found = np.empty((rows.count, blocks[0].shape[1], blocks[-1].shape[1]))
        lengths = np.full(rows.count, rows.length) if rows.sizes is None else rows.sizes
        for length in np.unique(lengths):  # Padding would change the rounding.
            at = lengths == length
            parts = [np.ascontiguousarray(x[at, :, :length]) for x in blocks]
            if is_centred:
                chosen = used[at, np.newaxis, :length]
                parts = [(x - x.sum(axis=2, keepdims=True) / count[at]) * chosen for x in parts]
            found[at] = parts[0] @ parts[-1].swapaxes(1, 2)
        if is_centred:
            found /= np.where(count > 1, count - 1, np.nan)
        return np.moveaxis(found, 0, -1).reshape(*sizes, rows.count, 1)

    return Value((*sizes, REPLICATES, 1), compute)


def _of_blocks(name: str, help: str, is_centred: bool) -> Function:
    signature = Argument("x"), Argument("y", optional=True), AMONG
    build = partial(_cross, is_centred)
    return Function(
        name, signature, help, build, over_groups=build, sums_up_rows=True, reshapes=True
    )


OPERATORS["@"] = product

# fmt: off
register(
    of_values("transpose(A)", "The matrix with its rows as columns.", _transpose, reshapes=True),
    of_values("diagonal(x)", "A matrix's diagonal, or the matrix with this list as its diagonal.",
              _diagonal, reshapes=True),
    of_values("identity(k)", "The identity matrix.", _identity),
    _of_square("inverse", "The inverse of a matrix.", _inverse, 2, "that is not singular"),
    _of_square("cholesky", "The lower triangle L for which L @ transpose(L) is A.", _cholesky, 2,
               "that is symmetric and positive definite"),
    _of_square("eigenvalues", "A matrix's eigenvalues, from the largest.", _eigenvalues, 1,
               "whose eigenvalues are real"),
    _of_square("determinant", "The determinant.", np.linalg.det, 0, "of finite numbers"),
    _of_blocks("crossproduct", "The sums of products of the columns of two blocks.", False),
    _of_blocks("covariance", "The covariance matrix of a block, or of a fit's terms.", True),
)
# fmt: on
