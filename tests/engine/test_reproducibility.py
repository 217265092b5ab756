"""A stored fit depends on the scenario's data and the replicate's number, and on nothing else."""

import dask.config
import numpy as np
import pytest
from support.studies import assert_same_replicates, files_of, small

import simstudy
from simstudy.language.conditions import as_condition
from simstudy.worker import worker

RANDOMISED = {
    "SPSL": {"method": "spsl", "formula": "Y ~ [X ~ Z]", "bootstrap": 5},
    "OLS": {"method": "ols", "formula": "Y ~ X"},
}


def run(out=None, scenario=None, settings=None, **options):
    with dask.config.set({f"simstudy.{key}": value for key, value in (settings or {}).items()}):
        return simstudy.run(scenario or small(estimators=RANDOMISED), out, **options)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    return folder, run(folder, workers=1)


def test_two_workers_write_the_same_files(plain, tmp_path):
    run(tmp_path, settings={"solo-seconds": 0, "task-replicates": 7}, workers=2)
    assert files_of(tmp_path) == files_of(plain[0])


@pytest.mark.parametrize("size", [1, 13, 1000])
def test_any_task_size(plain, tmp_path, size):
    run(tmp_path, settings={"task-replicates": size}, workers=1)
    assert files_of(tmp_path) == files_of(plain[0])


def test_a_reordered_larger_study_with_other_estimators(plain):
    larger = small(
        grid={"rho": [0.9, 0.5, 0], "n": [50, 30, 10]},
        estimators=small()["estimators"] | RANDOMISED,
        replicates=90,
    )
    assert_same_replicates(plain[1], run(scenario=larger))


def test_shared_draws_equal_draws_made_alone():
    data = {
        "Z[k]": "2*normal() + 1",
        "A": "-normal()*3 + where(rho > 0, normal(), 0) + -normal()*3",
        "B": "bernoulli(0.3 + rho) + e() + exp(sum(Z)/9) + once(normal())",
        "X": "A*rho + B + Z1*2 + gamma(1 + rho)",
        "Y": "X + (A + 1)*2 + normal(0, rho)",
    }
    grid = {"n": 30, "rho": [0, 0.5], "k": [1, 3], "e": {"a": "normal()", "b": "normal(0, 2)"}}
    scenario = small(common_random_numbers=True, data=data, grid=grid, replicates=5)
    together = run(scenario=scenario)
    for cell in together.store.manifest.cells:
        assert_same_replicates(run(scenario=scenario, where=as_condition(cell.levels)), together)


def test_any_tile_size_for_every_kind_of_line(monkeypatch):
    data = {
        "Z[12]": "binomial(2, 0.3) + once(normal())",
        "u, v": "mvt(0, [[1, 0.5], [0.5, 1]], 5)",
        "X": "mean(Z) + exp(u/3)^1.5 + mixture([0.5, 0.5], [gamma(2), poisson(3)])",
        "Y": "X + v - mean(v) + sum(once(normal(index(9), 1))) + sd(X)",
    }
    scenario = small(data=data, grid={"n": 31})
    whole = run(scenario=scenario)
    monkeypatch.setattr(worker, "TILE_SUBJECTS", 1)
    assert_same_replicates(run(scenario=scenario), whole)


def test_generate_gives_what_the_run_saw(plain):
    data = simstudy.generate(small(), replicate=17, n=50, rho=0.5)
    stored = plain[1].replicates.estimate.sel(n=50, rho=0.5, estimator="OLS", replicate=17)
    assert float(stored.squeeze()) == pytest.approx(np.polyfit(data.X, data.Y, 1)[0], rel=1e-12)


def test_options_follow_factors_and_analyse_the_same_data():
    estimators = {"OLS": {"method": "ols", "formula": "Y ~ X", "se": "kind"}}
    grid = {"n": 30, "rho": 0, "kind": ["classical", "robust"]}
    fits = run(scenario=small(grid=grid, estimators=estimators)).replicates.squeeze()
    np.testing.assert_array_equal(*fits.estimate.values)
    assert (fits.se.sel(kind="robust") != fits.se.sel(kind="classical")).all()


def test_a_truth_may_vary_by_replicate():
    estimators = {"mean": {"method": "ols", "formula": "Y ~ 1"}}
    summary = run(scenario=small(estimands={"Intercept": "mean(Y)"}, estimators=estimators)).summary
    assert summary.rmse.max() < 1e-12 < abs(summary["mean"]).min()


def test_a_term_that_a_cell_lacks_is_outside_the_design():
    scenario = small(
        grid={"n": 30, "k": [1, 2]},
        data={"Z[k]": "normal()", "Y": "normal()"},
        estimands={"Z1": 0, "Z2": 0},
        estimators={"OLS": {"method": "ols", "formula": "Y ~ Z"}},
    )
    counts = run(scenario=scenario).summary.n_ok.squeeze()
    np.testing.assert_array_equal(counts, [[40, np.nan], [40, 40]])
