"""Bootstraps and permutation tests, against R's boot, SciPy, and loops written out in full."""

import json
from dataclasses import replace
from itertools import combinations, permutations, product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support.inference_data import IV, OLS, WITHIN, design_of, estimated, failure, fitted, panel

from simstudy.estimators.linear import anderson_rubin, jive, ols, spsl, tsls, wild_bootstrap
from simstudy.estimators.method import method
from simstudy.inference.bootstrap import Draws, bca_acceleration, summarised
from simstudy.inference.design import INTERCEPT, Design, Model
from simstudy.inference.estimates import Estimates, with_tests
from simstudy.inference.options import MULTIPLIERS, InferencePlan, Linear
from simstudy.inference.resampling import (
    draw_multipliers,
    over_jackknife,
    over_resamples,
    sampling_units,
    streams,
)

FROM_R = Path(__file__).parent / "from_r"
DATA = panel()
INTERVALS = ["percentile", "normal", "basic", "bca", "t"]
WILD = {"bootstrap": 199, "resampling": "wild", "interval": "t"}


@method(terms=lambda model: ("gap",), wald=False)
def gap(design):
    """An estimator of raw variables: a difference in the second's means, by the first."""
    a, y = design.columns[:, 0], design.columns[:, 1]
    with np.errstate(all="ignore"):
        estimate = (a * y).sum(axis=1) / a.sum(axis=1) - ((1 - a) * y).sum(axis=1) / (1 - a).sum(
            axis=1
        )
    return Estimates(("gap",), estimate[:, None])


def multipliers(design, count, units, law=0):
    out, state = np.empty((count, units)), np.empty(4, dtype=np.uint64)
    for number in range(count):
        draw_multipliers(state, streams(design, "wild")[0], number, law, out[number])
    return out


def clustered_t(x, instruments, y, codes, null):
    """Of the last coefficient, with CR0."""
    projected = instruments @ np.linalg.lstsq(instruments, x)[0]
    influence = np.linalg.pinv(projected)
    estimate = influence @ y
    scores = np.bincount(codes, influence[-1] * (y - x @ estimate))
    return (estimate[-1] - null) / np.sqrt((scores**2).sum())


@pytest.mark.parametrize("interval", ["percentile", "basic", "t", "bca"])
def test_intervals_from_the_same_resamples_are_those_of_boot(interval):
    r = json.loads((FROM_R / "answers.json").read_text())["bootstrap"]
    design = design_of(pd.read_csv(FROM_R / "data.csv"), OLS, level=0.9)
    whole = ols(design)
    whole = Estimates(("s",), whole.estimate[:, 3:], whole.se[:, 3:])
    draws = Draws(
        np.array([[r["estimates"]]]), np.sqrt([[r["variances"]]]) if interval == "t" else None
    )
    jackknife = over_jackknife(design, lambda batch: ols(batch).estimate[:, 3:])
    skew = bca_acceleration(jackknife, sampling_units(design).bounds) if interval == "bca" else None
    fit = summarised(design, whole, draws, InferencePlan(bootstrap=199, interval=interval), skew)
    limits = [fit.lower.item(), fit.upper.item()]
    if interval == "bca":
        # boot interpolates on another scale, so compare the ranks, which it gives to two decimals.
        ranks = np.interp(limits, np.sort(r["estimates"]), np.arange(1, 200))
        assert_allclose(ranks, r["bca_ranks"], atol=0.005)
    else:
        assert_allclose(limits, r[interval], rtol=1e-8)


GAP = {"estimate": "mean(y, among=a) - mean(y, among=not a)"}


def test_bca_within_blocks_is_scipys_for_two_samples():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.permutation(np.arange(30) < 9), "y": rng.lognormal(size=30)})
    options = {"bootstrap": 999, "interval": "bca", "blocks": "a"}
    fit = estimated(GAP, data, **options)
    design = design_of(data, Model((), ("a", "y")), blocks="a")
    draws = over_resamples(design, lambda batch: gap(batch).estimate, 999, purpose="bootstrap")[
        0, 0
    ]
    expected = stats.bootstrap(
        (data.y[data.a], data.y[~data.a]),
        lambda treated, others: treated.mean() - others.mean(),
        n_resamples=0,
        bootstrap_result=type("Earlier", (), {"bootstrap_distribution": draws}),
    ).confidence_interval
    # SciPy's quantile at p has rank 1 + (B − 1)p, and ours (B + 1)p.
    ours, theirs = (
        np.interp(ends, np.sort(draws), np.arange(1, 1000))
        for ends in ([fit.lower.item(), fit.upper.item()], expected)
    )
    assert_allclose(ours / 1000, (theirs - 1) / 998, rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{"interval": name} for name in INTERVALS] + [WILD])
