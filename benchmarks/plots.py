"""Figures of 100,000 replicates a cell, from the store to a PNG file."""

from functools import partial

import numpy as np
import pandas as pd
import seaborn as sns

import simstudy
from benchmarks.harness import Row, cpu_seconds, show
from simstudy.present.plots.drawing import KINDS
from simstudy.present.plots.style import encode, new_figure

SIZES, ESTIMATORS, REPLICATES = (100, 300, 500), ("A", "B", "C"), 100_000


def measure() -> list[Row]:
    index = pd.MultiIndex.from_product([SIZES, ESTIMATORS, range(REPLICATES)])
    table = index.to_frame(index=False, name=["n", "method", "id"])
    rng = np.random.default_rng(1)
    table["b"], table["se"] = rng.standard_t(3, len(table)), rng.gamma(9, 0.2, len(table))
    results = simstudy.summarize(
        table, estimate="b", se="se", truth=0, estimator="method", by="n", replicate="id"
    )

    def ours(kind: str) -> None:
        encode(simstudy.plot(results, kind), "png")

    def direct() -> None:
        figure = new_figure(4.8, 3.5)
        sns.violinplot(table, x="n", y="b", hue="method", ax=figure.subplots())
        encode(figure, "png")

    seconds = {kind: cpu_seconds(partial(ours, kind), repeats=1) for kind in KINDS}
    peer, slowest = cpu_seconds(direct, repeats=1), max(seconds, key=seconds.__getitem__)
    size = f"{len(SIZES)} cells × {len(ESTIMATORS)} estimators × {REPLICATES:,} replicates"
    return [
        Row(
            f"Violin plot of {size}",
            f"{seconds['violin']:.2f} s",
            f"seaborn.violinplot: {peer:.1f} s",
            f"{peer / seconds['violin']:.0f}× faster",
        ),
        Row(
            f"The slowest kind on the same store, {slowest}",
            f"{seconds[slowest]:.2f} s",
            "",
            "",
        ),
    ]


if __name__ == "__main__":
    show(measure())
