import json
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from support.stores import fits, make_store

from simstudy.analysis.statistics import quantiles
from simstudy.analysis.summary import reading
from simstudy.analysis.summary.cube import is_unstable
from simstudy.analysis.summary.summary import summarise
from simstudy.errors import InputError
from simstudy.store.replicates import Replicates

DRAWS = np.random.default_rng(1).standard_normal((4, 200))


@pytest.fixture
def store(tmp_path):
    a, b, c, d = DRAWS
    cells = [
        ({"n": 10, "law": "t"}, {"A": fits(a, se=1), "B": fits(b, diagnostics={"F": c})}),
        ({"n": 20, "law": "t"}, {"A": fits(c, se=1)}),
        ({"n": 20, "law": "u"}, {"A": fits(np.full(200, np.nan)), "B": fits(d[:50])}),
    ]
    return make_store(tmp_path / "s", cells, requested=200)


def test_layout(store):
    cube = summarise(store)
    assert {each.dims for each in cube.data_vars.values()} == {("n", "law", "estimator", "term")}
    assert json.loads(json.dumps(cube.attrs))["reference"] == "A"
    cell = cube.sel(n=10, law="t", term="x")
    np.testing.assert_allclose(cell.bias, DRAWS[:2].mean(axis=1))
    np.testing.assert_allclose(cell.F_mean, [np.nan, DRAWS[2].mean()])
    gain = 100 * (DRAWS[0].var() / DRAWS[1].var() - 1)
    np.testing.assert_allclose(cell.relative_precision, [0, gain])
    assert cell.coverage.notnull().values.tolist() == [True, False]


def test_outside_the_design_is_nan_and_failure_is_counted(store):
    cube = summarise(store).sel(term="x")
    assert cube.n_ok.sel(n=10, law="u").isnull().all()
    assert cube.n_ok.sel(n=20, law="t", estimator="B").isnull()
    failed = cube.sel(n=20, law="u", estimator="A")
    assert (failed.n_ok, failed.n_failed, failed.failure_rate) == (0, 200, 1)
    assert failed.bias.isnull()


def test_a_partial_store_says_so(store):
    cube = summarise(store)
    assert cube.attrs["status"] == "partial"
    assert cube.n_pending.sum() == cube.n_pending.sel(n=20, law="u", estimator="B") == 150
    assert summarise(store, replicates=50).attrs["status"] == "complete"


def test_a_cell_not_yet_begun_is_pending(tmp_path):
    cells = [({"n": 1}, {"A": fits(DRAWS[0])}), ({"n": 2}, {"A": Replicates(0, np.empty(0))})]
    cube = summarise(make_store(tmp_path / "s", cells, requested=200)).sel(n=2)
    assert (cube.n_ok.item(), cube.n_pending.item()) == (0, 200)


def test_chosen_cells_replicates_and_reference(store):
    cube = summarise(store, cells=[0], replicates=30, reference="B").squeeze()
    np.testing.assert_allclose(cube.bias, DRAWS[:2, :30].mean(axis=1))
    assert cube.relative_precision.sel(estimator="B") == 0


def test_trimming_is_counted(store):
    cell = {"n": 10, "law": "t", "estimator": "A", "term": "x"}
    by_share = summarise(store, trim=0.05).sel(cell)
    assert by_share.bias == pytest.approx(stats.trim_mean(DRAWS[0], 0.05))
    assert (by_share.n_trimmed, by_share.n_ok, by_share.n_failed) == (20, 180, 0)
    far = abs(DRAWS[0] - np.median(DRAWS[0])) > stats.iqr(DRAWS[0])
    by_distance = summarise(store, trim_iqr=1).sel(cell)
    assert by_distance.n_trimmed == far.sum()
    assert by_distance.sd == pytest.approx(DRAWS[0][~far].std(ddof=1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trim": 0.5}, "share of each tail"),
        ({"trim_iqr": -1}, "positive"),
        ({"trim": 0.1, "trim_iqr": 3}, "not both"),
        ({"reference": "a"}, "did you mean 'A'"),
        ({"replicates": 0}, "at least 1"),
    ],
)
def test_bad_options(store, options, message):
    with pytest.raises(InputError, match=message):
        summarise(store, **options)


def test_a_factor_cannot_share_a_measures_name(tmp_path):
    with pytest.raises(InputError, match="'sd'"):
        summarise(make_store(tmp_path / "s", [({"sd": 1}, {"A": fits(DRAWS[0])})]))


def test_an_unstable_reference_makes_relative_precision_unstable(tmp_path):
    cells = [({}, {"wild": fits(np.append(DRAWS[0], 1e3)), "tame": fits(np.append(DRAWS[1], 0))})]
    cube = summarise(make_store(tmp_path / "s", cells))
    flags = {name: is_unstable(cube, name).values.ravel().tolist() for name in cube.data_vars}
    assert flags["rmse"] == [True, False]
    assert flags["median_bias"] == [False, False]
    assert flags["relative_precision"] == [False, True]


@pytest.mark.parametrize("trim", [None, pytest.param(0.01, marks=pytest.mark.thorough)])
def test_a_large_cell_streams_to_the_same_result_in_little_memory(tmp_path, monkeypatch, trim):
    rng = np.random.default_rng(2)
    a, b, se = rng.standard_normal((3, 300_000))
    b[9000:20000] = np.nan
    results = {"A": fits(a[:100_000]), "B": fits(b, se=abs(se), truth=a, diagnostics={"F": se})}
    store = make_store(tmp_path / "s", [({}, results)], truth=None)
    own = {"ratio": "quantile(se, 0.9) / mean(reference(error)^2)"}
    wanted = ["sd", "median_bias", "ratio"] if trim else None
    held = summarise(store, trim=trim, own=own, wanted=wanted)
    monkeypatch.setattr(reading, "MOST_HELD", 10_000)
    monkeypatch.setattr(quantiles, "MOST_SELECTED", 10_000)
    tracemalloc.start()
    streamed = summarise(store, trim=trim, own=own, wanted=wanted)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    xr.testing.assert_allclose(streamed, held, rtol=1e-10, atol=1e-14)
    assert peak < 5 * b.nbytes
