"""A censored normal regression, against a loop over lifelines."""

import numpy as np
import pandas as pd
from lifelines import LogNormalAFTFitter

import simstudy
from benchmarks.harness import Row, cpu_seconds, show
from simstudy.estimators.survival import aft
from simstudy.inference.design import Design, Model

_MODEL = Model(("lower", "upper"), ("Intercept",), ("X",), ("G",))


def half_censored(errors: str, count: int) -> list[pd.DataFrame]:
    """The first data sets of a cell of ``censored-dpm``: n = 500, and no effect."""
    levels = {"error_distribution": errors, "n": 500, "beta1": 0}
    return [simstudy.generate("censored-dpm", replicate=i, **levels) for i in range(count)]


def as_design(frames: list[pd.DataFrame]) -> Design:
    columns = [
        [np.ones(len(data)), data.G, data.X, data.time, np.where(data.event, data.time, np.inf)]
        for data in frames
    ]
    return Design(_MODEL, np.array(columns), np.arange(len(frames), dtype=np.uint64) << 8)


def _lifelines(data: pd.DataFrame) -> float:
    frame = pd.DataFrame({"X": data.X, "time": np.exp(data.time), "event": data.event})
    return LogNormalAFTFitter().fit(frame, "time", "event").params_["mu_", "X"]


def measure() -> list[Row]:
    frames = half_censored("normal", 50)
    design, few = as_design(frames), frames[:5]
    np.testing.assert_allclose(aft(design).estimate[0, 1], _lifelines(frames[0]), atol=1e-3)
    ours = cpu_seconds(lambda: aft(Design(_MODEL, design.columns, design.seeds))) / len(frames)
    peer = cpu_seconds(lambda: [_lifelines(data) for data in few]) / len(few)
    what = "`aft`, n = 500, half censored: time a fit"
    return [
        Row(
            what,
            f"{ours * 1e3:.2f} ms",
            f"lifelines, {peer * 1e3:.0f} ms",
            f"{peer / ours:,.0f}×",
        )
    ]


if __name__ == "__main__":
    show(measure())
