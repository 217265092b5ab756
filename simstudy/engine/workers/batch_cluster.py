"""A scheduler in this process for the workers of batch jobs, which lets nobody else in."""

import contextlib
import inspect
import logging
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask.config
from distributed import Client, Scheduler, Security, SpecCluster

from simstudy.engine.workers.batch_job import BatchJob
from simstudy.engine.workers.batch_queue import Fleet, Queue, check_commands
from simstudy.engine.workers.settings import LOOPBACK, NO_WEB_PAGES, Configuration
from simstudy.errors import InputError

_MOST_REMOVALS = 100
"""The most tries to remove the run's folder, in which a cancelled job may still write."""


class BatchCluster:
    """A cluster of batch jobs. Making one checks the configuration, and starts nothing."""

    def __init__(self, kind: str, configuration: Configuration) -> None:
        self.job, self._configuration = BatchJob(kind, configuration), configuration
        given = self.job.section.scheduler_options
        known = inspect.signature(Scheduler).parameters.keys() - {"kwargs"}
        configuration.refuse_unknown(f"jobqueue.{kind}.scheduler-options.", given, sorted(known))
        self._options = {name.replace("-", "_"): value for name, value in given.items()}
        self._is_secure = self._options.pop("security", self.job.section.security) is not False
        if self._is_secure and not str(self._options.get("protocol", "tls")).startswith("tls"):
            cause = "should be tls, unless security is false"
            raise self.job.error("scheduler-options.protocol", cause)
        check_commands(self.job)

    @contextlib.contextmanager
    def running(self) -> Iterator[tuple[Client, Fleet]]:
        """A client and its fleet. On leaving, jobs are cancelled and credentials removed."""
        job, settings = self.job, self._configuration.settings
        with self._configuration.in_force(), self._private_folder() as folder:
            security, credentials = self._credentials(folder)
            with (
                self._scheduler(security) as cluster,
                Client(cluster, set_as_default=False) as client,
            ):
                scheduler = cluster.scheduler

                async def census() -> dict[str, bool]:
                    jobs: dict[str, bool] = {}
                    for worker in scheduler.workers.values():
                        own = str(worker.name).partition("-")[0]
                        jobs[own] = jobs.get(own, False) or bool(worker.processing)
                    return jobs

                address = scheduler.contact_address or scheduler.address
                queue = Queue(job, address, credentials, folder)
                limits = range(settings.minimum_jobs, settings.maximum_jobs + 1)
                fleet = Fleet(queue, lambda: cluster.sync(census), job.threads, limits)
                with fleet.tended():
                    yield client, fleet

    @contextlib.contextmanager
    def _private_folder(self) -> Iterator[Path]:
        """A temporary folder on the shared disk, which only the user may enter."""
        parent = Path(os.path.expandvars(self.job.section.shared_temp_directory)).expanduser()
        try:
            folder = Path(tempfile.mkdtemp(prefix=".simstudy-", dir=parent.absolute()))
        except OSError as error:
            cause = f"cannot write in {parent.absolute()}: {error.strerror}"
            raise self.job.error("shared-temp-directory", cause) from None
        try:
            yield folder
        finally:
            for _ in range(_MOST_REMOVALS):
                shutil.rmtree(folder, ignore_errors=True)
                if not folder.exists():
                    break

    def _credentials(self, folder: Path) -> tuple[Security | None, dict[str, Path]]:
        """A key and a certificate for this run alone, and their files by worker option."""
        if not self._is_secure:
            warnings.warn(
                "security is off: whoever can reach this machine can run code as you", stacklevel=1
            )
            return None, {}
        try:
            security = Security.temporary()
        except ImportError:
            raise InputError("TLS needs cryptography: install simstudy[cluster]") from None
        files = {}
        for role, text in security.get_tls_config_for_role("worker").items():
            if role != "ciphers":
                (path := folder / f"{role}.pem").touch(mode=0o600)
                path.write_text(text)
                files[f"--tls-{role.replace('_', '-')}"] = path
        return security, files

    def _scheduler(self, security: Security | None) -> SpecCluster:
        given = self._options
        has_dashboard = given.get("dashboard", bool(given.get("dashboard_address")))
        options: dict[str, Any] = {"protocol": "tls" if security else None, "security": security}
        if "host" not in given:
            options["interface"] = self.job.section.interface
        options |= given | {"dashboard": has_dashboard}
        options["dashboard_address"] = given.get("dashboard_address") or LOOPBACK
        try:
            with dask.config.set({} if has_dashboard else NO_WEB_PAGES):
                return SpecCluster(
                    scheduler={"cls": Scheduler, "options": options},
                    security=security,
                    silence_logs=logging.CRITICAL,
                )
        except (RuntimeError, OSError, ValueError) as error:
            key = f"jobqueue.{self.job.kind}"
            raise self._configuration.error(key, f"no scheduler could start: {error}") from None
