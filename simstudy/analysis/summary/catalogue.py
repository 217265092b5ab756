"""Finding a performance measure by name: a standard one, a study's own, or a diagnostic's."""

from collections.abc import Collection, Iterable
from functools import lru_cache
from itertools import count, takewhile

from simstudy.analysis.choices import check_name
from simstudy.scenario import measures
from simstudy.scenario.measure_names import (
    DIAGNOSTIC_SUFFIXES,
    MEASURES,
    OF_ESTIMATES,
    OF_SES,
    Measure,
)
from simstudy.scenario.measures import Definitions

_BY_SPELLING = MEASURES | {"power": MEASURES["rejection_rate"]}


def describe_measure(name: str, own: Definitions | None = None) -> Measure:
    """A catalogued measure, one of a study's ``own``, or else the mean or SD of a diagnostic."""
    if name in MEASURES:
        return MEASURES[name]
    if own and name in own:
        return _own_measure(name, tuple(own.items()))
    diagnostic, _, statistic = name.rpartition("_")
    if statistic == "sd":
        return Measure(name, f"SD of {diagnostic}", f"The SD of {diagnostic}.", "positive")
    return Measure(name, f"Mean {diagnostic}", f"The mean of {diagnostic}.", "signed")


def find_measure(
    name: str, variables: Iterable[object] = (), own: Definitions | None = None
) -> Measure:
    """The measure that a user named: a study's ``own``, a catalogued one, or one of ``variables``.

    A catalogued measure may be in any letter case, and ``power`` is the rejection rate.
    """
    if own and name in own:
        return describe_measure(name, own)
    if measure := _BY_SPELLING.get(name.lower()):
        return measure
    diagnostics = [each for each in map(str, variables) if each.endswith(DIAGNOSTIC_SUFFIXES)]
    return describe_measure(
        check_name("measure", name, [*_BY_SPELLING, *(own or ()), *diagnostics])
    )


def list_entries(name: str, variables: Iterable[object], own: Definitions) -> list[str]:
    """The entries of a measure or a diagnostic that is a list; none for any other name."""
    known = {*map(str, variables), *own}
    stem, _, statistic = name.rpartition("_")
    patterns = [f"{name}_{{}}", f"{name}_{{}}_mean", f"{stem}_{{}}_{statistic}"]
    for pattern in () if name in known or name in MEASURES or not name.isidentifier() else patterns:
        if entries := list(takewhile(known.__contains__, map(pattern.format, count(1)))):
            return entries
    return []


def with_entries(
    names: Iterable[str], variables: Collection[object], own: Definitions
) -> list[str]:
    """With the entries of each list in place of its name."""
    return [entry for name in names for entry in list_entries(name, variables, own) or [name]]


@lru_cache(maxsize=1024)
def _own_measure(name: str, definitions: tuple[tuple[str, str], ...]) -> Measure:
    own = dict(definitions)
    is_share, moments = measures.is_share(name, own), measures.moments_taken(name, own)
    return Measure(
        name,
        name,
        own[name],
        "proportion" if is_share else "signed",
        flags=OF_ESTIMATES * bool(moments & {"estimate", "error", measures.DEVIATION})
        + OF_SES * bool(moments & {"se", "length", "lower", "upper"}),
        uses_reference=measures.calls(name, own, "reference"),
        uses_terms=measures.calls(name, own, "terms", *measures.ADJUSTMENTS),
        threshold=measures.threshold(name, own),
    )


def is_measure(name: str) -> bool:
    """Whether `find_measure` would take it, in a study with any diagnostics."""
    return name.lower() in _BY_SPELLING or name.endswith(DIAGNOSTIC_SUFFIXES)


def diagnostic_measures(diagnostics: Iterable[str]) -> list[str]:
    return [name + suffix for name in diagnostics for suffix in DIAGNOSTIC_SUFFIXES]


def unpaired_note(most: float) -> str:
    """The note for a measure with up to ``most`` data sets that only one of two estimators has."""
    return (
        f"Not on the same data sets as the reference: up to {most:,.0f} in a cell count for only "
        "one of the two. Put reference() inside each statistic to pair them."
    )
