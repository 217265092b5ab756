"""Whether the code of a user's functions is that which made a store's results."""

import copy
from collections.abc import Collection, Mapping
from dataclasses import replace

from simstudy.jobs.study import Study
from simstudy.store.manifest import EstimatorRecord
from simstudy.store.reader import Store
from simstudy.user_code.function import NAME, OWN_FILE, VALUE_OF, VERSION_OF, UserFunction

PROCESS = "data"
"""The label by which results are kept although the process's code has changed."""
_MOST_CHANGES_NAMED = 5


def as_stored(study: Study, store: Store, keep: Collection[str] = ()) -> Study:
    """The study, with the store's digest for each function that is unchanged or to be kept."""
    manifest, generator, setups = store.manifest, study.generator, dict(study.estimators)
    stored = manifest.process.get("data", "").partition("code ")[2]
    process = generator.function
    if process and stored and (PROCESS in keep or _is(process, stored, manifest.process_code)):
        generator = replace(generator, function=replace(process, known_as=stored))
    records = {record.label: record for record in manifest.estimators if record.source}
    for label, setup in setups.items():
        if function := setup.code:
            # Under a label that the store lacks, it may be one that has been renamed.
            for record in [records[label]] if label in records else records.values():
                is_same = _is(function, record.source, record.code)
                if label == record.label in keep or (is_same and not _was_misread(record, store)):
                    setups[label] = copy.copy(setup)
                    setups[label].code = replace(function, known_as=record.source)
                    break
    return replace(study, generator=generator, estimators=setups)


def code_changes(old: Mapping[str, str], new: Mapping[str, str]) -> list[str]:
    """What differs between two values of `UserFunction.code`, in words."""
    if not old:
        return ["code was edited, or this version of simstudy reads its results differently"]
    parts = [part for part in {**old, **new} if old.get(part) != new.get(part)]
    values = [part for part in parts if part.startswith(VALUE_OF)]
    names = [part for part in parts if part.startswith((VERSION_OF, NAME))]
    sources = [part for part in parts if part == OWN_FILE or part.endswith((".py", ".R", ".r"))]
    data = [part for part in parts if part not in (*values, *names, *sources)]
    changes = [f"code was edited in {', '.join(sources)}"] if sources else []
    # Values and libraries that come and go with an edit would only repeat it.
    changes += [f"{part} has changed" for part in data or (() if sources else values)]
    changes += [
        f"{part} was {old.get(part, 'absent')}, now {new.get(part, 'absent')}"
        for part in names
        if not sources or (part in old and part in new)
    ]
    return changes[:_MOST_CHANGES_NAMED] or ["code was edited"]


def _is(function: UserFunction, digest: str | None, code: Mapping[str, str]) -> bool:
    return dict(function.code) == dict(code) if code else function.format_1_digest == digest


def _was_misread(record: EstimatorRecord, store: Store) -> bool:
    """Format 1 took ``df`` for a diagnostic, and MixedLM's variances without their scale."""
    if record.code:
        return False
    has_variances = any(term.endswith((" Var", " Cov")) for term in record.terms)
    return has_variances or "df" in store.diagnostics(record.label)
