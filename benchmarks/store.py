"""Whether merging and exporting take more memory as the parts or the replicates grow tenfold."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, Usage, run_command, scratch, show
from simstudy.store.manifest import CellRecord, EstimatorRecord, Manifest, Part
from simstudy.store.replicates import Replicates
from simstudy.store.writer import StoreWriter

A_PART = 1000


def write(location: Path, span: range, total: int, part: Part | None = None) -> None:
    """A store of one cell and estimator, whose estimates are made up."""
    cell = CellRecord(levels={}, truths={"x": 0}, requested={"A": total})
    cell.share = {"A": (span.start, span.stop)} if part else {}
    estimator = EstimatorRecord(label="A", terms=["x"], source="made up")
    manifest = Manifest(
        name="study", scenario="", factors={}, terms=["x"], estimators=[estimator], cells=[cell]
    )
    size = min(len(span), 100_000)
    estimates = np.random.default_rng(span.start).normal(size=size)
    values = {("estimate", "x"): estimates, ("se", "x"): np.ones(size)}
    with StoreWriter(location) as writer:
        writer.write_manifest(manifest.model_copy(update={"part": part}))
        for first in span[::size]:
            writer.append(0, "A", replace(Replicates(0, np.zeros(size), values), first=first))


def row(what: str, large: Usage, small: Usage) -> Row:
    def cost(usage: Usage) -> str:
        return f"{usage.peak_megabytes:.0f} MB, {usage.cpu_seconds:.1f} s"

    ratio = large.peak_megabytes / small.peak_megabytes
    return Row(
        what, cost(large), f"A tenth as many: {cost(small)}", f"{ratio:.2f} times the memory"
    )


def measure() -> list[Row]:
    with scratch() as folder:
        for count in 100, 1000:
            for index in range(count):
                span = range(index * A_PART, (index + 1) * A_PART)
                part = Part(index=index + 1, count=count)
                write(folder / f"{count}/{index}.zarr", span, count * A_PART, part)
        run_command(folder, "merge", "100/0.zarr", "--out", "compiling.zarr")
        merges = [run_command(folder, "merge", n, "--out", f"{n}.zarr") for n in (1000, 100)]
        rows = [row("`merge` of 1,000 parts", *merges)]
        write(folder / "large.zarr", range(10**7), 10**7)
        for ending in "csv", "parquet", "dta":
            exports = [
                run_command(folder, "export", store, "--out", f"fits.{ending}")
                for store in ("large.zarr", "1000.zarr")
            ]
            rows.append(row(f"`export` of 10 million fits as .{ending}", *exports))
    return rows


if __name__ == "__main__":
    show(measure())
