from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support.awkward_studies import bring_in, replicates
from typer.testing import CliRunner

import simstudy
from simstudy.cli.app import app
from simstudy.errors import InputError, StoreError

REFERENCE = Path(__file__).parents[3] / "shared" / "reference"
RSIMSUM = {
    "nsim": "n_ok",
    "thetamean": "mean",
    "bias": "bias",
    "rbias": "relative_bias",
    "empse": "sd",
    "mse": "mse",
    "relprec": "relative_precision",
    "modelse": "model_se",
    "relerror": "se_relative_error",
    "cover": "coverage",
    "becover": "bias_eliminated_coverage",
    "power": "rejection_rate",
}
# For the others rsimsum assumes normal estimates.
SAME_MCSE = ("bias", "rbias", "mse", "modelse", "cover", "becover", "power")


@pytest.fixture
def table():
    return replicates({"n": [50, 200]}, count=60)


def at(results, **labels):
    return results.summary.sel(labels).squeeze()


@pytest.mark.skipif(not REFERENCE.is_dir(), reason="rsimsum's example data are not redistributed")
@pytest.mark.parametrize("is_shuffled", [False, True])
def test_the_command_matches_rsimsum_on_its_own_example(tmp_path, is_shuffled):
    header, *rows = (REFERENCE / "MIsim.csv").read_text().splitlines()
    if is_shuffled:
        np.random.default_rng(1).shuffle(rows)
    (tmp_path / "MIsim.csv").write_text("\n".join([header, *rows]))
    flags = "--estimate b --se se --truth 0.5 --estimator method --replicate dataset --out"
    words = ["summarize", str(tmp_path / "MIsim.csv"), *flags.split(), str(tmp_path / "s.zarr")]
    outcome = CliRunner().invoke(app, words)
    assert outcome.exit_code == 0
    assert "MI_LOGT" in outcome.stdout
    cube = xr.open_zarr(tmp_path / "s.zarr").squeeze().load()
    theirs = pd.read_csv(REFERENCE / "MIsim_summary.csv").query("stat in @RSIMSUM")
    assert len(theirs) == 3 * len(RSIMSUM)
    for row in theirs.itertuples():
        ours, name = cube.sel(estimator=row.method), RSIMSUM[row.stat]
        assert ours[name].item() == pytest.approx(row.est, abs=1e-10, rel=0)
        if row.stat in SAME_MCSE:
            assert ours[f"{name}_mcse"].item() == pytest.approx(row.mcse, abs=1e-10, rel=0)


@settings(max_examples=3)
@given(st.integers(0, 2**31))
def test_the_order_of_the_rows_changes_nothing(table, seed):
    table = table.drop(index=[3, 70])
    shuffled = table.sample(frac=1, random_state=seed)
    xr.testing.assert_identical(bring_in(shuffled, "n").summary, bring_in(table, "n").summary)


def test_limits_p_values_and_a_varying_truth_are_read_from_columns(table):
    rng = np.random.default_rng(2)
    table["true"] = rng.normal(0.25, 0.1, len(table))
    table["p"] = rng.uniform(0, 0.2, len(table))
    table = table.assign(lo=table["b"] - 0.1, hi=table["b"] + 0.2)
    results = bring_in(table, "n", truth="true", lower="lo", upper="hi", p_value="p")
    rows, ours = table.query("n == 50 and method == 'OLS'"), at(results, n=50, estimator="OLS")
    assert ours["bias"] == pytest.approx((rows["b"] - rows["true"]).mean())
    assert ours["coverage"] == pytest.approx(rows.eval("lo <= true <= hi").mean())
    assert ours["rejection_rate"] == pytest.approx((rows["p"] < 0.05).mean())


def test_degrees_of_freedom_give_t_intervals(table):
    ours = at(bring_in(table, "n", df=4, level=0.9), n=50, estimator="OLS")
    assert ours["ci_length"] == pytest.approx(2 * stats.t.ppf(0.95, 4) * ours["mean_se"].item())


def test_missing_estimates_and_missing_rows_are_failures(table):
    table.loc[0, "b"], table.loc[1, "b"], table.loc[2, "se"] = np.nan, np.inf, np.nan
    ours = at(bring_in(table.drop(index=5), "n"), n=50, estimator="OLS")
    assert (ours["n_ok"], ours["n_failed"]) == (57, 3)
    assert ours["mean"] == pytest.approx(table["b"][2:60].drop(index=5).mean())


def test_each_term_has_its_own_truth(table):
    both = pd.concat([table.assign(what="a", true=0), table.assign(what="b", true=1)])
    bias = at(bring_in(both, "n", term="what", truth="true"), n=50, estimator="OLS")["bias"]
    assert bias.sel(term="a") - bias.sel(term="b") == pytest.approx(1)


