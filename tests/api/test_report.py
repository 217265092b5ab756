import base64
import html
import json
import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import pytest
import xarray as xr
from support.awkward_studies import HOSTILE, bring_in, replicates, tables
from typer.testing import CliRunner

import simstudy
from simstudy.api.table import render
from simstudy.cli.app import app
from simstudy.errors import InputError

SCENARIO = """
description: A <b>mean</b> & its error
aims: See <script>alert(1)</script> stay text.
seed: 3
replicates: 300
grid: {n: [20, 80, 320]}
parameters: {mu: 1/2}
data: {Y: "normal(mu, 1)"}
estimands: {mean_y: mu}
estimators:
  a_b & 5%: {method: mine.py:fit}
expect:
  - {estimator: a_b & 5%, rmse: {below: 1}}
published: printed.csv
"""
CODE = """
def fit(data):
    if data["Y"].iloc[0] > 2:
        raise ValueError("<img src=x> is too large")
    return {"estimate": data["Y"].mean(), "se": data["Y"].sem()}
"""
PRINTED = "n,estimator,measure,value\n20,a_b & 5%,sd,0.22\n80,a_b & 5%,sd,0.50\n"
# Runs outside the report, whose own policy forbids scripts.
PROBE = """<iframe src="report.html" width="{width}" height="800"></iframe><pre></pre><script>
onload = () => {{
  const frame = frames[0], page = frame.document;
  page.querySelectorAll("details").forEach(each => each.open = true);
  const tables = [...page.querySelectorAll("table")];
  document.querySelector("pre").textContent = JSON.stringify({{
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    images: [...page.images].map(image => image.naturalWidth > 0),
    loaded: frame.performance.getEntriesByType("resource").map(entry => entry.name),
    scripts: page.scripts.length,
    hidden: tables.filter(table => table.scrollHeight > table.clientHeight + 1).length,
  }});
}};
</script>"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    for name, text in {"mean.yaml": SCENARIO, "mine.py": CODE, "printed.csv": PRINTED}.items():
        (folder / name).write_text(text)
    simstudy.run(folder / "mean.yaml", out=folder / "s.zarr", where="n < 100", workers=1)
    words = ["report", str(folder / "s.zarr"), "--out", str(folder / "report.html")]
    assert CliRunner().invoke(app, words).exit_code == 0
    return folder


@pytest.fixture
def page(folder):
    return (folder / "report.html").read_text(encoding="utf-8")


def rerun(page):
    *commands, _ = html.unescape(re.search(r"<pre>(simstudy .*?)</pre>", page, re.S)[1]).split("\n")
    for command in commands:
        assert CliRunner().invoke(app, shlex.split(command)[1:]).exit_code == 0


def test_the_sections_come_in_order(page):
    assert re.findall(r'<h2 id="(\w+)"', page) == [
        *("aims", "process", "estimands", "methods", "measures", "tables", "figures"),
        *("failures", "expectations", "published", "rerun"),
    ]


def test_it_reports_failures_verdicts_and_differences(folder, page):
    failed = int(simstudy.open(folder / "s.zarr").summary["n_failed"].sum())
    assert re.search(rf'is too large[^<]*</td><td class="number">{failed}<', page)
    assert 'failed">Expectations: 1 fail' in page
    assert "max_failure_rate allows 1%" in page
    assert 'failed">1 of 2 figures differs' in page
    assert "2 of 3 cells" in page


def test_users_text_stays_text_and_nothing_is_fetched(page):
    assert not re.search(r"<script|<b>mean|<img src=x|a_b & 5", page)
    assert "See &lt;script&gt;alert(1)&lt;/script&gt; stay text." in page
    assert not re.search(r'(src|href)="(?!data:|#)|url\(|@import', page)
    images = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', page)
    assert len(images) == 7
    assert all(
        ElementTree.fromstring(base64.b64decode(each)).tag.endswith("svg") for each in images
    )


@pytest.mark.thorough
def test_its_command_gives_the_same_study(folder, page, monkeypatch):
    monkeypatch.chdir(folder)
    rerun(page.replace("simstudy run", "simstudy run --workers 1"))
    xr.testing.assert_equal(simstudy.open("mean.zarr").summary, simstudy.open("s.zarr").summary)


@pytest.mark.thorough
def test_a_store_that_has_lost_its_files_still_has_a_report(folder, tmp_path):
    for name in ("mean.yaml", "mine.py", "printed.csv"):
        shutil.copy(folder / name, tmp_path)
    results = simstudy.run(tmp_path / "mean.yaml", where="n == 20", replicates=20, workers=1)
    for name in ("mean.yaml", "mine.py", "printed.csv"):
        (tmp_path / name).unlink()
    page = simstudy.report(results, tmp_path / "r.html").read_text(encoding="utf-8")
    assert re.search(r"could not be judged: .*printed.csv", page)
    assert "normal(mu, 1)" in page


@pytest.mark.thorough
def test_imported_replicates_have_a_report_that_reruns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table, by = tables()["hostile labels"]
    table.to_csv("my file.csv")
    results = bring_in("my file.csv", by, level=0.9)
    page = simstudy.report(results, "r.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert all(html.escape(label) in page for label in HOSTILE)
    rerun(page)
    xr.testing.assert_equal(simstudy.open("my file.zarr").summary, results.summary)


def tables_of(page):
    return re.findall(r'<div class="results">(.*?)</div>', page, re.S)


def test_its_own_scenario_gives_its_tables_after_a_change_of_mind(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("simstudy.present.report.page.study_images", lambda scope: [])
    first = {
        "grid": {"n": [10, 20, 40]},
        "data": {"X": "normal(0, 1)", "Y": "X + normal(0, 1)"},
        "estimands": {"X": 1},
        "estimators": {"gone": {"method": "ols", "formula": "Y ~ 0 + X"}},
        "measures": {"ratio": "mse/reference(mse)"},
    }
    kept = {"kept": {"method": "ols", "formula": "Y ~ X"}}
    Path("study.yaml").write_text(json.dumps(first | {"estimators": first["estimators"] | kept}))
    simstudy.run("study.yaml", "old.zarr", replicates=30, workers=1)
    Path("study.yaml").write_text(json.dumps(first | {"grid": {"n": [20, 40]}, "estimators": kept}))
    results = simstudy.run("study.yaml", "old.zarr", replicates=50, where="n == 40", workers=1)

    assert results.summary.attrs["reference"] == "kept"
    table = simstudy.table(results, measures="bias")
    assert table[~table["not_in_scenario"]].index.tolist() == [(20, "kept", "X"), (40, "kept", "X")]
    assert render(results, measures="bias").count("†") == 4 + 1
    page = simstudy.report(results, "old.html").read_text(encoding="utf-8")
    assert ">gone<" not in page
    assert "also holds 4 rows" in page
    rerun(page.replace("simstudy run", "simstudy run --workers 1"))
    again = simstudy.report("study.zarr", "new.html").read_text(encoding="utf-8")
    assert tables_of(again) == tables_of(page)
    assert ">ratio<" in tables_of(page)[0]


def test_filters_choose_what_it_shows(tmp_path):
    results = bring_in(*tables()["one factor"])
    options = {"where": "n < 1000", "estimators": "TSLS", "measures": "power"}
    page = simstudy.report(results, tmp_path / "r.html", **options).read_text(encoding="utf-8")
    (table,) = tables_of(page)
    assert re.findall(r'<td class="label">([^<]+)', table) == ["20", "TSLS", "100", "TSLS"]
    assert "Rejection rate" in table
    assert "Bias" not in page
    assert "--estimators TSLS" in page


def test_a_study_with_no_successful_fit_has_a_report(tmp_path):
    results = bring_in(replicates({}, count=5).assign(b=float("nan")), [])
    page = simstudy.report(results, tmp_path / "r.html").read_text(encoding="utf-8")
    assert "the estimate is missing" in page
    with pytest.raises(InputError, match=r"end in \.html"):
        simstudy.report(results, tmp_path / "r.pdf")


@pytest.mark.thorough
@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
@pytest.mark.parametrize("width", [1280, 360])
def test_it_fits_a_browser_and_loads_nothing(folder, tmp_path, width):
    probe = folder / f"probe-{width}.html"
    probe.write_text(PROBE.format(width=width))
    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update"),
        *("--allow-file-access-from-files", f"--user-data-dir={tmp_path}", "--dump-dom"),
        *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
    ]
    shown = subprocess.run(
        ["chromium", *flags, probe.as_uri()], capture_output=True, text=True, timeout=120
    )
    found = json.loads(html.unescape(re.search(r"<pre>(.*)</pre>", shown.stdout)[1]))
    assert found == {"overflow": 0, "images": [True] * 7, "loaded": [], "scripts": 0, "hidden": 0}
