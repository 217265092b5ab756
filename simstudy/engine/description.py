"""Describing a study for its store, and matching users' code with the stored digests."""

import copy
import hashlib
import json
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from importlib.metadata import version

import numpy as np

from simstudy.engine.remote import library_versions
from simstudy.generation.generator import LINE_CODE, Generator, describe_values
from simstudy.generation.streams import stream_fingerprint
from simstudy.jobs.estimators import EstimatorSetup
from simstudy.jobs.jobs import CellEstimator, Job
from simstudy.jobs.plans import describe_object
from simstudy.jobs.study import Study
from simstudy.language.syntax import canonical
from simstudy.scenario.model import Line
from simstudy.store.manifest import CORRECTIONS, CellRecord, EstimatorRecord, Manifest
from simstudy.store.reader import Store
from simstudy.user_code.function import NAME, OWN_FILE, VALUE_OF, VERSION_OF, UserFunction


def describe_study(study: Study) -> Manifest:
    """The manifest of a new store, with no replicates requested yet."""
    scenario, generator = study.scenario, study.generator
    own = [estimator for estimator in scenario.estimators.values() if estimator.runs_user_code]
    functions = generator.function or generator.recipe.functions
    uses_files = any([own, functions, generator.populations, scenario.spec.published])
    definition = generator.definition()
    display = scenario.spec.display
    stream = stream_fingerprint()
    process = _process_text(definition, stream)
    fits = dict.fromkeys(fit for job in study.jobs for fit in job.fits)
    return Manifest(
        name=scenario.name,
        description=scenario.spec.description,
        scenario=scenario.text,
        origin=scenario.origin,
        folder=str(scenario.folder) if uses_files and not scenario.is_bundled else None,
        seed=scenario.seed,
        level=scenario.level,
        reference=scenario.spec.reference,
        measures=dict(scenario.measures),
        display=display.model_dump(mode="json", exclude_unset=True) if display else {},
        process=definition,
        process_code=dict(generator.function.code) if generator.function else {},
        files={p.file: p.file_digest for p in generator.populations.values()},
        stream=stream,
        versions=[_versions()],
        factors=scenario.factors,
        meanings={
            factor: {label: canonical(node) for label, node in labels.items() if node}
            for factor, labels in scenario.recipe.labels.items()
        },
        terms=list(scenario.estimands),
        estimators=[_estimator_record(setup, fits) for setup in study.estimators.values()],
        cells=[_cell_record(study, job, process) for job in study.jobs],
    )


def _estimator_record(setup: EstimatorSetup, fits: Iterable[CellEstimator]) -> EstimatorRecord:
    estimator, code = setup.estimator, setup.code
    revisions = {fit.revision for fit in fits if fit.label == estimator.label and fit.revision}
    return EstimatorRecord(
        label=estimator.label,
        terms=setup.terms,
        method=setup.method_name,
        formula=estimator.formula.canonical() if estimator.formula else estimator.own_formula,
        options=json.loads(
            json.dumps(dict(estimator.options), default=describe_object), parse_constant=str
        ),
        revision="; ".join(sorted(revisions)) or None,
        corrections=CORRECTIONS,
        source=code.digest if code else None,
        code=dict(code.code) if code else {},
    )


def _cell_record(study: Study, job: Job, process: str) -> CellRecord:
    numbers = {name: job.values[name] for name in study.scenario.parameters}
    return CellRecord(
        levels=dict(job.levels),
        parameters={name: _number(x) for name, x in numbers.items() if isinstance(x, float)},
        truths={term: _number(truth) for term, truth in job.truths.items()},
        truth_keys={
            term: _digest(canonical(node), _values(job, study.scenario.recipe.names_in(node)))
            for term, node in job.truths.items()
            if not isinstance(node, float)
        },
        data_key=_digest(process, study.generator.used_values(job.values)),
        settings={fit.label: _settings(fit, job) for fit in job.fits},
        no_variance={fit.label: fit.no_variance for fit in job.fits if fit.no_variance},
    )


def data_key(manifest: Manifest, generator: Generator, job: Job) -> str:
    """The key that a cell would have under the process of ``manifest``."""
    process = _process_text(manifest.process, manifest.stream)
    return _digest(process, generator.used_values(job.values))


def format_1_settings(fit: CellEstimator, job: Job) -> str:
    """An estimator's settings as format 1 digested them, with the text of varying truths."""
    varying = [canonical(t) for term in fit.terms if not isinstance(t := job.truths[term], float)]
    return _settings(fit, job, *sorted(varying))


def _settings(fit: CellEstimator, job: Job, *others: str) -> str:
    options = json.dumps(fit.options, sort_keys=True, default=describe_object)
    used = _values(job, fit.formula.variables if fit.formula else ())
    return _digest(options, used, *others, *filter(None, [fit.definition]))


def _values(job: Job, names: Iterable[str]) -> str:
    return describe_values({name: job.values[name] for name in sorted(job.values.keys() & names)})


def _process_text(definition: dict[str, str], stream: str | None) -> str:
    return json.dumps([definition, stream], sort_keys=True)


def _number(value: object) -> float | None:
    return value if isinstance(value, float) and np.isfinite(value) else None


def _digest(*parts: str) -> str:
    return hashlib.blake2b("\0".join(parts).encode(), digest_size=8).hexdigest()


def _versions() -> dict[str, str]:
    return library_versions() | {name: version(name) for name in ("dask", "zarr")}


PROCESS = "data"
"""The label that ``keep_results`` takes for the code that makes the data."""
_MOST_CHANGES_NAMED = 5


def as_stored(study: Study, store: Store, keep: Collection[str] = ()) -> Study:
    """The study, with the store's digest for each function that is unchanged or to be kept."""
    manifest, generator, setups = store.manifest, study.generator, dict(study.estimators)
    stored = manifest.process.get("data", "").partition("code ")[2]
    process = generator.function
    if process and stored and (PROCESS in keep or _is(process, stored, manifest.process_code)):
        generator = replace(generator, function=replace(process, known_as=stored))
    if PROCESS in keep:
        lines = tuple(_with_stored_code(line, manifest) for line in generator.recipe.lines)
        generator = replace(generator, recipe=replace(generator.recipe, lines=lines))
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


def _with_stored_code(line: Line, manifest: Manifest) -> Line:
    _, has_code, stored = manifest.process.get(f"data.{line.key}", "").rpartition(LINE_CODE)
    if not (has_code and line.function and line.function.loaded):
        return line
    loaded = replace(line.function.loaded, known_as=stored)
    return replace(line, function=replace(line.function, loaded=loaded))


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
    """Whether format 1 took ``df`` for a diagnostic, or MixedLM's variances unscaled."""
    if record.code:
        return False
    has_variances = any(term.endswith((" Var", " Cov")) for term in record.terms)
    return has_variances or "df" in store.diagnostics(record.label)
