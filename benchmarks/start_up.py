"""The CPU time of the shortest commands, which is nearly all spent on importing."""

import os
import subprocess
import sys
from collections.abc import Callable
from itertools import count

from benchmarks.harness import Row, run_command, scratch, show

REPEATS = 9
LIBRARIES = "import numba, xarray, zarr"


def python_seconds(program: str) -> float:
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # As simstudy sets it.
    process = subprocess.Popen([sys.executable, "-c", program], env=environment)
    usage = os.wait4(process.pid, 0)[2]
    return usage.ru_utime + usage.ru_stime


def measure() -> list[Row]:
    with scratch() as folder:
        run_command(folder, "run", "starter")  # This compiles the kernels, if need be.
        stores = (f"{number}.zarr" for number in count())

        def row(what: str, arguments: Callable[[], list[str]], program: str = LIBRARIES) -> Row:
            pairs = [
                (run_command(folder, *arguments()).cpu_seconds, python_seconds(program))
                for _ in range(REPEATS)
            ]
            ours, peer = map(min, zip(*pairs, strict=True))
            against = f"`{program}`: {peer:.2f} s"
            return Row(
                f"`simstudy {what}`",
                f"{ours:.2f} s",
                against,
                f"{ours / peer:.2f} times as long",
            )

        return [
            row("--help", lambda: ["--help"], "import typer"),
            row("run starter", lambda: ["run", "starter", "--out", next(stores)]),
            row("validate starter", lambda: ["validate", "starter"]),
            row("status", lambda: ["status", "starter.zarr"]),
            row("table", lambda: ["table", "starter.zarr"]),
        ]


if __name__ == "__main__":
    show(measure())
