"""The cost of every measure with its MCSE, against a few of them written plainly in NumPy."""

import numpy as np

from benchmarks.harness import Row, cpu_seconds, show
from simstudy.analysis.measures import standard
from simstudy.analysis.measures.sample import ReplicateSample
from simstudy.numerics.arrays import Floats


def plain(estimate: Floats, se: Floats, lower: Floats, upper: Floats) -> list[object]:
    """Ten of the measures, with no MCSEs and no care for failures."""
    low, median, high = np.quantile(estimate, [0.1, 0.5, 0.9])
    return [
        *(estimate.mean(), estimate.std(ddof=1), np.sqrt(np.mean(estimate**2)), se.mean()),
        *(median, high - low, np.median(np.abs(estimate))),
        *(np.mean((lower <= 0) & (upper >= 0)), np.mean(upper - lower), np.median(upper - lower)),
    ]


def compare(size: int, calls: int) -> Row:
    rng = np.random.default_rng(1)
    estimate, reference = rng.standard_normal((2, size))
    se = np.sqrt(rng.chisquare(20, size) / 20)
    columns = estimate, se, estimate - 2 * se, estimate + 2 * se
    sample = ReplicateSample(
        *columns, truth=0.0, status=np.zeros(size), reference=ReplicateSample(reference)
    )
    ours = cpu_seconds(lambda: [standard.measure(sample) for _ in range(calls)]) / calls
    theirs = cpu_seconds(lambda: [plain(*columns) for _ in range(calls)]) / calls
    return Row(
        f"Every measure and MCSE of {size:,} replicates, in memory",
        f"{1e3 * ours:.2f} ms",
        f"ten measures without MCSEs in plain NumPy: {1e3 * theirs:.2f} ms",
        f"{ours / theirs:.1f} times as long",
    )


def measure() -> list[Row]:
    return [compare(200, 500), compare(100_000, 10)]


if __name__ == "__main__":
    show(measure())
