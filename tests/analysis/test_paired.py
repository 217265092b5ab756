from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support.samples import rich_sample

from simstudy.analysis.measures.paired import Influences
from simstudy.analysis.measures.sample import ReplicateSample
from simstudy.scenario.measure_names import MEASURE_NAMES

NAMES = [*MEASURE_NAMES, "weight_mean", "weight_sd"]


def test_a_difference_in_bias_is_the_paired_t_test():
    rng = np.random.default_rng(1)
    first = rng.standard_normal(100)
    second = first + rng.normal(0.01, 0.05, 100)
    gap = (
        Influences(ReplicateSample(first, truth=0.0))["bias"]
        - Influences(ReplicateSample(second, truth=0.0))["bias"]
    )
    assert gap.value / gap.mcse == pytest.approx(stats.ttest_rel(first, second).statistic)


def test_a_sample_does_not_differ_from_itself():
    influences = Influences(rich_sample(np.random.default_rng(2), 100))
    for name in NAMES:
        gap = influences[name] - influences[name]
        assert (gap.value, gap.terms.any()) == (0, False)


def test_mcse_of_a_difference_is_its_real_spread():
    rng = np.random.default_rng(3)
    names = [name for name in NAMES if name not in ("unbounded_rate", "empty_rate")]
    gaps = []
    for _ in range(500):
        noise = rng.standard_normal(400)
        first = Influences(rich_sample(rng, 400, noise=noise))
        second = rich_sample(rng, 300, noise=noise[:300] + 0.3 * rng.standard_normal(300))
        second = Influences(second)
        gaps.append([(gap.value, gap.mcse) for gap in (first[n] - second[n] for n in names)])
    values, mcses = np.moveaxis(gaps, 2, 0)
    ratios = dict(zip(names, mcses.mean(axis=0) / values.std(axis=0), strict=True))
    assert ratios == pytest.approx(dict.fromkeys(names, 1), abs=0.15)


def test_a_measure_that_does_not_apply_is_nan():
    sample = rich_sample(np.random.default_rng(4), 20)
    gap = Influences(sample)["mean_se"] - Influences(replace(sample, se=None))["mean_se"]
    assert np.isnan([gap.value, gap.mcse]).all()
