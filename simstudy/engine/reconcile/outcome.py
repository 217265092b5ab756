"""The manifest that a store should have for a study, or the reason why it cannot have one."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

from simstudy.arguments import named
from simstudy.engine.description import describe_study
from simstudy.engine.own_code import as_stored
from simstudy.engine.reconcile import estimators, process
from simstudy.engine.reconcile.comparing import Misfit, Pair, differences, joined, listed
from simstudy.engine.reconcile.pending import mark_former_rows
from simstudy.engine.reconcile.truths import Truths
from simstudy.errors import InputError, suggest
from simstudy.jobs.study import Study
from simstudy.store.manifest import Manifest, cell_key
from simstudy.store.reader import Store
from simstudy.store.writer import StoreWriter

_OWN_PROCESS = "data"


@dataclass(frozen=True)
class Consent:
    """What the user allows where the scenario no longer fits the store."""

    recompute: Collection[str] = ()
    keep_results: Collection[str] = ()
    overwrite: bool = False


NO_CONSENT = Consent()


def reconcile(
    writer: StoreWriter, study: Study, consent: Consent, say: Callable[[str], None]
) -> Manifest:
    """The store's manifest with the study's cells and estimators. A refusal changes nothing."""
    if writer.existing:
        store = Store(writer.files.location)
        _check_labels(study, consent)
        try:
            manifest, truths = _extended(
                store, as_stored(study, store, consent.keep_results), consent
            )
        except Misfit:
            if not consent.overwrite:
                raise
        else:
            if truths.changed:
                say("working out the changed truth of each stored replicate")
                truths.store_in(writer, manifest)
                say("")
            return manifest
    return describe_study(study)


def _extended(store: Store, study: Study, consent: Consent) -> tuple[Manifest, Truths]:
    old = store.manifest
    # The study is also worked out at the stored cells that it no longer lists, since a change
    # there would otherwise leave two studies in one table.
    positions, current = old.positions(), {cell_key(job.levels) for job in study.jobs}
    unlisted = (old.cells[at].levels for key, at in positions.items() if key not in current)
    jobs = study.jobs + study.jobs_at(unlisted)
    new = describe_study(replace(study, jobs=jobs))
    pairs = [
        Pair(at, old.cells[at], cell, job)
        for cell, job in zip(new.cells, jobs, strict=True)
        if (at := positions.get(cell_key(cell.levels))) is not None
    ]
    _refuse_other_data(store, new, study, pairs)
    estimators.relabel(old, estimators.renames(old, new, pairs))
    changed = _changed_estimators(store, new, study, pairs, consent)
    for cell in old.cells:  # Only what a user asks to replace stays pending until it is redone.
        cell.requested = {k: count for k, count in cell.requested.items() if k not in changed}
    estimators.forget(old, {*consent.recompute, *changed})
    for record in new.estimators:
        if record.label in old.labels:
            record.terms = old.estimator(record.label).terms
    truths = Truths(store, study, pairs)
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


def _check_labels(study: Study, consent: Consent) -> None:
    labels = list(study.estimators)
    for given, valid in (
        (consent.recompute, labels),
        (consent.keep_results, [*labels, _OWN_PROCESS]),
    ):
        for label in (label for label in given if label not in valid):
            raise InputError(f"there is no estimator '{label}'{suggest(str(label), valid)}")


def _refuse_other_data(store: Store, new: Manifest, study: Study, pairs: list[Pair]) -> None:
    old = store.manifest
    if changes := process.process_changes(old, new, study.generator, pairs):
        advice = f"Start it afresh with {_afresh()}."
        if process.has_edited_code(old, new):
            advice += f" If the data are as they were, use {named('keep_results', _OWN_PROCESS)}."
        raise Misfit(
            f"{store.location} holds other data than this scenario makes, and is left as it is:"
            f"{listed(changes)}\n{advice}"
        )


def _changed_estimators(
    store: Store, new: Manifest, study: Study, pairs: list[Pair], consent: Consent
) -> set[str]:
    """Those that have changed and never worked, so that to mend them throws nothing away."""
    old = store.manifest
    if old.level != new.level and (others := [x for x in old.labels if x not in new.labels]):
        raise Misfit(
            f"{store.location} holds {', '.join(others)} at level {old.level}, not {new.level}; "
            f"start it afresh with {_afresh()}"
        )
    has_other_variables = bool(process.lines_of_one_only(old, new))
    changed, doubtful = {}, []
    for now in new.estimators:
        if (label := now.label) not in old.labels or label in consent.recompute:
            continue
        was = old.estimator(label)
        changes = differences({"level": old.level}, {"level": new.level})
        changes += estimators.changes_of(was, now, pairs)
        is_in_doubt = now.source and has_other_variables and label not in consent.keep_results
        if was.source and now.source and was.source != now.source:
            doubtful.append(label)
        elif (
            is_in_doubt and not changes and not estimators.refits_alike(store, study, label, pairs)
        ):
            doubtful.append(label)
            changes = ["it gives other results now that the data have other variables"]
        if changes:
            changed[label] = "; ".join(changes)
    if valuable := [label for label in changed if estimators.has_a_success(store, label)]:
        again = named("recompute", valuable)
        advice = f"Replace them with {again}, or give the new ones labels of their own."
        if doubtful := [label for label in doubtful if label in valuable]:
            advice += f" If the old results still hold, use {named('keep_results', doubtful)}."
        raise Misfit(
            f"{store.location} holds results of estimators that have changed, and is left as it "
            f"is:{listed([f'{label}: {changed[label]}' for label in valuable])}\n{advice}"
        )
    return set(changed)


def _afresh() -> str:
    return f"{named('overwrite', True)}, or choose another store with {named('out')}"
