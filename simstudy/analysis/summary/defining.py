"""A summary's reference estimator and the measures defined on the spot, checked against a store."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from simstudy.analysis.choices import cell_scope
from simstudy.errors import InputError, suggest
from simstudy.scenario.measures import RESULTS, STANDARD, Definitions, parsed
from simstudy.scenario.sections.measures import MOST_MEASURES, check_measure_name
from simstudy.store.manifest import Manifest
from simstudy.store.reader import Store

if TYPE_CHECKING:
    from simstudy.analysis.measures.expressions import Expressions

_REPLICATES_INSPECTED = 100


def reference_estimator(store: Store) -> str:
    """The study's reference estimator, or else its first that gives point estimates.

    An estimator that the latest scenario no longer has is never chosen.
    """
    manifest = store.manifest
    labels = manifest.current_labels or manifest.labels
    usable = (label for label in labels if not _gives_only_sets(store, label))
    return manifest.reference or next(usable, labels[0])


def _gives_only_sets(store: Store, label: str) -> bool:
    """Whether an estimator gives no point estimates, in the first cell where it succeeded."""
    for cell in range(len(store.manifest.cells)):
        first = store.read(cell, label, stop=_REPLICATES_INSPECTED, only={"estimate"})
        if first.ok.any():
            return all(np.isnan(estimates).all() for estimates in first.values.values())
    return False


Define = Mapping[str, str] | Sequence[str] | str | None
"""From names to expressions, or texts such as ``size=mean(p_value < 0.01)``."""


def diagnostics_of(store: Store) -> list[str]:
    return list(dict.fromkeys(chain.from_iterable(map(store.diagnostics, store.manifest.labels))))


def defined_for(store: Store, define: Define) -> dict[str, str]:
    return defined(store.manifest, diagnostics_of(store), define) if define else {}


def defined(manifest: Manifest, diagnostics: Collection[str], define: Define) -> dict[str, str]:
    """The new measures. One with the name of one of the study's own takes its place."""
    added: dict[str, str] = {}
    for name, text in _pairs(define):
        try:
            others = [each for each in manifest.measures if each != name]
            check_measure_name(name, [*cell_scope(manifest, 0).keys() - {"level"}, *others, *added])
            parsed(text)
            added[name] = text
            own = manifest.measures | added
            for cell in range(len(manifest.cells)):
                if manifest.in_scenario(cell):
                    _expressions(manifest, own, cell).compiled(name)
            if lacking := unknown_diagnostics(manifest, own, name, diagnostics):
                raise InputError(lacking)
        except InputError as error:
            raise InputError(f"define {name}: {error}") from None
    return added


def unknown_diagnostics(
    manifest: Manifest, own: Definitions, name: str, diagnostics: Collection[str]
) -> str:
    """Why a measure can have no value, if it uses a name that nothing in the store has."""
    cell = next(filter(manifest.in_scenario, range(len(manifest.cells))), 0)
    with suppress(InputError):
        expressions = _expressions(manifest, own, cell)
        for unknown in sorted(expressions.compiled(name).diagnostics.difference(diagnostics)):
            hint = suggest(unknown, [*RESULTS, *diagnostics, *expressions.scope, *STANDARD])
            return f"'{unknown}' is not a result, a diagnostic, a factor or a parameter{hint}"
    return ""


def _expressions(manifest: Manifest, own: Definitions, cell: int) -> "Expressions":
    from simstudy.analysis.measures.expressions import Expressions  # A stored table needs no Numba.

    scope = cell_scope(manifest, cell)
    return Expressions(own, scope, manifest.terms, manifest.terms[0])


def _pairs(define: Define) -> list[tuple[str, str]]:
    if isinstance(define, Mapping):
        pairs = [(str(name), text) for name, text in define.items()]
    else:
        texts = [define] if isinstance(define, str) else define or []
        pairs = [str(text).partition("=")[::2] for text in texts]
    if len(pairs) > MOST_MEASURES:
        raise InputError(f"define: at most {MOST_MEASURES} measures can be defined")
    for name, text in pairs:
        if not (name.strip().isidentifier() and isinstance(text, str) and text.strip()):
            raise InputError(
                "define: give a name and an expression, as in 'size=mean(p_value < 0.01)', "
                f"not {f'{name}={text}'.rstrip('=')!r:.60}"
            )
    return [(name.strip(), text.strip()) for name, text in pairs]
