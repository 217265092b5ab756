"""The errors that users see without a traceback."""

import difflib
from collections.abc import Iterable

_MOST_NAMES_LISTED = 12
_LIKENESS_OF_A_SLIP = 0.72


class SimstudyError(Exception):
    """Something that the user can put right; the message names the cause and the place."""


class InputError(SimstudyError, ValueError):
    """A mistake in a scenario, a data file, a formula or an argument."""


class StoreError(SimstudyError):
    """A store that cannot be read or written, or that belongs to another study."""


class RunError(SimstudyError):
    """A run that stopped early. What it had finished is in the store."""


def suggest(name: str, valid: Iterable[str]) -> str:
    """The end of a message about an unknown name: the one that was meant, or else the choices."""
    choices = list(valid)
    if meant := _probably_meant(name, choices):
        return f"; did you mean '{meant}'?"
    if 0 < len(choices) <= _MOST_NAMES_LISTED:
        return f"; choose from {', '.join(choices)}"
    return ""


def _probably_meant(name: str, choices: list[str]) -> str | None:
    """A slip of the fingers, or an abbreviation. A word that only looks alike would mislead."""
    by_folded = {choice.casefold(): choice for choice in choices}
    by_folded |= {choice.casefold(): choice for choice in choices if choice[:1] == name[:1]}
    typed = name.casefold()
    for folded in difflib.get_close_matches(typed, by_folded, n=5, cutoff=0.4):
        shorter, longer = sorted([typed, folded], key=len)
        if (
            difflib.SequenceMatcher(None, folded, typed).ratio() >= _LIKENESS_OF_A_SLIP
            or sorted(folded) == sorted(typed)
            or (
                longer.startswith(shorter) and (len(shorter) > 2 or len(longer) == len(shorter) + 1)
            )
        ):
            return by_folded[folded]
    return None
