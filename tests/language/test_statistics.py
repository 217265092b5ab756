import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from simstudy.errors import InputError
from simstudy.language.compiler import Compiler, evaluate
from simstudy.language.parser import parse_expression
from simstudy.language.rows import Rows, data_scope

STATISTICS = {
    "count(": len,
    "sum(x": lambda d: d.x.sum(),
    "mean(x": lambda d: d.x.mean(),
    "sd(x": lambda d: d.x.std(),
    "var(x": lambda d: d.x.var(),
    "min(x": lambda d: d.x.min(),
    "max(x": lambda d: d.x.max(),
    "median(x": lambda d: d.x.median(),
    "quantile(x, 0.3": lambda d: d.x.quantile(0.3),
    "trimmed_mean(x, 0.25": lambda d: stats.trim_mean(d.x, 0.25) if len(d) else np.nan,
    "cov(x, y": lambda d: d.x.cov(d.y) if len(d) > 1 else np.nan,
    "cor(x, y": lambda d: d.x.corr(d.y) if d.x.nunique() > 1 else np.nan,
}


def computed(text, variables, sizes=None, units=None, **constants):
    blocks = {name: len(values) for name, values in variables.items() if values.ndim == 3}
    scope = data_scope(variables, blocks=blocks, constants=constants)
    return Compiler(scope, units).compile(parse_expression(text)).compute(Rows(variables, sizes))


def one(text, units=None, **columns):
    variables = {name: np.array([values], float) for name, values in columns.items()}
    return computed(text, variables, units=units)[0].tolist()


def random_data(seed, ragged):
    rng = np.random.default_rng(seed)
    shape = 2, 12
    variables = {
        "x": rng.integers(0, 8, shape) * 1.0,
        "y": rng.normal(size=shape),
        "g": rng.integers(0, 3, shape) * rng.choice([1, 0.1]),
        "h": rng.integers(0, 2, shape) * 1e9,
    }
    sizes = rng.integers(1, 13, 2) if ragged else None
    frames = [
        pandas.DataFrame({name: values[at] for name, values in variables.items()})[:size]
        for at, size in enumerate([12, 12] if sizes is None else sizes)
    ]
    return variables, sizes, frames


@settings(deadline=None, max_examples=12, derandomize=True)
@given(st.integers(0, 999), st.booleans(), st.sampled_from(["", "g", "g, h"]), st.booleans())
def test_statistics_agree_with_pandas(seed, ragged, by, among):
    variables, sizes, frames = random_data(seed, ragged)
    options = [f"by=[{by}]"] * bool(by) + ["among=y > 0"] * among
    for start, expected in STATISTICS.items():
        text = ", ".join([start, *options]).replace("(, ", "(") + ")"
        for ours, frame in zip(computed(text, variables, sizes), frames, strict=True):
            for _, part in frame.groupby(by.split(", ")) if by else [(0, frame)]:
                theirs = expected(part[part.y > 0] if among else part)
                np.testing.assert_allclose(ours[part.index if by else 0], theirs, atol=1e-12)


@settings(deadline=None, max_examples=12, derandomize=True)
@given(st.integers(0, 999), st.booleans())
def test_ranks_lags_and_running_sums_agree_with_pandas(seed, ragged):
    variables, sizes, frames = random_data(seed, ragged)
    for text, expected in {
        "rank(x)": lambda d: d.x.rank(),
        "rank(x, by=g, among=y > 0)": lambda d: d.x.where(d.y > 0).groupby(d.g).rank(),
        "subject(by=g)": lambda d: d.groupby("g").cumcount() + 1,
        "cumsum(y, by=g)": lambda d: d.groupby("g").y.cumsum(),
        "lag(y)": lambda d: d.y.shift(),
        "lag(y, 2, start=x, by=h)": lambda d: d.groupby("h").y.shift(2).fillna(d.x),
        "per(g, rank(mean(y, by=g)))": lambda d: d.g.map(d.groupby("g").y.mean().rank()),
    }.items():
        for ours, frame in zip(computed(text, variables, sizes), frames, strict=True):
            np.testing.assert_allclose(ours[: len(frame)], expected(frame), err_msg=text)


def test_a_missing_value_spreads_in_its_group_and_a_missing_key_has_no_group():
    nan = np.nan
    columns = {"x": [1, nan, 3, 5, 7], "g": [1, 1, 2, 2, nan]}
    for name, value in {"mean": 4, "median": 4, "max": 5, "min": 3}.items():
        np.testing.assert_equal(one(f"{name}(x, by=g)", **columns), [nan, nan, value, value, nan])
    assert one("mean(x, among=x > 1)", **columns) == [5]
    assert one("per(g, count())", **columns) == [2]


def test_lags_stay_in_the_unit_that_holds_the_rows():
    columns = {"firm": [1, 1, 2, 2], "year": [1, 2, 1, 2], "x": [1, 2, 3, 4]}
    units = {"firm": False, "year": True}
    assert one("lag(x, start=0)", units, **columns) == [0, 1, 0, 3]
    assert one("cumsum(x)", **columns) == [1, 3, 6, 10]
    assert one("per(year, cumsum(sum(x, by=year)))", units, **columns) == [4, 10, 4, 10]


def test_blocks_go_across_columns_unless_rows_are_chosen():
    rng = np.random.default_rng(0)
    z, g = rng.normal(size=(5, 2, 6)), rng.integers(1, 4, (2, 6))
    variables = {"Z": z, "g": g * 1.0}
    np.testing.assert_allclose(computed("quantile(Z, 0.3)", variables), np.quantile(z, 0.3, axis=0))
    np.testing.assert_allclose(computed("rank(Z)", variables), stats.rankdata(z, axis=0))
    np.testing.assert_allclose(computed("mean(Z, among=true)", variables), z.mean(2, keepdims=True))
    np.testing.assert_array_equal(computed("Z[g]", variables), np.choose(g - 1, z))
    np.testing.assert_array_equal(computed("[[1, 2], [3, 4], [5, 6]][g][2]", variables), 2 * g)


