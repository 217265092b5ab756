"""A user's function, in a form that reaches workers without their files."""

import inspect
import linecache
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, TypeVar

from simstudy.user_code.fingerprint import GENERATORS, outside_values

_BATCHED = "__simstudy_batched__"

Function = TypeVar("Function", bound=Callable[..., Any])


def batched(function: Function) -> Function:
    """Mark an estimator or a process that handles many replicates in one call.

    An estimator then gets ``data`` as a mapping of (replicate, subject) arrays and returns one
    value a replicate for each result. A process returns such a mapping. Either may ask for
    ``rng``, which is then a list with a generator for each replicate.
    """
    setattr(function, _BATCHED, True)
    return function


@dataclass(frozen=True)
class UserFunction:
    """``pickled`` holds the code itself, and that of modules beside it, unless it is installed."""

    name: str
    digest: str
    pickled: bytes
    sources: Mapping[str, list[str]]
    """The lines of its files, so that a traceback shows them on any machine."""

    @property
    def code(self) -> Mapping[str, str]:
        """What its results depend on, part by part."""
        return {}

    @property
    def function(self) -> Callable[..., Any]:
        for file, lines in self.sources.items():
            linecache.cache.setdefault(file, (0, None, lines, file))
        return _unpickle(self.pickled)

    @property
    def is_batched(self) -> bool:
        function = self.function
        return getattr(
            function.func if isinstance(function, partial) else function, _BATCHED, False
        )

    @property
    def holds_a_generator(self) -> bool:
        values = outside_values(self.function) if inspect.isfunction(self.function) else []
        return any(isinstance(value, GENERATORS) for value in values)

    @cached_property
    def defaults(self) -> dict[str, Any]:
        """Of each argument that can be given by name; `inspect.Parameter.empty` if it must be."""
        parameters = inspect.signature(self.function).parameters.values()
        named = (p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
        return {parameter.name: parameter.default for parameter in named}

    @cached_property
    def arguments(self) -> dict[str, bool]:
        """Whether each is required."""
        return {name: value is inspect.Parameter.empty for name, value in self.defaults.items()}

    @cached_property
    def takes_any(self) -> bool:
        parameters = inspect.signature(self.function).parameters.values()
        return any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)


@lru_cache(maxsize=64)
def _unpickle(pickled: bytes) -> Callable[..., Any]:
    return pickle.loads(pickled)