def test_the_p_value_at_a_limit_is_the_intervals_error_rate(options):
    options = {"bootstrap": 199, "cluster": "firm"} | options
    fit = fitted(ols, DATA, WITHIN, 0.8, **options)
    for limit, outwards in (fit.lower[0, 1], -1e-5), (fit.upper[0, 1], 1e-5):
        inside, outside = (
            fitted(ols, DATA, WITHIN, 0.8, **options, test=f"x == {limit + step}").p_value[0, 0]
            for step in (-outwards, outwards)
        )
        assert 0.18 < outside < 0.2 < inside < 0.22


def test_clusters_are_drawn_whole_within_blocks_and_count_anew_each_time():
    data = DATA.assign(row=np.arange(60), copy=DATA.firm)
    model = Model((), ("row", "firm", "copy", "year"), units=("firm", "year"))
    design = design_of(data, model, cluster="firm", blocks="a", absorb=["firm", "year"])

    def check(batch):
        for at, size in enumerate(batch.counts):
            found = pd.DataFrame(batch.columns[at, :, :size].T, columns=model.columns)
            cluster, (firm, year) = (
                batch.cluster[at, 0, :size],
                batch.absorb[at, :, :size],
            )
            assert_array_equal([cluster, firm, year], [found.firm, found.firm, found.year])
            assert_array_equal(found.year, data.year[found.row])
            members = [list(rows) for _, rows in found.groupby("firm").row]
            assert all(rows == list(data.row[data.firm == data.firm[rows[0]]]) for rows in members)
            assert sorted(data.a[rows[0]] for rows in members) == [0] * 4 + [1] * 4
        return batch.counts[:, None] * 1.0

    assert over_resamples(design, check, 5, purpose="bootstrap").std() > 0


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"interval": "t", "test": "x + s == 1"},
        {"interval": "t", "se": "cr1", "weights": "w"},
        {"blocks": "pair"},
    ],
)
def test_the_cluster_bootstrap_from_sums_is_that_from_rows(options):
    refitting = replace(ols, linear=Linear(ols.linear.wild))
    data, options = [DATA, panel(1, firms=5, n=41)], {"cluster": "firm", "bootstrap": 99, **options}
    fit, expected = (fitted(each, data, OLS, 0.6, **options) for each in (ols, refitting))
    assert_array_equal(
        fit.diagnostics["bootstrap_failures"], expected.diagnostics["bootstrap_failures"]
    )
    # The intercept's and the treatment's errors can be zero but for rounding, with so few firms.
    for name in ("se", "lower", "upper", "p_value"):
        assert_allclose(getattr(fit, name)[:, 1::2], getattr(expected, name)[:, 1::2], rtol=1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [
        {"se": "hc3", "multipliers": "mammen"},
        {"cluster": "firm", "test": "x == s", "multipliers": "webb"},
        {"cluster": "firm", "se": "cr2", "weights": "w", "absorb": ["firm", "year"]},
    ],
)
def test_the_wild_bootstrap_from_sums_is_that_from_rows(options, monkeypatch):
    data = [DATA, panel(1, firms=7, n=41)]
    fit = fitted(ols, data, WITHIN, **WILD, **options)
    monkeypatch.setattr(wild_bootstrap, "wild_by_cluster_sums", lambda design, plan: None)
    expected = fitted(ols, data, WITHIN, **WILD, **options)
    assert_array_equal(fit.p_value, expected.p_value)
    assert_allclose([fit.lower, fit.upper], [expected.lower, expected.upper], atol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("method", [ols, tsls])
def test_the_restricted_wild_bootstrap_is_as_published(method):
    """Cameron, Gelbach and Miller's (2008) for OLS; Davidson and MacKinnon's (2010) for TSLS."""
    options = {"cluster": "firm", "se": "cr0", "multipliers": "normal", "test": "s == 0.4"}
    fit = fitted(method, DATA, IV, **WILD, **options)
    w, s, y = np.c_[np.ones(60), DATA.x, DATA.a], DATA.s.to_numpy(), DATA.y.to_numpy()
    z, codes = np.c_[w, DATA.z1, DATA.z2], pd.factorize(DATA.firm)[0]
    base = w @ np.linalg.lstsq(w, y - 0.4 * s)[0]
    u = y - 0.4 * s - base
    v = (s - z @ np.linalg.lstsq(np.c_[z, u], s)[0][:-1]) * (method is tsls)

    def ratio(multiple):
        x = np.c_[w, s + (multiple - 1) * v]
        outcome = base + 0.4 * x[:, -1] + multiple * u
        return clustered_t(x, z if method is tsls else x, outcome, codes, 0.4)

    drawn = multipliers(design_of(DATA, IV), 199, 8, law=3)
    beyond = np.mean([ratio(each[codes]) > ratio(1) for each in drawn])
    assert_allclose(fit.p_value, 2 * min(beyond, 1 - beyond))


@pytest.mark.thorough
def test_a_joint_wild_test_refits_under_the_hypothesis():
    fit = fitted(ols, DATA, WITHIN, **WILD, se="hc1", test=["x == 1", "s == 0.5"])
    u = DATA.y - DATA.x - 0.5 * DATA.s
    drawn = multipliers(design_of(DATA, WITHIN), 199, 60)
    copies = [DATA.assign(y=DATA.y + (each - 1) * (u - u.mean())) for each in drawn]
    f = fitted(ols, copies, WITHIN, se="hc1", test=["x == 1", "s == 0.5"]).diagnostics["test_f"]
    assert_allclose(fit.p_value, (f > fit.diagnostics["test_f"]).mean())


def test_a_joint_test_takes_its_covariance_or_its_critical_value_from_the_resamples():
    design, test = design_of(DATA, WITHIN), ["x == 1", "s == 0.5"]
    draws = over_resamples(design, lambda batch: ols(batch).estimate, 99, purpose="bootstrap")[
        0, 1:
    ]
    whole = ols(design).estimate[0, 1:]
    gaps = whole - [1, 0.5]
    expected = stats.chi2.sf(gaps @ np.linalg.solve(np.cov(draws), gaps), 2)
    assert_allclose(fitted(ols, DATA, WITHIN, bootstrap=99, test=test).p_value, expected)
    centred = [f"x == {whole[0]}", f"s == {whole[1]}"]
    f = over_resamples(
        design,
        lambda b: ols(b, test=centred).diagnostics["test_f"][:, None],
        99,
        purpose="bootstrap",
    )
    fit = fitted(ols, DATA, WITHIN, bootstrap=99, interval="t", test=test)
    assert_allclose(fit.p_value, (f > fit.diagnostics["test_f"]).mean())


@pytest.mark.thorough
@pytest.mark.parametrize("law", MULTIPLIERS)
def test_the_wild_bootstraps_standard_error_is_the_sandwich(law):
    options = {"bootstrap": 4000, "resampling": "wild", "multipliers": law}
    fit = fitted(ols, DATA, OLS, cluster="firm", **options)
    assert_allclose(fit.se, fitted(ols, DATA, OLS, cluster="firm", se="cr0").se, rtol=4 / 8000**0.5)


def assert_is_near(p_value, exact, count):
    assert abs(p_value - exact) < 4 * np.sqrt(exact * (1 - exact) / count) + 1 / count


@pytest.mark.parametrize("scheme", [{"cluster": "firm"}, {"cluster": "firm", "blocks": "pair"}])
def test_permutations_give_the_p_value_of_all_possible_assignments(scheme):
    data = DATA.assign(y=DATA.y + 1.5 * DATA.a)
    firms, model = np.sort(data.firm.unique()), {"method": "ols", "formula": "y ~ a*x"}
    chosen = product(*firms.reshape(4, 2)) if "blocks" in scheme else combinations(firms, 4)
    copies = [data, *(data.assign(a=data.firm.isin(each)) for each in chosen)]
    exact = estimated(model, copies, cluster="firm")
    t = np.abs(exact.estimate / exact.se)
    fit = estimated(model, data, permutations=4000, **scheme)
    for term in (1, 3):
        assert_is_near(fit.p_value[0, term], (t[1:, term] > t[0, term] - 1e-9).mean(), 4000)
    assert np.isnan(fit.p_value[0, 2])
    exact = np.abs(estimated(GAP, copies).estimate)
    raw = estimated(GAP, data, permutations=4000, permute="a", **scheme)
    assert_is_near(raw.p_value.item(), (exact[1:] > exact[0] - 1e-9).mean(), 4000)


def test_permuting_rows_is_scipys_exact_test_also_of_an_effect_other_than_zero():
    data = pd.DataFrame({"a": np.arange(11) < 4, "y": [9, 4, 7, 7, 1, 2, 4, 4, 7, 0, 3]})
    model = Model(("y",), (INTERCEPT, "a"))
    for effect, permute in (0, "y"), (0, None), (2, None):
        samples = data.y[:4] - effect, data.y[4:]
        exact = stats.permutation_test(
            samples, lambda a, b: abs(a.mean() - b.mean()), alternative="greater"
        ).pvalue
        fit = fitted(ols, data, model, permutations=9999, permute=permute, test=f"a == {effect}")
        assert_is_near(fit.p_value[0, 1], exact, 9999)


def test_clusters_of_one_size_exchange_whole_sequences():
    rng = np.random.default_rng(0)
    site, period = np.divmod(np.arange(20), 5)
    data = pd.DataFrame({"site": site, "a": period > site, "y": period + rng.normal(size=20)})
    options = {"permutations": 4000, "permute": "a", "cluster": "site"}
    copies = [data.assign(a=period > np.array(order)[site]) for order in permutations(range(4))]
    exact = np.abs(estimated(GAP, copies).estimate)
    p_value = estimated(GAP, data, **options).p_value.item()
    assert_is_near(p_value, (exact > exact[0] - 1e-9).mean(), 4000)
    assert "different sizes" in failure(estimated(GAP, data[1:], **options))


def test_the_anderson_rubin_permutation_test_has_its_level_under_skewed_errors():
    rng = np.random.default_rng(0)
    z, u = rng.exponential(size=(2, 2000, 12)) ** 2
    s = 0.1 * z + u
    columns = np.stack([np.ones_like(z), z, s, 2 * s + u], axis=1)
    design = Design(
        Model(("y",), (INTERCEPT,), ("s",), ("z",)), columns, np.arange(2000, dtype="u8")
    )
    size = (anderson_rubin(design, test="s == 2", permutations=19).p_value <= 0.1).mean()
    assert_is_near(size, 0.1, 2000)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("method", "options"),
    [
        (ols, {"se": "cr2", "cluster": "firm", "weights": "w", "test": ["x", "s"]}),
        (ols, {"se": "hc2", "df": "satterthwaite", "absorb": ["firm", "year"]}),
        (tsls, {"se": "cr2", "cluster": "firm", "absorb": ["firm", "year"], "test": "x == s"}),
        (tsls, {"se": "newey_west"}),
        (tsls, {"se": "murphy_topel"}),
        (jive, {"cluster": ["firm", "year"], "se": "cr1"}),
        (ols, {"cluster": "firm", "bootstrap": 20, "interval": "t"}),
        (ols, {"cluster": "firm", **WILD}),
        (ols, {"bootstrap": 20, "test": ["x", "s"]}),
        (tsls, {"cluster": "firm", **WILD, "bootstrap": 20}),
        (spsl, {"cluster": "firm", "bootstrap": 40, "interval": "bca", "absorb": "firm"}),
        (ols, {"permutations": 20, "blocks": "firm"}),
    ],
)
def test_a_replicate_of_a_ragged_batch_has_the_digits_that_it_has_alone(method, options):
    model = replace(IV, exogenous=(INTERCEPT, "x")) if method is not ols else WITHIN
    data = [panel(1, firms=7, years=3, n=43), panel(2, firms=19, years=9, n=131)]
    alone, together = (with_tests(fitted(method, d, model, **options)) for d in (data[:1], data))
    assert failure(alone) is None
    for name in ("estimate", "se", "lower", "upper", "p_value", "df"):
        assert_array_equal(getattr(alone, name)[0], getattr(together, name)[0], err_msg=name)
