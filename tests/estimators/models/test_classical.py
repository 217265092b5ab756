import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.oneway import anova_oneway
from support.model_designs import assert_padding_changes_nothing, design_of, reason

from simstudy.estimators.classical import anova, chi_squared, rank_sum, t_test

ALTERNATIVES = {"two_sided": "two-sided", "less": "less", "greater": "greater"}
each_alternative = pytest.mark.parametrize("alternative", ALTERNATIVES)
each_form = pytest.mark.parametrize("equal", [False, True])


def samples(sizes, digits=12, shift=0.0):
    rng = np.random.default_rng(sum(sizes))
    parts = [shift + rng.normal(at / 2, 1 + at, n).round(digits) for at, n in enumerate(sizes)]
    order = rng.permutation(sum(sizes))
    groups = np.repeat(3.5 * np.arange(len(sizes)), sizes)[order]
    return parts, design_of(np.concatenate(parts)[order], {"g": groups} if sizes[1:] else None)


@each_alternative
@each_form
@pytest.mark.parametrize(("sizes", "shift"), [((2, 3), 0), ((40, 25), 1e6), ((12,), 0)])
def test_t_test_agrees_with_scipy(sizes, shift, equal, alternative):
    parts, design = samples(sizes, shift=shift)
    ours = t_test(design, equal_variances=equal, alternative=alternative, mu=0.25)
    moved, side = parts[-1] - 0.25, ALTERNATIVES[alternative]
    if len(parts) == 1:
        peer = stats.ttest_1samp(moved, 0, alternative=side)
    else:
        peer = stats.ttest_ind(moved, parts[0], equal_var=equal, alternative=side)
    found = [ours.p_value, ours.df, ours.lower - 0.25, ours.upper - 0.25]
    expected = [peer.pvalue, peer.df, *peer.confidence_interval()]
    np.testing.assert_allclose(np.ravel(found), expected, rtol=1e-7)


@each_form
@pytest.mark.parametrize(("sizes", "shift"), [((2, 2, 3), 0), ((9, 4), 1e6), ((5,) * 9, 1e6)])
def test_anova_agrees_with_statsmodels(sizes, shift, equal):
    parts, design = samples(sizes, shift=shift)
    ours = anova(design, equal_variances=equal)
    peer = anova_oneway([part - shift for part in parts], use_var="equal" if equal else "unequal")
    found = [ours.p_value.item(), ours.df.item(), ours.diagnostics["statistic"].item()]
    np.testing.assert_allclose(found, [peer.pvalue, peer.df_denom, peer.statistic], rtol=1e-7)


def test_indicators_give_the_groups_that_numbers_do():
    _, design = samples((4, 5, 6))
    g = design.columns[0, 1]
    coded = design_of(design.outcome, {"g[T.b]": g == 3.5, "g[T.c]": g == 7})
    assert anova(coded).p_value == anova(design).p_value
    assert "anova compares more" in t_test.problems(coded.model, {})[0]
    two = design_of(design.outcome, {"g": g, "age": g})
    assert "takes one grouping variable" in anova.problems(two.model, {})[0]


@each_alternative
@pytest.mark.parametrize("correct", [False, True])
@pytest.mark.parametrize(
    ("sizes", "digits", "how"),
    [((1, 4), 12, "exact"), ((49, 13), 12, "exact"), ((50, 9), 12, "asymptotic"),
     ((20, 15), 0, "asymptotic"), ((14,), 12, "exact"), ((30,), 0, "asymptotic")],
)  # fmt: skip
def test_rank_sum_agrees_with_scipy(sizes, digits, how, correct, alternative):
    parts, design = samples(sizes, digits)
    ours = rank_sum(design, alternative=alternative, correct=correct, mu=1)
    options = {"alternative": ALTERNATIVES[alternative], "method": how}
    if len(parts) == 1:
        peer = stats.wilcoxon(parts[0] - 1, correction=correct, **options)
    else:
        peer = stats.mannwhitneyu(parts[1] - 1, parts[0], use_continuity=correct, **options)
    assert ours.p_value.item() == pytest.approx(peer.pvalue, rel=1e-9)


@pytest.mark.parametrize("sizes", [(7, 9), (60, 55), (13,), (60,)])
def test_the_shift_is_the_median_difference_and_its_interval_inverts_the_test(sizes):
    parts, design = samples(sizes)
    if len(parts) == 1:
        differences = np.add.outer(parts[0], parts[0])[np.triu_indices(*sizes)] / 2
    else:
        differences = np.subtract.outer(parts[1], parts[0])
    fit = rank_sum(design, conf_int=True)
    assert fit.estimate.item() == pytest.approx(np.median(differences))
    for limit, outward in (fit.lower.item(), -1e-9), (fit.upper.item(), 1e-9):
        beyond, within = (rank_sum(design, mu=limit + by).p_value for by in (outward, -outward))
        assert beyond < 0.05 <= within


