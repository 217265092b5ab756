import pytest
import xarray
from support.studies import assert_same_replicates, files_of, small

import simstudy
from simstudy.engine import dispatch
from simstudy.engine.planner import fit_count

ROBUST = {"method": "ols", "formula": "Y ~ X", "se": "robust"}


@pytest.fixture
def store(tmp_path):
    simstudy.run(small(), tmp_path)
    return tmp_path


@pytest.fixture
def fits_run(store, monkeypatch):
    """Run on the store, and count the fits that it takes."""

    def run(scenario, **options):
        counts, run_task = [], dispatch.run_task
        with monkeypatch.context() as patch:
            patch.setattr(
                dispatch,
                "run_task",
                lambda task: counts.extend(map(fit_count, task.pieces)) or run_task(task),
            )
            simstudy.run(scenario, store, workers=1, **options)
        return sum(counts)

    return run


def test_running_again_does_nothing(store, fits_run):
    before = files_of(store)
    assert fits_run(small()) == 0
    assert files_of(store) == before


def test_50_extended_to_100_equals_100(store, fits_run, tmp_path_factory):
    assert fits_run(small(), replicates=50) == 10 * 8
    assert fits_run(small(), replicates=100) == 50 * 8
    simstudy.run(small(), whole := tmp_path_factory.mktemp("whole"), replicates=100)
    assert files_of(store) == files_of(whole)


def test_a_new_level_and_a_new_estimator_compute_only_themselves(store, fits_run):
    wider = small(grid={"rho": [0, 0.2, 0.5], "n": [30, 50]})
    assert fits_run(wider) == 2 * 2 * 40
    wider["estimators"]["robust"] = ROBUST
    assert fits_run(wider) == 6 * 40
    afresh = simstudy.run(wider)
    assert_same_replicates(afresh, simstudy.open(store))
    xarray.testing.assert_equal(
        simstudy.open(store).summary.transpose(*afresh.summary.bias.dims), afresh.summary
    )


def test_asking_for_less_deletes_nothing(store, fits_run):
    before = simstudy.open(store).summary
    less = small(grid={"n": 30, "rho": 0}, replicates=5)
    del less["estimators"]["TSLS"]
    assert fits_run(less) == 0
    xarray.testing.assert_equal(simstudy.open(store).summary[list(before)], before)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 4}, "seed was 3, now 4"),
        ({"data": small()["data"] | {"Y": "3*X + U"}}, r"data.Y was \(2\*X\) \+ U, now \(3\*X\)"),
        ({"common_random_numbers": True}, "common_random_numbers was false"),
        ({"grid": {"n": 30}, "parameters": {"rho": 0}}, "the factors were n, rho"),
        ({"estimators": {"OLS": ROBUST}}, "OLS: option se was absent, now robust"),
        ({"level": 0.9}, "level was 0.95, now 0.9"),
    ],
)
def test_a_change_is_refused_and_the_store_untouched(store, changes, message):
    before = files_of(store)
    with pytest.raises(simstudy.StoreError, match=message):
        simstudy.run(small(**changes), store)
    assert files_of(store) == before


@pytest.mark.parametrize(
    ("name", "message"), [("spread", "spread was 1.0, now 2.0"), ("alpha", "options or its truth")]
)
def test_a_changed_parameter_is_noticed(tmp_path, name, message):
    scenario = small(
        parameters={"spread": 1, "alpha": 1},
        data=small()["data"] | {"U": "normal(0, spread)"},
        estimators={"F": {"method": "fuller", "formula": "Y ~ [X ~ Z]", "alpha": "alpha"}},
    )
    simstudy.run(scenario, tmp_path)
    scenario["parameters"][name] = 2
    with pytest.raises(simstudy.StoreError, match=message):
        simstudy.run(scenario, tmp_path)


def test_respacing_and_a_corrected_truth_need_no_work(store, fits_run):
    before = simstudy.open(store).summary
    assert fits_run(small(data=small()["data"] | {"Y": "(2.0 * X)+U"}, estimands={"X": 3})) == 0
    xarray.testing.assert_allclose(simstudy.open(store).summary.bias, before.bias - 1)


def test_a_changed_estimator_is_recomputed_on_request(store, fits_run):
    changed = small(estimators=small()["estimators"] | {"OLS": ROBUST})
    assert fits_run(changed, recompute="OLS") == 4 * 40
    assert_same_replicates(simstudy.run(changed), simstudy.open(store))


def test_a_stopped_run_covers_the_grid_and_says_that_it_is_partial(tmp_path, monkeypatch):
    run_task = dispatch.run_task

    def stop_after_a_turn(task):
        if simstudy.status(tmp_path)["done"].all():
            raise KeyboardInterrupt
        return run_task(task)

    monkeypatch.setattr(dispatch, "run_task", stop_after_a_turn)
    with pytest.raises(KeyboardInterrupt):
        simstudy.run(small(), tmp_path, replicates=10**8, workers=1)
    summary, status = simstudy.open(tmp_path).summary, simstudy.status(tmp_path)
    assert summary.status == "partial"
    assert summary.n_ok.values.ravel().tolist() == status["done"].tolist()
    assert (status["done"] + status["pending"] == 10**8).all()


def test_a_change_is_noticed_at_cells_that_the_scenario_no_longer_lists(tmp_path):
    def study(n, spread, truth=2):
        data = small()["data"] | {"U": "normal(0, spread)"}
        parameters = {"spread": spread, "rho": 0}
        return small(grid={"n": n}, parameters=parameters, data=data, estimands={"X": truth})

    simstudy.run(study(30, 1), tmp_path)
    with pytest.raises(simstudy.StoreError, match=r"spread was 1\.0, now 5\.0 in the cell n = 30"):
        simstudy.run(study(50, 5), tmp_path)
    assert (simstudy.run(study(50, 1, truth=3), tmp_path).summary.truth == 3).all()


def test_what_a_recomputation_leaves_out_is_pending(store):
    with pytest.raises(simstudy.InputError, match="takes no where"):
        simstudy.run(small(), store, recompute="OLS", where="n == 30")
    assert simstudy.run(small(), store, recompute="OLS", replicates=10).summary.status == "partial"


def test_estimands_reordered_or_dropped_and_defaults_spelt_out_change_nothing(tmp_path):
    both = small(estimands={"X": 2, "Intercept": 0})
    simstudy.run(both, tmp_path, replicates=10)
    simstudy.run(small(estimands={"Intercept": 0, "X": 2}), tmp_path, replicates=20)
    fewer = small()
    fewer["estimators"]["OLS"]["se"] = "classical"
    assert_same_replicates(simstudy.run(fewer, tmp_path), simstudy.run(both))
