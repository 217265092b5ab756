"""The functions that Dask's workers call.

The name and the arguments of `work` stay as they are, so that a worker with any other version of
simstudy can still say why it is refused.
"""

import hashlib
import pickle
import platform
import threading
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import simstudy
from simstudy.errors import RunError, SimstudyError
from simstudy.generation.streams import stream_fingerprint
from simstudy.jobs.jobs import Task
from simstudy.worker.isolation import SubprocessPool
from simstudy.worker.worker import run_task

_NOT_COMPUTING = ("api", "bundled", "cli", "present")
_LIBRARIES = ("numpy", "scipy", "numba", "pandas")
_IDLE_SECONDS = 120
"""How long idle subprocesses last, since a killed run cannot tell a worker to end them."""
_pools: dict[str, SubprocessPool] = {}
_pools_lock = threading.Lock()

Request = Task | Callable[[], Any]


class Order(NamedTuple):
    """A request for a worker, with the memory growth at which its subprocess is replaced."""

    request: Request
    memory_growth: int


class WorkerReply(NamedTuple):
    """A worker's answer, with the versions of the libraries that computed it."""

    answer: Any
    versions: dict[str, str]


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


@cache
def library_versions() -> dict[str, str]:
    """The versions of the numerical libraries here. Machines may differ, and a store says so."""
    own = {"simstudy": simstudy.__version__, "python": platform.python_version()}
    return own | {name: version(name) for name in _LIBRARIES}


def work(
    run: str, driver: dict[str, str], pickled_order: bytes, isolate: bool
) -> WorkerReply | SimstudyError:
    """Carry out an order on a worker. A user's error is returned, as Dask would log it if raised.

    The order stays pickled until the worker is known to be able to read it.
    """
    from distributed import get_worker

    for part, ours in identity().items():
        if driver.get(part) != ours:
            return RunError(
                f"the worker at {get_worker().address} is refused: its {part} is {ours}, and "
                f"this machine's is {driver.get(part)}. Install the same simstudy on both"
            )
    request, memory_growth = pickle.loads(pickled_order)
    try:
        if isolate:
            pool = pool_of(run, memory_growth=memory_growth, idle_seconds=_IDLE_SECONDS)
            answer = pool.call(request) if callable(request) else pool.run(request, _still_wanted())
        else:
            _limit_threads()
            answer = request() if callable(request) else run_task(request)
    except SimstudyError as error:
        answer = error
    return WorkerReply(answer, library_versions())


def pool_of(run: str, **options: Any) -> SubprocessPool:
    """The run's pool of subprocesses on this worker, made with the first call's options."""
    with _pools_lock:
        if run not in _pools:
            _pools[run] = SubprocessPool(**options)
        return _pools[run]


def end_run(run: str) -> None:
    """Stop the run's processes. The closed pool stays, to turn away tasks that are still queued."""
    pool_of(run).close()


def _still_wanted() -> Callable[[], bool]:
    """A function that says whether this task's client still waits. Dask cannot stop a task."""
    from distributed import get_worker

    worker = get_worker()
    task = worker.state.tasks.get(worker.get_current_task())
    return lambda: task is None or task.state != "cancelled"


@cache
def _limit_threads() -> None:
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)
