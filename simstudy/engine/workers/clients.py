"""Getting a Dask client, for a scheduler in this process or for one that is running."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import dask.config

from simstudy.engine.workers.settings import FILE_NAME, Configuration
from simstudy.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

LOOPBACK = "127.0.0.1:0"
NO_WEB_PAGES: dict[str, list[str]] = {
    f"distributed.{role}.http.routes": [] for role in ("scheduler", "worker")
}
"""Dask always opens a port for them, which asks for no credentials."""
_CONNECTION_SECONDS = 10


@contextlib.contextmanager
def embedded(workers: int, configuration: Configuration) -> Iterator["Client"]:
    """A scheduler in this process, reached without a socket. Each thread drives a subprocess."""
    from distributed import Client, LocalCluster

    label_as_loopback()
    configuration.check_dask_keys()
    with (
        configuration.in_force(),
        dask.config.set(NO_WEB_PAGES | {"distributed.comm.require-encryption": False}),
        LocalCluster(
            n_workers=1,
            threads_per_worker=workers,
            processes=False,
            memory_limit=None,
            dashboard_address=None,
            worker_dashboard_address=LOOPBACK,
            scheduler_kwargs={"dashboard": False, "dashboard_address": LOOPBACK},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def label_as_loopback() -> None:
    """Dask labels addresses within a process by asking for a route to a public host.

    It has no public way to be told the label.
    """
    from distributed.comm.inproc import global_manager

    global_manager._ip = getattr(global_manager, "_ip", None) or "127.0.0.1"


@contextlib.contextmanager
def connected(address: str, configuration: Configuration) -> Iterator["Client"]:
    """With whatever credentials Dask's configuration names."""
    from distributed import Client

    configuration.check_dask_keys()
    with configuration.in_force():
        if str(address).startswith("tls://"):
            _check_credentials(address, configuration)
        try:
            client = Client(address, timeout=_CONNECTION_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client


def _check_credentials(address: str, configuration: Configuration) -> None:
    for name in "ca-file", "client.cert", "client.key":
        file = dask.config.get(key := f"distributed.comm.tls.{name}", None)
        if file and "\n" not in file and not Path(file).is_file():
            raise configuration.error(key, f"there is no file {file}")
        if not file and name != "client.key":  # The certificate's file may hold the key too.
            raise InputError(f"{address} needs {key}, in {FILE_NAME} or Dask's configuration")
