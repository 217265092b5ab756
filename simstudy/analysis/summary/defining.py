"""Measures that are defined on the spot, checked against the store that they are for."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from itertools import chain

from simstudy.analysis.measures.expressions import Expressions
from simstudy.analysis.summary.reading import Reading, cell_scope
from simstudy.errors import InputError, suggest
from simstudy.scenario.measure_words import RESULTS, STANDARD, parsed
from simstudy.scenario.measures import MOST_MEASURES, check_measure_name
from simstudy.store.reader import Store

Define = Mapping[str, str] | Sequence[str] | str | None
"""From names to expressions, or texts such as ``size=mean(p_value < 0.01)``."""


def defined(store: Store, define: Define) -> dict[str, str]:
    """The new measures. One with the name of one of the study's own takes its place."""
    manifest, added = store.manifest, dict[str, str]()
    diagnostics = list(chain.from_iterable(map(store.diagnostics, manifest.labels)))
    for name, text in _pairs(define):
        try:
            others = [each for each in manifest.measures if each != name]
            check_measure_name(name, [*cell_scope(manifest, 0).keys() - {"level"}, *others, *added])
            parsed(text)
            added[name] = text
            reading = Reading(store, own=manifest.measures | added)
            for cell in range(len(manifest.cells)):
                if manifest.in_scenario(cell):
                    _expressions(reading, cell).compiled(name)
            if lacking := unknown_diagnostics(reading, name, diagnostics):
                raise InputError(lacking)
        except InputError as error:
            raise InputError(f"define {name}: {error}") from None
    return added


def unknown_diagnostics(reading: Reading, name: str, diagnostics: Collection[str]) -> str:
    """Why a measure can have no value, if it uses a name that nothing in the store has."""
    manifest = reading.store.manifest
    cell = next(filter(manifest.in_scenario, range(len(manifest.cells))), 0)
    with suppress(InputError):
        expressions = _expressions(reading, cell)
        for unknown in sorted(expressions.compiled(name).diagnostics.difference(diagnostics)):
            hint = suggest(unknown, [*RESULTS, *diagnostics, *expressions.scope, *STANDARD])
            return f"'{unknown}' is not a result, a diagnostic, a factor or a parameter{hint}"
    return ""


def _expressions(reading: Reading, cell: int) -> Expressions:
    manifest = reading.store.manifest
    scope = cell_scope(manifest, cell)
    return Expressions(reading.definitions, scope, manifest.terms, manifest.terms[0])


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
