"""What results.R made of a result in R, as a mapping."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from simstudy.estimators.estimates import QUANTITIES
from simstudy.fitting.results.answers import MalformedError, Reader, quantity_meant
from simstudy.fitting.results.tables import from_table

_SHORT = {"df": "df", "est": "estimate"}


def as_mapping(value: list[Any], reader: Reader, level: float) -> Mapping[Any, Any]:
    """``value`` is numbers and their names, or a table with its headings, rows and df."""
    if len(value) > 2:
        numbers, headings, rows, df, is_of_fit = value
        return from_table(
            numbers.reshape(len(headings), len(rows)),
            headings,
            rows,
            level,
            df=None if df is None or not df[0] > 0 else float(df[0]),
            with_limits=not is_of_fit[0],
        )
    numbers, names = value[0].tolist(), tuple(value[1])
    meanings = None if reader.returns else _meanings(names)
    if meanings is None:
        if len(numbers) == 1 and not reader.returns and not reader.are_coefficients(names):
            return {reader.bare: numbers[0]}
        if not names:
            raise MalformedError("its numbers have no names, such as estimate and se")
        return dict(zip(names, numbers, strict=True))
    result: dict[str, Any] = {}
    for (key, term), number in zip(meanings, numbers, strict=True):
        if term is None:
            result[key] = number
        else:
            result.setdefault(key, {})[term] = number
    if len(reader.terms) == 1:  # In c(estimate = coef(fit)[2]), the term's name is an accident.
        result |= {
            k: next(iter(v.values())) for k, v in result.items() if type(v) is dict and len(v) == 1
        }
    return result


@lru_cache(maxsize=256)
def _meanings(names: tuple[str, ...]) -> list[tuple[str, str | None]] | None:
    """Each name's quantity and term, as R joins them in ``se.X``; None if it has no quantity."""
    found = [_split(name) for name in names]
    whole = {key for key, term in found if term is None}
    # Beside se itself, se.naive and SE are diagnostics.
    meanings = [
        (name, None) if key in (names if term is None else whole) else (key, term)
        for name, (key, term) in zip(names, found, strict=True)
    ]
    return meanings if any(key in QUANTITIES for key, _ in meanings) else None


def _split(name: str) -> tuple[str, str | None]:
    for end in (len(name), *(at for at in range(len(name) - 1, 0, -1) if name[at] == ".")):
        head = name[:end]
        if quantity := _SHORT.get(head) or quantity_meant(head):
            return quantity, name[end + 1 :] or None
    return name, None
