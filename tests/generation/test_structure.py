import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from simstudy.api.scenarios import load_study
from simstudy.errors import InputError

ALPHA = 1e-4
PANEL = {"firm": 4, "year": "crossed(6)"}


def scenario(rows, data, **others):
    size = {"rows": rows} if isinstance(rows, dict) else {"parameters": {"n": rows}}
    return {
        **size,
        "replicates": 20,
        "data": data | {"outcome": "normal()"},
        "estimands": {"Intercept": 0},
        "estimators": {"mean": {"method": "ols", "formula": "outcome ~ 1"}},
    } | others


def process(rows, data, **others):
    study = load_study(scenario(rows, data, **others))
    return study.generator.process(study.jobs[0].values)


def batch(rows, data, count=3, **others):
    return process(rows, data, **others).batches(0, count)[0]


def frame(rows, data, **others):
    return batch(rows, data, **others).frames()[2]


def test_nested_units_are_numbered_throughout_and_crossed_ones_repeat():
    data = frame({"a": 2, "b": "crossed(2)", "c": [1, 2, 0, 1]}, {"place": "subject(by=a)"})
    assert data[["a", "b", "c", "place"]].T.to_numpy().tolist() == [
        [1, 1, 1, 2],
        [1, 2, 2, 2],
        [1, 2, 3, 4],
        [1, 2, 3, 1],
    ]
    by_level = frame({"a": 2, "b": "crossed(2)", "c": [1, 2]}, {})
    assert by_level.b.tolist() == [1, 2, 2, 1, 2, 2]
    assert frame({"a": 3, "b": "2*a"}, {}).a.value_counts(sort=False).tolist() == [2, 4, 6]


def test_random_sizes_and_group_draws_follow_their_laws():
    lines = {"size": "count(by=clinic)", "u": "per(clinic, normal(size, 2))"}
    data = frame({"clinic": 3000, "patient": "integers(1, 4)"}, lines)
    clinics = data.groupby("clinic").agg(["first", "nunique", "size"])
    assert (clinics.u["nunique"] == 1).all()
    assert stats.chisquare(clinics.u["size"].value_counts()).pvalue > ALPHA
    assert stats.kstest((clinics.u["first"] - clinics.u["size"]) / 2, "norm").pvalue > ALPHA


EVERYTHING = {
    "A": "per(clinic, assign(0.4))",
    "X": "fixed(gamma(2)) + once(normal())",
    "Z[2]": "per([clinic, visit > 1], poisson(1 + A))",
    "G": "shuffle(categorical([0.5, 0.5]), by=clinic)",
    "S": "mean(X) + sd(X, among=G == 1) + [1, 2][G] + median(Z1, by=G) + rank(X)",
    "L": "0.5*lag(L, start=normal()) + truncated(normal(), -X^2)",
    "M": "binomial(3, expit(lag(M, start=0) - cumsum(lag(N, start=0))))",
    "N": "bernoulli(M/3)",
}


@settings(deadline=None, max_examples=6, derandomize=True)
@given(st.integers(0, 99), st.sampled_from(["4", "poisson(3)"]), st.sampled_from([None, "L > 0"]))
@pytest.mark.filterwarnings("ignore:.*the size of visit is random")
def test_a_data_set_does_not_depend_on_those_drawn_with_it(seed, size, keep):
    rows = {"clinic": 5, "visit": f"crossed({size})"}
    made = process(rows, EVERYTHING, seed=seed, keep=keep)
    (together,) = made.batches(0, 6)
    for at, data in enumerate(together.frames()):
        assert data.equals(made.batches(at, 1)[0].frames()[0])
        assert not any(v[..., at, len(data) :].any() for v in together.variables.values())
    assert (together.sizes is None) == (size == "4" and keep is None)


def test_a_rare_long_data_set_does_not_lengthen_the_whole_batch():
    made = process({"i": "where(bernoulli(0.01), 20000, 2)"}, {})
    parts = made.batches(0, 1000)
    assert [part.first for part in parts] == [0, *np.cumsum([part.count for part in parts[:-1]])]
    assert max(part.variables["i"].size for part in parts) < 2_200_000
    assert sum(part.count for part in parts) == 1000


