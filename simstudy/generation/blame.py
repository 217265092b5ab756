"""Naming the entry of a scenario that cannot be worked out in some cell."""

from collections.abc import Iterator
from contextlib import contextmanager

from simstudy.errors import InputError
from simstudy.scenario.problems import Path


class ProcessError(InputError):
    """A line or a parameter that cannot be worked out in some cell."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(path, cause)
        self.path, self.cause = path, cause


@contextmanager
def blamed_on(*path: str | int) -> Iterator[None]:
    try:
        yield
    except ProcessError:
        raise
    except InputError as error:
        raise ProcessError(path, str(error)) from None
