"""What a store records about a study."""

import hashlib
import json
from collections.abc import Iterable
from importlib.metadata import version

import numpy as np

from simstudy.engine.remote import library_versions
from simstudy.generation.draws.streams import stream_fingerprint
from simstudy.generation.generator import Generator, describe_values
from simstudy.jobs.fits import EstimatorSetup
from simstudy.jobs.jobs import Fit, Job
from simstudy.jobs.plans import describe_object
from simstudy.jobs.study import Study
from simstudy.language.syntax import canonical
from simstudy.store.manifest import CORRECTIONS, CellRecord, EstimatorRecord, Manifest


def describe_study(study: Study) -> Manifest:
    """The manifest of a new store, with no replicates requested yet."""
    scenario, generator = study.scenario, study.generator
    own = [estimator for estimator in scenario.estimators.values() if estimator.runs_user_code]
    uses_files = any([own, generator.function, generator.populations, scenario.spec.published])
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


def _estimator_record(setup: EstimatorSetup, fits: Iterable[Fit]) -> EstimatorRecord:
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


def format_1_settings(fit: Fit, job: Job) -> str:
    """In format 1, the text of a truth that varies counted among an estimator's settings."""
    varying = [canonical(t) for term in fit.terms if not isinstance(t := job.truths[term], float)]
    return _settings(fit, job, *sorted(varying))


def _settings(fit: Fit, job: Job, *others: str) -> str:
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
