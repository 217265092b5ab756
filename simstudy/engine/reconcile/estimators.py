"""Which stored estimator each of a scenario's is, and whether it has changed."""

import contextlib
from collections.abc import Collection, Iterable
from typing import Any

from simstudy.engine.description import format_1_settings
from simstudy.engine.own_code import code_changes
from simstudy.engine.reconcile.comparing import OTHER_VERSION, Pair, differences
from simstudy.errors import InputError
from simstudy.estimators.registry import find_method
from simstudy.language.conditions import describe
from simstudy.store.manifest import BY_ESTIMATOR, EstimatorRecord, Manifest
from simstudy.store.reader import Store


def changes_of(was: EstimatorRecord, now: EstimatorRecord, pairs: Iterable[Pair] = ()) -> list[str]:
    """Why the results of ``was`` cannot stand for ``now``. To have fewer terms is no reason."""
    changes = differences(_essentials(was), _essentials(now))
    if was.source and now.source and was.source != now.source:
        changes += code_changes(was.code, now.code)
    if not set(now.terms) <= set(was.terms):
        changes.append(f"terms was {', '.join(was.terms)}, now {', '.join(now.terms)}")
    if was.revision != now.revision and not changes:
        return [OTHER_VERSION]
    for _, before, after, job in () if changes else pairs:
        stored, wanted = before.settings.get(was.label), after.settings.get(now.label)
        if stored and wanted and stored != wanted:
            (fit,) = (fit for fit in job.fits if fit.label == now.label)
            if stored != format_1_settings(fit, job):
                where = f" at {describe(after.levels)}" if after.levels else ""
                what = "steps, results or options" if fit.definition else "options or its truth"
                return [f"its {what} differ{where}"]
    return changes


def renames(old: Manifest, new: Manifest, pairs: list[Pair]) -> dict[str, str]:
    """Stored labels whose estimators the scenario has under other labels."""
    stored = {record.label: record for record in old.estimators}
    unmatched = [
        r for r in new.estimators if r.label not in stored or changes_of(stored[r.label], r, pairs)
    ]
    settled = set(new.labels) - {record.label for record in unmatched}
    found: dict[str, str] = {}
    for now in unmatched:
        free = (r for r in old.estimators if r.label not in settled and r.label not in found)
        if was := next((r for r in free if _is_alike(r, now, pairs)), None):
            found[was.label] = now.label
    # A label can be taken over only from an estimator that is itself renamed.
    while blocked := [was for was, now in found.items() if now in stored and now not in found]:
        del found[blocked[0]]
    return found


def relabel(manifest: Manifest, labels: dict[str, str]) -> None:
    for record in manifest.estimators:
        record.label = labels.get(record.label, record.label)
    for cell in manifest.cells if labels else ():
        for name in BY_ESTIMATOR:
            by_label = getattr(cell, name).items()
            setattr(cell, name, {labels.get(label, label): value for label, value in by_label})


def forget(manifest: Manifest, labels: Collection[str]) -> None:
    """Discard these estimators' results. What was asked of them stays, and so is pending."""
    manifest.estimators = [record for record in manifest.estimators if record.label not in labels]
    for cell in manifest.cells:
        for label in labels:
            for by_label in cell.settings, cell.no_variance, cell.owed:
                by_label.pop(label, None)


def has_a_success(store: Store, label: str) -> bool:
    if label not in store.manifest.labels:
        return False
    cells = range(len(store.manifest.cells))
    return any(b.ok.any() for cell in cells for b in store.held(cell, label, only=()))


def _is_alike(was: EstimatorRecord, now: EstimatorRecord, pairs: list[Pair]) -> bool:
    """Only some cell that has both can show that their steps and options' values are the same."""
    meet = any(was.label in p.was.settings and now.label in p.now.settings for p in pairs)
    return meet and not changes_of(was, now, pairs)


def _essentials(record: EstimatorRecord) -> dict[str, Any]:
    """A user's function is known by its code, so its file may move."""
    options = record.options
    if not record.source:
        with contextlib.suppress(InputError):  # It has no method, but expressions.
            options = find_method(str(record.method)).without_defaults(options)
    return {
        "method": "your own" if record.source else record.method,
        **{f"option {name}": value for name, value in options.items()},
        "formula": record.formula,
    }