def test_groups_too_small_to_reject_have_an_infinite_interval():
    fit = rank_sum(samples((2, 3))[1], conf_int=True)
    assert [fit.lower.item(), fit.upper.item()] == [-np.inf, np.inf]


@pytest.mark.parametrize("option", [{"df": "normal"}, {"bootstrap": 99}, {"test": "g == 1"}])
def test_an_option_that_would_make_a_t_test_two_sided_again_is_refused(option):
    (problem,) = t_test.problems(samples((4, 5))[1].model, {"alternative": "less", **option})
    assert "one-sided" in problem


def test_several_groups_get_the_kruskal_wallis_test():
    parts, design = samples((3, 20, 11, 1), digits=0)
    ours, peer = rank_sum(design), stats.kruskal(*parts)
    assert [ours.diagnostics["statistic"].item(), ours.p_value.item()] == pytest.approx(peer)


@given(st.lists(st.integers(1, 9), min_size=12, max_size=12), st.sampled_from([2, 3, 4]))
def test_chi_squared_agrees_with_scipy(counts, size):
    table = np.reshape(counts[: size * min(size, 3)], (size, -1))
    g, y = np.indices(table.shape).reshape(2, -1)
    rows = design_of(y.repeat(table.ravel()), {"g": g.repeat(table.ravel())})
    weighted = design_of(y, {"g": g}, weights=table.ravel())
    for correct in (False, True):
        peer = stats.chi2_contingency(table, correction=correct)
        for fit in chi_squared(rows, correct=correct), chi_squared(weighted, correct=correct):
            assert [fit.p_value.item(), fit.df.item()] == pytest.approx([peer.pvalue, peer.dof])


def test_a_one_sided_table_is_the_z_test_of_two_proportions():
    design = design_of([1] * 5 + [0] * 15 + [1] * 14 + [0] * 16, {"g": [0] * 20 + [1] * 30})
    z = (14 / 30 - 5 / 20) / np.sqrt(0.38 * 0.62 * (1 / 20 + 1 / 30))
    fit = chi_squared(design, correct=False, alternative="greater")
    assert fit.p_value.item() == pytest.approx(stats.norm.sf(z))


def test_goodness_of_fit_counts_a_category_that_does_not_occur():
    design, p = design_of([5] * 7 + [1] * 3), [0.5, 0.1, 0.4]
    peer = stats.chisquare([7, 0, 3], [5, 1, 4]).pvalue
    assert chi_squared(design, p=p, values=[5, 2, 1]).p_value.item() == pytest.approx(peer)
    assert chi_squared(design).p_value.item() == pytest.approx(stats.chisquare([7, 3]).pvalue)
    assert "list them" in reason(chi_squared(design, p=p))
    assert "not in the option" in reason(chi_squared(design, values=[5, 2]))


@pytest.mark.parametrize(
    ("method", "groups"), [(t_test, 2), (anova, 9), (rank_sum, 2), (rank_sum, 0), (chi_squared, 3)]
)
def test_padding_changes_nothing(method, groups):
    rng = np.random.default_rng(0)
    g = {"g": np.arange(90) % groups} if groups else None
    assert_padding_changes_nothing(method, design_of(rng.integers(-2, 4, (3, 90)), g))


@pytest.mark.parametrize(
    ("method", "y", "g", "expected"),
    [
        (t_test, [1, 2, 3, 5], [0, 0, 0, 0], "only one group"),
        (t_test, [1, 2, 3, 5], [0, 0, 0, 1], "too few rows"),
        (t_test, [1, 2, 3, 5], [0, 0, 1, 2], "more than two groups"),
        (t_test, [0.1, 0.1, 0.3, 0.3], [0, 0, 1, 1], "constant within"),
        (anova, [1, 1, 3, 5], [0, 0, 1, 1], "constant within"),
        (anova, [1, 2, 3, 5], [0, np.nan, 1, 1], "'g' has a missing"),
        (rank_sum, [2, 2, 2, 2], [0, 0, 1, 1], "'Y' is constant"),
        (rank_sum, [2, np.nan, 3, 4], [0, 0, 1, 1], "'Y' has a missing"),
        (chi_squared, [1, 1, 1, 1], [0, 0, 1, 1], "is constant"),
    ],
)
def test_a_bad_replicate_fails_alone_and_says_why(method, y, g, expected):
    fit = method(design_of([y, [1, 2, 2, 5]], {"g": [g, [0, 0, 1, 1]]}))
    assert expected in reason(fit, 0)
    assert reason(fit, 1) is None
