"""What the framework adds to a user's estimator that does nothing."""

import time

import numpy as np
import pandas

from benchmarks.harness import Row, run_command, scratch, show

N, FEW, MANY = 300, 2_000, 202_000
STUDY = {
    "parameters": {"n": N},
    "data": {"X": "normal(0, 1)", "Y": "X + normal(0, 1)"},
    "estimands": {"X": 1},
    "estimators": {"trivial": "mine.py:fit"},
}


def own_loop() -> float:
    rng, start = np.random.default_rng(1), time.process_time()
    for _ in range(FEW):
        x = rng.normal(size=N)
        pandas.DataFrame({"X": x, "Y": x + rng.normal(size=N)})
    return (time.process_time() - start) / FEW


def measure() -> list[Row]:
    """The difference between two sizes leaves out starting up."""
    with scratch(study=STUDY) as folder:
        (folder / "mine.py").write_text("def fit(data):\n    return {'estimate': 1.0, 'se': 1.0}\n")
        _, few, many = (
            run_command(folder, "run", "study.yaml", "--workers", 1, "--replicates", n, "--out", at)
            for at, n in enumerate([FEW, FEW, MANY])
        )
    each = (many.cpu_seconds - few.cpu_seconds) / (MANY - FEW)
    loop = own_loop()
    return [
        Row(
            f"A replicate of a Python estimator that does nothing, n = {N}",
            f"{each * 1e6:.0f} µs",
            f"A loop that only makes each DataFrame: {loop * 1e6:.0f} µs",
            f"{loop / each:.1f} times as fast",
        )
    ]


if __name__ == "__main__":
    show(measure())
