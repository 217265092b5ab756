"""A whole replicate (drawing, fitting, storing, summarising) against only drawing it in NumPy."""

import time
from functools import partial

import numpy as np

import simstudy
from benchmarks.harness import Row, scratch, show
from benchmarks.peers.stein_loops import linearmodels_loop, numpy_loop
from simstudy.api.scenarios import load

N, REPLICATES = 300, 100_000
_ROWS_DRAWN_AT_ONCE = 50
_ROUNDS = 5

UNRELATED = {
    "grid": {"n": N, "strength": [0.2, 0.4, 0.6], "confounding": [0, 0.5, 1]},
    "data": {
        "age, U": "normal(0, 1)",
        "Z": "uniform(-1, 1)",
        "X": "1 + strength*Z + 0.1*age^2 + confounding*U + normal(0, 1)",
        "Y": "X/2 - 0.3*age + U + normal(0, 2)",
    },
    "estimands": {"X": 0.5},
    "estimators": {
        method: {"method": method, "formula": "Y ~ age + [X ~ Z]"}
        for method in ("ols", "tsls", "fuller")
    },
}


def run(scenario):
    with scratch() as folder:
        simstudy.run(scenario, folder, replicates=REPLICATES, where=f"n == {N}", workers=1)


def only_draw():
    """At NumPy's best: in batches that stay in the cache, into an array that exists."""
    rng, out = np.random.default_rng(1), np.empty((_ROWS_DRAWN_AT_ONCE, N))
    for _ in range(REPLICATES // _ROWS_DRAWN_AT_ONCE):
        for _ in range(4):
            rng.standard_normal(out=out)
        rng.random(out=out)


def microseconds(*works):
    """A replicate of each (work, count). They take turns, so that a slow spell slows them all."""
    least = np.full(len(works), np.inf)
    for _ in range(_ROUNDS):
        for position, (work, count) in enumerate(works):
            start = time.process_time()
            work()
            least[position] = min(least[position], (time.process_time() - start) / count * 1e6)
    return least


def measure() -> list[Row]:
    common = load("stein").to_mapping() | {"common_random_numbers": True}
    stein, shared, unrelated, drawing, loop, library = microseconds(
        *((partial(run, scenario), 9 * REPLICATES) for scenario in ("stein", common, UNRELATED)),
        (only_draw, REPLICATES),
        (partial(numpy_loop, N, 5000), 5000),
        (partial(linearmodels_loop, N, 50), 50),
    )

    def row(what, own, peer, theirs):
        is_close = theirs < 10 * own
        speed = (
            f"{own / theirs:.2f} of its time" if is_close else f"{theirs / own:,.0f} times as fast"
        )
        return Row(what, f"{own:.1f} µs", f"{peer}: {theirs:,.1f} µs", speed)

    whole = f"A whole Stein replicate, n = {N}"
    return [
        row(whole, stein, "NumPy, only its five draws", drawing),
        row(whole, stein, "A NumPy loop", loop),
        row(whole, stein, "A loop over linearmodels", library),
        row("The same with common random numbers", shared, "Independent cells", stein),
        row("Another linear study with five draws", unrelated, "NumPy, only those", drawing),
    ]


if __name__ == "__main__":
    show(measure())
