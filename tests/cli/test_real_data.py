"""``simstudy fit`` and ``simstudy sensitivity``."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import simstudy
from simstudy.cli.app import app

FORMULA = "y ~ `age group` + [x ~ z]"


@pytest.fixture
def trial(tmp_path):
    rng = np.random.default_rng(0)
    age, u, noise = rng.normal(size=(3, 200))
    z = rng.integers(2, size=200)
    x = 2 * z + age + u + rng.normal(size=200)
    frame = pd.DataFrame({"y": x + u + noise, "x": x, "z": z, "age group": age})
    frame.loc[:4, "y"] = np.nan
    saved = frame.assign(z=np.where(z, "yes", "no"))
    saved.to_csv(tmp_path / "trial.csv", sep=";", decimal=",", index=False, na_rep="NA")
    return frame


@pytest.fixture
def on_trial(trial, tmp_path):
    def invoke(name, *flags):
        words = [name, str(tmp_path / "trial.csv"), "--formula", FORMULA, *map(str, flags)]
        return CliRunner().invoke(app, words, catch_exceptions=False)

    return invoke


def test_a_file_gives_the_frames_results_with_each_methods_options(on_trial, trial):
    flags = "-m tsls,fuller -m spsl -o tsls.se=robust -o alpha=4 -o terms=[x] --format csv"
    result = on_trial("fit", *flags.split())
    entries = {"tsls": {"se": "robust"}, "fuller": {"alpha": 4}, "spsl": {"terms": ["x"]}}
    expected = simstudy.fit(trial, FORMULA, entries).table
    printed = pd.read_csv(io.StringIO(result.stdout), index_col=["method", "term"])
    pd.testing.assert_frame_equal(printed[list(expected)], expected)
    assert "195 of 200 rows are used" in result.stderr


def test_the_wrappers_have_flags(on_trial):
    text = " ".join(on_trial("fit", "--bootstrap", "20", "--impute", "2").stdout.split())
    assert "with 2 imputations" in text
    assert "20 bootstrap resamples" in text


def test_draws_open_in_arviz(on_trial, tmp_path, arviz):
    flags = ["-m", "bayes_iv", "--format", "csv"]
    result = on_trial("fit", *flags, "--draws", tmp_path / "d.csv", "--plot", tmp_path / "d.svg")
    printed = pd.read_csv(io.StringIO(result.stdout), index_col="term")
    draws = pd.read_csv(tmp_path / "d.csv", index_col=["chain", "draw"]).to_xarray()
    summary = arviz.summary(draws, round_to="none")
    assert_allclose(summary.loc["x", "mean"], printed.loc["x", "estimate"])
    assert "<svg" in (tmp_path / "d.svg").read_text()


def test_one_bound_is_reached_in_ten_steps(on_trial, trial, tmp_path):
    result = on_trial(
        "sensitivity", "--bounds", "1", "--format", "csv", "--plot", tmp_path / "s.pdf"
    )
    printed = pd.read_csv(io.StringIO(result.stdout), index_col="bound")
    expected = simstudy.sensitivity(trial, FORMULA, np.arange(11) / 10).table
    pd.testing.assert_frame_equal(printed, expected)
    assert (tmp_path / "s.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit -o robust", "NAME=VALUE"),
        ("fit -o se=[", "cannot read"),
        ("fit -o level=0.9", "no option 'level'"),
        ("fit -m tsls -o tls.se=robust", "did you mean 'tsls'"),
        ("fit --bootstrap 1", "at least 2"),
        ("fit --format xml", "unknown format"),
        ("fit --plot chains.png", "only a Bayesian fit"),
        ("fit --draws draws.nc", "must end in .csv"),
        ("sensitivity --bounds wide", "takes numbers"),
        ("sensitivity --bounds 1 -m tsls", "no option 'bound'"),
        ("sensitivity --bounds 1 -o level=0.9", "flag of its own"),
    ],
)
def test_a_bad_flag_is_a_message(on_trial, arguments, message):
    with pytest.raises(simstudy.InputError, match=message):
        on_trial(*arguments.split())


def test_a_function_in_a_file_sees_the_complete_rows_as_numbers(on_trial, tmp_path):
    (tmp_path / "my own.py").write_text(
        "def wald(data, times):\n"
        "    z = data['z'] - data[['age group']].assign(c=1).pipe(fitted, data['z'])\n"
        "    return {'estimate': times * (z @ data['y']) / (z @ data['x'])}\n"
        "def fitted(X, y):\n"
        "    import numpy\n"
        "    return X @ numpy.linalg.lstsq(X, y)[0]\n"
    )
    own = f"{tmp_path / 'my own.py'}:wald"
    result = on_trial("fit", "-m", f"tsls,{own}", "-o", "times=2", "--format", "CSV")
    printed = pd.read_csv(io.StringIO(result.stdout), index_col=["method", "term"])["estimate"]
    assert_allclose(printed[own, "x"], 2 * printed["tsls", "x"])
