"""The defined methods and functions in a request to `fit`, written out in full."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

from simstudy.errors import InputError
from simstudy.scenario.defined_methods import Definitions
from simstudy.scenario.definitions import names_packaged
from simstudy.scenario.problems import Places
from simstudy.scenario.shared_files import Placed

DefinitionsSource = str | os.PathLike[str] | Mapping[str, Any] | None


class WrittenOut(NamedTuple):
    """One method's entry, the shared options that its definition took, and its values' places."""

    entry: dict[str, Any]
    took: set[str]
    places: Places


def written_out(
    label: str, entry: dict[str, Any], formula: Any, shared: Mapping[str, Any], known: Definitions
) -> WrittenOut:
    places, path = Places(""), ("estimators", label)
    whole = {"formula": formula, **shared, **entry}
    named = {key: whole.get(key) for key in ("method", "steps")}
    if not (known.methods or known.expander.functions or names_packaged({label: named})):
        return WrittenOut(entry, set(), places)
    given = Placed.of(whole, places, path)
    if (found := known.find(given)) and not found[0].takes_formula and "formula" not in entry:
        given = given.holding({key: x for key, x in given.value.items() if key != "formula"})
    try:
        expanded = known.estimator(given)
    except InputError as error:
        raise InputError(str(error).replace(f"estimators.{label}", label)) from None
    # Options may be arrays or objects, which cannot be compared.
    kept = {key for key, x in given.value.items() if _is_same(x, expanded.mapping.get(key))}
    if not found and len(kept) == len(given.value):
        return WrittenOut(entry, set(), places)
    given.holding({"estimators": given.holding({label: expanded})}).record(places)
    own = {key: x for key, x in expanded.plain().items() if key not in kept}
    own |= {key: x for key, x in entry.items() if key in kept}
    return WrittenOut({"method": None, **own}, shared.keys() - kept, places)


def _is_same(given: Placed, expanded: Placed | None) -> bool:
    def texts(entry: Placed) -> list[object]:
        return [(path, x.value if isinstance(x.value, str) else 0) for path, x in entry.walk()]

    return expanded is not None and texts(given) == texts(expanded)
