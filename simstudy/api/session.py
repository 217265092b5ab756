"""What one command's runs share: the workers, their configuration and the progress display."""

import contextlib
import shutil
import tempfile
import weakref
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from simstudy.api.results import Results
from simstudy.api.selection import read_count
from simstudy.engine.reconcile import NO_CONSENT, Consent
from simstudy.engine.runner import Progress, Resources, fill_store
from simstudy.engine.settings import Configuration
from simstudy.errors import InputError
from simstudy.jobs.jobs import Job
from simstudy.jobs.study import Study
from simstudy.present.progress import progress_display
from simstudy.scenario.model import Scenario
from simstudy.store.location import Location
from simstudy.store.reader import Store
from simstudy.store.writer import StoreWriter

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


def read_consent(
    recompute: str | Collection[str],
    keep_results: str | Collection[str],
    overwrite: bool,
    where: str | None,
) -> Consent:
    if recompute and where is not None:
        raise InputError("recompute replaces an estimator in every cell, so it takes no where")
    again, kept = ([x] if isinstance(x, str) else list(x or ()) for x in (recompute, keep_results))
    return Consent(again, kept, bool(overwrite))


@dataclass(frozen=True)
class Session:
    resources: Resources
    configuration: Configuration
    progress: Progress

    def run(
        self,
        study: Study,
        out: Location | None,
        wanted: Callable[[Job], int],
        *,
        again: Callable[[Store], bool] | None = None,
        consent: Consent = NO_CONSENT,
    ) -> Results:
        """Give each cell the replicates ``wanted``, and go on for as long as ``again`` says."""
        temporary = Path(tempfile.mkdtemp(prefix="simstudy-")) if out is None else None
        location = temporary / "study.zarr" if temporary else out
        assert location is not None
        try:
            with StoreWriter(location, overwrite=consent.overwrite) as writer:
                fill_store(study, writer, wanted=wanted, consent=consent, **vars(self))
                while again and again(Store(location)):
                    fill_store(study, writer, wanted=wanted, consent=NO_CONSENT, **vars(self))
                self.progress.say("summarising")
                results = Results(location)
                if writer.cube_is_stale and not temporary:
                    writer.write_summary(results.summary)
        except BaseException:
            if temporary:
                shutil.rmtree(temporary, ignore_errors=True)
            raise
        if temporary:  # Lazy replicates hold the store, and may outlive the results.
            weakref.finalize(results.store, shutil.rmtree, temporary, ignore_errors=True)
        return results


@contextlib.contextmanager
def open_session(
    scenario: Scenario, resources: Resources, progress: bool | None
) -> Iterator[Session]:
    configuration = Configuration(scenario.folder)
    with progress_display(scenario.name, progress) as display:
        yield Session(resources, configuration, display)