def test_a_ragged_batch_splits_into_batches_without_padding():
    ragged = batch({"i": "integers(1, 3)"}, {"Z[2]": "normal()"}, count=9)
    frames = {
        at: data
        for positions, part in ragged.of_equal_size()
        for at, data in zip(positions, part.frames(), strict=True)
    }
    assert all(frames[at].equals(data) for at, data in enumerate(ragged.frames()))


@pytest.mark.thorough
def test_rs_stream_is_not_used_up_by_padding():
    lines = {"A": "per(g, assign(0.5))", "X": "normal() + per(g, t(3)) + shuffle(poisson(2))"}
    made = process({"g": 5, "i": "poisson(3)"}, lines, rng="r")
    for at, data in enumerate(made.batches(0, 4)[0].frames()):
        assert data.equals(made.batches(at, 1)[0].frames()[0])


def test_assignment_is_as_exact_as_it_can_be_and_fair_to_every_row():
    lines = {
        "A": "assign(0.25)",
        "B": "assign([0.2, 0.3, 0.5])",
        "C, D": "assign([0.5, 0.2][g], by=g)",
        "S": "shuffle(i)",
    }
    drawn = batch({"g": 2, "i": 5}, lines, count=4000).variables
    assert set(drawn["A"].sum(axis=1)) == {2, 3}
    assert (np.sort(drawn["B"]) == [1, 1, 2, 2, 2, 3, 3, 3, 3, 3]).all()
    assert set(drawn["C"][:, :5].sum(axis=1)) == {2, 3}
    assert set(drawn["C"][:, 5:].sum(axis=1)) == {1}
    assert (drawn["C"] != drawn["D"]).any()
    for treated in drawn["A"].sum(axis=0):
        assert stats.binomtest(int(treated), 4000, 0.25).pvalue > ALPHA
    _, orders = np.unique(drawn["S"][:, :2], axis=0, return_counts=True)
    assert len(orders) == 90
    assert stats.chisquare(orders).pvalue > ALPHA


def test_a_fixed_design_is_the_same_in_every_replicate():
    lines = {"X": "fixed(normal())", "Y": "fixed(poisson(exp(X))) + 0*normal()", "E": "normal()"}
    drawn = process(50, lines).batches(7, 2)[0].variables
    first = batch(50, lines).variables
    assert (drawn["X"] == first["X"][0]).all()
    assert (drawn["Y"] == first["Y"][0]).all()
    assert len(np.unique(drawn["E"])) == 100
    assert len(np.unique(drawn["X"])) == 50


def test_rows_from_a_file_may_be_fixed(tmp_path):
    (file := tmp_path / "cohort.csv").write_text("age,weight\n30,60\n40,70\n50,80\n")
    lines = {"age": f"fixed(resample('{file}'))", "weight": f"resample('{file}')"}
    drawn = batch(40, lines).variables
    assert len(np.unique(drawn["age"], axis=0)) == 1
    assert len(np.unique(drawn["age"])) == len(np.unique(drawn["weight"], axis=0)) == 3


def test_a_value_that_is_no_number_does_not_pass_for_a_missing_one():
    assert not batch(PANEL, {"X": "log(per(firm, normal()) - 9)"}).incomplete


def test_keep_drops_rows_after_every_line_is_drawn():
    lines = {"Y": "normal()", "before": "lag(Y)", "everyone": "mean(Y)"}
    whole = frame(PANEL, lines)
    for condition in "year > 2", "before > 0":
        kept = frame(PANEL, lines, keep=condition)
        assert kept.equals(whole.query(condition).reset_index(drop=True))
    assert batch(PANEL, lines).incomplete
    assert not batch(PANEL, lines, keep="year > 1").incomplete


