"""What the benchmarks share: clocks, scratch folders and a table."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple


class Row(NamedTuple):
    what: str
    ours: str
    peer: str
    result: str


def cpu_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The least CPU time of this process, all threads together, after one run to warm up."""
    work()
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def markdown(rows: Iterable[Row]) -> str:
    lines = [("What", "simstudy", "Against", "Result"), ("---",) * 4, *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def show(rows: Iterable[Row]) -> None:
    print(markdown(rows))


class Usage(NamedTuple):
    seconds: float
    cpu_seconds: float
    """Of the command and the workers that it waited for."""
    peak_megabytes: float
    """Of the largest of those processes."""


def run_command(
    folder: Path, *arguments: object, exit_status: int = 0, **environment: str
) -> Usage:
    """Run ``simstudy`` in a process of its own."""
    command = [sys.executable, "-m", "simstudy", *map(str, arguments)]
    start = time.perf_counter()
    process = subprocess.Popen(
        command,
        cwd=folder,
        env=os.environ | environment,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(status) != exit_status:
        raise RuntimeError(f"{' '.join(command)} failed")
    unit = 1e6 if sys.platform == "darwin" else 1e6 / 1024
    return Usage(
        time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / unit
    )


@contextlib.contextmanager
def scratch(**scenarios: dict) -> Iterator[Path]:
    """A temporary folder that holds these scenarios, each as NAME.yaml."""
    with tempfile.TemporaryDirectory() as folder:
        for name, scenario in scenarios.items():
            Path(folder, f"{name}.yaml").write_text(json.dumps(scenario))
        yield Path(folder)
