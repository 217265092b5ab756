"""Running whatever a store lacks of a study."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import partial
from typing import Protocol

from simstudy.arguments import named
from simstudy.engine.dispatch import Collector, Dispatcher
from simstudy.engine.planner import Need, Planner, share_of
from simstudy.engine.reconcile import OverwritePolicy, has_a_success, reconcile
from simstudy.engine.workers.workforce import Workforce
from simstudy.errors import StoreError
from simstudy.jobs.jobs import CellEstimator, Job, Task
from simstudy.jobs.study import Study
from simstudy.store.manifest import Manifest, Part, cell_key
from simstudy.store.reader import Store
from simstudy.store.writer import StoreWriter
from simstudy.worker.isolation import isolating_line_functions


class Progress(Protocol):
    """The interface through which a run reports its progress."""

    def start(self, *, done: int, total: int) -> None:
        """Begin a round of the run. ``done`` and ``total`` are counts of fits."""

    def advance(self, fits: int) -> None: ...

    def say(self, activity: str) -> None:
        """Show what the run is waiting for; ``activity`` is empty if nothing."""


@isolating_line_functions()
def fill_store(
    study: Study,
    writer: StoreWriter,
    wanted: Callable[[Job], int],
    policy: OverwritePolicy,
    *,
    workforce: Workforce,
    progress: Progress,
    part: Part | None = None,
) -> None:
    """Bring each cell up to ``wanted`` replicates. A refusal leaves the store untouched."""
    before = writer.existing
    if part and before and before.part != part and not policy.overwrite:
        raise _not_this_part(writer.files.location, before.part, part)
    manifest = reconcile(writer, study, policy, progress.say)
    targets = list(_request(study, manifest, wanted))
    if part:
        manifest.part, targets = part, share_of(targets, part.index, part.count)
        for need in targets:
            manifest.cells[need.cell].share[need.fit.label] = need.next, need.target
    else:
        for need in targets:  # Replicates that were lost to damage are made again.
            need.target = max(need.target, manifest.cells[need.cell].owed.get(need.fit.label, 0))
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
            task_seconds=workforce.settings.task_seconds,
            most=workforce.settings.task_replicates,
        )
        make_task = partial(Task, study.generator, study.scenario.level)
        Dispatcher(planner, make_task, collector, workforce).run()


def _request(study: Study, manifest: Manifest, wanted: Callable[[Job], int]) -> Iterator[Need]:
    """The needs of all cells, which are also entered in the manifest as requested."""
    positions = manifest.positions()
    for job in study.jobs:
        cell, count = positions[cell_key(job.levels)], wanted(job)
        requested = manifest.cells[cell].requested
        for fit in job.fits if count else ():
            target = study.scenario.estimators[fit.label].replicates_of(count)
            requested[fit.label] = max(target, requested.get(fit.label, 0))
            yield Need(cell, job, _with_stored_terms(fit, manifest), 0, target)


def _not_this_part(location: str, held: Part | None, part: Part) -> StoreError:
    what = f"part {held.index} of {held.count}" if held else "a whole study"
    return StoreError(
        f"{location} holds {what}, and is left as it is. Part {part.index} of {part.count} needs "
        f"a store of its own: choose another with {named('out')}"
    )


def _with_stored_terms(fit: CellEstimator, manifest: Manifest) -> CellEstimator:
    """The estimator with the store's terms, so that a dropped estimand gets no gaps."""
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
