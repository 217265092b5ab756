"""Finding an estimand among the names that another library gives its coefficients."""

import re
from collections.abc import Hashable
from functools import lru_cache

from simstudy.estimators.design import INTERCEPT
from simstudy.estimators.estimates import TEST

_INTERCEPTS = ("const", "(Intercept)", "intercept", "(intercept)")
_AS_FACTOR = re.compile(r"\b(?:C|as\.factor|factor)\(([^(),]*)(?:,(?:[^()]|\([^()]*\))*)?\)")
_LEVEL = re.compile(r"\[(?:T\.)?([^\]]*?)(?:\.0)?\]")
_SPELLINGS = (("np.", ""), ("**", "^"), ("`", ""), (" ", ""), ("::", ""), ("TRUE", "True"))


@lru_cache(maxsize=1024)
def position_of(term: str, names: tuple[Hashable, ...]) -> int | None:
    """``arm[T.b]`` is R's ``armb``, say. A study of tests takes a fit's only slope."""
    if term in names:
        return names.index(term)
    plain = [_plain(str(name)) for name in names]
    found = [at for at, name in enumerate(plain) if name == _plain(term)]
    if term == TEST:
        found = [at for at, name in enumerate(plain) if name != INTERCEPT]
    return found[0] if len(found) == 1 else None


def _plain(name: str) -> str:
    if name in _INTERCEPTS:
        return INTERCEPT
    name = _LEVEL.sub(r"\1", _AS_FACTOR.sub(r"\1", name))
    for theirs, ours in _SPELLINGS:
        name = name.replace(theirs, ours)
    return ":".join(sorted(name.split(":")))
