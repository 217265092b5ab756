import io
import re
import shlex

import pandas as pd
import pytest
from typer.testing import CliRunner

import simstudy
from simstudy.cli.app import app
from simstudy.testing import assert_expectations

STUDY = """\
replicates: 400
grid:
  n: [20, 80]
  errors: {normal: "normal(0, 1)", skewed: "exponential(1) - 1"}
parameters: {half: n / 2}
data:
  x: normal(0, 1)
  y: x + errors()
estimands: {x: 1}
estimators:
  OLS: {method: ols, formula: y ~ x}
  origin: {method: ols, formula: y ~ 0 + x}
"""


def invoke(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "my study.yaml"
    path.write_text(STUDY)
    return path


@pytest.fixture(scope="module")
def results(study):
    return simstudy.run(study, study.with_suffix(".zarr"), workers=1)


@pytest.mark.parametrize(
    ("claim", "status"),
    [("bias: 0", 0), ("bias: 0.5", 1), ("coverage: {between: [0.93, 0.97]}", 3)],
)
def test_check_exits_by_its_verdict_and_its_replay_agrees(study, results, claim, status):
    file = study.with_name("with claims.yaml")
    file.write_text(f"{STUDY}expect:\n  - {claim}\n")
    checked = invoke("check", file, "--out", results.location)
    assert checked.exit_code == status
    if status:
        assert re.search(r"n = 20, errors = normal; OLS on x: .* target", checked.stdout)
        assert "claims.yaml:14" in checked.stdout
        replay = shlex.split(re.search("Replay: simstudy (.*)", checked.stdout)[1])
        assert invoke(*replay, "--out", results.location).exit_code == status


def test_a_scenario_without_claims_is_bad_input(study):
    with pytest.raises(simstudy.InputError, match="nothing to check"):
        simstudy.check(study)


def test_the_assertion_helper(study):
    close = [{"estimator": "OLS", "where": "half == 10", "bias": {"below": 1e-3, "above": -1e-3}}]
    with pytest.raises(AssertionError, match="INCONCLUSIVE"):
        assert_expectations(study, close, workers=1)
    tables = [
        assert_expectations(study, close, allow_inconclusive=True, seed=seed, workers=1).table
        for seed in (1, 2)
    ]
    assert set(tables[0].n) == {20}
    assert (tables[0].value != tables[1].value).all()


def test_table_shows_the_chosen_part(results):
    flags = ["--where", "half == 40", "--estimator", "origin", "--measures", "rmse,bias"]
    frame = pd.read_csv(
        io.StringIO(invoke("table", results.location, "--format=csv", *flags).stdout)
    )
    assert frame[["n", "errors", "estimator"]].values.tolist() == [
        [80, "normal", "origin"],
        [80, "skewed", "origin"],
    ]
    expected = results.summary.rmse.sel(n=80, estimator="origin", term="x")
    assert frame.rmse.tolist() == pytest.approx(expected.values.tolist())


def test_table_summarises_anew_when_asked(results):
    frame = simstudy.table(results, where="n == 20", trim=0.05, replicates=100, reference="origin")
    assert (frame.n_trimmed.tolist(), frame.n_ok.tolist()) == ([10] * 4, [90] * 4)
    assert (frame.xs("origin", level="estimator").relative_precision == 0).all()


def test_table_takes_its_format_from_the_files_name(results, tmp_path):
    invoke("table", results.location, "--out", tmp_path / "t.tex")
    assert r"\toprule" in (tmp_path / "t.tex").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"where": "n == 1"}, "no cell"), ({"estimators": "ols"}, "'OLS'"), ({"terms": "y"}, "term")],
)
def test_table_refuses_what_matches_nothing(results, options, message):
    with pytest.raises(simstudy.InputError, match=message):
        simstudy.table(results, **options)


def test_table_makes_its_folder_and_refuses_a_format_that_it_cannot_write(results, tmp_path):
    invoke("table", results.location, "--out", tmp_path / "new" / "t.md")
    assert "| :--" in (tmp_path / "new" / "t.md").read_text()
    with pytest.raises(simstudy.InputError, match="give a --format"):
        invoke("table", results.location, "--out", tmp_path / "t.xlsx")


def test_every_command_takes_every_format(results):
    assert (
        r"\toprule" in invoke("diff", results.location, results.location, "--format=LaTeX").stdout
    )


def test_a_check_leaves_another_studys_store_its_own_description(study, tmp_path):
    store = simstudy.run(study, tmp_path / "s.zarr", replicates=10, workers=1).location
    (tmp_path / "claims.yaml").write_text(f"{STUDY}expect: [{{bias: 0}}]")
    assert simstudy.check(tmp_path / "claims.yaml", out=store, replicates=50, workers=1)
    after = simstudy.open(store)
    assert (after.summary.attrs["name"], after.store.manifest.scenario) == ("my study", STUDY)
    assert (after.summary.n_ok == 50).all()


def test_another_seed_or_block_keeps_the_scenarios_name(study):
    assert assert_expectations(study, [{"bias": 0}], seed=2, workers=1).name == "my study"
