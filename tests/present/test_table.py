import csv
import io
import shutil
import subprocess
from html.parser import HTMLParser
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rich.cells import cell_len
from support.stores import fits, make_store

from simstudy.analysis.summary.summary import summarise
from simstudy.errors import InputError
from simstudy.present.pivot import cube_frame
from simstudy.present.table import render_cube
from simstudy.present.writing import grid as digits
from simstudy.present.writing import markup
from simstudy.present.writing.formats import FORMATS, write
from simstudy.present.writing.grid import TextGrid

AWKWARD = ["<script>", "a_b & 5%", "=1+1", "[x] #$^~{}\\|*", "κ é 中", "-@cmd", "(a)\x1b[31m"]


def cube_of(path, cells, **options):
    return summarise(make_store(path / "s", cells, **options))


@pytest.fixture(scope="module")
def stein_like(tmp_path_factory):
    rng = np.random.default_rng(1)
    cells = [
        (
            {"n": n, "kappa": kappa, "eta": eta},
            {label: fits(rng.normal(-eta, 0.1, 400), se=0.1) for label in "ABCDE"},
        )
        for n, kappa, eta in product([100, 300, 500], [0.01, 0.25, 0.5], [0, 0.25, 0.5])
    ]
    return cube_of(tmp_path_factory.mktemp("stein"), cells)


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    draws = np.random.default_rng(2).normal(-3, 1, 50)
    results = {label: fits(draws, se=1, term="=x_1") for label in AWKWARD}
    cells = [({"a_b": label, "shift": -0.5}, results) for label in AWKWARD]
    return cube_of(tmp_path_factory.mktemp("awkward"), cells)


@pytest.fixture(scope="module")
def troubled(tmp_path_factory):
    draws = np.random.default_rng(3).standard_normal(200)
    results = {
        "fine": fits(draws),
        "wild": fits(np.append(draws[1:], 1e3)),
        "failing": fits(np.append(draws[20:], [np.nan] * 20)),
        "hopeless": fits(np.full(200, np.nan)),
        "warned": fits(draws, status=draws > 1),
        "unfinished": fits(draws[:100]),
    }
    return cube_of(tmp_path_factory.mktemp("troubled"), [({}, results)], requested=200)


@pytest.mark.parametrize(
    ("value", "mcse", "text"),
    [
        (0.123456, 0.0042, "0.123 (0.004)"),
        (0.123456, 0.00097, "0.123 (0.001)"),
        (-0.0001, 0.02, "0.00 (0.02)"),
        (1234.5, 31, "1234 (31)"),
        (1e9 + 0.123, 0.03, "1000000000.12 (0.03)"),
        (1.2345e-12, 3e-14, "1.23e-12 (3e-14)"),
        (2.345e30, 2e29, "2.3e+30 (2e+29)"),
        (0.25, 0, "0.25 (0)"),
        (np.inf, np.nan, "inf"),
    ],
)
def test_digits_follow_the_mcse(value, mcse, text):
    assert digits.with_mcse(value, mcse) == text


@given(st.floats(-1e6, 1e6), st.floats(1e-7, 1e4))
def test_rounding_loses_less_than_the_mcse(value, mcse):
    assert abs(float(digits.rounded(value, mcse)) - value) <= 0.53 * mcse


@pytest.mark.parametrize(
    "options",
    [{}, {"mcse": True}, {"columns": "estimator"}, {"rows": "n"}, {"measures": "all"}],
    ids=str,
)
def test_text_fits_80_columns(stein_like, awkward, options):
    assert max(map(cell_len, render_cube(stein_like, **options).splitlines())) <= 80
    if "rows" not in options:
        assert max(map(cell_len, render_cube(awkward, **options).splitlines())) <= 80


def test_the_default_is_one_panel_with_a_row_for_each_cell_and_estimator(stein_like):
    _, table, _ = render_cube(stein_like).split("\n\n")
    header, _, *body = table.splitlines()
    assert " ".join(header.split()) == "n kappa eta estimator bias sd mean_se rmse coverage"
    assert len(body) == 27 * 5
    last = stein_like.isel(n=-1, kappa=-1, eta=-1, estimator=-1)
    assert body[-1].split()[:2] == ["E", f"{last.bias.item():.3f}"]


def test_long_text_says_what_it_leaves_out(stein_like):
    assert "first 10 of 135 rows" in render_cube(stein_like, max_rows=10)


