"""Time and memory as a study grows, and the pace that the driver sustains."""

import time

import dask.config
from distributed import Client, LocalCluster

import simstudy
from benchmarks.harness import Row, Usage, run_command, scratch, show

OLS = {"method": "ols", "formula": "Y ~ X"}
DRIVER_TASKS = 3000
DRIVER_FITS = 2 * 10**7


def regression(cells, n=10, estimators=None):
    return {
        "grid": {"slope": {"from": 1, "to": cells}},
        "parameters": {"n": n},
        "data": {"X": "normal(0, 1)", "Y": "slope*X + normal(0, 1)"},
        "estimands": {"X": "slope"},
        "estimators": estimators or {"OLS": OLS},
    }


def run(scenario, replicates, workers=2, code="") -> Usage:
    """``scenario`` is a mapping, which may use ``code`` as mine.py, or a bundled name."""
    with scratch(study=scenario) as folder:
        (folder / "mine.py").write_text(code)
        name = scenario if isinstance(scenario, str) else "study.yaml"
        return run_command(folder, "run", name, "--replicates", replicates, "--workers", workers)


def tenfold(what, small: Usage, large: Usage) -> Row:
    def usage(each: Usage) -> str:
        return f"{each.seconds:.1f} s, {each.peak_megabytes:.0f} MB"

    times, memory = large.seconds / small.seconds, large.peak_megabytes / small.peak_megabytes
    result = f"{times:.1f} times the time, {memory:.2f} the memory"
    return Row(what, usage(large), f"A tenth: {usage(small)}", result)


def full_stein() -> Row:
    with scratch() as folder:
        usage = run_command(folder, "run", "stein")
        size = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
    result = f"{usage.peak_megabytes:.0f} MB a process; a store of {size / 1e6:.0f} MB"
    return Row("`simstudy run stein`, 8.1 million fits", f"{usage.seconds:.0f} s", "", result)


def driver_pace() -> list[Row]:
    """This process is charged for scheduling, planning and writing; the worker is another."""

    def rate(count, scenario, replicates) -> float:
        start = time.process_time()
        simstudy.run(scenario, replicates=replicates, client=client)
        return count / (time.process_time() - start)

    addresses = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", **addresses) as cluster,
        Client(cluster) as client,
    ):
        simstudy.run(regression(1), replicates=5, client=client)
        fits = rate(DRIVER_FITS, regression(10), DRIVER_FITS // 10)
        with dask.config.set({"simstudy.task-replicates": 1}):
            tasks = rate(DRIVER_TASKS, regression(30), DRIVER_TASKS // 30)
        start = time.process_time()
        for number in range(DRIVER_TASKS // 5):
            client.submit(abs, number).result()
        bare = DRIVER_TASKS // 5 / (time.process_time() - start)
    return [
        Row(
            "Tasks that one core of driver and scheduler sustains",
            f"{tasks:.0f} a second",
            f"Empty Dask tasks: {bare:.0f} a second",
            f"{tasks:.0f} cores at 1 s a task",
        ),
        Row(
            "Fits of one term that it receives and stores",
            f"{fits / 1e6:.1f} million a second",
            "",
            f"{fits * 1e-5:.0f} cores at 10 µs a fit",
        ),
    ]


def measure() -> list[Row]:
    run(regression(1), 10)  # Compile first.
    fits = [run(regression(10), replicates) for replicates in (10**6, 10**7)]
    cells = [run(regression(count, n=200), 1000) for count in (1000, 10_000)]
    return [
        full_stein(),
        tenfold("10,000 cells", *cells),
        tenfold("10⁸ fits", *fits),
        *driver_pace(),
    ]


if __name__ == "__main__":
    show(measure())
