import itertools
import re
from functools import cache

import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.text import Text
from support.awkward_studies import HOSTILE, bring_in, replicates, tables

import simstudy
from simstudy.api.reproduce import compare
from simstudy.errors import InputError
from simstudy.present.plots.kinds import KINDS

TABLES = tables()
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@cache
def study(case):
    return bring_in(*TABLES[case])


def drawn_texts(figure, monkeypatch):
    """Each piece of text that reaches the page, with its box."""
    boxes, draw = {}, Text.draw

    def recording(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text():
            boxes[text] = Text.get_window_extent(text, renderer)

    FigureCanvasAgg(figure)
    with monkeypatch.context() as patch:
        patch.setattr(Text, "draw", recording)
        figure.canvas.draw()
    return boxes


def words(figure):
    return [text.get_text() for text in figure.findobj(Text)]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("case", TABLES)
def test_no_labels_overlap_and_no_panel_is_empty(case, kind, monkeypatch):
    figure = simstudy.plot(study(case), kind)
    boxes = drawn_texts(figure, monkeypatch)
    page = figure.bbox.padded(1)
    for text, box in boxes.items():
        assert page.contains(*box.p0), text
        assert page.contains(*box.p1), text
    # The box of a slanted label is mostly air.
    square = {text: box.padded(-0.5) for text, box in boxes.items() if text.get_rotation() != 45}
    for first, second in itertools.combinations(square, 2):
        assert not square[first].overlaps(square[second]), (first, second)
    for axes in figure.axes:
        assert axes.has_data() or "All fits failed" in words(axes)
    if case == "all failed":
        assert any("failed" in text.get_text() for text in boxes)


def test_lines_and_bands_are_the_summary_with_its_monte_carlo_error():
    results = study("one factor")
    (axes,) = simstudy.plot(results, measure="bias", estimators="OLS").axes
    own = results.summary.sel(estimator="OLS").squeeze()
    np.testing.assert_allclose(axes.lines[0].get_ydata(), own["bias"])
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx((own["bias"] + 1.96 * own["bias_mcse"]).max())


def test_an_estimator_keeps_its_colour_whatever_else_is_shown():
    def colours(kind, **options):
        legend = simstudy.plot(study("one factor"), kind, **options).legends[0]
        pairs = zip(legend.get_texts(), legend.legend_handles, strict=True)
        return {text.get_text(): to_hex(handle.get_color()) for text, handle in pairs}

    every = colours("line")
    assert len({every[label] for label in ("OLS", "TSLS", "SPSL")}) == 3
    assert colours("box", estimators=["TSLS"])["TSLS"] == every["TSLS"]


@pytest.fixture(scope="module")
def wild():
    table = replicates({}, labels=["OLS", "TSLS"], count=1000)
    table.loc[1000:1006, "b"] = 1e9
    return table, bring_in(table, [])


@pytest.mark.parametrize("kind", ["box", "violin", "ridgeline"])
def test_wild_estimates_are_clipped_and_counted(wild, kind):
    table, results = wild
    figure = simstudy.plot(results, kind)
    low, high = figure.axes[0].get_xlim() if kind == "ridgeline" else figure.axes[0].get_ylim()
    assert high - low < 3
    assert f"{(~table['b'].between(low, high)).sum()} of 2,000 outside" in words(figure)


def test_an_unstable_measure_is_flagged_and_does_not_set_the_scale(wild):
    figure = simstudy.plot(wild[1], "lollipop", measure="bias")
    assert {"Unstable", "1 off the scale"} <= set(words(figure))
    assert figure.axes[0].get_xlim()[1] < 1
    assert any(re.fullmatch(r"\S+\*", word) for word in words(simstudy.plot(wild[1], "heatmap")))


def test_the_zipper_blackens_exactly_the_intervals_that_miss():
    results = study("one cell")
    (axes,) = simstudy.plot(results, "zipper", estimators="OLS").axes
    lines = axes.collections[0]
    misses = np.array([start[0] > 0 or end[0] < 0 for start, end in lines.get_segments()])
    np.testing.assert_array_equal(lines.get_colors()[:, :3].max(axis=1) < 0.2, misses)
    assert misses.mean() == pytest.approx(1 - results.summary["coverage"].sel(estimator="OLS"))
    assert (np.diff(misses.astype(int)) >= 0).all()


def test_a_varying_truth_is_subtracted():
    table = replicates({}).assign(
        true=lambda rows: rows["rep"], b=lambda rows: rows["b"] + rows["rep"]
    )
    (axes,) = simstudy.plot(bring_in(table, [], truth="true"), "box").axes
    assert axes.get_ylabel() == "Estimate minus truth"
    assert axes.get_ylim()[1] < 2


def test_a_first_estimator_without_intervals_is_not_the_reference_for_their_lengths():
    table = replicates({})
    table.loc[table["method"] == "OLS", "se"] = np.nan
    (axes,) = simstudy.plot(bring_in(table, []), "length-ratio").axes
    assert axes.get_xlabel() == "Interval length of TSLS over that of SPSL"


def test_printed_figures_stand_against_ours():
    results = simstudy.run("double-robust", where="lambda_z == 0", replicates=20, workers=1)
    figure = simstudy.plot(results, "published", where="lambda_x == 0", estimators="tsls")
    printed = compare(results).figures.query("lambda_x == 0 and estimator == 'tsls'")
    for axes, (_, rows) in zip(figure.axes, printed.groupby("measure", sort=False), strict=True):
        drawn = np.concatenate([line.get_xydata() for line in axes.lines[1:]])
        assert sorted(map(tuple, drawn)) == sorted(zip(rows["value"], rows["ours"], strict=True))


def test_what_is_left_out_is_said():
    assert "nothing to show for SPSL" in simstudy.plot(study("no SEs"), "zipper").caption
    assert "4 of the 36 cells" in simstudy.plot(study("four factors"), "se").caption


@pytest.mark.parametrize(
    ("name", "start"), [("a.png", b"\x89PNG"), ("a.PDF", b"%PDF"), ("a.svg", b"<?xml")]
)
def test_each_format_is_written_with_labels_as_text(tmp_path, name, start):
    before = dict(matplotlib.rcParams)
    figure = simstudy.plot(study("hostile labels"), out=tmp_path / "new" / name)
    content = (tmp_path / "new" / name).read_bytes()
    assert content.startswith(start)
    assert b"<script" not in content
    assert set(HOSTILE) <= set(words(figure))
    assert dict(matplotlib.rcParams) == before


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"kind": "ziper"}, "did you mean 'zipper'"),
        ({"measure": "rsme"}, "did you mean 'rmse'"),
        ({"kind": "box", "measure": "bias"}, "shows no measure"),
        ({"x": "m"}, "unknown factor"),
        ({"estimators": "OLS,IV"}, "unknown estimator 'IV'"),
        ({"term": "beta"}, "unknown term"),
        ({"where": "n == 7"}, "no cell"),
        ({"out": "a.gif"}, r"\.png, \.svg or \.pdf"),
        ({"kind": "se", "estimators": "SPSL"}, "no estimator has standard errors"),
        ({"kind": "pairs", "estimators": "OLS"}, "from another"),
        ({"kind": "published"}, "no 'published' block"),
    ],
)
def test_mistakes_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        simstudy.plot(study("no SEs"), **options)