def test_factors_get_names_that_conditions_can_use(table):
    table = table.rename(columns={"n": "n.obs"}).assign(sd=2.5)
    assert bring_in(table, ["n.obs", "sd"]).store.manifest.factors == {
        "n_obs": [50, 200],
        "sd_": [2.5],
    }


@pytest.mark.parametrize("column", ["n", "rep"])
def test_a_stray_word_is_not_a_new_level_or_replicate(table, column):
    table[column] = table[column].astype(object)
    table.loc[7, column] = "about 7"
    with pytest.raises(InputError, match=f"row 7: column '{column}' holds 'about 7'"):
        bring_in(table, "n")


def test_a_word_may_be_a_level_beside_numbers(table):
    table["n"] = table["n"].map({50: 50, 200: "all"})
    assert bring_in(table, "n").store.manifest.factors == {"n": ["50", "all"]}


def test_a_store_is_replaced_only_on_request(table, tmp_path):
    out = tmp_path / "s.zarr"
    bring_in(table, "n", out=out)
    smaller = table.query("n == 50 and method == 'OLS' and rep < 10")
    with pytest.raises(StoreError, match="overwrite=True"):
        bring_in(smaller, [], out=out)
    assert simstudy.open(out).summary["n_ok"].sum() == len(table)
    bring_in(smaller, [], out=out, overwrite=True)
    assert xr.open_zarr(out)["n_ok"].values.tolist() == [[10]]
    with pytest.raises(StoreError, match="not a simstudy store"):
        bring_in(table, "n", out=tmp_path, overwrite=True)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        ({}, {"by": []}, "row 180: this repeats the 'rep' of row 0"),
        ({}, {"estimate": "bb"}, "no column 'bb'"),
        ({}, {"truth": "theta"}, "neither a number nor a column"),
        ({}, {"lower": "b"}, "both limits"),
        ({"lo": 9}, {"lower": "lo", "upper": "b"}, "row 0: the lower limit 'lo' is above"),
        ({"se": -1}, {}, "negative"),
        ({"p": 5}, {"p_value": "p"}, "between 0 and 1"),
        ({"t": np.nan}, {"truth": "t"}, "missing"),
        ({"n": np.nan}, {}, "column 'n' has no value"),
        ({}, {"level": 95}, "between 0 and 1"),
        ({}, {"reference": "ols"}, "did you mean 'OLS'"),
        ({}, {"estimator": "b"}, "360 estimators"),
        ({}, {"by": ["b", "se", "rep"]}, "1,000,000 entries"),
    ],
)
def test_mistakes_are_named_and_leave_no_store(table, tmp_path, change, options, cause):
    with pytest.raises(InputError, match=cause):
        bring_in(table.assign(**change), **{"by": "n", **options}, out=tmp_path / "s.zarr")
    assert not list(tmp_path.iterdir())


def test_factors_may_be_named_with_commas():
    frame = pd.DataFrame({"b": [1.0, 2.0], "n": [1, 2], "k": [3, 3]})
    results = simstudy.summarize(frame, estimate="b", truth=0, by="n,k")
    assert results.summary.attrs["factors"] == ["n", "k"]


TWO_TERMS = pd.DataFrame(
    {"term": ["slope", "I(x, k=2)"] * 2, "b": [0.4, 2.1, 0.7, 2.3], "se": 0.1, "two": 2}
)


@pytest.mark.parametrize(
    "truth",
    [
        {"slope": 0.5, "I(x, k=2)": "two"},
        "slope=0.5, I(x, k=2)=2",
        ["I(x, k=2)=2", "slope = 0.5"],
    ],
)
def test_each_term_may_have_its_own_truth_and_degrees_of_freedom(truth):
    df = {"slope": 1, "I(x, k=2)": 2}
    found = simstudy.summarize(TWO_TERMS, estimate="b", se="se", term="term", truth=truth, df=df)
    summary = found.summary.sel(term=list(df)).squeeze()
    assert summary["bias"].values == pytest.approx([0.05, 0.2])
    assert summary["ci_length"].values == pytest.approx([2.5412, 0.8605], abs=1e-4)


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        ("slope=0.5", "no value for the term 'I"),
        ("slop=0.5", "did you mean 'slope'"),
        ("slope=0.5,2", "give each term a value"),
        ("slope=1,slope=2", "given two values"),
        ([0.5, 2], "say which term each is for"),
    ],
)
def test_truths_that_do_not_match_the_terms_are_refused(truth, message):
    with pytest.raises(InputError, match=message):
        simstudy.summarize(TWO_TERMS, estimate="b", term="term", truth=truth)
