"""Where in an estimator's entry a fault lies."""

from collections.abc import Iterator
from contextlib import contextmanager

from simstudy.errors import InputError
from simstudy.generation.blame import ProcessError


@contextmanager
def within(*path: str) -> Iterator[None]:
    """Put these keys before those of a fault that is raised inside."""
    try:
        yield
    except ProcessError as error:
        raise ProcessError((*path, *error.path), error.cause) from None
    except InputError as error:
        raise ProcessError(path, str(error)) from None
