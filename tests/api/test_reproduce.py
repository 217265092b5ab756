import numpy as np
import pandas as pd
import pytest
from support.regression_study import regression_study
from typer.testing import CliRunner

import simstudy
from simstudy.analysis.comparison.compare import read_paper
from simstudy.api.checking import compare
from simstudy.api.scenarios import load
from simstudy.errors import InputError
from simstudy.present.findings import comparison_report

EXACT = """n,estimator,measure,value,replicates
28,OLS,bias,0.000,100000
28,OLS,sd,0.200,100000
28,OLS,coverage,95.0,100000
103,OLS,bias,0.000,100000
103,OLS,sd,0.100,100000
103,OLS,coverage,95.0,100000
"""
AGREE = {"same digits", "within error"}


@pytest.fixture
def study(tmp_path):
    def build(table=EXACT, *, published=(), **keys):
        (tmp_path / "table.csv").write_text(table)
        measures = {"coverage": {"scale": 100}} if "coverage" in table else {}
        block = {"tables": "table.csv", "measures": measures, **dict(published)}
        return load(regression_study(published=block, **keys), folder=tmp_path)

    return build


def verdicts(scenario, **options):
    return list(simstudy.reproduce(scenario, **options).figures["verdict"])


def estimates(scenario, n, label="OLS"):
    replicates = simstudy.run(scenario).replicates
    return replicates["estimate"].sel(n=n, estimator=label).values.ravel()


def test_a_true_table_agrees_and_z_counts_both_studies(study):
    scenario = study(EXACT.replace("100000", "250"))
    figures = simstudy.reproduce(scenario).figures
    errors = estimates(scenario, 28) - 0.5
    se = errors.std(ddof=1) * np.sqrt(1 / 1000 + 1 / 250)
    assert set(figures["verdict"]) <= AGREE
    assert figures.loc[0, ["ours", "se"]].tolist() == pytest.approx([errors.mean(), se])
    assert abs(figures.loc[0, "z"]) == pytest.approx(max(abs(errors.mean()) - 0.0005, 0) / se)


def test_many_true_figures_from_few_replicates_raise_no_alarm(study):
    rows = [
        f"{n},bias,0.0000\n{n},sd,{(n - 3) ** -0.5:.4f}\n{n},coverage,95.0\n"
        for n in range(20, 120)
    ]
    published = {"tables": {"file": "table.csv", "fixed": {"replicates": 10**6}}}
    grid = {"n": list(range(20, 120))}
    scenario = study("n,measure,value\n" + "".join(rows), published=published, grid=grid)
    comparison = simstudy.reproduce(scenario, replicates=30)
    assert comparison.passed
    assert (comparison.figures["z"].abs() > 1.96).sum() >= 5


def test_a_wrong_constant_differs(study):
    found = verdicts(study(noise="normal(0, 1.15)"))
    assert [verdict == "differs" for verdict in found] == [False, True, False] * 2


def test_a_wild_estimator_is_not_excused_by_its_own_error(study):
    found = verdicts(study(noise="t(1)"))
    assert "differs" in found
    assert not {found[0], found[1]} & AGREE


def test_an_estimator_that_always_fails_differs(study):
    data = {"X": "normal(0, 1) * (n > 50)", "Y": "0.5*X + normal(0, 1)"}
    comparison = simstudy.reproduce(study(data=data))
    assert list(comparison.figures["reason"][:3]) == ["Every fit failed."] * 3
    assert not comparison.passed


def test_declared_figures_never_count_as_agreement(study):
    rules = {
        "known_differences": [{"measure": "sd", "where": "n == 28", "reason": "A misprint."}],
        "not_comparable": [{"measure": "bias", "reason": "No mean."}],
    }
    comparison = simstudy.reproduce(study(EXACT.replace("0.200", "0.300"), published=rules))
    assert comparison.passed
    assert comparison.headline.startswith("3 of 6 figures agree, 1 is a known difference, 2 are")


