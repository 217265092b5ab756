"""Getting a Dask client: embedded, on a running scheduler, or through a batch system."""

import contextlib
import logging
import re
import shutil
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import dask.config

from simstudy.engine.settings import FILE_NAME, Configuration
from simstudy.errors import InputError, RunError, suggest

if TYPE_CHECKING:
    from distributed import Client

BATCH_SYSTEMS = {
    "slurm": "SLURMCluster",
    "pbs": "PBSCluster",
    "sge": "SGECluster",
    "lsf": "LSFCluster",
}
_CONNECTION_SECONDS = 10


@contextlib.contextmanager
def embedded(workers: int, configuration: Configuration) -> Iterator["Client"]:
    """A scheduler in this process, reached without a socket. Each thread drives a subprocess."""
    from distributed import Client, LocalCluster
    from distributed.comm import inproc

    # This only labels the addresses. Dask would find it by asking for a route to a public host.
    inproc.global_manager._ip = inproc.global_manager._ip or "127.0.0.1"
    with (
        configuration.in_force(),
        LocalCluster(
            n_workers=1,
            threads_per_worker=workers,
            processes=False,
            memory_limit=None,
            dashboard_address=None,
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextlib.contextmanager
def connected(address: str, configuration: Configuration) -> Iterator["Client"]:
    from distributed import Client

    try:
        with configuration.in_force():
            client = Client(address, timeout=_CONNECTION_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client


@contextlib.contextmanager
def on_batch_system(kind: str, configuration: Configuration) -> Iterator[tuple["Client", int]]:
    """A client whose jobs come and go with the work, and the most threads that it may get."""
    from distributed import Client

    settings = configuration.settings
    with batch_cluster(kind, configuration) as cluster:
        submit = cluster.job_cls.submit_command.split()[0]
        if not shutil.which(submit):
            raise InputError(f"--cluster {kind} needs {submit}, which is not on the PATH")
        _try_submission(cluster, kind)
        cluster.adapt(minimum_jobs=settings.minimum_jobs, maximum_jobs=settings.maximum_jobs)
        with Client(cluster, set_as_default=False) as client:
            yield client, settings.maximum_jobs * _configured(kind)["cores"]


@contextlib.contextmanager
def batch_cluster(kind: str, configuration: Configuration) -> Iterator[Any]:
    """A dask-jobqueue cluster with no jobs yet."""
    if kind not in BATCH_SYSTEMS:
        raise InputError(f"unknown kind of cluster '{kind}'{suggest(kind, BATCH_SYSTEMS)}")
    try:
        import dask_jobqueue
    except ImportError:
        raise InputError("--cluster needs dask-jobqueue: install simstudy[cluster]") from None
    with configuration.in_force():
        options = _scheduler_options(kind)
        try:
            cluster = getattr(dask_jobqueue, BATCH_SYSTEMS[kind])(scheduler_options=options)
        except (ValueError, TypeError, RuntimeError, OSError) as error:
            raise InputError(f"jobqueue.{kind} in {FILE_NAME}: {error}") from None
        with cluster:
            yield cluster


def _scheduler_options(kind: str) -> dict[str, Any]:
    section = _configured(kind)
    for key in "cores", "memory":
        if not section.get(key):
            raise InputError(f"--cluster {kind} needs jobqueue.{kind}.{key} in {FILE_NAME}")
    for key in "name", "queue", "account", "project", "walltime", "log-directory", "interface":
        # These go unquoted into the job script.
        if not re.fullmatch(r"[\w@%+=:,./~-]*", str(section.get(key) or "")):
            raise InputError(f"jobqueue.{kind}.{key} has a space or a character that a shell reads")
    # The dashboard would otherwise listen on every interface.
    options = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return options | (section.get("scheduler-options") or {})


def _configured(kind: str) -> dict[str, Any]:
    return {k.replace("_", "-"): v for k, v in dask.config.get(f"jobqueue.{kind}", {}).items()}


def _try_submission(cluster: Any, kind: str) -> None:
    """Submit the first job here, since adaptive scaling would retry a refusal for ever."""
    try:
        cluster.scale(jobs=1)
        cluster.sync(cluster._correct_state)
    except Exception as error:
        raise RunError(f"{kind} refused a job: {error}") from None