def test_an_autoregression_is_the_same_in_one_pass_and_step_by_step():
    lines = {
        "e, w": "normal()",
        "Y": "e - (w*lag(Y, start=w) - 1)/2 + lag(Y, 2, start=1)*0.3",
        "V": "e - (w*lag(V, start=w) - 1)/2 + lag(V^1, 2, start=1)*0.3",
    }
    data = frame({"firm": 3, "year": "integers(1, 9)"}, lines)
    for _, firm in data.groupby("firm"):
        y = []
        for e, w in zip(firm.e, firm.w, strict=True):
            y.append(e - (w * (y[-1] if y else w) - 1) / 2 + (y[-2] if y[1:] else 1) * 0.3)
        np.testing.assert_allclose(firm[["Y", "V"]].T, [y, y])


def test_lines_feed_back_through_lags_of_later_ones():
    lines = {
        "e": "normal()",
        "L": "e + lag(A*L, start=0) - mean(lag(A, start=0), by=year)",
        "centred": "L - mean(L)",
        "A": "L + cumsum(L) > 0",
    }
    data = frame(PANEL, lines)
    a = lab = total = np.zeros(4)
    for _, year in data.groupby("year"):
        lab = year.e.to_numpy() + a * lab - a.mean()
        total = total + lab
        a = lab + total > 0
        np.testing.assert_allclose(year[["L", "A"]].T, [lab, a], atol=1e-12)
    np.testing.assert_allclose(data.centred, data.L - data.L.mean())


def test_a_markov_chain_and_a_count_series_follow_their_laws():
    matrix = np.array([[0.9, 0.1], [0.4, 0.6]])
    lines = {
        "S": f"categorical({matrix.tolist()}[lag(S, start=1)])",
        "K": "poisson(1 + lag(K, start=0)/2)",
        "S0": "lag(S)",
        "mu": "1 + lag(K)/2",
    }
    data = frame({"person": 1000, "visit": "crossed(9)"}, lines, keep="visit > 1")
    for state, moves in data.groupby("S0").S:
        test = stats.binomtest(int((moves == 2).sum()), len(moves), matrix[int(state) - 1, 1])
        assert test.pvalue > ALPHA
    law = stats.poisson(data.mu)
    u = law.cdf(data.K - 1) + np.random.default_rng(0).random(len(data)) * law.pmf(data.K)
    assert stats.kstest(u, "uniform").pvalue > ALPHA


@pytest.mark.parametrize("past", ["lag(u, start=0)", "lag(u^1, start=0)"])
def test_a_recursion_runs_over_groups(past):
    rows = {"clinic": 2, "period": "crossed(3)", "patient": "integers(1, 3)"}
    lines = {"u": f"per([clinic, period], 2*{past} + clinic)"}
    data = frame(rows, lines)
    np.testing.assert_array_equal(data.u, data.clinic * (2**data.period - 1))


@pytest.mark.parametrize(
    "line",
    [
        "normal(0, sqrt(0.1 + 0.3*lag(Y, start=0)^2 + 0.2*lag(Y, 3, start=0)^2))",
        "poisson(1 + lag(Y, start=0)/2)",
        "abs(lag(Y, start=0)) + uniform()",  # It never forgets its start.
        "bernoulli(lag(Y, start=where(i == 1, 0.5, 7))/2)",  # Only its real start is possible.
    ],
)
def test_a_long_series_in_stretches_is_that_of_one_pass(line, monkeypatch):
    made = process({"i": "integers(400, 420)"}, {"Y": line}, replicates=1)
    (whole,) = made.batches(0, 2)
    monkeypatch.setattr("simstudy.generation.recursion.STRETCH", 40)
    np.testing.assert_array_equal(made.batches(0, 2)[0].variables["Y"], whole.variables["Y"])


def test_blocks_may_use_their_own_past():
    data = frame(4, {"Z[2]": "[1, 2] + lag(Z, start=0) + lag(Z1, start=0)"})
    assert data[["Z1", "Z2"]].T.to_numpy().tolist() == [[1, 3, 7, 15], [2, 5, 10, 19]]


