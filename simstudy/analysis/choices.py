"""A user's choice among a study's estimators, terms, factors or measures."""

from collections.abc import Collection, Iterable, Sequence

from simstudy.errors import InputError, suggest

Names = str | Sequence[str] | None
"""Names as a sequence, or with commas between them."""


def split_names(names: Names, known: Iterable[object] = ()) -> list[str]:
    """The names, once each. One that is ``known`` is whole, even if it holds a comma."""
    whole = set(known)
    given = [names] if isinstance(names, str) else names or []
    parts = ([name] if name in whole else map(str.strip, name.split(",")) for name in given)
    return list(dict.fromkeys(part for each in parts for part in each if part))


def check_name(kind: str, name: str, known: Collection[str]) -> str:
    if name not in known:
        raise InputError(f"unknown {kind} '{name}'{suggest(name, known)}")
    return name


def chosen_names(kind: str, names: Names, known: Collection[str]) -> list[str]:
    """Those named, in that order; or all that are ``known``, if none is."""
    return [check_name(kind, name, known) for name in split_names(names, known) or known]
