"""A measure of one's own is a measure like any other, and figures say what they rest on."""

import io
from pathlib import Path

import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import simstudy
from simstudy.api.scenarios import load
from simstudy.api.table import render
from simstudy.bundled_files import bundled_path
from simstudy.cli.app import app
from simstudy.errors import InputError

Z_TEST = {
    "replicates": 2000,
    "grid": {"effect": {"none": 0, "some": 0.5}},
    "parameters": {"n": 16, "alpha": 0.01},
    "data": {"Y": "normal(effect, 1)"},
    "estimators": {"z": {"p_value": "2*normal_cdf(-abs(mean(Y))*sqrt(n))"}},
    "measures": {"strict": "mean(p_value < alpha)", "shifted": "strict + effect"},
}
POWER = stats.norm.sf(stats.norm.isf(0.005) - 2)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return simstudy.run(Z_TEST, tmp_path_factory.mktemp("z") / "z.zarr", workers=1)


def test_a_study_of_tests_shows_its_rejection_rates(results):
    header = render(results).splitlines()[2].split()
    assert header == ["effect", "estimator", "rejection_rate", "strict", "shifted"]
    summary = results.summary.squeeze()
    assert (abs(summary["strict"] - [0.01, POWER]) < 3 * summary["strict_mcse"]).all()
    assert (summary["shifted"] - summary["strict"]).values == pytest.approx([0, 0.5])


def test_changing_a_measure_refits_nothing(tmp_path):
    def shards():
        found = (tmp_path / "replicates").glob("e*/c/*/*/*")
        return {path: path.stat().st_mtime_ns for path in found}

    simstudy.run(Z_TEST, tmp_path, workers=1)
    before = shards()
    changed = Z_TEST | {"measures": {"strict": "mean(p_value < 0.5)"}}
    summary = simstudy.run(changed, tmp_path, workers=1).summary
    assert before
    assert shards() == before
    assert "shifted" not in summary
    assert summary["strict"].min() > 0.4


def test_expect_judges_it():
    def verdict(size):
        claims = [
            {"where": "effect == 'none'", "strict": size},
            {"strict": {"increases_with": "effect"}},
        ]
        return simstudy.check(Z_TEST | {"expect": claims}, workers=1).verdict

    assert (verdict("alpha"), verdict(0.03)) == ("pass", "fail")


def test_diff_compares_it(results):
    liberal = {"z": {"p_value": "2*normal_cdf(-1.1*abs(mean(Y))*sqrt(n))"}}
    changes = simstudy.diff(results, simstudy.run(Z_TEST | {"estimators": liberal}, workers=1))
    own = changes.table.query("measure == 'strict' and effect == 'some'")
    assert own[["verdict", "paired"]].to_numpy().tolist() == [["changed", True]]


def test_it_can_be_run_to_a_precision_and_solved_for():
    summary = simstudy.run(Z_TEST, mcse={"strict": 0.008}, workers=1).summary
    assert summary["strict_mcse"].max() <= 0.008
    assert summary["n_ok"].min() < 1000 < summary["n_ok"].max()
    options = {"until": "strict >= 0.8", "where": "effect == 'some'", "replicates": 1000}
    (answer,) = simstudy.solve(Z_TEST, **options, workers=1).table.itertuples()
    exact = ((stats.norm.isf(0.005) + stats.norm.ppf(0.8)) / 0.5) ** 2
    assert abs(answer.value - exact) <= answer.upper - answer.lower


@pytest.mark.parametrize(
    ("printed", "known", "verdict"),
    [
        ("28.2%", None, "within error"),
        ("40.0%", None, "differs"),
        ("40.0%", {"printed": 40, "ours": 28.2}, "known difference"),
        ("40.0%", {"printed": 40, "ours": 20.0}, "differs"),
        ("1.0%", {"printed": 40, "ours": 28.2}, "differs"),
    ],
)
def test_a_known_difference_pins_both_figures(tmp_path, printed, known, verdict):
    rows = f"effect,measure,value,replicates\nsome,strict,{printed},10000\nsome,shifted,78%,100\n"
    (tmp_path / "t.csv").write_text(rows)
    block = {"tables": str(tmp_path / "t.csv")}
    block["known_differences"] = (
        [known | {"measure": "strict", "reason": "A slip."}] if known else []
    )
    figures = simstudy.reproduce(Z_TEST | {"published": block}, workers=1).figures
    assert figures["verdict"][0] == verdict
    assert figures["ours"][1] == pytest.approx(figures["ours"][0] + 50)


def test_every_bundled_known_difference_is_pinned():
    files = [
        p for p in Path(bundled_path("scenarios")).glob("*.yaml") if "known_diff" in p.read_text()
    ]
    entries = [(p.stem, e) for p in files for e in load(p).spec.published.known_differences]
    assert entries
    assert [name for name, entry in entries if not entry.ours] == []


def test_a_name_that_turns_out_to_be_no_diagnostic_is_explained():
    results = simstudy.run(Z_TEST | {"measures": {"odd": "mean(theta)"}}, replicates=5, workers=1)
    assert "odd has no value: 'theta' is not a result" in render(results)


