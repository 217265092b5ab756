"""What one command's runs share: the workers, their configuration and the progress display."""

import contextlib
import re
import shutil
import tempfile
import weakref
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from simstudy.api.results import Results
from simstudy.api.selection import read_count
from simstudy.arguments import named
from simstudy.engine.reconcile import NO_OVERWRITE, OverwritePolicy
from simstudy.engine.runner import Progress, fill_store
from simstudy.engine.workers.settings import Configuration
from simstudy.engine.workers.workforce import Resources, Spread, Workforce
from simstudy.errors import InputError
from simstudy.jobs.jobs import Job
from simstudy.jobs.study import Study
from simstudy.numerics.compiling import noticing_compiles
from simstudy.present.progress import progress_display
from simstudy.scenario.model import Scenario
from simstudy.store.location import Location
from simstudy.store.manifest import Part
from simstudy.store.reader import Store
from simstudy.store.writer import StoreWriter

if TYPE_CHECKING:
    import xarray

MOST_WORKERS = 1024


def read_resources(
    workers: int | None = None,
    client: Any = None,
    scheduler: str | None = None,
    cluster: str | None = None,
) -> Resources:
    if sum(choice is not None for choice in (workers, client, scheduler, cluster)) > 1:
        raise InputError("give only one of workers, client, scheduler and cluster")
    if client is not None and not hasattr(client, "submit"):
        raise InputError(f"client is a Dask Client, not {client!r:.60}")
    count = None if workers is None else read_count(workers, "workers", MOST_WORKERS)
    return Resources(count, client, scheduler, cluster and str(cluster).lower())


def read_overwrite_policy(
    recompute: str | Collection[str],
    keep_results: str | Collection[str],
    overwrite: bool,
    where: str | None,
) -> OverwritePolicy:
    if recompute and where is not None:
        raise InputError("recompute replaces an estimator in every cell, so it takes no where")
    again, kept = ([x] if isinstance(x, str) else list(x or ()) for x in (recompute, keep_results))
    return OverwritePolicy(again, kept, bool(overwrite))


def read_part(part: object) -> Part | None:
    """A part from ``"3/10"`` or ``(3, 10)``."""
    if part is None:
        return None
    text = "/".join(map(str, part)) if isinstance(part, tuple | list) else str(part)
    if not (match := re.fullmatch(r" *([0-9]{1,7}) */ *([0-9]{1,7}) *", text)):
        raise InputError(f"a part is written as in {named('part', '3/10')}, not {text!r:.40}")
    index, count = map(int, match.groups())
    if not 1 <= index <= count:
        raise InputError(f"there is no part {index} of {count}: parts are numbered from 1 to N")
    return Part(index=index, count=count)


def refuse_precision_in_a_part(part: Part | None) -> None:
    if part:
        raise InputError(
            f"a part sees too few replicates to judge {named('mcse')}; find the number that you "
            f"need from a pilot run, and give it as {named('replicates')}"
        )


@dataclass(frozen=True)
class Session:
    """The workers and the progress display that one command's runs share."""

    workforce: Workforce
    progress: Progress

    def run(
        self,
        study: Study,
        out: Location | None,
        wanted: Callable[[Job], int],
        *,
        again: Callable[[Store], bool] | None = None,
        policy: OverwritePolicy = NO_OVERWRITE,
        part: Part | None = None,
    ) -> Results:
        """Give each cell the replicates ``wanted``, and go on for as long as ``again`` says."""
        temporary = Path(tempfile.mkdtemp(prefix="simstudy-")) if out is None else None
        location = temporary / "study.zarr" if temporary else out
        assert location is not None
        try:
            with StoreWriter(location, overwrite=policy.overwrite) as writer:
                fill_store(study, writer, wanted, policy, part=part, **vars(self))
                while again and again(Store(location)):
                    fill_store(study, writer, wanted, NO_OVERWRITE, **vars(self))
                summary = None if part else self._summarise(writer, is_kept=not temporary)
                results = Results(location, _summary=summary)
        except BaseException:
            if temporary:
                shutil.rmtree(temporary, ignore_errors=True)
            raise
        if temporary:  # Lazy replicates hold the store, and may outlive the results.
            weakref.finalize(results.store, shutil.rmtree, temporary, ignore_errors=True)
        return results

    def _summarise(self, writer: StoreWriter, *, is_kept: bool) -> "xarray.Dataset | None":
        """The store's summary. A temporary store's is put off, unless making it needs workers."""
        spread = Spread(self.workforce, writer.files, writer.manifest)
        if not (writer.cube_is_stale if is_kept else spread.is_worthwhile):
            return None
        from simstudy.analysis.summary.summary import summarise

        self.progress.say("summarising")
        summary = summarise(Store(writer.files.location), spread=spread)
        if is_kept:
            writer.write_summary(summary)
        return summary


@contextlib.contextmanager
def open_session(
    scenario: Scenario, resources: Resources, progress: bool | None
) -> Iterator[Session]:
    configuration = Configuration(scenario.folder)
    with (
        progress_display(scenario.name, progress) as display,
        noticing_compiles(display.say),
        contextlib.closing(Workforce(resources, configuration, display.say)) as workforce,
    ):
        yield Session(workforce, display)
