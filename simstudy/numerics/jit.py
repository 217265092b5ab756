"""The one way in which the project compiles a function.

A kernel may close over other kernels. Each such combination is compiled and cached by itself, so
that a study compiles only the one that it uses.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba

from simstudy.numerics.kernel_cache import keep_on_disk

Function = TypeVar("Function", bound=Callable[..., Any])

_REORDERED = {"reassoc", "contract"}
# A wrapper for calls from Python takes a third of a small kernel's time to compile.
_FOR_KERNELS = {"_nrt": False, "no_cpython_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile on first use, without the GIL, with NumPy's rules for division by zero."""
    return _compile(function)


def summing_kernel(function: Function) -> Function:
    """A kernel whose sums may be reordered, so that they vectorise. NaN and inf stay intact."""
    return _compile(function, fastmath=_REORDERED)


def inner_kernel(function: Function) -> Function:
    """A small kernel that allocates nothing, for hot loops: it skips reference counting."""
    return _compile(function, forceinline=True, _nrt=False)


def batch_kernel(function: Function) -> Function:
    """A kernel that allocates nothing. Without reference counts it compiles and runs faster."""
    return _compile(function, _nrt=False)


def helper_kernel(function: Function) -> Function:
    """A summing kernel that allocates nothing. Only other kernels may call it, never Python."""
    return _compile(function, fastmath=_REORDERED, **_FOR_KERNELS)


def formula_kernel(function: Function) -> Function:
    """Arithmetic that is inlined, so that a loop around it vectorises. Only kernels may call it."""
    return _compile(function, fastmath={"contract"}, forceinline=True, **_FOR_KERNELS)


def _compile(function: Function, **options: Any) -> Function:
    # An option left unset is inherited from whichever caller compiles the function first.
    options = {"fastmath": False, "forceinline": False, "_nrt": True} | options
    options["no_cfunc_wrapper"] = True
    # Numba names machine code after the function, so its combinations need names of their own.
    for cell in function.__closure__ or ():
        function.__qualname__ += f"_{getattr(cell.cell_contents, '__qualname__', '')}"
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    keep_on_disk(compiled)
    return cast(Function, compiled)


@partial(_compile, inline="always")
def row_of(rows: Any, replicate: int) -> Any:
    """A replicate's row, where all of them may share one."""
    return rows[min(replicate, len(rows) - 1)]
