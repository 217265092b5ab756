import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.regression_study import regression_study
from typer.testing import CliRunner

import simstudy
from simstudy.analysis.changes import USUAL_MEASURES, Contrast
from simstudy.analysis.measures.paired import Influences
from simstudy.analysis.measures.sample import ReplicateSample
from simstudy.analysis.significance import holm_cutoff
from simstudy.errors import InputError
from simstudy.present.findings import changes_report
from simstudy.scenario.measure_names import MEASURES


@pytest.fixture(scope="module")
def base():
    return simstudy.run(regression_study(), replicates=200)


def changed(changes):
    return set(changes.table.query("verdict == 'changed'")["measure"])


def imported(estimates, **options):
    frame = pd.DataFrame({"b": estimates, "se": 1.0})
    return simstudy.summarize(frame, estimate="b", se="se", truth=0, **options)


def test_a_longer_run_on_more_cells_is_identical_where_they_overlap(base):
    longer = simstudy.run(regression_study(grid={"n": [103, 50, 28]}), replicates=300)
    changes = simstudy.diff(base, longer)
    assert set(changes.table["verdict"]) == {"identical"}
    assert "Only in the new store, so not compared: 1 cell." in changes.notes


def test_another_seed_is_within_error(base):
    changes = simstudy.diff(base, simstudy.run(regression_study(seed=12), replicates=300))
    assert changes.headline.startswith("Within Monte Carlo error")
    assert not changes.table["paired"].any()


def test_pairing_shows_a_change_that_fresh_data_would_hide(base):
    estimators = {"OLS": {"method": "ols", "formula": "I(Y*1.002) ~ X"}}
    paired, fresh = (
        simstudy.diff(
            base, simstudy.run(regression_study(estimators=estimators, seed=seed), replicates=200)
        )
        for seed in (11, 12)
    )
    assert {"bias", "sd", "mean_se"} <= changed(paired)
    assert fresh.passed
    assert "results changed." in changes_report(paired)


def test_imported_replicates_are_paired_when_they_move_together():
    rng = np.random.default_rng(1)
    old, other = rng.normal(size=(2, 400))
    new = old + 0.02 + rng.normal(0, 0.05, 400)
    table = simstudy.diff(imported(old), imported(new, estimand="beta"), measures="bias").table
    assert table["p_value"][0] == pytest.approx(stats.ttest_rel(new, old).pvalue, abs=1e-9)
    assert table["mcse"][0] == pytest.approx(stats.sem(new - old))
    assert set(simstudy.diff(imported(old), imported(old)).table["verdict"]) == {"identical"}
    in_order = simstudy.diff(imported(np.sort(old)), imported(np.sort(other)))
    assert not in_order.table["paired"].any()


def test_rounding_is_no_change_but_new_failures_are():
    old = np.random.default_rng(2).normal(size=400)
    assert simstudy.diff(imported(old), imported(old * (1 + 1e-13))).headline.startswith(
        "Identical"
    )
    failing = np.where(np.arange(400) % 10, old, np.nan)
    assert changed(simstudy.diff(imported(old), imported(failing))) == {"failure_rate"}


@pytest.mark.parametrize(("unbounded", "verdict"), [(1, "within error"), (40, "changed")])
def test_an_infinite_length_is_judged_by_the_share_of_unbounded_sets(unbounded, verdict):
    def sets(seed, count):
        estimate = np.random.default_rng(seed).normal(size=400)
        upper = np.where(np.arange(400) < count, np.inf, estimate + 2)
        frame = pd.DataFrame({"b": estimate, "low": estimate - 2, "high": upper})
        return simstudy.summarize(frame, estimate="b", lower="low", upper="high", truth=0)

    table = simstudy.diff(sets(1, 0), sets(2, unbounded), measures="ci_length").table
    assert table[["new", "verdict"]].values.tolist() == [[np.inf, verdict]]


@pytest.mark.parametrize(("shared", "count"), [(0, 60), (0.9, 200), (0.99999, 200)])
def test_false_alarms_keep_to_their_rate(shared, count):
    rng = np.random.default_rng(3)

    def sample(common):
        estimate = np.sqrt(shared) * common + np.sqrt(1 - shared) * rng.normal(size=count)
        return ReplicateSample(estimate, lower=estimate - 1.96, upper=estimate + 1.96, truth=0.0)

    def alarm():
        common = rng.normal(size=count)
        contrast = Contrast(Influences(sample(common)), Influences(sample(common)), shared > 0)
        gaps = contrast.gaps([MEASURES[name] for name in USUAL_MEASURES])
        p_values = [gap.p_value for _, gap in gaps if gap.p_value is not None]
        return min(p_values) <= holm_cutoff(p_values, 0.05)

    alarms = sum(alarm() for _ in range(300))
    assert stats.binomtest(alarms, 300, 0.05, alternative="greater").pvalue > 0.01


def test_the_command_exits_1_on_a_change(base):
    from simstudy.cli.app import app

    noisier = simstudy.run(regression_study(noise="normal(0, 1.05)"), replicates=200)
    for new, status, ending in (base, 0, "compared.\n"), (noisier, 1, "changed.\n"):
        outcome = CliRunner().invoke(app, ["diff", base.location, new.location])
        assert (outcome.exit_code, outcome.stdout.endswith(ending)) == (status, True)


def test_where_may_use_a_parameter_as_it_does_elsewhere():
    results = simstudy.run(regression_study(parameters={"half": "n / 2"}), replicates=5)
    table = simstudy.diff(results, results, where="half == 14", measures="RMSE,power").table
    assert table[["n", "measure"]].values.tolist() == [[28, "rmse"], [28, "rejection_rate"]]


def test_mistakes_are_named(base):
    with pytest.raises(InputError, match="only one store has the factor 'n'"):
        simstudy.diff(base, imported(np.arange(5.0)))
    other = regression_study(estimators={"other": {"method": "ols", "formula": "Y ~ X"}})
    with pytest.raises(InputError, match="no results in common"):
        simstudy.diff(base, simstudy.run(other, replicates=5))
    with pytest.raises(InputError, match="did you mean 'coverage'"):
        simstudy.diff(base, base, measures="bias,covrage")
    with pytest.raises(InputError, match="no cell meets"):
        simstudy.diff(base, base, where="n > 1000")
