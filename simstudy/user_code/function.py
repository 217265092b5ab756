"""What the rest of simstudy knows of a user's function, in whichever language."""

import hashlib
import inspect
import json
import random
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

from simstudy.errors import RunError

BATCHED = "__simstudy_batched__"
REQUIRED = inspect.Parameter.empty

# The parts of `UserFunction.code`, besides other files. Its own file may be renamed.
NAME = "the function"
OWN_FILE = "its own file"
VALUE_OF = "the value of "
VERSION_OF = "the version of "

Function = TypeVar("Function", bound=Callable[..., Any])


class MalformedError(Exception):
    """A result that cannot be used."""


class Reply(NamedTuple):
    """Of one call. ``value`` is None if there is a ``failure``."""

    value: Any
    failure: str | None = None
    warning: str | None = None
    traceback: str | None = None


def batched(function: Function) -> Function:
    """Mark an estimator or a data function that handles many replicates in one call.

    An estimator then gets ``data`` as a mapping of (replicate, subject) arrays and returns one
    value a replicate for each result. A data function returns such a mapping. Either may ask for
    ``rng``, which is then a list with a generator for each replicate.
    """
    setattr(function, BATCHED, True)
    return function


@dataclass(frozen=True, eq=False, kw_only=True)
class UserFunction:
    """It holds all that a worker needs to call it, apart from installed libraries.

    Attributes
    ----------
    code
        What its results depend on, part by part: digests of files, and versions of libraries.
    defaults
        Of each argument that can be given by name: `REQUIRED`, a number, or else None.
    data_argument
        The one that takes the data set, if the function is an estimator.
    words
        Those in the user's code that it reaches, strings included: the variables that it may read.
    is_library
        It is a library's own, which simstudy calls in that library's way.
    is_learner
        It is a class in scikit-learn's style. Calling it gives a learner that is not fitted yet.
    known_as
        The digest under which a store holds its results, if that store has been consulted.
    format_1_digest
        Its digest in a store of format 1, which has no ``code``.
    """

    name: str
    code: Mapping[str, str]
    defaults: Mapping[str, Any]
    takes_any: bool
    data_argument: str | None
    libraries: tuple[str, ...] = ()
    words: frozenset[str] = frozenset()
    is_library: bool = False
    is_learner: bool = False
    is_batched: bool = False
    holds_a_generator: bool = False
    known_as: str | None = None
    format_1_digest: str | None = None

    @cached_property
    def digest(self) -> str:
        return self.known_as or digest_of(json.dumps(dict(self.code), sort_keys=True))

    @cached_property
    def arguments(self) -> dict[str, bool]:
        """Whether each is required."""
        return {name: value is REQUIRED for name, value in self.defaults.items()}

    @property
    def options(self) -> list[str]:
        """The arguments of an estimator that a scenario may give."""
        return [name for name in self.defaults if name not in (self.data_argument, "rng")]

    def condition(self, names: Iterable[str], texts: Iterable[str] = ()) -> list[str]:
        """Those of a cell's values that it takes together, as the argument ``condition``."""
        return []

    def check_versions(self, here: Mapping[str, str]) -> None:
        """A worker's libraries must be those that ``code`` records, though built on its machine."""
        for name, version in here.items():
            recorded = self.code.get(f"{VERSION_OF}{name}", version)
            if version.partition("with ")[0] != recorded.partition("with ")[0]:
                raise RunError(
                    f"a worker is refused: its {name} is {version}, and {self.name} was loaded "
                    f"with {recorded}. Install the same version on both machines"
                )


def seed_global_generators(seed: int) -> None:
    """Code that ignores ``rng`` and calls np.random or random directly is then repeatable too."""
    import numpy as np  # The package's top level, which offers `batched`, does without it.

    np.random.seed(seed >> 32)  # noqa: NPY002
    random.seed(seed)


def digest_of(content: str | bytes) -> str:
    encoded = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    return hashlib.sha256(encoded).hexdigest()[:16]
