"""What a user does between runs: change their mind, rename, add, drop and prune."""

import json

import pytest
import xarray
from support.kills import killed_after
from support.studies import assert_same_replicates, files_of, small
from typer.testing import CliRunner

import simstudy
from simstudy.cli.app import app
from simstudy.store.location import LocalFiles
from simstudy.store.writer import StoreWriter

OLS, TSLS = small()["estimators"].values()
ROBUST = OLS | {"se": "robust"}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run on the store. ``run.fits`` counts those that the latest run stored."""
    append = StoreWriter.append

    def counting(writer, cell, label, replicates):
        run.fits += len(replicates)
        append(writer, cell, label, replicates)

    def run(scenario, **options):
        run.fits = 0
        with monkeypatch.context() as patch:
            patch.setattr(StoreWriter, "append", counting)
            return simstudy.run(scenario, tmp_path, workers=1, **options)

    return run


def assert_fresh(results, scenario):
    fresh = simstudy.run(scenario, workers=1)
    assert_same_replicates(fresh, results)
    xarray.testing.assert_identical(results.summary, fresh.summary)


def with_lines(scenario, before=(), after=()):
    return scenario | {"data": dict(before) | scenario["data"] | dict(after)}


@pytest.mark.parametrize(
    ("estimators", "fits"),
    [
        ({"Least squares": OLS, "TSLS": TSLS}, 0),
        ({"OLS": TSLS, "TSLS": OLS}, 0),
        ({"TSLS": TSLS, "classical": OLS, "OLS": ROBUST}, 4 * 40),
    ],
)
def test_a_renamed_estimator_keeps_its_results(run, estimators, fits):
    run(small())
    results = run(small(estimators=estimators))
    assert run.fits == fits
    assert_fresh(results, small(estimators=estimators))


def test_another_estimator_is_not_taken_for_a_renamed_one(run):
    run(small(estimators={"mean": {"estimate": "mean(Y)"}}))
    run(small(estimators={"median": {"estimate": "median(Y)"}}))
    assert run.fits == 4 * 40
    with pytest.raises(simstudy.StoreError, match="median: its steps"):
        run(small(estimators={"median": {"estimate": "median(X)"}}))


@pytest.mark.parametrize(
    ("scenario", "before", "after"),
    [
        (small(), {"W": "normal(0, 1)"}, {}),
        (small(rng="r"), {"W": "2"}, {"V": "normal(X, 1)"}),
        (small(common_random_numbers=True, parameters={"k": 2}), {}, {"W": "normal(k, 1)"}),
    ],
)
def test_a_new_variable_is_an_extension(run, scenario, before, after):
    run(scenario)
    wider = with_lines(scenario, before, after) | {"replicates": 50}
    assert_fresh(run(wider), wider)
    assert run.fits == 8 * 10
    assert (
        simstudy.replay(run(wider), where="n == 30 and rho == 0", replicate=3)
        .table["stored"]
        .eq("same")
        .all()
    )


@pytest.mark.parametrize(
    ("scenario", "line", "message"),
    [
        (small(rng="r"), "normal(0, 1)", "data.W was absent"),
        (small(parameters={"k": 2}), "normal(k, 1)", "a new variable uses k"),
    ],
)
def test_a_new_variable_that_changes_the_others_is_refused(run, scenario, line, message):
    wider = with_lines(scenario, before={"W": line})
    assert not simstudy.generate(wider, n=30, rho=0).Y.equals(
        simstudy.generate(scenario, n=30, rho=0).Y
    )
    run(scenario)
    with pytest.raises(simstudy.StoreError, match=message):
        run(wider)


def test_a_variable_may_go_but_not_return_changed_under_results_that_used_it(run):
    def using(line):
        return with_lines(
            small(estimators={"A": OLS | {"formula": "Y ~ X + W"}}), after={"W": line}
        )

    run(using("normal(0, 1)"))
    run(small())
    with pytest.raises(simstudy.StoreError, match=r"data\.W was normal\(0, 1\), now U"):
        run(using("U"))
    run(using("normal(0, 1)"))
    assert run.fits == 0


@pytest.mark.thorough
def test_own_code_that_sees_a_new_variable_is_noticed(run):
    own = {"named": lambda data: data["Y"].mean(), "all": lambda data: data.mean().sum()}
    scenario = small(grid={"n": 30, "rho": 0}, estimators=own, replicates=5)
    run(scenario)
    with pytest.raises(simstudy.StoreError, match=r"keep_results=\['all'\]"):
        run(with_lines(scenario, after={"W": "normal(0, 1)"}))


@pytest.mark.parametrize("truth", ["mean(X) + effect", "effect", "mean(X) + shift[2]"])
def test_a_changed_truth_gives_the_figures_of_a_fresh_store_with_no_refit(run, truth):
    def scenario(truth, effect):
        return small(parameters={"effect": effect, "shift": [0, effect]}, estimands={"X": truth})

    for step in scenario(truth, 1), scenario(truth, 0), scenario("mean(Z)", 0):
        results = run(step)
        xarray.testing.assert_identical(results.summary, simstudy.run(step, workers=1).summary)
    assert run.fits == 0


@pytest.mark.parametrize("changes", [{"keep": "Z > 0"}, {"rows": {"site": 2, "unit": "n/2"}}])
def test_other_rows_are_other_data(run, changes):
    run(small())
    with pytest.raises(simstudy.StoreError, match=f"{next(iter(changes))}.* was absent"):
        run(small(**changes))


def test_a_measure_of_ones_own_refits_nothing(run):
    run(small())
    assert "size" in run(small(measures={"size": "mean(p_value < 0.01)"})).summary
    assert run.fits == 0


def test_overwrite_resumes_what_fits_and_replaces_what_does_not(run, tmp_path):
    run(small())
    run(small(), overwrite=True)
    assert run.fits == 0
    (tmp_path / "notes.txt").write_text("mine")
    other = small(grid={"size": 1}, parameters={"n": 30, "rho": 0})
    assert_fresh(run(other, overwrite=True), other)
    assert (tmp_path / "notes.txt").exists()
    assert not (tmp_path / "rho").exists()


@pytest.mark.parametrize("file", ["thesis.tex", "replicates/mine.csv", "zarr.json"])
def test_overwrite_replaces_only_a_store(run, tmp_path, file):
    LocalFiles(str(tmp_path)).write(file, b"{}")
    with pytest.raises(simstudy.StoreError, match="not a simstudy store"):
        run(small(), overwrite=True)
    assert [str(path) for path in files_of(tmp_path)] == [file]


def test_former_rows_are_marked_never_pending_and_never_the_reference(run):
    run(small())
    less = small(grid={"n": 30, "rho": [0, 0.5]}, estimators={"TSLS": TSLS | {"se": "robust"}})
    results = run(less, recompute="TSLS")
    assert (results.summary.status, results.summary.reference) == ("complete", "TSLS")
    status = simstudy.status(results)
    assert status["not_in_scenario"].tolist() == [label == "OLS" for *_, label in status.index]
    assert not status["pending"].any()
    assert results.summary.not_in_scenario.sel(estimator="OLS").all()
    assert "not_in_scenario" not in simstudy.status(run(small(), recompute="TSLS"))


def test_a_store_is_complete_once_the_scenarios_own_work_is_done(run, monkeypatch):
    def stop(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(StoreWriter, "mark_cube_stale", stop)
        run(small(), replicates=10**6)
    assert_fresh(run(small()), small())


SMALLER = small(
    grid={"n": 50, "rho": [0, 0.5]}, estimators={"TSLS": TSLS | {"where": "rho == 0"}, "R": ROBUST}
)


def test_prune_leaves_what_a_fresh_run_gives(run, tmp_path):
    run(small(estimands={"X": 2, "Intercept": 0}))
    results = run(SMALLER)
    pruned = simstudy.prune(tmp_path)
    assert (len(pruned.cells), pruned.estimators, pruned.terms) == (2, ["OLS"], ["Intercept"])
    assert pruned.fits == 7 * 40
    assert_fresh(results, SMALLER)
    assert sum("replicates" in p.parts and "c" in p.parts for p in files_of(tmp_path)) == 3
    assert "nothing but" in CliRunner().invoke(app, ["prune", str(tmp_path)]).output
    assert_fresh(run(SMALLER | {"replicates": 45}), SMALLER | {"replicates": 45})


@pytest.mark.thorough
@pytest.mark.parametrize("writes", [1, 3, 8, 13, 14, 20])
def test_a_prune_that_is_killed_loses_nothing(run, tmp_path, writes):
    run(small())
    run(SMALLER)
    with killed_after(writes):
        simstudy.prune(tmp_path)
    assert simstudy.verify(tmp_path).ok
    simstudy.prune(tmp_path)
    assert_fresh(simstudy.open(tmp_path), SMALLER)


def test_a_check_of_fewer_rows_leaves_the_others_in_the_scenario(run, tmp_path):
    (path := tmp_path.with_name("checked.yaml")).write_text(
        json.dumps(small(estimators={"TSLS": TSLS}, expect=[{"bias": 0}]))
    )
    run(small())
    simstudy.check(path, out=tmp_path, workers=1)
    assert not simstudy.prune(tmp_path)


def test_results_show_the_store_as_it_is_now(run):
    held = run(small())
    earlier = held.replicates
    assert held.summary is held.summary
    changed = small(estimators={"OLS": OLS | {"formula": "Y ~ X + Z"}, "TSLS": TSLS})
    latest = run(changed, recompute="OLS")
    assert_fresh(held, changed)
    assert simstudy.status(held)["done"].eq(40).all()
    for replicates in held.replicates, earlier:
        xarray.testing.assert_equal(replicates.estimate, latest.replicates.estimate)


def test_messages_name_arguments_in_python_and_flags_on_the_command_line(run, tmp_path):
    run(small())
    with pytest.raises(simstudy.StoreError, match="overwrite=True") as refusal:
        run(small(seed=9))
    assert "--" not in str(refusal.value)
    refused = CliRunner().invoke(app, ["run", "starter", "--out", str(tmp_path)])
    assert "with --overwrite" in str(refused.exception)
