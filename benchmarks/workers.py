"""What a second worker gains, for the whole command."""

from benchmarks.harness import Row, show
from benchmarks.scaling import regression, run

ORDERS = [(1, 2), (2, 1), (2, 1), (1, 2)]
"""Balanced, so that a drift in the machine's speed favours neither."""
THEIL_SEN = """
def fit(data):
    x, y = data.X.tolist(), data.Y.tolist()
    slopes = sorted((y[i] - y[j]) / (x[i] - x[j]) for i in range(len(x)) for j in range(i))
    return {"estimate": slopes[len(slopes) // 2]}
"""


def compare(what, scenario, replicates) -> Row:
    pairs = [
        {workers: run(scenario, replicates, workers, code=THEIL_SEN) for workers in order}
        for order in ORDERS
    ]
    one, two = (sum(pair[workers].seconds for pair in pairs) / len(pairs) for workers in (1, 2))
    busy = sum(pair[2].cpu_seconds for pair in pairs) / len(pairs) / two
    ratios = [pair[1].seconds / pair[2].seconds for pair in pairs]
    return Row(
        what,
        f"Two: {two:.1f} s, {busy:.2f} cores busy",
        f"One: {one:.1f} s",
        f"{one / two:.2f} times as fast (pairs: {min(ratios):.2f} to {max(ratios):.2f})",
    )


def measure() -> list[Row]:
    python = regression(10, n=200, estimators={"Theil-Sen": "mine.py:fit"})
    for scenario in regression(1), "stein":
        run(scenario, 10)  # Compile first.
    return [
        compare("OLS, n = 2,000, 5 million fits", regression(10, n=2000), 500_000),
        compare("An estimator in pure Python, 20,000 fits", python, 2000),
        compare("OLS, n = 10, 10⁸ fits: half of it is the summary", regression(10), 10**7),
        compare("A short run: `simstudy run stein`", "stein", 100_000),
    ]


if __name__ == "__main__":
    show(measure())
