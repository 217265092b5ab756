"""`simstudy.merge`: joining the parts of a study into one store."""

import warnings
from collections.abc import Iterable

from simstudy.api.results import Results
from simstudy.engine.reconcile.parts import Parts
from simstudy.errors import InputError
from simstudy.present.status import missing_parts_text
from simstudy.store.location import Location
from simstudy.store.reader import find_parts
from simstudy.store.writer import StoreWriter


def merge(parts: Results | Location | Iterable[Results | Location], out: Location) -> Results:
    """Join parts of a study, each from ``run(part=...)``, into the numbers of one whole run.

    Parts may come in any order, more than once and in several calls, and are never changed. If
    some are missing or unfinished, the store is partial: a warning lists them, and so does the
    result's ``missing_parts``.

    Parameters
    ----------
    parts
        The parts' stores, or a folder that holds them.
    out
        The store to make or to add to.

    Raises
    ------
    StoreError
        If a part or ``out`` is of another study. Nothing is then written.
    """
    results = merge_quietly(parts, out)
    if missing := results.missing_parts:
        warnings.warn(missing_parts_text(results.location, missing), stacklevel=2)
    return results


def merge_quietly(
    parts: Results | Location | Iterable[Results | Location], out: Location
) -> Results:
    several = parts if isinstance(parts, Iterable) and not isinstance(parts, str) else [parts]
    given = [each.location if isinstance(each, Results) else each for each in several]
    if not (locations := find_parts(given, out)):
        raise InputError("there are no parts to merge")
    checked = Parts(locations)
    with StoreWriter(out) as writer:
        checked.merge_into(writer)
        results = Results(out)
        writer.write_summary(results.summary)
    return results
