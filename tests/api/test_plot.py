import itertools
import re
from functools import cache

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.patches import Patch
from matplotlib.text import Text
from scipy import stats
from support.awkward_studies import HOSTILE, bring_in, replicates, tables

import simstudy
from simstudy.api.checking import compare
from simstudy.errors import InputError
from simstudy.present.plots import style
from simstudy.present.plots.drawing import KINDS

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


def cases_and_kinds():
    """The quick tests draw each kind once, and take the cases in turn."""
    for (i, case), (j, kind) in itertools.product(enumerate(TABLES), enumerate(KINDS)):
        marks = [] if j % len(TABLES) == i else [pytest.mark.thorough]
        yield pytest.param(case, kind, marks=marks)


@pytest.mark.parametrize(("case", "kind"), list(cases_and_kinds()))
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
    def colour(handle):
        return handle.get_edgecolor() if isinstance(handle, Patch) else handle.get_color()

    def colours(kind, **options):
        legend = simstudy.plot(study("one factor"), kind, **options).legends[0]
        pairs = zip(legend.get_texts(), legend.legend_handles, strict=True)
        return {text.get_text(): to_hex(colour(handle)) for text, handle in pairs}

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


def test_a_heat_map_colours_a_real_fault_and_no_noise():
    rng = np.random.default_rng(1)
    cells = pd.DataFrame(
        itertools.product(range(6), range(6), range(1000)), columns=["a", "b", "i"]
    )
    is_faulty = (cells["a"] + cells["b"]) == 0
    table = cells.assign(est=rng.normal(size=len(cells)), se=np.where(is_faulty, 0.8, 1))
    results = simstudy.summarize(table, estimate="est", se="se", truth=0, by=["a", "b"])
    for measure, ideal in (("coverage", 0.95), ("power", 0.05)):
        shades = (
            simstudy.plot(results, "heatmap", measure=measure).axes[0].collections[0].get_array()
        )
        assert (shades != ideal).ravel().tolist() == [True] + [False] * 35


@pytest.fixture(scope="module")
def of_tests():
    rng = np.random.default_rng(2)
    table = pd.DataFrame({"delta": np.repeat([0, 1, 2], 400)})
    table["p"] = 2 * stats.norm.sf(abs(rng.normal(table["delta"])))
    return table, simstudy.summarize(table, p_value="p", by="delta")


def test_a_study_of_tests_gets_power_curves_with_the_nominal_band(of_tests):
    for options, level in (({}, 0.05), ({"define": "strict=mean(p_value < 0.01)"}, 0.01)):
        (axes,) = simstudy.plot(of_tests[1], **options).axes
        rates = (of_tests[0]["p"] < level).groupby(of_tests[0]["delta"]).mean()
        np.testing.assert_allclose(axes.lines[0].get_ydata(), rates)
        assert axes.lines[-1].get_ydata()[0] == level
        assert axes.patches[0].get_height() == pytest.approx(
            3.92 * (level * (1 - level) / 400) ** 0.5
        )


def test_p_values_are_drawn_as_their_distribution(of_tests):
    (axes,) = simstudy.plot(of_tests[1], "p-values", where="delta == 1").axes
    levels, shares = axes.lines[-1].get_xydata().T ** 2
    own = of_tests[0].query("delta == 1")["p"].to_numpy()
    np.testing.assert_allclose(shares, (own <= levels[:, np.newaxis]).mean(axis=1))


def test_forty_estimators_each_have_a_look_of_their_own():
    assert len({style.colour(position) for position in range(40)}) == 40
    assert len({(style.line_style(at), style.hatch(at)) for at in range(3, 40, 10)}) == 4


def test_only_display_names_are_set_as_mathematics():
    names = {"errors": r"$\epsilon_1$", "=1+1": r"$\nosuch{x}$ for $5"}
    figure = simstudy.plot(study("hostile labels"), names=names)
    texts = {text.get_text(): text.get_parse_math() for text in figure.findobj(Text)}
    assert texts[r"$\epsilon_1$"]
    assert not texts[HOSTILE[3]]
    assert not texts["nosuchx for $5"]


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


def test_many_bands_leave_the_lines_to_be_seen():
    estimators = {f"e{at}": {"estimate": f"mean(Y) + {at}/1000"} for at in range(12)}
    study = {"grid": {"n": [5, 10]}, "data": {"Y": "normal(0, 1)"}, "estimands": {"m": 0}}
    results = simstudy.run(study | {"estimators": estimators}, replicates=10, workers=1)
    bands = simstudy.plot(results, kind="line", measure="bias").axes[0].collections
    assert len(bands) >= 12
    assert np.prod([1 - band.get_alpha() for band in bands]) > 0.5


def test_a_study_of_tests_is_shown_no_truth():
    study = {"grid": {"n": [5, 10]}, "data": {"Y": "normal(0, 1)"}}
    estimators = {"z": {"estimate": "mean(Y)", "se": "1/sqrt(n)"}}
    results = simstudy.run(study | {"estimators": estimators}, replicates=10, workers=1)
    legends = simstudy.plot(results, kind="box").legends
    assert "Truth" not in [text.get_text() for legend in legends for text in legend.get_texts()]
    with pytest.raises(simstudy.InputError, match="and a truth to cover"):
        simstudy.plot(results, kind="zipper")
