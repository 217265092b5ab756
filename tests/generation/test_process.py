import hashlib
from pathlib import Path

import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support.studies import draw, problems_of, small, with_data

import simstudy
from simstudy.api.scenarios import load_study
from simstudy.generation.generator import CALIBRATION_SUBJECTS


def test_blocks_are_summed_weighted_and_subscripted():
    data = draw(
        {"Z[k]": "binomial(2, w)", "A": "sum(w * Z)", "B": "Z[2] + Z3", "C": "max(Z)"},
        parameters={"k": 3, "w": "index(k) / 4"},
    )
    block = data[["Z1", "Z2", "Z3"]]
    np.testing.assert_allclose(data.A, block @ [0.25, 0.5, 0.75])
    np.testing.assert_array_equal(data.B, data.Z2 + data.Z3)
    np.testing.assert_array_equal(data.C, block.max(axis=1))
    assert (np.abs(block.mean() - [0.5, 1, 1.5]) < 4 * block.sem()).all()
    assert stats.pearsonr(data.Z1, data.Z2).pvalue > 1e-4


def test_statistics_subjects_and_draws_made_once():
    data = draw(
        {
            "X": "normal(3, 2)",
            "S": "(X - mean(X)) / sd(X)",
            "G": "subject() > n/2",
            "E": "once(t(5))",
        },
        n=10,
    )
    np.testing.assert_allclose(data.S, stats.zscore(data.X, ddof=1))
    assert data.G.tolist() == [0] * 5 + [1] * 5
    assert data.E.nunique() == 1


def test_a_variable_is_not_overwritten_by_later_arithmetic():
    data = draw({"X": "uniform(1, 2)", "A": "X", "B": "1*X + 0", "C": "-exp(X*2)"}, n=10)
    assert data.X.between(1, 2).all()
    assert data.A.equals(data.X)
    np.testing.assert_allclose(data.C, -np.exp(2 * data.B))


def test_missing_values_spread():
    data = draw(
        {"X": "where(subject() == 1, missing, 1)", "B": "bernoulli(X/2)", "C": "X > 0"}, n=3
    )
    assert data[["X", "B", "C"]].isna().sum(axis=1).tolist() == [3, 0, 0]


def test_each_call_of_a_named_level_is_a_fresh_draw():
    grid = {"errors": {"normal": "normal(0, 1)", "skewed": "exponential(1) - 1"}}
    scenario = with_data({"A": "errors()", "B": "errors() - errors()"}, grid=grid)
    data = simstudy.generate(scenario, errors="skewed")
    assert stats.kstest(data.A + 1, "expon").pvalue > 1e-4
    assert stats.kstest(data.B, "laplace").pvalue > 1e-4


def test_another_named_level_leaves_a_cells_data_alone():
    def data(levels):
        scenario = with_data({"A": "e()"}, n=5, grid={"e": levels}, parameters={"df": 3})
        return simstudy.generate(scenario, e="a")

    assert data({"a": "normal()"}).equals(data({"b": "t(df)", "a": "normal( )"}))


def test_data_depend_only_on_the_values_that_they_use():
    wider = small(grid={"unused": [1, 2], "rho": [0.5, 0.7], "n": [30]})
    base = simstudy.generate(small(), replicate=4, n=30, rho=0.5)
    assert base.equals(simstudy.generate(wider, replicate=4, rho=0.5, unused=2))
    assert not np.isin(base.Z, simstudy.generate(wider, replicate=4, rho=0.7, unused=2).Z).any()


def test_common_random_numbers_are_shared_between_cells():
    scenario = small(common_random_numbers=True)
    short = simstudy.generate(scenario, n=30, rho=0)
    np.testing.assert_array_equal(short.Z, simstudy.generate(scenario, n=50, rho=0.5).Z[:30])


def test_two_seeds_share_no_data_set():
    def first_values(seed):
        study = load_study(small(seed=seed))
        batches = (study.generator.process(job.values).batches(0, 5000)[0] for job in study.jobs)
        return np.concatenate([v[:, 0] for batch in batches for v in batch.variables.values()])

    values = np.concatenate([first_values(1), first_values(2)])
    assert len(np.unique(values)) == len(values)


def test_a_distant_replicate_needs_none_before_it():
    assert simstudy.generate(small(), replicate=10**12, n=30, rho=0).shape == (30, 4)


def test_calibration_meets_theory_and_is_stored():
    scenario = with_data(
        {"T": "normal(0, 1)", "C": "normal(shifted, 1)"},
        n=100,
        grid={"rate": [0.25, 0.6]},
        replicates=2,
        parameters={
            "mu": {"solve": "mean(T > C) == rate", "between": [-10, 10]},
            "shifted": "mu + 1",
            "root": {"solve": "root^2 == 2", "between": [0, 2]},
        },
    )
    for cell in simstudy.run(scenario).store.manifest.cells:
        rate = cell.levels["rate"]
        exact = stats.norm.cdf(-cell.parameters["shifted"] / np.sqrt(2))
        assert abs(exact - rate) < 4 * np.sqrt(rate * (1 - rate) / CALIBRATION_SUBJECTS)
        assert cell.parameters["root"] == pytest.approx(np.sqrt(2), rel=1e-12)