@pytest.mark.parametrize(
    ("text", "expected"),
    [  # What R prints.
        ("quantile([1, 2, 4, 8], 0.4) + count([5, 6]) + cumsum([1, 2, 3])[3]", 10.4),
        ("t_quantile(0.975, 7)", 2.364624252),
        ("t_cdf(2, 10, ncp=1)", 0.8076115625),
        ("f_cdf(3, 2, 9, lower_tail=false)", 0.1003877283),
        ("chisq_quantile(0.95, df=3)", 7.814727903),
        ("gamma_cdf(1, 2, 3)", 0.8008517265),
        ("normal_pdf(1, 0, 2)", 0.1760326634),
        ("poisson_quantile(0, 3) + binomial_quantile(0.5, 10, prob=0.3)", 3),
        ("negative_binomial_pdf(1, 2, mu=2)", 0.25),
        ("gompertz_cdf(gompertz_quantile(0.3, 0.5, 2), 0.5, 2)", 0.3),
        ("atanh(tanh(0.3)) + autoregressive(3, 0.5)[1][3] + exchangeable(3, 0.1)[1][3]", 0.65),
    ],
)
def test_values_of_a_cell(text, expected):
    assert evaluate(parse_expression(text), {}) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("per(g, x)", "x varies within g"),
        ("[1, 2][x]", "from 1 to 2, not 3"),
        ("quantile(x, 50)", "between 0 and 1, not 50"),
        ("quantile(x, x)", "one number for the whole cell"),
        ("count(x > 1)", "count.among=condition"),
        ("mean(x, g)", "needs its name, by= or among="),
        ("lag(x, -1)", "not negative"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        one(text, x=[1, 2, 3], g=[1, 1, 2])


@pytest.mark.parametrize(("word", "symbol"), [("and", "__and__"), ("or", "__or__")])
def test_and_and_or_agree_with_the_three_valued_logic_of_pandas(word, symbol):
    a, b = np.repeat([0, -2, np.nan], 3), np.tile([0, 1, np.nan], 3)
    left, right = (pandas.array(np.abs(np.sign(x)), dtype="boolean") for x in (a, b))
    expected = getattr(left, symbol)(right).to_numpy(float, na_value=np.nan)
    np.testing.assert_array_equal(one(f"a {word} b", a=a, b=b), expected)


@pytest.mark.parametrize(
    "text",
    [
        "sum(where(c, x, 1))",
        "sum(2*where(not c, 3, x > 0) + 0)",
        "sum(where(c, x, mean(y)))",
        "sd(where(c, x, 1))",
        "cumsum(where(c, lag(x), 1))",
        "lag(where(c, x, 1))",
        "sum(where(c, mean(x, by=g), 1))",
        "sum(where(c, sum(Z), 1))",
        "sum(where(c, Z2, 1))",
        "sum(where(c, Z, 1))",
        "sum(where(c, where(c, 2, x), 1))",
    ],
)
@pytest.mark.parametrize("ragged", [False, True])
def test_a_constant_test_gives_what_a_variable_one_does(text, ragged):
    variables, sizes, _ = random_data(1, ragged)
    variables["Z"] = np.stack([variables["x"]] * 5)
    expected = computed(text, variables | {"c": 0 * variables["x"]}, sizes)
    np.testing.assert_allclose(computed(text, variables, sizes, c=0), expected)


def test_only_what_is_written_with_rows_is_summed_over_them():
    texts = ["sum(2)", "sum(where(false, mean(x), 2))", "sum(per(x, 2))"]
    assert [one(f"{text} + 0*mean(x)", x=[1, 1, 2]) for text in texts] == [[2], [2], [6]]


@pytest.mark.parametrize("steps", [1, 2])
@pytest.mark.parametrize("is_time_first", [False, True])
def test_a_lag_goes_by_a_crossed_time(steps, is_time_first):
    rng = np.random.default_rng(3)
    units = {"year": False, "firm": True} if is_time_first else {"firm": False, "year": True}
    levels = {"firm": range(1, 9), "year": range(4, 11)}
    index = pandas.MultiIndex.from_product([levels[name] for name in units], names=list(units))
    whole = pandas.DataFrame({"x": rng.normal(size=56)}, index).reset_index()
    kept = whole[rng.random(56) < 0.6]
    later = kept.assign(year=kept.year + steps)
    expected = kept.merge(later, "left", ["firm", "year"]).x_y.to_numpy()
    call = f"lag(x, {steps}" + ", by=firm" * is_time_first
    np.testing.assert_array_equal(one(f"{call})", units, **kept), expected)
    started = np.where(kept.year - steps < 4, 9, expected)
    np.testing.assert_array_equal(one(f"{call}, start=9)", units, **kept), started)


def test_a_lag_of_levels_goes_by_time_and_one_along_a_nested_unit_by_rows():
    columns = {"firm": [1, 1, 1, 1, 2], "year": [1, 2, 2, 4, 3], "worker": [1, 3, 5, 7, 9]}
    units = {"firm": False, "year": True, "worker": False}
    found = one("per([firm, year], lag(year))", units, **columns)
    np.testing.assert_array_equal(found, [np.nan, 1, 1, np.nan, np.nan])
    found = one("lag(worker)", units, **columns)
    np.testing.assert_array_equal(found, [np.nan, np.nan, 3, np.nan, np.nan])
