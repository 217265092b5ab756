"""The functions that Dask's workers call."""

import hashlib
import pickle
import platform
import threading
from functools import cache
from pathlib import Path
from typing import Any

import simstudy
from simstudy.errors import RunError, SimstudyError
from simstudy.generation.streams import stream_fingerprint
from simstudy.worker.isolation import SubprocessPool
from simstudy.worker.worker import run_task

_NOT_COMPUTING = ("api", "bundled", "cli", "present")
_pools: dict[str, SubprocessPool] = {}
_pools_lock = threading.Lock()


@cache
def identity() -> dict[str, str]:
    """What two machines must share for their replicates to belong in one store."""
    root, digest = Path(simstudy.__file__).parent, hashlib.sha256()
    sources = {p.relative_to(root).parts for kind in ("*.py", "*.R") for p in root.rglob(kind)}
    for parts in sorted(parts for parts in sources if parts[0] not in _NOT_COMPUTING):
        digest.update(root.joinpath(*parts).read_bytes().replace(b"\r\n", b"\n"))
    return {
        "simstudy version": simstudy.__version__,
        "Python": ".".join(platform.python_version_tuple()[:2]),  # Users' code travels as bytecode.
        "simstudy source": digest.hexdigest()[:12],
        "random stream": stream_fingerprint(),
    }


def work(run: str, driver: dict[str, str], pickled_task: bytes, isolate: bool) -> Any:
    """The outcomes, or the error that a user should see; Dask would log one that was raised.

    The task stays pickled until the worker is known to be able to read it.
    """
    for part, ours in identity().items():
        if driver.get(part) != ours:
            from distributed import get_worker

            return RunError(
                f"the worker at {get_worker().address} is refused: its {part} is {ours}, and "
                f"this machine's is {driver.get(part)}. Install the same simstudy on both"
            )
    task = pickle.loads(pickled_task)
    try:
        return pool_of(run).run(task) if isolate else _on_one_thread(task)
    except SimstudyError as error:
        return error


def pool_of(run: str) -> SubprocessPool:
    with _pools_lock:
        return _pools.setdefault(run, SubprocessPool())


def end_run(run: str) -> None:
    """Stop the run's processes. The closed pool stays, to turn away tasks that are still queued."""
    pool_of(run).close()


def _on_one_thread(task: Any) -> Any:
    _limit_threads()
    return run_task(task)


@cache
def _limit_threads() -> None:
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)
