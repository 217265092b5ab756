"""new, list, validate, run, status and replay, as a user meets them."""

import shlex
import subprocess
import sys
import warnings

import pandas
import pytest
import xarray
from support.processes import save, start
from support.studies import small
from typer.testing import CliRunner

import simstudy
from simstudy.cli.app import app
from simstudy.estimators.registry import METHOD_NAMES
from simstudy.scenario.sources import bundled_scenarios


@pytest.fixture
def cli(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def invoke(line):
        result = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    return invoke


def test_from_new_to_a_cube_that_xarray_opens(cli):
    cli("new mine")
    assert "4 cell(s) × 2,000 replicates, 16,000 fits" in cli("validate mine.yaml")
    table = cli("run mine.yaml --replicates 1e2 --where 'n == 200'")
    assert "TSLS" in table
    assert "fits" not in table
    with warnings.catch_warnings(action="error"):
        cube = xarray.open_zarr("mine.zarr")
    assert cube.bias.dims == ("n", "confounding", "estimator", "term")
    assert (cube.n_ok.sel(n=200) == 100).all()
    with pytest.raises(simstudy.InputError, match="exists already"):
        cli("new mine")


def test_a_copy_of_a_paper_brings_its_tables(cli, tmp_path):
    cli("new paper --like double-robust-extreme")
    assert list(tmp_path.glob("published/*.csv"))


def test_list_names_everything(cli):
    listed = cli("list").split()
    assert {*bundled_scenarios(), *METHOD_NAMES} <= set(listed)


def test_status_gives_a_command_that_replays_a_failure(cli, tmp_path):
    data = small()["data"] | {"Z": "bernoulli(0.03)"}
    cli(f"run {save(tmp_path, small(data=data)).name}")
    status = cli("status study.zarr")
    assert "is complete" in status
    command = next(line for line in status.splitlines() if "simstudy replay" in line)
    replayed = cli(command.replace("simstudy", "") + " --save-data data.csv")
    assert "failed" in replayed
    assert replayed.count("same") == 2
    assert (pandas.read_csv("data.csv").Z == 0).all()


def test_the_seed_that_is_printed_repeats_a_replicate(cli, tmp_path):
    estimators = {"ols": {"method": "ols", "formula": "Y ~ X", "bootstrap": 19}}
    data = {"X": "normal()", "Y": "X + normal()"}
    file = save(
        tmp_path,
        {"parameters": {"n": 30}, "data": data, "estimators": estimators, "estimands": {"X": 1}},
    )
    cli(f"run {file.name} --replicates 3")
    seed = cli(f"generate {file.name} --replicate 2").split("--seed ")[1].split()[0]
    assert f"--seed {seed}" in cli("replay study.zarr --replicate 2 --save-data data.csv")
    again = simstudy.fit("data.csv", "Y ~ X", "ols", bootstrap=19, seed=int(seed)).table
    run = simstudy.replay("study.zarr", replicate=2).table
    assert again["se"].iloc[-1] == pytest.approx(run["se"].item())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run stien", "did you mean 'stein'"),
        ("run starter --replicates 0", "positive whole number"),
        ("run starter --where n==7", "no cell meets"),
        ("status nowhere.zarr", "does not hold a store"),
    ],
)
def test_a_mistake_exits_2_with_no_traceback_and_no_store(tmp_path, line, message):
    process = start(tmp_path, *line.split())
    output, errors = process.communicate()
    assert (process.returncode, output) == (2, "")
    assert message in errors
    assert "Traceback" not in errors
    assert not list(tmp_path.iterdir())


def test_help_imports_nothing_heavy():
    program = "import sys, simstudy.cli.app; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"numpy", "pydantic", "dask", "rich"} & set(loaded)