@pytest.mark.parametrize(
    ("printed", "verdict"),
    [("0.202", "within error"), ("0.240", "known difference"), ("0.300", "differs")],
)
def test_a_known_difference_explains_only_so_much(study, printed, verdict):
    rule = {"measure": "sd", "up_to": 0.15, "reason": "Chain noise."}
    scenario = study(EXACT.replace("0.200", printed), published={"known_differences": [rule]})
    assert verdicts(scenario)[1] == verdict


def test_on_the_papers_stream_every_digit_must_match(study):
    sd = estimates(study(), 28).std(ddof=1)
    table = f"n,measure,value\n28,sd,{sd:.4f}\n28,sd,{sd + 0.0001:.4f}\n"
    stream = {"stream": {"rng": "default", "seed": 11}}
    assert verdicts(study(table, published=stream)) == ["same digits", "differs"]
    assert verdicts(study(table, published=stream, seed=12)) == ["within error"] * 2
    assert verdicts(study(table, published=stream), replicates=500) == ["within error"] * 2


def test_outliers_are_picked_by_one_estimator_and_scale_with_the_run(study):
    formulas = {"OLS": "Y ~ X", "origin": "Y ~ 0 + X"}
    estimators = {label: {"method": "ols", "formula": text} for label, text in formulas.items()}
    scenario = study(
        "n,estimator,measure,value,replicates\n28,OLS,sd,0.19,500\n",
        published={"outliers": [{"drop": 5, "by": "origin"}]},
        estimators=estimators,
    )
    comparison = simstudy.reproduce(scenario)
    kept = np.argsort(abs(estimates(scenario, 28, "origin") - 0.5))[:-10]
    assert comparison.figures["ours"][0] == pytest.approx(estimates(scenario, 28)[kept].std(ddof=1))
    assert "As in the paper, 10 outlying replicates left out of 1 figure." in comparison.notes


def test_other_names_signs_bounds_blanks_and_designs(study):
    table = "design,n,measure,value\na,28,abs,0.00\na,,failure_rate,<0.001\na,28,sd,\nb,7,x,y\n"
    published = {
        "tables": {"file": "table.csv", "rows": 'design == "a"'},
        "measures": {"abs": {"measure": "bias", "absolute": True}},
    }
    scenario = study(table, published=published, estimands={"X": 0.51})
    comparison = simstudy.reproduce(scenario)
    assert comparison.figures["ours"][0] == pytest.approx(
        abs(estimates(scenario, 28).mean() - 0.51)
    )
    assert comparison.figures["verdict"][1] == "same digits"
    assert comparison.notes[-1] == "Illegible in print, so not judged: 1 figure."


def test_a_partial_run_says_what_it_leaves_out_whatever_the_store_holds(study, tmp_path):
    whole = simstudy.reproduce(study(), out=tmp_path / "out")
    part = simstudy.reproduce(study(), out=tmp_path / "out", replicates=50, where="n == 28")
    assert (list(part.figures["replicates"]), part.not_run) == ([50] * 3, 3)
    assert "Fewer replicates than the paper (50 a cell" in part.notes[0]
    assert "3 figures run" in part.headline
    assert len(pd.read_csv(tmp_path / "out" / "comparison.csv")) == 3
    assert part.headline in (tmp_path / "out" / "report.html").read_text()
    pd.testing.assert_frame_equal(compare(tmp_path / "out" / "store.zarr").figures, whole.figures)


def test_an_estimators_own_count_holds_whatever_the_store_holds(study, tmp_path):
    simstudy.reproduce(study(), out=tmp_path / "out")
    limited = study(
        estimators={"OLS": {"method": "ols", "formula": "Y ~ X", "replicates": 200}},
        expect=[{"sd": {"below": 1}}],
    )
    figures = simstudy.reproduce(limited, out=tmp_path / "out").figures
    assert set(figures["replicates"]) == {200}
    pd.testing.assert_frame_equal(figures, simstudy.reproduce(limited).figures)
    checked = simstudy.check(limited, out=tmp_path / "out" / "store.zarr")
    pd.testing.assert_frame_equal(checked.table, simstudy.check(limited).table)


