"""How long a user waits, by the clock, for the shortest commands."""

import subprocess
import sys
import time

from benchmarks.harness import Row, run_command, scratch, show

REPEATS = 3


def python_seconds(program: str) -> float:
    def once() -> float:
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", program], check=True)
        return time.perf_counter() - start

    return min(once() for _ in range(REPEATS))


def measure() -> list[Row]:
    with scratch() as folder:
        help_text = min(run_command(folder, "--help").seconds for _ in range(REPEATS))
        small = min(run_command(folder, "run", "starter", "--out", at).seconds for at in range(4))
        cold = run_command(folder, "reproduce", "double-robust", NUMBA_CACHE_DIR=str(folder / "c"))

    def row(what: str, seconds: float, program: str, target: float) -> Row:
        peer = python_seconds(program)
        against = f"`{program}`: {peer:.2f} s"
        return Row(
            what, f"{seconds:.2f} s", against, f"{seconds / peer:.1f} times as long", f"{target} s"
        )

    libraries = "import numba, xarray, zarr"
    return [
        row("`simstudy --help`", help_text, "import typer", 0.3),
        row("`simstudy run starter`", small, libraries, 3),
        row("`simstudy reproduce double-robust`, compiling", cold.seconds, libraries, 60),
    ]


if __name__ == "__main__":
    show(measure())
