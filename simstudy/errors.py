"""The errors that users see without a traceback."""

import difflib
from collections.abc import Iterable

_MOST_NAMES_LISTED = 12


class SimstudyError(Exception):
    """Something that the user can put right; the message names the cause and the place."""


class InputError(SimstudyError, ValueError):
    """A mistake in a scenario, a data file, a formula or an argument."""


class StoreError(SimstudyError):
    """A store that cannot be read or written, or that belongs to another study."""


class RunError(SimstudyError):
    """A run that stopped early. What it had finished is in the store."""


def suggest(name: str, valid: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest valid one, or else the choices."""
    choices = list(valid)
    by_folded = {choice.casefold(): choice for choice in choices}
    by_folded |= {choice.casefold(): choice for choice in choices if choice[:1] == name[:1]}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    if nearest:
        return f"; did you mean '{by_folded[nearest[0]]}'?"
    if 0 < len(choices) <= _MOST_NAMES_LISTED:
        return f"; choose from {', '.join(choices)}"
    return ""
