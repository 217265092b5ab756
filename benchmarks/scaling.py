"""Time and memory as a study grows, as workers are added, and the pace that the driver sustains."""

import time

import dask.config
from distributed import Client, LocalCluster

import simstudy
from benchmarks.harness import Row, Usage, run_command, scratch, show

OLS = {"method": "ols", "formula": "Y ~ X"}
SLOW_PYTHON = """
def fit(data):
    x, y = data.X.tolist(), data.Y.tolist()
    slopes = sorted((y[i] - y[j]) / (x[i] - x[j]) for i in range(len(x)) for j in range(i))
    return {"estimate": slopes[len(slopes) // 2]}
"""
DRIVER_TASKS = 3000


def regression(cells, n=10, estimators=None):
    return {
        "grid": {"slope": {"from": 1, "to": cells}},
        "parameters": {"n": n},
        "data": {"X": "normal(0, 1)", "Y": "slope*X + normal(0, 1)"},
        "estimands": {"X": "slope"},
        "estimators": estimators or {"OLS": OLS},
    }


def run(scenario, replicates, workers=2) -> Usage:
    with scratch(study=scenario) as folder:
        (folder / "mine.py").write_text(SLOW_PYTHON)
        return run_command(
            folder, "run", "study.yaml", "--replicates", replicates, "--workers", workers
        )


def tenfold(what, small: Usage, large: Usage) -> Row:
    def usage(each: Usage) -> str:
        return f"{each.seconds:.1f} s, {each.peak_megabytes:.0f} MB"

    times, memory = large.seconds / small.seconds, large.peak_megabytes / small.peak_megabytes
    result = f"{times:.1f} times the time, {memory:.2f} the memory"
    return Row(what, usage(large), f"A tenth: {usage(small)}", result, "11 and 1.5")


def two_workers(what, scenario, replicates) -> Row:
    """The quicker of two turns each, since one slow spell of the machine would decide the ratio."""
    turns = [[run(scenario, replicates, workers) for workers in (1, 2)] for _ in range(2)]
    one, two = map(min, zip(*turns, strict=True))
    result = f"{one.seconds / two.seconds:.2f} times as fast"
    return Row(
        f"Two workers, {what}", f"{two.seconds:.0f} s", f"One: {one.seconds:.0f} s", result, "1.8"
    )


def full_stein() -> Row:
    with scratch() as folder:
        usage = run_command(folder, "run", "stein")
        size = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
    result = f"{usage.peak_megabytes:.0f} MB a process; a store of {size / 1e6:.0f} MB"
    return Row(
        "`simstudy run stein`, 8.1 million fits", f"{usage.seconds:.0f} s", "", result, "1 GB"
    )


def driver_pace() -> Row:
    """Tasks of one replicate, charging this process for scheduling, planning and writing."""
    addresses = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", **addresses) as cluster,
        Client(cluster) as client,
        dask.config.set({"simstudy.task-replicates": 1}),
    ):
        simstudy.run(regression(1), replicates=5, client=client)
        start = time.process_time()
        simstudy.run(regression(30), replicates=DRIVER_TASKS // 30, client=client)
        ours = DRIVER_TASKS / (time.process_time() - start)
        start = time.process_time()
        for number in range(DRIVER_TASKS // 5):
            client.submit(abs, number).result()
        bare = DRIVER_TASKS // 5 / (time.process_time() - start)
    return Row(
        "Tasks that one core of driver and scheduler sustains",
        f"{ours:.0f} a second",
        f"Empty Dask tasks: {bare:.0f} a second",
        f"{ours:.0f} cores at 1 s a task",
        "",
    )


def measure() -> list[Row]:
    run(regression(1), 10)  # Compile first.
    fits = [run(regression(10), replicates) for replicates in (10**6, 10**7)]
    cells = [run(regression(count, n=200), 1000) for count in (1000, 10_000)]
    python = regression(10, n=200, estimators={"Theil-Sen": "mine.py:fit"})
    return [
        full_stein(),
        tenfold("10,000 cells", *cells),
        tenfold("10⁸ fits", *fits),
        two_workers("OLS", regression(10, n=2000), 500_000),
        two_workers("an estimator in pure Python", python, 2000),
        driver_pace(),
    ]


if __name__ == "__main__":
    show(measure())
