import contextlib
import functools

import numpy as np
import pytest
from scipy import optimize, stats

from simstudy.analysis.planning.search import MeasureReading, NoCrossing, RootSearch


def t_power(group, effect):
    df, shift = 2 * group - 2, effect * np.sqrt(group / 2)
    critical = stats.t.ppf(0.975, df)
    return stats.nct.sf(critical, df, shift) + stats.nct.sf(critical, df, -shift)


def binomial(power, seed):
    rng = np.random.default_rng(seed)

    def read(x, count):
        share = rng.binomial(count, power(x)) / count
        return MeasureReading(share, np.sqrt(share * (1 - share) / count), count)

    return read


@pytest.mark.parametrize(
    ("effect", "target", "replicates", "start"),
    [(0.5, 0.8, 10_000, (10, 20)), (0.2, 0.9, 1000, (5000, 9000)), (1.5, 0.8, 2000, (2, 500))],
)
def test_interval_covers_the_exact_size_of_a_t_test(effect, target, replicates, start):
    power = functools.cache(lambda group: t_power(group, effect))
    exact = optimize.brentq(lambda group: power(group) - target, 2, 2000)
    found = [
        RootSearch(binomial(power, seed), "proportion", target, replicates, (2, 1e6), 1).run(*start)
        for seed in range(300)
    ]
    covered = sum(each.lower <= exact <= each.upper for each in found)
    assert stats.binomtest(covered, 300, 0.95, alternative="less").pvalue > 0.001
    assert np.median([each.upper / each.lower for each in found]) < 1 + 8 / np.sqrt(replicates)


def test_a_falling_measure_is_followed_past_impossible_values():
    rng = np.random.default_rng(1)

    def read(x, count):
        mcse = 0.2 / np.sqrt(count)
        return MeasureReading(1 - x + rng.normal(0, mcse), mcse, count) if x < 1 else None

    found = RootSearch(read, "signed", 0.1, 10_000, (-10, 10)).run(0, 0.4)
    assert not found.rising
    assert found.x == pytest.approx(0.9, abs=4 * 0.002)


def test_a_target_out_of_reach_is_reported():
    search = RootSearch(binomial(lambda x: 0.05, 2), "proportion", 0.8, 1000, (2, 1e4), 1)
    with pytest.raises(NoCrossing, match=r"does not cross 0\.8 from 2 to 10000"):
        search.run(10, 20)


def test_a_measure_that_sits_at_its_target_gives_no_answer():
    def answers(seed):
        search = RootSearch(binomial(lambda x: 0.95, seed), "proportion", 0.95, 2000, (2, 1e4), 1)
        with contextlib.suppress(NoCrossing):
            return bool(search.run(50, 100))
        return False

    assert sum(map(answers, range(200))) <= 10
