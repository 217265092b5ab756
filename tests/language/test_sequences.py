"""Lists that vary by replicate, and the functions in which order or weights count."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import SurvfuncRight
from statsmodels.stats.multitest import multipletests

import simstudy
from simstudy.errors import InputError
from simstudy.language.compiler import Compiler, evaluate
from simstudy.language.parser import parse_expression
from simstudy.language.rows import Rows, data_scope
from simstudy.language.values import REPLICATES, Value

RANDOM = np.random.default_rng(1)
SIZES = np.array([12, 9, 5])
DATA = {
    "x": RANDOM.normal(size=(3, 12)),
    "p": RANDOM.uniform(size=(3, 12)) ** 3,
    "t": RANDOM.integers(1, 5, (3, 12)) * 1.0,
    "g": RANDOM.integers(1, 3, (3, 12)) * 1.0,
}


def computed(text, data=DATA, sizes=None, units=None):
    scope = data_scope(data, blocks={k: len(x) for k, x in data.items() if x.ndim > 2})
    return Compiler(scope, units).compile(parse_expression(text)).compute(Rows(data, sizes))


def by_t(function):
    return lambda d: function(d.sort_values("t", kind="stable").x).reindex(d.index)


def weighted_median(d):
    d = d.sort_values("x")
    return np.interp(0.5, (d.p.cumsum() - d.p / 2) / d.p.sum(), d.x)


PEERS = {
    "cumprod(x": lambda d: d.x.cumprod(),
    "cummax(x": lambda d: d.x.cummax(),
    "cummin(x, order=t": by_t(pd.Series.cummin),
    "cumsum(x, order=t": by_t(pd.Series.cumsum),
    "lag(x, order=t": by_t(pd.Series.shift),
    "lead(x, 2, end=7": lambda d: d.x.shift(-2, fill_value=7),
    "lead(x, order=t": by_t(lambda x: x.shift(-1)),
    "diff(x": lambda d: d.x.diff(),
    "sort(x": lambda d: np.sort(d.x),
    "holm(p": lambda d: multipletests(d.p, method="holm")[1],
    "benjamini_hochberg(p": lambda d: multipletests(d.p, method="fdr_bh")[1],
    "any(x > 1": lambda d: (d.x > 1).any(),
    "all(x > -1": lambda d: (d.x > -1).all(),
    "first(x > 1": lambda d: [*np.flatnonzero(d.x > 1) + 1, np.nan][0],
    "first(x > 1, otherwise=99": lambda d: [*np.flatnonzero(d.x > 1) + 1, 99][0],
    "mean(x, weights=p": lambda d: np.average(d.x, weights=d.p),
    "sd(x, weights=p": lambda d: np.cov(d.x, aweights=d.p) ** 0.5 if len(d) > 1 else np.nan,
    "median(x, weights=p": weighted_median,
    "quantile(x, 0.2, weights=3 + 0*p": lambda d: d.x.quantile(0.2),
    "quantile(x, 0.9, weights=t > 0": lambda d: d.x.quantile(0.9),
    "quantile(x, 1, weights=p": lambda d: d.x.max(),
}


@pytest.mark.parametrize("call", PEERS)
def test_rows_groups_and_lists_agree_with_other_libraries(call):
    whole, grouped = (computed(call + end, sizes=SIZES) for end in (")", ", by=g)"))
    scope = {k: Value((12, REPLICATES, 1), lambda _, x=x: x.T[..., None]) for k, x in DATA.items()}
    across = Compiler(scope).compile(parse_expression(call + ")")).compute(None)[..., 0].T
    for at, size in enumerate(SIZES):
        full = pd.DataFrame({name: values[at] for name, values in DATA.items()})
        np.testing.assert_allclose(across[at], PEERS[call](full))
        np.testing.assert_allclose(whole[at, :size], PEERS[call](full[:size]))
        for _, group in full[:size].groupby("g"):
            np.testing.assert_allclose(grouped[at, group.index], PEERS[call](group))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("first([0, missing, 1])", 3),
        ("first([0, 0])", np.nan),
        ("any([0, missing])", np.nan),
        ("all([0, missing])", 0),
        ("holm([0.01, missing, 0.04])", [0.02, np.nan, 0.04]),
        ("benjamini_hochberg([0.03, missing, 0.04])", [0.04, np.nan, 0.04]),
        ("diff([1, 4, 9], start=0)", [1, 3, 5]),
        ("cummax([1, missing, 3], order=index(3))", [1, np.nan, np.nan]),
        ("mean([1, missing, 3], weights=[1, 0, 3])", 2.5),
        ("median([1, 2, 3], weights=[1, -1, missing])", np.nan),
    ],
)
def test_constant_lists(text, expected):
    np.testing.assert_allclose(np.ravel(evaluate(parse_expression(text), {})), expected)


def test_subscripts_may_be_computed():
    x = DATA["x"]
    found = computed("[min(x), max(x)][first([mean(x) < 0, true])]")
    np.testing.assert_array_equal(found[:, 0], np.where(x.mean(1) < 0, x.min(1), x.max(1)))
    np.testing.assert_array_equal(computed("[min(x), 0, max(x)][[3, 1]]")[0, :, 0], x.max(1))
    ninth = [np.sort(x[0])[8], x[1, :9].max(), np.nan]
    np.testing.assert_array_equal(computed("sort(x)[[1, 9]]", sizes=SIZES)[1, :, 0], ninth)
    with pytest.raises(InputError, match="whole number from 1 up, not 0"):
        computed("x[0]")
    with pytest.raises(InputError, match="weights is a list"):
        computed("mean(x, weights=[1, 2])")


def test_a_lead_goes_by_crossed_time():
    data = {"firm": np.array([[1.0, 1, 1, 2, 2]]), "year": np.array([[1.0, 2, 4, 2, 3]])}
    found = computed("lead(year, end=9)", data, units={"firm": False, "year": True})
    np.testing.assert_array_equal(found[0], [2, np.nan, 9, 3, np.nan])


def test_kaplan_meier_with_ties_is_worked_out_again_in_each_resample():
    random = np.random.default_rng(2)
    time, event = random.integers(1, 9, 200), random.uniform(size=200) < 0.7
    steps = {
        "at_risk": "cumsum(1, order=[-time, event])",
        "survival": "cumprod(1 - event/at_risk, order=time)",
    }
    estimator = {"steps": steps, "estimate": "min(where(time <= 4, survival, 1))"}
    data = pd.DataFrame({"time": time, "event": 1 * event})
    found = simstudy.fit(data, **estimator, bootstrap=2000, seed=1).table.iloc[0]
    peer = SurvfuncRight(time, event)
    assert found["estimate"] == pytest.approx(peer.surv_prob[3])
    assert found["se"] == pytest.approx(peer.surv_prob_se[3], rel=4 / np.sqrt(2 * 2000))
    for text in ("first(event)", "time[1]", "max(cummax(time)*event)"):
        with pytest.raises(InputError, match="breaks the order"):
            simstudy.fit(data, estimate=text, bootstrap=20)
    for text in ("sort(time)[50]", "cumsum([mean(time), 1])[2]"):
        simstudy.fit(data, estimate=text, bootstrap=20)
