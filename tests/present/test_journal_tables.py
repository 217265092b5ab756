import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import simstudy
from simstudy.api.paper import paper
from simstudy.api.table import render
from simstudy.cli.app import app
from simstudy.errors import InputError
from simstudy.present.writing import markup
from simstudy.present.writing.markup import marked

STUDY = {
    "replicates": 200,
    "grid": {"n": [20, 40], "rho": [0.2, 0.8]},
    "data": {"C, X": "normal(0, 1)", "Y": "X + rho*C + normal(0, 1)"},
    "estimands": {"X": 1},
    "estimators": {
        "crude": {"method": "ols", "formula": "Y ~ X"},
        "adjusted": {"method": "ols", "formula": "Y ~ X + C"},
    },
    "display": {
        "names": {"rho": r"$\rho_{1}$", "crude": "Crude & 5%"},
        "levels": {"n": {"20": "Small"}},
        "digits": {"bias": 1, "coverage": 1},
        "scale": {"bias": 100},
        "percent": "coverage",
        "tables": {"one.tex": {"measures": "bias", "caption": "From $5 to $10", "label": "tab:a"}},
    },
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    assert paper(STUDY, folder, workers=1) == [folder / "one.tex"]
    return folder


@pytest.fixture(scope="module")
def results(folder):
    return simstudy.open(folder / "store.zarr")


def test_the_scenarios_style_applies_to_every_table_but_not_to_data(results):
    header, _, first, *_ = render(results, "markdown", measures="bias,coverage").split("\n")[2:]
    values = results.summary.sel(n=20, rho=0.2, estimator="crude").squeeze()
    assert re.findall(r"[^| ][^|]*[^| ]", header) == [
        *(r"$\rho_{1}$", "estimator", "Bias × 100", "Coverage (%)")
    ]
    assert [cell.strip() for cell in first.split("|")[1:-1]] == [
        *("Small", "0.2", "Crude &amp; 5%"),
        *(f"{100 * values[name].item():.1f}" for name in ("bias", "coverage")),
    ]
    assert "ρ₁" in render(results)
    assert "ρ<sub>1</sub>" in render(results, "html")
    assert simstudy.table(results)["bias"].iloc[0] == values["bias"]
    assert "Small" not in render(results, "csv")


def test_a_caption_makes_a_float_and_bare_is_the_tabular_alone(folder, results):
    text = (folder / "one.tex").read_text(encoding="utf-8")
    assert r"\caption{From \$5 to \$10}\label{tab:a}" in text
    assert r"Crude \& 5\%" in text
    bare = render(results, "latex", bare=True).splitlines()
    assert (bare[0][:15], bare[-1]) == (r"\begin{tabular}", r"\end{tabular}")


def test_flags_override_the_scenario(folder, results):
    words = ["table", str(folder / "store.zarr"), "--where", "n == 40 and rho == 0.8", "--mcse"]
    words += ["--measures", "sd,big", "--define", "big=mean(abs(error) > 9)", "--digits", "1,sd=4"]
    words += ["--signed", "sd", "--name", "sd=ESE", "--name", "n:40=Large"]
    text = CliRunner().invoke(app, words).stdout
    sd = results.summary["sd"].sel(n=40, rho=0.8, estimator="adjusted").item()
    assert re.search(rf"adjusted +\+{sd:.4f} \(0\.\d{{4}}\) +0\.0 \(<0\.1\)", text)
    assert "n = Large" in text
    assert " ESE " in text


def test_rows_take_an_order_and_outliers_are_counted(results):
    options = {"measures": "sd", "rows": "n,rho", "digits": 6, "order": [[40, 0.8], [20, 0.2]]}
    text = render(results, outliers=[{"by": "crude", "drop": 3, "where": "n == 40"}], **options)
    rows = [line.split() for line in text.splitlines() if line[:2] in ("40", "Sm")]
    assert [row[:2] for row in rows] == [
        ["40", "0.8"],
        ["Small", "0.2"],
        ["Small", "0.8"],
        ["40", "0.2"],
    ]
    estimates = results.replicates["estimate"].sel(n=40, rho=0.8).squeeze().values
    kept = np.argsort(abs(estimates[0] - 1))[:-3]
    crude, adjusted = estimates[:, kept].std(axis=1, ddof=1)
    assert rows[0][2:] == [f"{crude:.6f}⁽³⁾", f"{adjusted:.6f}"]


def test_a_bare_table_warns_of_what_its_notes_would_say():
    table = pd.DataFrame({"b": [1.0, 2.0, np.nan, 4.0]})
    with pytest.warns(UserWarning, match="Some fits failed"):
        render(simstudy.summarize(table, estimate="b", truth=1), "latex", bare=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"digits": {"bais": 2}}, "did you mean 'bias'"),
        ({"digits": -1}, "digits: should be greater"),
        ({"names": {"bias": r"$\input{x}$"}}, r"cannot hold \\input"),
        ({"names": {"bias": "$a}{b$"}}, "pair up"),
        ({"levels": {"n": {30: "x"}}}, "no level '30'"),
        ({"label": "a}b"}, "only letters"),
        ({"order": [[20]]}, "a level of each of n, rho"),
        ({"define": "x=mean(nothing)"}, "'nothing' is not a result"),
        ({"define": "mean(error)"}, "a name and an expression"),
    ],
)
def test_mistakes_are_named(results, options, message):
    with pytest.raises(InputError, match=message):
        render(results, **options)


def test_an_exhibit_cannot_be_written_outside_its_folder(tmp_path):
    with pytest.raises(InputError, match="with no folder"):
        paper(STUDY | {"display": {"tables": {"../a.tex": {}}}}, tmp_path)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(r"$$\{}_^<>&|a1 "), max_size=14).map("".join))
def test_any_display_name_stays_text_in_html_and_in_its_markdown_cell(name):
    page = re.sub(r"</?su[bp]>", "", markup.html_text(marked(name)))
    assert "<" not in page
    assert not re.search(r"(?<!\\)\||<", markup.markdown(marked(name)))


@pytest.mark.thorough
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_table_1_of_vansteelandt_and_didelez_has_its_printed_rows_and_compiles(tmp_path, results):
    paper("double-robust", tmp_path, workers=1)
    text = (tmp_path / "table1.tex").read_text(encoding="utf-8")
    plain = re.sub(r"\\phantom\{[^}]*\}|\\rlap|[${}^ ]", "", text)
    assert "Bias&0&0&0&+0.0033&+0.0043&+0.0044&+0.0041&+0.0042" in plain
    assert "&1&1&0&+0.15&+0.11(2)&-0.040&+0.0039&-0.019" in plain
    names = {"sd": r"$\hat\sigma_{β}$ é"}
    long = render(results, "latex", measures="all", rows="measure,n,rho", caption="A", names=names)
    preamble = r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
    (tmp_path / "all.tex").write_text(preamble + text + long + r"\end{document}", encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "all.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    assert done.returncode == 0, done.stdout[-1000:]
