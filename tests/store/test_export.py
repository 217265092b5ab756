import shutil
import subprocess
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
from support.stores import fits, make_store
from support.studies import small
from typer.testing import CliRunner

import simstudy
from simstudy.cli.app import app

READERS = {
    "csv": partial(pd.read_csv, engine="pyarrow"),
    "csv.gz": partial(pd.read_csv, engine="pyarrow"),
    "parquet": pd.read_parquet,
    "dta": pd.read_stata,
}
STUDY = small(
    grid={"n": [6, 30], "rho": {"nöne": 0, 'some, "a lot"': 0.5}},
    estimands={"X": "2 + mean(U)", "U": 1},
    replicates=15,
)
STUDY["data"]["Z"] = "bernoulli(0.2)"  # Constant in some small samples, whose fits fail.
STUDY["estimators"]["With U"] = {"method": "ols", "formula": "X ~ U", "replicates": 4}


@pytest.fixture(scope="module")
def results():
    return simstudy.run(STUDY, workers=1)


@pytest.mark.parametrize("ending", READERS)
def test_every_replicate_is_there_once_with_no_padding(results, tmp_path, ending):
    table = READERS[ending](simstudy.export(results, tmp_path / f"fits.{ending}"))
    assert len(table) == 4 * (15 + 15 + 4)
    assert (table["status"] == "failed").sum() == simstudy.status(results)["failed"].sum() > 0
    assert table["truth"].notna().all()
    keys = ["n", "rho", "estimator", "term", "replicate"]
    stored = results.replicates.to_dataframe(keys).loc[
        list(table[keys].itertuples(index=False, name=None))
    ]
    for name in "estimate", "se", "df", "ci_lower", "ci_upper", "p_value", "first_stage_f":
        np.testing.assert_array_equal(table[name], stored[name.removeprefix("ci_")])


def test_rows_are_chosen_and_mistakes_are_named(results, tmp_path):
    out = tmp_path / "fits.csv"
    arguments = [results.location, "--out", str(out), "--where", "n == 6", "--estimator", "OLS"]
    assert CliRunner().invoke(app, ["export", *arguments]).exit_code == 0
    assert len(pd.read_csv(out)) == 2 * 15
    for name, message in ("fits.xlsx", "must end in"), ("fits.csv/a.csv", "cannot write"):
        with pytest.raises(simstudy.InputError, match=message):
            simstudy.export(results, tmp_path / name)


def test_awkward_names_and_values_stay_what_they_are(tmp_path):
    replicates = fits(
        [1.0], lower=[-np.inf], upper=[np.inf], df=[np.inf], diagnostics={"se": np.ones(1)}
    )
    make_store(tmp_path / "s", [({"in": 1, "lower": "=1+1"}, {"A": replicates})])
    (row,) = pd.read_csv(simstudy.export(tmp_path / "s", tmp_path / "a.csv")).to_dict("records")
    assert (row["lower_"], row["ci_lower"], row["se_diagnostic"]) == ("'=1+1", -np.inf, 1)
    (row,) = pd.read_stata(simstudy.export(tmp_path / "s", tmp_path / "a.dta")).to_dict("records")
    assert (row["v_in"], row["lower_"], row["df"]) == (1, "=1+1", 1e15)
    assert row["ci_lower"] < -1e307 < 1e307 < row["ci_upper"]


@pytest.mark.thorough
@pytest.mark.parametrize("ending", ["csv", "parquet", "dta"])
def test_memory_is_flat(tmp_path, ending):
    peaks = []
    for count in 100_000, 1_000_000:
        make_store(
            store := tmp_path / str(count), [({}, {"A": fits(np.arange(count, dtype=float))})]
        )
        tracemalloc.start()
        simstudy.export(store, tmp_path / f"fits.{ending}")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


@pytest.mark.thorough
@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
@pytest.mark.parametrize(("ending", "read"), [("csv", "read.csv"), ("dta", "haven::read_dta")])
def test_r_reads_it(results, tmp_path, ending, read):
    path = simstudy.export(results, tmp_path / f"fits.{ending}", estimators="TSLS")
    program = (
        'if (!requireNamespace("haven")) quit(status = 9); '
        f'd <- {read}("{path}"); d <- d[d$n == 6, ]; '
        "cat(sprintf('%.15g', mean(d$estimate - d$truth, na.rm = TRUE)))"
    )
    answer = subprocess.run(["Rscript", "-e", program], capture_output=True, text=True)
    if answer.returncode == 9:
        pytest.skip("needs R's haven")
    chosen = results.summary.sel(n=6, estimator="TSLS", term="X")
    assert float(answer.stdout) == pytest.approx(float(chosen.bias.weighted(chosen.n_ok).mean()))


@pytest.mark.parametrize("ending", ["csv", "parquet", "dta"])
def test_generate_writes_the_data_set_that_a_run_sees(tmp_path, ending):
    out, where = tmp_path / f"data.{ending}", "n == 200 and confounding > 0"
    arguments = ["starter", "--where", where, "--replicate", "3", "--out", str(out)]
    assert CliRunner().invoke(app, ["generate", *arguments]).exit_code == 0
    expected = simstudy.generate("starter", 3, n=200, confounding=0.5)
    pd.testing.assert_frame_equal(
        READERS[ending](out), expected, check_dtype=False, check_exact=True
    )
    pd.testing.assert_frame_equal(simstudy.generate("starter", 3, where=where), expected)


def test_generate_shows_the_first_cell_and_says_so():
    output = CliRunner().invoke(app, ["generate", "starter"]).output
    assert "Replicate 0 of the cell n = 200, confounding = 0: 200 rows" in output
    assert "the first of 4 cells" in output
    with pytest.raises(simstudy.InputError, match="must choose one cell, not 2"):
        simstudy.generate("starter", where="n == 200")