def test_units_and_discrete_variables_know_their_levels():
    lines = {"A": "per(firm, assign([0.5, 0.5]))", "late": "ceil(year/2)", "B": "normal() > 0"}
    assert process(PANEL, lines, keep="year > 2").levels == {
        "firm": [1, 2, 3, 4],
        "year": [3, 4, 5, 6],
        "A": [1, 2],
        "late": [2, 3],
        "B": [0, 1],
    }


def test_cells_with_common_random_numbers_keep_their_own_layouts():
    lines = {"Y": "per(g, normal()) + rho*lag(Y, start=0) + mean(normal(), by=g)"}
    grid = {"k": [2, 4], "rho": [0, 0.5]}
    study = load_study(
        scenario({"g": "k", "i": "8/k"}, lines, grid=grid, common_random_numbers=True)
    )
    for jobs, varying in (study.jobs, {"k", "rho"}), (study.jobs[:2], {"rho"}):
        cache = {}
        for job in jobs:
            (alone,) = study.generator.process(job.values).batches(0, 2)
            (shared,) = study.generator.process(job.values, varying=varying).batches(0, 2, cache)
            np.testing.assert_array_equal(shared.variables["Y"], alone.variables["Y"])


def test_calibration_is_over_the_kept_rows_and_over_designs():
    parameters = {"cut": {"solve": "mean(X > cut) == 0.5", "between": [0, 3]}}
    lines = {"X": "fixed(normal())"}
    (job,) = load_study(scenario({"i": 200}, lines, keep="X > 0", parameters=parameters)).jobs
    error = 0.5 / np.sqrt(2**19) / (2 * stats.norm.pdf(0.6745))
    assert job.values["cut"] == pytest.approx(stats.norm.ppf(0.75), abs=4 * error)


@pytest.mark.parametrize(
    ("rows", "data", "keep", "message"),
    [
        (
            PANEL,
            {"X": "normal()", "U": "per(firm, normal(X))"},
            None,
            "data.U: X varies within firm",
        ),
        (50, {"X": "normal()", "U": "per(X, normal())"}, None, "data.U: X is continuous"),
        (PANEL, {"Y": "lag(Y) + normal()"}, None, "data.Y: every value is missing"),
        (PANEL, {"Y": "Y + 1"}, None, "take its value in the row before, lag.Y."),
        (PANEL, {"Y": "lag(Y, start=Y)"}, None, "'Y' is used before it is defined"),
        (PANEL, {"Y": "lag(Y, 0, start=0)"}, None, "at least 1"),
        (PANEL, {"Y": "mean(lag(Y, start=0))"}, None, "groups of one period"),
        (PANEL, {"Y": "mean(lag(Y, start=0), by=firm)"}, None, "groups of one period"),
        (PANEL, {"Y": "1 + per(year, lag(Y, start=0))"}, None, "only if it is the whole line"),
        (PANEL, {"Y": "per(firm, lag(normal(), by=year))"}, None, "year varies within firm"),
        (PANEL, {"Y": "once(lag(normal()))"}, None, "data.Y: .*no order"),
        ({"a": 2, "b": 3}, {"Y": "lag(a, by=b)"}, None, "data.Y: each b is one row"),
        (PANEL, {"X": "normal()", "F": "fixed(X)"}, None, "data.F: X differs between replicates"),
        (PANEL, {"A": "assign(year/10, by=firm)"}, None, "varies within a block"),
        (PANEL, {"A": "assign([0.5, 0.6])"}, None, "add up to 1.1"),
        (PANEL, {"firm": "1"}, None, "'firm' is defined twice"),
        (PANEL, {}, "year > 9", "keep: no row meets it"),
        (PANEL, {}, "outcome > 99", "keep: no row is left"),
        (PANEL, {}, "year", "keep: it must be a condition"),
        ({"a": 3, "b": [1, 2]}, {}, None, "rows.b: the list has 2 sizes, for 3 units of a"),
        ({"a": 3, "b": "uniform(1, 5)"}, {}, None, "rows.b: a size must be a whole number"),
        ({"a": "b", "b": 2}, {}, None, "rows.a: 'b' is not outside"),
        ({"a": "outcome"}, {}, None, "drawn after the rows"),
        ({"a": 1e5, "b": 1e5}, {}, None, "rows.b: this makes 10,000,000,000 rows"),
        ({"a": "2*crossed(2)"}, {}, None, "whole size under rows"),
    ],
)
def test_mistakes_are_found_before_any_work(rows, data, keep, message):
    with pytest.raises(InputError, match=message):
        load_study(scenario(rows, data, keep=keep))