@pytest.mark.parametrize(
    ("equation", "message"),
    [("mean(X) == 50", "no single solution between -1 and 1"), ("n == 2", "does not depend on mu")],
)
def test_an_unsolvable_calibration_says_why(equation, message):
    parameters = {"mu": {"solve": equation, "between": [-1, 1]}}
    assert message in problems_of(with_data({"X": "normal(mu, 1)"}, parameters=parameters))


def test_a_rare_impossible_probability_names_its_replicate():
    scenario = with_data({"B": "bernoulli(abs(normal(0, 0.21)))"}, n=2000, replicates=5000)
    with pytest.raises(simstudy.InputError, match=r"data\.B: replicate \d+: the probability"):
        simstudy.run(scenario)


def test_plasmode_resamples_whole_rows_and_records_the_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cohort = pandas.DataFrame({"age": [30, 40, 50, 60], "site": ["a", "b", "b", "c"]})
    cohort.to_csv("cohort.csv", index=False)
    scenario = small(
        grid={"n": 400},
        data={"age, site": "resample('cohort.csv')", "Y": "age/10 + (site == 'c') + normal()"},
        estimands={"site[T.c]": 1},
        estimators={"OLS": {"method": "ols", "formula": "Y ~ age + site"}},
    )
    counts = simstudy.generate(scenario).groupby(["age", "site"], observed=True).size()
    assert counts.index.tolist() == list(cohort.itertuples(index=False, name=None))
    assert stats.chisquare(counts).pvalue > 1e-4
    results = simstudy.run(scenario, out="study.zarr")
    assert abs(results.summary.bias.item()) < 4 * results.summary.bias_mcse.item()
    digest = hashlib.sha256((tmp_path / "cohort.csv").read_bytes()).hexdigest()
    assert results.store.manifest.files == {"cohort.csv": digest}
    cohort.assign(age=cohort.age + 1).to_csv("cohort.csv", index=False)
    with pytest.raises(simstudy.StoreError, match=r"data\.age, site was"):
        simstudy.run(scenario, out="study.zarr")


def test_a_process_on_rs_stream_gives_what_r_prints():
    lines = {
        "a": "lognormal(1, 0.5) + logistic(1, 2)",
        "none": "normal(3, 0)",
        "b": "weibull(1.5, a^2) - exponential(4)",
        "Z[2]": "uniform(-1, 2)",
        "d": "bernoulli(expit(b)) + normal(normal(), 2)",
    }
    printed = pandas.read_csv(Path(__file__).parent / "fixtures/r_process.csv")
    ours = simstudy.generate(with_data(lines, n=4, rng="r", seed=10), replicate=2)
    np.testing.assert_allclose(ours[printed.columns], printed, rtol=1e-12)


def test_calibration_is_as_good_between_wide_limits_and_refuses_a_jump():
    def scenario(variable):
        parameters = {"b": {"solve": "mean(X > b) == 0.3", "between": [-1e6, 1e6]}}
        return with_data({"X": variable}, n=100, parameters=parameters)

    (job,) = load_study(scenario("normal(0, 1)")).jobs
    assert abs(stats.norm.sf(job.values["b"]) - 0.3) < 4 * np.sqrt(0.21 / CALIBRATION_SUBJECTS)
    assert "jumps past zero at 1" in problems_of(scenario("bernoulli(0.5)"))


@given(st.lists(st.floats(-9, 9), min_size=4, max_size=4))
def test_fused_sums_round_as_numpy_does_and_leave_their_operands_alone(weights):
    a, b, c, d = weights
    lines = {"X, Z": "normal(0, 1)", "Y": "a*X - Z*b + c*(X*Z) - (Z - d*exp(X))", "W": "X + 0*Z"}
    data = draw(lines, n=37, parameters=dict(zip("abcd", weights, strict=True)))
    x, z = data.X.to_numpy(), data.Z.to_numpy()
    np.testing.assert_array_equal(data.Y, a * x - z * b + c * (x * z) - (z - d * np.exp(x)))
    np.testing.assert_array_equal(data.W, x)


def test_a_sum_counts_the_rows_of_what_a_cell_makes_constant():
    data = {
        "X": "normal(0, 1)",
        "chosen": "sum(where(false, X, 2))",
        "certain": "sum(normal(2, 0)) + sum(fixed(uniform(1, 1)))",
        "single": "sum(2) + sum(once(normal(2, 0)))",
    }
    assert draw(data, 10).loc[0, ["chosen", "certain", "single"]].tolist() == [20, 30, 4]