@pytest.mark.parametrize(
    ("old", "new", "published", "message"),
    [
        ("103,OLS,sd", "104,OLS,sd", {}, r"row 6: n has no level '104'"),
        ("28,OLS,sd", "28,ols,sd", {}, r"row 3: .*did you mean 'OLS'"),
        ("28,OLS,bias", "28,OLS,bais", {}, "did you mean 'bias'"),
        ("28,OLS,bias", "28,OLS,x_mean", {}, "OLS has no diagnostic 'x'"),
        ("0.200", "0.2*", {}, r"'0.2\*' is not a number"),
        ("0.200,100000", "0.200,0", {}, "replicates should be a whole number"),
        ("n,", "size,", {}, "no column 'n'"),
        ("", "", {"measures": {}}, "scale: 100"),
        ("", "", {"tables": "tabel.csv"}, "did you mean 'table.csv'"),
        ("", "", {"not_comparable": [{"where": "n > 200", "reason": "x"}]}, "selects no printed"),
        ("", "", {"outliers": [{"drop": 1, "by": "OSL"}]}, "unknown estimator 'OSL'"),
    ],
)
def test_mistakes_are_named(study, old, new, published, message):
    with pytest.raises(InputError, match=message):
        simstudy.reproduce(study(EXACT.replace(old, new, 1), published=published), replicates=5)


def test_users_text_stays_text(study):
    rule = {"measure": "sd", "reason": "=<b>*x*</b>\x1b[31m"}
    comparison = simstudy.reproduce(study(published={"known_differences": [rule]}), replicates=20)
    for format in ("markdown", "html"):
        assert "<b>" not in comparison_report(comparison, format)
    assert "\x1b" not in comparison_report(comparison, "text")
    assert ",'=<b>" in comparison_report(comparison, "csv")


@pytest.mark.parametrize(
    ("old", "new", "status"),
    [("", "", 0), ("method: smm_improved", "method: smm_bounded", 1), ("0, 7.3", "0, 7.0", 1)],
)
def test_measurement_error_exits_1_only_when_altered(tmp_path, old, new, status):
    from simstudy.cli.app import app

    (tmp_path / "copy.yaml").write_text(load("measurement-error").text.replace(old, new))
    options = ["--replicates", "1000", "--where", "n == 105 and psi == -7.5", "--workers", "1"]
    outcome = CliRunner().invoke(app, ["reproduce", str(tmp_path / "copy.yaml"), *options])
    assert outcome.exit_code == status
    assert ("differ from the printed table" in outcome.stdout) == bool(status)


@pytest.mark.parametrize(
    "table",
    [
        "n,Bias,SD,note\n28,0.000,0.200,a\n103,,0.100,b\n",
        "n,measure,OLS\n28,bias,0.000\n28,sd,0.200\n103,bias,\n103,sd,0.100\n",
    ],
)
def test_a_table_may_have_a_column_for_each_measure_or_estimator(study, table):
    long = "n,measure,value\n28,bias,0.000\n28,sd,0.200\n103,sd,0.100\n"
    found, expected = (simstudy.reproduce(study(each)).figures for each in (table, long))
    pd.testing.assert_frame_equal(found.drop(columns="measure"), expected.drop(columns="measure"))


def test_a_percent_sign_gives_a_share_its_scale(study):
    table = "n,measure,value\n28,coverage,95%\n28,coverage,0.95\n28,coverage,0.95%\n"
    figures = simstudy.reproduce(study(table, published={"measures": {}})).figures
    assert figures["ours"][0] == pytest.approx(100 * figures["ours"][1])
    assert (figures["verdict"] == "differs").tolist() == [False, False, True]