EFFECT = "per(centre, fixed(normal()))"


@pytest.mark.parametrize(
    ("rows", "data"),
    [
        ({"centre": 8, "patient": "poisson(1.5)"}, {"u": EFFECT}),
        (
            {"centre": 8, "patient": "poisson(1.5)"},
            {"u": "normal() + fixed(per(centre, gamma(2)))"},
        ),
        (10, {"centre": "integers(1, 8)", "u": EFFECT}),
        ({"a": 3, "b": "crossed(integers(1, 4))"}, {"u": "per([a, b], fixed(normal()))"}),
        ({"centre": "integers(4, 9)", "patient": 2}, {"u": "per(centre, fixed(assign(0.5)))"}),
    ],
)
def test_fixed_draws_that_an_absent_group_would_shift_are_refused(rows, data):
    with pytest.raises(InputError, match=r"data\.u: some data sets have no row for a level"):
        load_study(scenario(rows, data))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("rows", "data", "keep"),
    [
        ({"centre": 8, "patient": "1 + poisson(1.5)"}, {}, "uniform() < 0.4"),
        ({"centre": "integers(4, 8)", "patient": 2}, {}, None),
        ({"centre": 8, "patient": "fixed(poisson(1.5))"}, {}, None),
        (400, {"centre": "integers(1, 8)"}, None),
    ],
)
def test_each_group_keeps_its_fixed_draw(rows, data, keep):
    drawn = batch(rows, data | {"u": EFFECT}, count=20, keep=keep).frames()
    pairs = {pair for each in drawn for pair in zip(each["centre"], each["u"], strict=True)}
    assert len(pairs) == len(dict(pairs)) == len({u for _, u in pairs}) > 3


@pytest.mark.parametrize("line", ["fixed(normal())", "per(patient, fixed(normal()))"])
def test_fixed_draws_within_units_of_random_size_are_warned_of(line):
    with pytest.warns(UserWarning, match="X: the size of patient is random"):
        load_study(scenario({"centre": 3, "patient": "integers(1, 5)", "visit": 2}, {"X": line}))


DAYS = "day,age\n1970-01-03,50\n2024-02-11,61\n"


@pytest.mark.parametrize(("line", "formula"), [("0", "day"), ("day/7", "1"), ("0", "I(day^2)")])
def test_a_resampled_date_that_is_used_as_a_number_is_counted_in_days(tmp_path, line, formula):
    (file := tmp_path / "cohort.csv").write_text(DAYS)
    estimators = {"ols": {"method": "ols", "formula": f"outcome ~ {formula}"}}
    with pytest.warns(UserWarning, match="day is counted in days"):
        drawn = batch(30, {"day": f"resample('{file}')", "X": line}, estimators=estimators)
    assert np.unique(drawn.variables["day"]).tolist() == [2, 19764]  # R's as.numeric(as.Date())


def test_a_resampled_date_that_only_makes_groups_keeps_its_labels(tmp_path):
    (file := tmp_path / "cohort.csv").write_text(DAYS)
    line = "per(day, normal()) + mean(age, by=day) + (day == '2024-02-11')"
    estimators = {"ols": {"method": "ols", "formula": "outcome ~ C(day)"}}
    drawn = batch(30, {"day, age": f"resample('{file}')", "X": line}, estimators=estimators)
    assert drawn.categories["day"] == ("1970-01-03", "2024-02-11")
