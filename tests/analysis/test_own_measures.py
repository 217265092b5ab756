"""Measures written as expressions: their values, and whether their MCSEs are the real spread."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats
from support.samples import rich_sample

from simstudy.analysis.measures.expressions import Expressions
from simstudy.analysis.measures.paired import Influences
from simstudy.analysis.measures.sample import ReplicateSample
from simstudy.analysis.measures.standard import measure
from simstudy.analysis.measures.trimming import Trimming
from simstudy.analysis.statistics import moments
from simstudy.analysis.summary.catalogue import describe_measure
from simstudy.errors import InputError
from simstudy.scenario.measure_names import MEASURE_NAMES

KINDS = {
    "share": "mean(abs(error) > 2*se)",
    "share_among": "mean(covers, among=se > 1)",
    "mean_among": "mean(error, among=estimate > 2*se)",
    "q01": "quantile(error/se, 0.01)",
    "q05": "quantile(error/se, 0.05)",
    "q50": "median(se)",
    "ratio_of_quantiles": "quantile(abs(error), 0.9) / quantile(abs(reference(error)), 0.9)",
    "ratio": "mean(error^2) / mean(reference(error)^2)",
    "standardised": "bias/sd",
    "spread": "sd(se)",
    "correlation": "cor(estimate, reference(estimate))",
    "covariance": "cov(se, weight)",
    "trimmed": "trimmed_mean(error, 0.1)",
    "counted": "count(among=covers) / count()",
    "skewness": "mean((se - mean(se))^3) / sd(se)^3",
    "mad": "median(abs(estimate - median(estimate)))",
    "beyond_own_quantile": "mean(reference(error) > quantile(error, 0.8))",
}


def measured(sample, definitions, **options):
    return Influences(sample, expressions=Expressions(definitions, **options)).measures


def test_values_are_those_of_numpy_and_scipy():
    sample = rich_sample(np.random.default_rng(1), 503)
    ok = sample.status < 2
    estimate, se, other = sample.estimate[ok], sample.se[ok], sample.reference.estimate[ok] - 1
    error, covers = estimate - 1, abs(estimate - 1) <= 1.8 * se
    expected = {
        "share": np.mean(abs(error) > 2 * se),
        "share_among": covers[se > 1].mean(),
        "share_among_used": np.sum(se > 1),
        "mean_among": error[estimate > 2 * se].mean(),
        "mean_among_mcse": stats.sem(error[estimate > 2 * se]),
        "q01": np.quantile(error / se, 0.01),
        "ratio": np.mean(error**2) / np.mean(other**2),
        "standardised": error.mean() / error.std(ddof=1),
        "correlation": np.corrcoef(error, other)[0, 1],
        "covariance": np.cov(se, sample.diagnostics["weight"][ok])[0, 1],
        "trimmed": stats.trim_mean(error, 0.1),
        "counted": covers.mean(),
        "skewness": stats.moment(se, 3) / se.std(ddof=1) ** 3,
        "mad": stats.median_abs_deviation(estimate),
    }
    found = measured(sample, KINDS)
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-10)


def test_a_standard_measure_means_the_same_in_an_expression():
    sample = rich_sample(np.random.default_rng(2), 2000)
    found = measured(sample, {f"my_{name}": name for name in MEASURE_NAMES})
    for name in MEASURE_NAMES:
        assert found[f"my_{name}"] == pytest.approx(found[name], rel=1e-10), name
        assert found[f"my_{name}_mcse"] == pytest.approx(found[f"{name}_mcse"], rel=0.04), name


def spread_ratios(studies, names):
    frame = pd.DataFrame(studies)
    return {
        name: np.sqrt(np.mean(frame[name + "_mcse"] ** 2)) / frame[name].std() for name in names
    }


@pytest.mark.parametrize(
    ("studies", "df"), [(150, None), pytest.param(1000, 8, marks=pytest.mark.thorough)]
)
def test_mcses_are_the_real_spread(studies, df):
    rng = np.random.default_rng(3)
    found = [measured(rich_sample(rng, 1000, df), KINDS) for _ in range(studies)]
    # Three standard errors of an SD, and a tenth for what the delta method leaves out.
    tolerance = 3 / np.sqrt(2 * studies) + 0.1
    assert spread_ratios(found, KINDS) == pytest.approx(dict.fromkeys(KINDS, 1), abs=tolerance)


@pytest.mark.parametrize(
    ("trimming", "studies"),
    [
        (Trimming(0.01), 200),
        pytest.param(Trimming(0.1), 600, marks=pytest.mark.thorough),
        pytest.param(Trimming(iqrs=1.5), 600, marks=pytest.mark.thorough),
    ],
)
def test_trimmed_mcses_allow_for_the_cut(trimming, studies):
    rng, names = np.random.default_rng(4), ["bias", "sd", "rmse", "median_bias", "coverage"]
    found = []
    for _ in range(studies):
        whole = [rich_sample(rng, 1000, df=1.5)]
        (sample,) = trimming.apply(lambda: whole)()  # noqa: B023
        found.append(Influences(sample, wanted=names).measures)
    tolerance = 3 / np.sqrt(2 * studies) + 0.05
    assert spread_ratios(found, names) == pytest.approx(dict.fromkeys(names, 1), abs=tolerance)


def test_a_trimmed_bias_has_the_error_of_tukey_and_mclaughlin():
    values = np.random.default_rng(5).standard_t(2, 1000)
    (sample,) = Trimming(0.05).apply(lambda: [ReplicateSample(values, truth=0.0)])()
    expected = stats.mstats.trimmed_stde(values, limits=(0.05, 0.05))
    assert Influences(sample).measures["bias_mcse"] == pytest.approx(expected, rel=0.002)


def test_any_and_all_are_missing_only_where_a_missing_value_could_decide():
    # R's any gives TRUE, NA, NA, TRUE, FALSE, and its all gives NA, FALSE, NA, TRUE, FALSE.
    p_values = {"a": [0.01, 0.9, np.nan, 0.01, 0.9], "b": [np.nan, np.nan, np.nan, 0.01, 0.9]}
    samples = {t: ReplicateSample(np.zeros(5), p_value=np.array(p)) for t, p in p_values.items()}
    definitions = {f"{word}_of": f"mean({word}(terms(p_value < 0.05)))" for word in ("any", "all")}
    sample = replace(samples["a"], other_terms=samples)
    found = measured(sample, definitions, terms=list(samples), term="a")
    assert (found["any_of"], found["all_of"]) == pytest.approx((2 / 3, 1 / 3))


def test_family_wise_error_and_false_discoveries():
    p_values = np.random.default_rng(6).uniform(size=(4, 300)) ** [[1], [1], [1], [6]]
    truths = dict(zip("abcd", [0.0, 0.0, 0.0, 1.0], strict=True))
    samples = {
        t: ReplicateSample(p_value=p, truth=truths[t])
        for t, p in zip(truths, p_values, strict=True)
    }
    discovery = "benjamini_hochberg(p_value) < 0.1"
    definitions = {
        "fwer": "mean(any(terms(holm(p_value) < 0.1 and truth == 0)))",
        "fdr": f"mean(sum(terms({discovery} and truth == 0)) / max(sum(terms({discovery})), 1))",
        "holm_power": "mean(holm(p_value) < 0.1)",
    }
    sample = replace(samples["d"], other_terms=samples)
    found = measured(sample, definitions, terms=list(truths), term="d")
    bh, holm = stats.false_discovery_control(p_values.T, axis=1) < 0.1, np.zeros((300, 4), bool)
    for row, own in zip(holm, p_values.T, strict=True):
        for rank, term in enumerate(np.argsort(own)):
            if own[term] >= 0.1 / (4 - rank):
                break
            row[term] = True
    assert found["fwer"] == pytest.approx(holm[:, :3].any(axis=1).mean())
    assert found["fdr"] == pytest.approx(np.mean(bh[:, :3].sum(1) / np.maximum(bh.sum(1), 1)))
    assert found["holm_power"] == pytest.approx(holm[:, 3].mean())
    kinds = [describe_measure(name, definitions).kind for name in definitions]
    assert kinds == ["proportion", "signed", "proportion"]


def test_a_share_of_nothing_does_not_claim_to_be_exact():
    sample = ReplicateSample(p_value=np.full(1000, 0.5))
    found = measured(sample, {"size": "mean(p_value < 0.01)", "percent": "100*size"})
    assert found["size"] == found["rejection_rate"] == 0
    assert 1 < 1000 * found["size_mcse"] == 1000 * found["rejection_rate_mcse"] < 1.5
    assert found["percent_mcse"] == pytest.approx(100 * found["size_mcse"])


def test_an_absent_result_is_not_a_zero():
    p_value = np.array([0.001, np.nan, np.nan, 0.5])
    sample = ReplicateSample(np.ones(4), lower=np.ones(4), upper=np.full(4, 2.0), p_value=p_value)
    found = measured(sample, {"size": "mean(p_value < 0.01)", "spread": "sd(se)"})
    assert (found["size"], found["size_used"]) == (0.5, 2)
    assert found["rejection_rate"] == 0.75  # The interval decides where there is no p-value.
    assert "spread" not in found


def test_failed_fits_count_only_if_asked_about():
    sample = ReplicateSample(p_value=np.array([0.001, np.nan, 0.5, 0.5]))
    definitions = {"all_fits": "mean(where(failed, 0, rejects))", "gaps": "mean(is_missing(se))"}
    found = measured(sample, definitions)
    assert (found["all_fits"], found["all_fits_used"], found["gaps"]) == (0.25, 4, 1)


def test_a_result_hides_a_factor_only_inside_a_statistic():
    sample = ReplicateSample(np.ones(2), se=np.array([1.0, 3]))
    assert measured(sample, {"ratio": "mean(se)/se"}, scope={"se": 4.0})["ratio"] == 0.5


def test_what_has_no_standard_error_is_given_none():
    sample = ReplicateSample(np.arange(50.0), truth=0.0)
    found = measured(
        sample, {"worst": "max(error)", "far": "quantile(error, 0.999)", "jump": "bias > 25"}
    )
    assert found["worst"] == 49
    assert np.isnan([found["worst_mcse"], found["far_mcse"], found["jump_mcse"]]).all()


def test_measures_that_multiply_without_end_are_refused():
    definitions = {"m0": "mean(error)"} | {f"m{i + 1}": f"m{i} + m{i}" for i in range(40)}
    with pytest.raises(InputError, match="written out in full"):
        Expressions(definitions).compiled("m40")


def test_pooled_terms_give_the_paired_error_of_a_long_sample():
    rng = np.random.default_rng(7)
    first = rng.standard_normal(5 * moments.MOST_TERMS)
    second = 1.01 * first + rng.normal(0, 0.01, len(first))
    one, other = (
        Influences(ReplicateSample(x, truth=0.0), wanted=["bias"])["bias"] for x in (first, second)
    )
    assert len(one.terms) == moments.MOST_TERMS
    assert (one - other).mcse == pytest.approx(stats.sem(first - second), rel=0.012)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 6).flatmap(lambda size: arrays(float, (5, size))), st.floats())
def test_any_numbers_give_no_error_and_no_negative_mcse(columns, truth):
    estimate, se, lower, upper, other = columns
    sample = ReplicateSample(
        estimate, se, lower, upper, None, truth, None, {"weight": other}, ReplicateSample(other)
    )
    found = measured(sample, KINDS)
    assert not any(found[name] < 0 for name in found if name.endswith("_mcse"))
    assert found["n_ok"] == measure(sample)["n_ok"]
