"""The manifest that a store should have for a study, or the reason why it cannot have one."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

from simstudy.arguments import named
from simstudy.engine.description import as_stored, describe_study
from simstudy.engine.reconcile import changes as estimators
from simstudy.engine.reconcile import changes as process
from simstudy.engine.reconcile.changes import Truths
from simstudy.engine.reconcile.comparing import (
    CellPair,
    MismatchError,
    differences,
    joined,
    listed,
    mark_former_rows,
    paired,
)
from simstudy.engine.reconcile.corrections import Corrections, refits_alike
from simstudy.errors import InputError, suggest
from simstudy.jobs.study import Study
from simstudy.store.manifest import Manifest
from simstudy.store.reader import Store
from simstudy.store.writer import StoreWriter

_OWN_PROCESS = "data"
_OWN_REFITS = 5


@dataclass(frozen=True)
class OverwritePolicy:
    """What the user allows where the scenario no longer fits the store."""

    recompute: Collection[str] = ()
    keep_results: Collection[str] = ()
    overwrite: bool = False


NO_OVERWRITE = OverwritePolicy()


def reconcile(
    writer: StoreWriter, study: Study, policy: OverwritePolicy, say: Callable[[str], None]
) -> Manifest:
    """The store's manifest with the study's cells and estimators. A refusal changes nothing."""
    if writer.existing:
        store = Store(writer.files.location)
        _check_labels(study, policy)
        try:
            manifest, truths = _extended(
                store, as_stored(study, store, policy.keep_results), policy
            )
        except MismatchError:
            if not policy.overwrite:
                raise
        else:
            if truths.changed:
                say("working out the changed truth of each stored replicate")
                truths.store_in(writer, manifest)
                say("")
            return manifest
    return describe_study(study)


def _extended(store: Store, study: Study, policy: OverwritePolicy) -> tuple[Manifest, Truths]:
    old = store.manifest
    new, pairs = paired(old, study)
    _refuse_other_data(store, new, study, pairs)
    estimators.relabel(old, estimators.renames(old, new, pairs))
    is_outdated = any(r.is_outdated for r in old.estimators if r.label in new.labels)
    changed = _changed_estimators(store, new, study, pairs, policy)
    for cell in old.cells:  # Only what a user asks to replace stays pending until it is redone.
        cell.requested = {k: count for k, count in cell.requested.items() if k not in changed}
    estimators.forget(old, {*policy.recompute, *changed})
    for record in new.estimators:
        if record.label in old.labels:
            record.terms = (was := old.estimator(record.label)).terms
            if not any(was.label in p.was.requested and was.label in p.now.settings for p in pairs):
                record.corrections = was.corrections  # None of its results could be checked.
    truths = Truths(store, study, pairs, is_outdated=is_outdated)
    manifest = joined(old, new)
    for cell, now in ((manifest.cells[pair.position], pair.now) for pair in pairs):
        for label in now.settings.keys() - now.no_variance.keys():
            cell.no_variance.pop(label, None)
        for term in now.truths.keys() - now.truth_keys.keys():
            cell.truth_keys.pop(term, None)
    mark_former_rows(manifest, study, store.files, was_part=old.part is not None)
    if any(cell.former_estimators for cell in manifest.cells):
        manifest.former_lines = process.former_lines(old, new)
    return manifest, truths


def _check_labels(study: Study, policy: OverwritePolicy) -> None:
    labels = list(study.estimators)
    for given, valid in (
        (policy.recompute, labels),
        (policy.keep_results, [*labels, _OWN_PROCESS]),
    ):
        for label in (label for label in given if label not in valid):
            raise InputError(f"there is no estimator '{label}'{suggest(str(label), valid)}")


def _refuse_other_data(store: Store, new: Manifest, study: Study, pairs: list[CellPair]) -> None:
    old = store.manifest
    if changes := process.process_changes(old, new, study.generator, pairs):
        advice = f"Start it afresh with {_afresh()}."
        if process.edited_code(old, new):
            advice += f" If the data are as they were, use {named('keep_results', _OWN_PROCESS)}."
        raise MismatchError(
            f"{store.location} holds other data than this scenario makes, and is left as it is:"
            f"{listed(changes)}\n{advice}"
        )


def _changed_estimators(
    store: Store, new: Manifest, study: Study, pairs: list[CellPair], policy: OverwritePolicy
) -> set[str]:
    """The changed estimators that never succeeded, and so can be replaced without loss."""
    old = store.manifest
    if old.level != new.level and (others := [x for x in old.labels if x not in new.labels]):
        raise MismatchError(
            f"{store.location} holds {', '.join(others)} at level {old.level}, not {new.level}; "
            f"start it afresh with {_afresh()}"
        )
    has_other_variables = bool(process.lines_of_one_only(old, new))
    changed, doubtful, corrections = {}, [], Corrections(store, study, pairs)
    for now in new.estimators:
        if (label := now.label) not in old.labels or label in policy.recompute:
            continue
        was = old.estimator(label)
        changes = differences({"level": old.level}, {"level": new.level})
        changes += estimators.changes_of(was, now, pairs)
        is_in_doubt = now.source and has_other_variables and label not in policy.keep_results
        if was.source and now.source and was.source != now.source:
            doubtful.append(label)
        elif was.is_outdated and not changes and label not in policy.keep_results:
            changes = corrections.changes(label)
            doubtful += [label] * bool(changes)
        elif is_in_doubt and not (changes or refits_alike(store, study, label, pairs, _OWN_REFITS)):
            doubtful.append(label)
            changes = ["it gives other results now that the data have other variables"]
        if changes:
            changed[label] = "; ".join(changes)
    if valuable := [label for label in changed if estimators.has_a_success(store, label)]:
        again = named("recompute", valuable)
        advice = f"Replace them with {again}, or give the new ones labels of their own."
        if doubtful := [label for label in doubtful if label in valuable]:
            advice += f" If the old results still hold, use {named('keep_results', doubtful)}."
        raise MismatchError(
            f"{store.location} holds results of estimators that have changed, and is left as it "
            f"is:{listed([f'{label}: {changed[label]}' for label in valuable])}\n{advice}"
        )
    return set(changed)


def _afresh() -> str:
    return f"{named('overwrite', True)}, or choose another store with {named('out')}"
