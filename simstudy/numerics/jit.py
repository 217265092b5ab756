"""How kernels are compiled, and cached on disk under a digest of all that they are built from."""

import hashlib
import sys
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys

from simstudy.numerics.compiling import announce_compiling, report_cache_fault

# Compiled kernels on disk, filed under a digest of everything that they were built from.
#
# Numba's own cache looks only at the kernel's file, so after an upgrade it would keep running a
# kernel whose callee or constant has changed in another one. Numba has no public way to change
# that, so this module, and no other, uses its private cache classes.


def keep_on_disk(kernel: Any) -> None:
    kernel._cache = KernelCache(kernel)


class KernelCache(NullCache):
    """A kernel's cache on disk, which is read only when the kernel is first called.

    A fault costs a compile, and is reported unless saving the kernel again mends it.
    """

    def __init__(self, kernel: Dispatcher) -> None:
        self._kernel, self._failed_to_load = kernel, False

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            if (compiled := self._load(signature, context)) is not None:
                return compiled
        except Exception:
            self._failed_to_load = True
        announce_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            try:
                self._files.save_overload(signature, compiled)
            except Exception:  # The index may be damaged.
                self._files.flush()
                self._files.save_overload(signature, compiled)
            if self._failed_to_load:
                self._load(signature, compiled.target_context)
        except Exception as error:
            report_cache_fault(f"{type(error).__name__}: {error}")

    def _load(self, signature: Any, context: Any) -> Any:
        # Numba's own way first imports all that it can compile, a tenth of a short run. A kernel
        # that hashes nothing and starts no threads needs only its runtime.
        rtsys.initialize(context)
        return self._files._load_overload(signature, context)

    @cached_property
    def _files(self) -> FunctionCache:
        function = self._kernel.py_func
        files, digest = _Files(function), kernel_digest(self._kernel)
        folder = Path(files.cache_path)
        # Installations of one version can share their kernels in a folder that is named for it.
        if getattr(numba.config, "CACHE_DIR", ""):
            (folder := folder.parent / "simstudy").mkdir(exist_ok=True)
        name = f"{function.__name__}-{digest}.{sys.implementation.cache_tag}"
        files._cache_file = IndexDataCacheFile(str(folder), name, digest)
        return files


class _Files(FunctionCache):
    def _index_key(self, signature: Any, codegen: Any) -> Any:
        """The cache's key, without Numba's pickle of the closure, which differs by process."""
        return signature, codegen.magic_tuple()


def kernel_digest(kernel: Dispatcher) -> str:
    parts = (part if isinstance(part, bytes) else part.encode() for part in _parts(kernel, set()))
    return hashlib.blake2b(b"\0".join(parts), digest_size=10).hexdigest()


def _parts(item: Any, seen: set[int]) -> Iterator[str | bytes]:
    """What compiled code takes from ``item``, and from all that it refers to."""
    match item:
        case Dispatcher():
            options = item.targetoptions.items()
            yield repr(sorted((k, sorted(v) if isinstance(v, set) else v) for k, v in options))
            yield from _parts(item.py_func, seen)
        case FunctionType() if not _is_a_library(item.__module__):
            yield f"{item.__module__}.{item.__qualname__}"
            if id(item) not in seen:
                seen.add(id(item))
                yield from _parts((item.__code__, item.__defaults__, *_referents(item)), seen)
        case CodeType():
            yield item.co_code
            yield from _parts((item.co_names, item.co_consts), seen)
        case tuple():
            yield f"{len(item)}{getattr(item, '_fields', '')}"
            for member in item:
                yield from _parts(member, seen)
        case slice():  # From Python 3.14, the 1: of x[1:] is a constant.
            yield repr(item)
        case frozenset():
            yield repr(sorted(map(repr, item)))
        case np.ndarray():
            yield from (f"{item.dtype}{item.shape}", item.tobytes())
        case int() | float() | complex() | str() | bytes() | np.generic() | None:
            yield repr(item)
        case _:  # A module, a class such as a named tuple, or an intrinsic.
            yield f"{getattr(item, '__name__', type(item).__name__)}{getattr(item, '_fields', '')}"
            yield from _parts(getattr(item, "_defn", None), seen)


def _referents(function: FunctionType) -> Iterator[Any]:
    yield from (cell.cell_contents for cell in function.__closure__ or ())
    names = list(_names(function.__code__))
    for item in (function.__globals__[name] for name in names if name in function.__globals__):
        yield item
        if isinstance(item, ModuleType) and not _is_a_library(item.__name__):
            yield from (vars(item)[name] for name in names if name in vars(item))


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def _is_a_library(module: str) -> bool:
    top = module.partition(".")[0]
    return top in ("numpy", "numba", "scipy", "llvmlite") or top in sys.stdlib_module_names


# The one way in which the project compiles a function.
#
# A kernel may close over other kernels. Each such combination is compiled and cached by itself, so
# that a study compiles only the one that it uses.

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
