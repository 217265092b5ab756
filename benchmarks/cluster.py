"""How busy one driver keeps 1,000 workers, whose tasks sleep in place of fitting."""

import asyncio
import gc
import logging
import pickle
import resource
import tempfile
import time
from importlib import import_module
from unittest import mock

import dask.config
import numpy as np
from distributed import Client, LocalCluster

import simstudy
from benchmarks.harness import Row, show
from benchmarks.scaling import regression
from simstudy.cli.startup import collect_rarely
from simstudy.engine import remote
from simstudy.engine.planner import Pacing
from simstudy.engine.workers.settings import LOOPBACK, NO_WEB_PAGES, label_as_loopback
from simstudy.jobs.jobs import PieceOutcome
from simstudy.store.replicates import Replicates

WORKERS, CELLS, SECONDS_A_FIT = 1000, 10, 0.01
# Real workers watch themselves on their own cores. Here they would all do it on the driver's.
NO_SELF_WATCHING = {
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.admin.tick.interval": "1h",
    "distributed.admin.tick.cycle": "1h",
    "distributed.worker.profile.enabled": False,
    "distributed.worker.use-file-locking": False,  # Each would try the lock of every other.
}


SPANS = []


async def sleep_through(run, driver, pickled_order, isolate):
    """A coroutine, since 1,000 threads would do little but fight for the interpreter lock."""
    outcomes = []
    for piece in pickle.loads(pickled_order).request.pieces:
        ok, estimates = np.zeros(piece.count), np.arange(piece.count, dtype=float)
        replicates = Replicates(piece.first, ok, {("estimate", "X"): estimates})
        results = {(cell, "OLS"): replicates for cell in piece.jobs}
        outcomes.append(PieceOutcome(results, SECONDS_A_FIT * piece.count * len(results), {}))
    start, seconds = time.monotonic(), sum(outcome.seconds for outcome in outcomes)
    SPANS.append((start, start + seconds))  # To oversleep is not to be busy.
    await asyncio.sleep(seconds)
    return remote.WorkerReply(outcomes, remote.library_versions())


def busy_spans(client, seconds_a_worker) -> np.ndarray:
    """When each task began and ended, in seconds since the first began."""
    SPANS.clear()
    replicates = round(WORKERS * seconds_a_worker / SECONDS_A_FIT / CELLS)
    with mock.patch.object(remote, "work", sleep_through):
        simstudy.run(regression(CELLS), replicates=replicates, client=client)
    return np.array(SPANS) - min(SPANS)[0]


def share_busy(spans, first=0.0, last=1.0) -> float:
    """Of all workers, between these fractions of the run."""
    start, stop = first * spans.max(), last * spans.max()
    return np.diff(np.clip(spans, start, stop)).sum() / (stop - start) / WORKERS


def measure() -> list[Row]:
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 8 * WORKERS), most_files))
    label_as_loopback()
    gc.disable()
    with (
        tempfile.TemporaryDirectory() as folder,
        dask.config.set(NO_SELF_WATCHING | NO_WEB_PAGES),
        LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            processes=False,
            memory_limit=None,
            heartbeat_interval="6s",  # What the scheduler asks of so many, once they have joined.
            local_directory=folder,
            dashboard_address=None,
            worker_dashboard_address=LOOPBACK,
            scheduler_kwargs={"dashboard": False, "dashboard_address": LOOPBACK},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        gc.freeze()  # Nor would the driver have to collect the workers' garbage.
        gc.enable()
        collect_rarely()  # As the command line does.
        ours = busy_spans(client, 60)
        with mock.patch.object(Pacing, "usual", return_value=1.0):
            fixed = busy_spans(client, 3)
    return [
        Row(
            what,
            f"{(busy := share_busy(ours, *window)):.0%}",
            f"Tasks of 1 s: {(peer := share_busy(fixed, *window)):.0%}",
            f"{busy / peer:.1f} times as many",
        )
        for what, window in [
            ("Busy workers, without the first and last fifth of the run", (0.2, 0.8)),
            (f"Busy workers over the whole run of {ours.max():.0f} s", (0, 1)),
        ]
    ]


if __name__ == "__main__":
    # By its own name, so that Dask sends the workers no copy of SPANS.
    show(import_module("benchmarks.cluster").measure())