def test_marks_and_their_notes(troubled):
    text = render_cube(troubled, measures="rmse,median_bias")
    rows = {line.split()[0]: line.split()[1:] for line in text.splitlines() if line}
    marks = {
        label: [cell.lstrip("-0123456789.") for cell in rows[label]]
        for label in troubled.estimator.values
    }
    assert marks == {
        "fine": ["", ""],
        "wild": ["*", ""],
        "failing": ["!", "!"],
        "hopeless": ["!", "!"],
        "warned": ["?", "?"],
        "unfinished": ["+", "+"],
    }
    assert {"*", "!", "?", "+"} <= rows.keys()
    assert "Unstable" not in render_cube(troubled, measures="median_bias")


def test_csv_keeps_every_digit_and_the_caveats(troubled):
    text = render_cube(troubled, "csv", measures="bias")
    frame = pd.read_csv(io.StringIO(text), converters={"bias": lambda text: float(text or "nan")})
    np.testing.assert_array_equal(frame.bias, troubled.bias.values.ravel())
    assert frame.unstable.tolist() == [False, True, False, False, False, False]
    assert frame.n_failed.tolist() == [0, 0, 20, 200, 0, 0]
    assert {"bias_mcse", "n_pending", "n_warned"} < set(frame)


def test_frames_pivot(stein_like):
    frame = cube_frame(stein_like, measures=["rmse"], columns="estimator,n", mcse=False)
    assert (frame.index.names, frame.shape) == (["kappa", "eta", "term"], (9, 15))
    expected = stein_like.rmse.sel(kappa=0.25, eta=0.5, estimator="B", n=500)
    assert frame.loc[(0.25, 0.5, "x"), ("rmse", "B", 500)] == expected


def test_cells_outside_the_design_have_no_row(tmp_path):
    results = {"A": fits(np.arange(5.0))}
    cube = cube_of(tmp_path, [({"a": 1, "measure": 1}, results), ({"a": 2, "measure": 2}, results)])
    assert cube_frame(cube).index.tolist() == [(1, 1, "A", "x"), (2, 2, "A", "x")]
    for format in FORMATS:
        assert "2" in render_cube(cube, format, columns="a,measure,estimator,term,measure_")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measures": "covrage"}, "did you mean 'coverage'"),
        ({"rows": "kapa"}, "did you mean 'kappa'"),
        ({"rows": "n", "columns": "n"}, "both"),
        ({"format": "tex"}, "did you mean"),
    ],
)
def test_bad_options(stein_like, options, message):
    with pytest.raises(InputError, match=message):
        render_cube(stein_like, **options)


def test_csv_holds_no_formula_and_negative_numbers_stay_numbers(awkward):
    rows = list(csv.DictReader(io.StringIO(render_cube(awkward, "csv"))))
    assert {"'=1+1", "'-@cmd", "<script>"} < {row["estimator"] for row in rows}
    assert (rows[0]["shift"], rows[0]["term"]) == ("-0.5", "'=x_1")
    assert float(rows[0]["bias"]) < 0


def test_html_and_markdown_show_labels_as_text(awkward):
    from markdown_it import MarkdownIt

    from_markdown = MarkdownIt().enable("table").render(render_cube(awkward, "markdown"))
    for page in (render_cube(awkward, "html"), from_markdown):
        parser, texts, tags = HTMLParser(), [], []
        parser.handle_data, parser.handle_starttag = texts.append, lambda *t, o=tags: o.append(t[0])
        parser.feed(page)
        assert set(AWKWARD[:-1]) < set(texts)
        assert "script" not in tags


@given(st.lists(st.text(), min_size=2, max_size=2))
def test_any_label_keeps_to_its_line_and_its_cell(row):
    grid = TextGrid([["a", "b"]], [row], labels=1)
    assert "\x1b" not in write(grid)
    assert len(write(grid, "markdown").splitlines()) == 3
    assert markup.latex(row[0]).replace(r"\&", "").count("&") == 0


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(tmp_path, awkward, troubled, stein_like):
    every_character = "".join(map(chr, [*range(0x500), *range(0x2000, 0x2300)]))
    pieces = [every_character[i : i + 40] for i in range(0, len(every_character), 40)]
    tables = [
        render_cube(awkward, "latex", mcse=True),
        render_cube(awkward, "latex", columns="estimator,a_b", measures="bias"),
        render_cube(troubled, "latex", measures="all", rows="measure", mcse=True),
        render_cube(stein_like, "latex"),
        write(TextGrid([["(a", "[b"]], [[piece, piece] for piece in pieces], 1), "latex"),
    ]
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    document = "\n".join([preamble, *tables, r"\end{document}"])
    (tmp_path / "tables.tex").write_text(document, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "tables.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    assert done.returncode == 0, done.stdout[-1000:]


def test_a_share_of_zero_claims_no_standard_error_of_zero(stein_like):
    text = render_cube(stein_like, measures="failure_rate", mcse=True)
    assert "0.000 (0.003)" in text