@pytest.fixture
def read(study):
    """A table's figures, as (n of the first cell, estimator, printed text), and the notes."""

    def read(table, **keys):
        estimators = {label: {"method": "ols", "formula": "Y ~ X"} for label in "AB"}
        published = {"tables": {"file": "table.csv", **keys}}
        paper = read_paper(study(table, published=published, estimators=estimators))
        figures = [(f.cells[0]["n"], f.estimator, f.printed.text) for f in paper.figures]
        return figures, " ".join(paper.notes)

    return read


@pytest.mark.parametrize(
    ("table", "keys"),
    [
        ("n,estimator,sd\n28,A,.1\n,B,.2\n103,A,.3\n,B,.4\n", {}),
        ("estimator,n,sd\nA,28,.1\n,103,.3\nB,28,.2\n,103,.4\n", {}),
        ("n,estimator,sd\n28,A,.1\n〃,B,.2\n103,A,.3\n〃,B,.4\n", {}),
        ("n,estimator,sd\n103,A,.3\n,B,.4\n28,A,.1\n28,B,.2\n", {}),
        ("n,estimator,measure,value\n28,,,\n,A,sd,.1\n,B,,.2\n103,,,\n,A,sd,.3\n,B,,.4\n", {}),
        (
            "d,n,estimator,sd\nx,28,A,.1\n,,B,.2\n,103,A,.3\n,,B,.4\ny,7,A,9\n,,B,9\n",
            {"rows": "d == 'x'"},
        ),
    ],
)
def test_labels_that_are_printed_once_for_a_block_are_carried_down(read, table, keys):
    figures, _ = read(table, **keys)
    assert sorted(figures) == [(28, "A", ".1"), (28, "B", ".2"), (103, "A", ".3"), (103, "B", ".4")]


@pytest.mark.parametrize("level", ["", "-", "NA"])
def test_a_figure_may_hold_at_any_level_and_a_lone_blank_is_noted(read, level):
    figures, notes = read(f"n,estimator,sd\n28,A,.1\n103,A,.3\n{level},B,.4\n")
    assert figures[2] == (28, "B", ".4")
    assert ("a blank n is read as any level" in notes) == (level == "")


@pytest.mark.parametrize("absent", ["NA", "NaN", "n/a", "#N/A", ".", "-", "–", "—", "--"])
def test_a_missing_value_is_no_figure(read, absent):
    wide = f"n,estimator,sd,bias,replicates\n28,A,.2,{absent},{absent}\n"
    long = f"n,estimator,measure,value\n28,A,sd,.2\n28,A,bias,{absent}\n"
    assert read(wide) == read(long) == ([(28, "A", ".2")], "")


@pytest.mark.parametrize(
    ("table", "named"),
    [
        (
            "n,estimator,Bias,Emp SE,Cover,note\n28,A,0,.9 (.1),50%,Table 2\n",
            "'Emp SE', 'Cover' of",
        ),
        ("n,measure,A,b\n28,sd,.2,NA\n103,sd,.1,−.3\n", "column 'b' of"),
        ("n,estimator,measure,value,mcse\n28,A,sd,.2,(.01)\n", "column 'mcse' of"),
    ],
)
def test_columns_of_numbers_that_are_not_compared_are_named(read, table, named):
    assert named in read(table)[1]


def test_row_names_and_columns_that_are_ignored_or_choose_rows_are_not_named(read):
    table = '"",n,k,estimator,sd,mcse\n"1",28,1,A,.2,.01\n"2",28,NA,B,.2,.01\n'
    assert read(table, rows="n == 28", ignore=["k", "mcse"])[1] == ""
    assert read(table.replace("NA", "2"), rows="k == 1", ignore="mcse") == ([(28, "A", ".2")], "")


def test_an_uncompared_column_is_named_beside_csv_too(study, tmp_path):
    from simstudy.cli.app import app

    (tmp_path / "s.yaml").write_text(study("n,bias,Cover\n28,0.0,0.5\n").text)
    outcome = CliRunner().invoke(app, ["reproduce", str(tmp_path / "s.yaml"), "--format", "csv"])
    assert 'measures: {"Cover": ...}' in outcome.stderr
    assert len(outcome.stdout.splitlines()) == 2