@pytest.mark.parametrize(
    ("measures", "message"),
    [
        ({"a": "p_value < 0.01"}, r"as in mean\(p_value < 0.01\)"),
        ({"a": "mean(p_valeu)"}, "did you mean 'p_value'"),
        ({"a": "mean(Y)"}, "a variable of the data"),
        ({"a": "b", "b": "mean(se)"}, "before it is defined"),
        ({"Bias": "mean(error)"}, "already has a meaning"),
        ({"a": "quantile(se, 100*alpha)"}, "between 0 and 1"),
        ({"a": "mean(lag(se))"}, "lag goes over terms or another list"),
        ({"a": "terms(bias)"}, "gives a list"),
    ],
)
def test_mistakes_are_reported_before_any_work(measures, message):
    with pytest.raises(InputError, match=message):
        load(Z_TEST | {"measures": measures})


def test_moments_without_a_variance_are_marked_whatever_the_sample_shows():
    study = {
        "parameters": {"n": 100},
        "data": {"Z": "normal(0, 1)", "X": "5*Z + normal(0, 1)", "Y": "X + normal(0, 1)"},
        "estimands": {"X": 1},
        "estimators": {"IV": {"method": "tsls", "formula": "Y ~ [X ~ Z]"}},
    }
    results = simstudy.run(study, replicates=50, workers=1)
    assert not results.summary["unstable"].any()
    row, *_, note = render(results, measures="sd,median_bias", width=400).splitlines()[4:]
    assert [cell.endswith("~") for cell in row.split()] == [False, True, False]
    assert note.startswith("~ From theory, whatever the sample shows. IV: ")
    assert "no finite variance" in simstudy.plot(results).caption


def test_a_measure_on_fewer_rows_is_counted_and_marked():
    rows = "b,se,lo,hi\n1.0,0.1,,\n1.2,0.2,,\n0.7,,,\n1.5,,1.1,1.9\n0.9,0.3,,\n"
    table = pd.read_csv(io.StringIO(rows))
    results = simstudy.summarize(table, estimate="b", se="se", lower="lo", upper="hi", truth=1)
    assert simstudy.table(results, measures="coverage", mcse=False).to_numpy().tolist() == [
        [0.75, 4]
    ]
    text = render(results, measures="bias,coverage", digits=2)
    assert text.splitlines()[4].split() == ["b", "0.06", "0.75#"]
    assert "coverage on 4 of 5" in text


def test_a_wide_file_gives_each_estimator_and_no_flag_is_dropped(tmp_path):
    (tmp_path / "w.csv").write_text("a,se_a,b\n1.2,0.1,0.9\n1.4,0.1,1.14\n")
    start = [
        "summarize",
        str(tmp_path / "w.csv"),
        "--truth",
        "1",
        "--estimate",
        "a",
        "--estimate",
        "b",
    ]
    done = CliRunner().invoke(app, [*start, "--se", "se_a", "--se", "-", "-o", str(tmp_path / "s")])
    assert done.exit_code == 0
    assert simstudy.table(tmp_path / "s")["bias"].tolist() == pytest.approx([0.3, 0.02])
    assert "give one for each" in str(CliRunner().invoke(app, [*start, "--se", "se_a"]).exception)
    twice = CliRunner().invoke(app, [*start, "--level", "0.9", "--level", "0.8"])
    assert twice.exit_code == 2
    assert "--level takes one value, and is given 2 times" in twice.output


def test_a_comparison_with_the_reference_says_when_it_is_on_other_data_sets(tmp_path):
    study = {
        "replicates": 200,
        "parameters": {"n": 4},
        "data": {"Y": "normal()"},
        "estimands": {"mu": 0},
        "estimators": {
            "whole": {"estimate": "mean(Y)"},
            "fragile": {"estimate": "where(mean(Y) > 0.3, missing, mean(Y))"},
        },
        "measures": {
            "ratio": "sd^2 / reference(sd^2)",
            "paired": "var(error, among=not is_missing(reference(error))) / var(reference(error))",
        },
    }
    for reference, other in ("whole", "fragile"), ("fragile", "whole"):
        results = simstudy.run(study | {"reference": reference}, tmp_path, workers=1)
        summary = simstudy.open(tmp_path).summary.squeeze()
        failed = summary["n_failed"].sel(estimator="fragile").item()
        assert summary["ratio_n_unpaired"].sel(estimator=other) == failed > 0
        assert summary["paired"].values == pytest.approx([1, 1])
        assert "‡" not in render(results, measures="paired")
        assert render(results, measures="ratio").count("‡") == 2
        assert f"up to {failed:.0f} in a cell" in " ".join(render(results).split())
    figure = simstudy.plot(results, "lollipop", measure="ratio")
    notes = " ".join(" ".join(text.get_text().split()) for text in figure.texts)
    assert "Not on the same data sets" in notes
    assert f"Some fits failed: up to {failed / 2:.3g}%" in notes
