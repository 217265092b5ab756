"""Running whatever a store lacks of a study."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Protocol

from simstudy.engine import clusters
from simstudy.engine.collector import Collector
from simstudy.engine.dispatch import Dispatcher
from simstudy.engine.planner import Need, Planner
from simstudy.engine.reconcile import Consent, has_a_success, reconcile
from simstudy.engine.settings import Configuration, available_cores
from simstudy.jobs.jobs import Fit, Job, Task
from simstudy.jobs.study import Study
from simstudy.store.manifest import Manifest, cell_key
from simstudy.store.reader import Store
from simstudy.store.writer import StoreWriter

if TYPE_CHECKING:
    from distributed import Client


class Progress(Protocol):
    def start(self, *, done: int, total: int) -> None:
        """Both are counts of fits."""

    def advance(self, fits: int) -> None: ...

    def say(self, activity: str) -> None:
        """What the run is waiting for; empty if nothing."""


@dataclass(frozen=True)
class Resources:
    """Where to compute. With none of these given, on every core of this machine."""

    workers: int | None = None
    client: "Client | None" = None
    scheduler: str | None = None
    cluster: str | None = None

    def local_workers(self, configuration: Configuration) -> int:
        """A machine that hands its work to a cluster may be a login node, shared with others."""
        is_alone = self.client is None and self.scheduler is None and self.cluster is None
        chosen = self.workers or configuration.settings.workers
        return chosen or (available_cores() if is_alone else 1)


def fill_store(
    study: Study,
    writer: StoreWriter,
    *,
    wanted: Callable[[Job], int],
    consent: Consent,
    resources: Resources,
    configuration: Configuration,
    progress: Progress,
) -> None:
    """Bring each cell up to ``wanted`` replicates. A refusal leaves the store untouched."""
    before = writer.existing
    manifest = reconcile(writer, study, consent, progress.say)
    positions = manifest.positions()
    targets = []
    for job in study.jobs:
        cell, count = positions[cell_key(job.levels)], wanted(job)
        requested = manifest.cells[cell].requested
        for fit in job.fits if count else ():
            target = min(count, study.scenario.estimators[fit.label].replicates or count)
            requested[fit.label] = max(target, requested.get(fit.label, 0))
            targets.append(Need(cell, job, _with_stored_terms(fit, manifest), 0, target))
    writer.write_manifest(manifest)
    needs = [
        replace(need, next=gap.start, target=gap.stop)
        for need in targets
        for gap in writer.missing(need.cell, need.fit.label, range(need.next, need.target))
    ]
    total = sum(need.target - need.next for need in targets)
    progress.start(done=total - sum(need.target - need.next for need in needs), total=total)
    if needs:
        has_worked = partial(has_a_success, Store(writer.files.location)) if before else None
        collector = Collector(writer, needs, has_worked or (lambda label: False), progress.advance)
        planner = Planner(
            _keyed_by_draws(study, needs),
            task_seconds=configuration.settings.task_seconds,
            most=configuration.settings.task_replicates,
        )
        make_task = partial(Task, study.generator, study.scenario.level)
        dispatcher = Dispatcher(planner, make_task, collector.accept, progress.say)
        with contextlib.closing(dispatcher):
            _dispatch(dispatcher, planner, resources, configuration)


def _with_stored_terms(fit: Fit, manifest: Manifest) -> Fit:
    """An estimand that the scenario has dropped is still in the store, and must not get gaps."""
    terms = tuple(manifest.estimator(fit.label).terms)
    return fit if set(terms) == set(fit.terms) else replace(fit, terms=terms)


def _keyed_by_draws(study: Study, needs: list[Need]) -> Iterator[tuple[Hashable, Need]]:
    generator = study.generator
    can_share = generator.function is None and generator.recipe.rng == "default"
    keys: dict[int, Hashable] = {}
    for need in needs:
        if need.cell not in keys:
            draws = generator.stream_name(need.job.values), need.job.subjects
            keys[need.cell] = draws if can_share else need.cell
        yield keys[need.cell], need


def _dispatch(
    dispatcher: Dispatcher, planner: Planner, resources: Resources, configuration: Configuration
) -> None:
    settings = configuration.settings
    if resources.client is not None:
        dispatcher.run_on(resources.client, is_embedded=False)
    elif resources.scheduler is not None:
        with clusters.connected(resources.scheduler, configuration) as client:
            dispatcher.run_on(client, is_embedded=False)
    elif resources.cluster is not None:
        with clusters.on_batch_system(resources.cluster, configuration) as (client, most_threads):
            dispatcher.run_on(client, is_embedded=False, most_threads=most_threads)
    else:
        workers = resources.local_workers(configuration)
        if workers == 1 or settings.solo_seconds:
            dispatcher.run_here(until_seconds_left=settings.solo_seconds if workers > 1 else None)
        if planner.unplanned:
            dispatcher.prepare_processes(workers)  # They import while Dask does.
            with clusters.embedded(workers, configuration) as client:
                dispatcher.run_on(client, is_embedded=True)
