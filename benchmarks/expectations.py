"""How often `simstudy check` fails a sound estimator, and how often it catches a faulty one."""

import math
from collections import Counter
from dataclasses import replace
from typing import Any

import simstudy
from benchmarks.harness import Row, show
from simstudy.analysis.expectations import judge
from simstudy.api.scenarios import load
from simstudy.store.reader import Store
from simstudy.store.replicates import Replicates

RATE, SOUND_SEEDS, SOUND_REPLICATES = 0.05, 500, 300
FAULTY_SEEDS, FAULTY_REPLICATES = 100, 5000
# What each does to least squares at n = 15: the factor on its SE, and the shift of its estimate.
FAULTS = {
    "an SE 15% too small": (0.85, 0.0),
    "a bias of 0.2 SD": (1.0, 0.2 / math.sqrt(15 - 3)),
    "no degrees-of-freedom correction at n = 15": (math.sqrt(13 / 15), 0.0),
}
OLS = {"method": "ols", "formula": "y ~ x"}
REGRESSION = {
    "data": {"x": "normal(0, 1)", "y": "1 + 0.5*x + normal(0, 1)"},
    "estimands": {"x": 0.5},
}
# With normal x and errors, the slope's variance is exactly 1 / (n - 3).
SOUND = REGRESSION | {
    "grid": {"n": [15, 30]},
    "estimators": {"ols": OLS},
    "expect": {
        "false_alarm_rate": RATE,
        "that": [
            {"bias": 0, "median_bias": 0, "coverage": 0.95, "se_relative_error": 0},
            {"sd": "1/sqrt(n - 3)", "mse": "1/(n - 3)", "model_se": "1/sqrt(n - 3)"},
        ],
    },
}
FAULTY = REGRESSION | {
    "parameters": {"n": 15},
    "estimators": dict.fromkeys(FAULTS, OLS),
    "expect": [
        {"name": fault, "estimator": fault, "bias": 0, "coverage": 0.95, "se_relative_error": 0}
        for fault in FAULTS
    ],
}


class Planted(Store):
    """A store in which an estimator labelled as a fault has that fault."""

    def read(self, cell: int, label: str, **options: Any) -> Replicates:
        if label not in FAULTS:
            return super().read(cell, label, **options)
        sound, (factor, shift) = super().read(cell, label), FAULTS[label]
        estimate, se, upper = (sound.values[name, "x"] for name in ("estimate", "se", "upper"))
        centre, half = estimate + shift, factor * (upper - estimate)
        values = {
            "estimate": centre,
            "se": factor * se,
            "lower": centre - half,
            "upper": centre + half,
        }
        return replace(sound, values={(name, "x"): each for name, each in values.items()})


def false_alarms(seeds: int) -> int:
    checks = (
        simstudy.check(SOUND, seed=seed, replicates=SOUND_REPLICATES, workers=1, progress=False)
        for seed in range(1, seeds + 1)
    )
    return sum(result.verdict == "fail" for result in checks)


def catches(seeds: int) -> Counter[str]:
    caught: Counter[str] = Counter()
    for seed in range(1, seeds + 1):
        scenario = load(FAULTY | {"seed": seed})
        results = simstudy.run(scenario, replicates=FAULTY_REPLICATES, workers=1, progress=False)
        outcomes = judge(Planted(results.location), scenario).outcomes
        caught.update(outcome.name for outcome in outcomes if outcome.verdict == "fail")
    return caught


def measure() -> list[Row]:
    alarms, caught = false_alarms(SOUND_SEEDS), catches(FAULTY_SEEDS)
    return [
        Row(
            f"`check` on 14 true equalities, {SOUND_REPLICATES} replicates",
            f"fails at {alarms} of {SOUND_SEEDS} seeds",
            f"a false-alarm rate set to {RATE:.0%}",
            f"{alarms / SOUND_SEEDS:.1%}",
        ),
        *(
            Row(
                f"`check` on {fault}, {FAULTY_REPLICATES:,} replicates",
                f"fails at {caught[fault]} of {FAULTY_SEEDS} seeds",
                "the default false-alarm rate, 1%",
                f"{caught[fault] / FAULTY_SEEDS:.0%} caught",
            )
            for fault in FAULTS
        ),
    ]


if __name__ == "__main__":
    show(measure())
