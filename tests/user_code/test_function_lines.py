"""A function in R or Python as a line of ``data``."""

import os

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support.own_code import needs_r
from support.studies import problems_of

import simstudy
from simstudy.errors import SimstudyError

CODE = """
import os

def above(data, limit=0):
    return (2 * data.X).where(data.X > limit)

def noise(data, rng):
    return rng.normal(size=len(data))

def width(data):
    return data.shape[1]

def fails(data, limit):
    if data.X[0] > limit:
        raise ValueError("too large")
    return 0

def process(data):
    return os.getpid()

def crashes(data):
    os._exit(3)
"""


@pytest.fixture(autouse=True)
def code(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lines.py").write_text(CODE)
    return tmp_path / "lines.py"


def line(name, **options):
    return {"function": f"lines.py:{name}", **options}


def study(data, **more):
    return {
        "replicates": 20,
        "parameters": {"n": 30, "c": 1},
        "data": {"X": "normal()", **data},
        "estimands": {"Intercept": 0},
        "estimators": {"mean": {"method": "ols", "formula": "X ~ 1"}},
        **more,
    }


def test_it_equals_the_same_line_as_an_expression():
    rest, more = {"Y": "W + normal()"}, {"keep": "not is_missing(W)"}
    ours = study({"W": line("above", limit="c/2"), **rest}, **more)
    theirs = study({"W": "where(X > c/2, 2*X, missing)", **rest}, **more)
    assert simstudy.generate(ours, 3).equals(simstudy.generate(theirs, 3))


def test_it_draws_from_a_stream_of_its_own():
    plain = simstudy.generate(study({"Y": "normal()"}))
    both = study({"U": line("noise"), "V": line("noise"), "Y": "normal()"})
    first, again, second = (simstudy.generate(both, number) for number in (0, 0, 1))
    assert first[["X", "Y"]].equals(plain)
    assert first.equals(again)
    assert len({*first.U, *first.V, *second.U}) == 90


def test_it_gets_the_units_and_earlier_variables_of_its_own_data_set():
    data = {"Z[2]": "normal()", "K": line("width"), "U": line("noise"), "Y": "normal()"}
    ragged = study(data, rows={"g": 3, "i": "1 + poisson(3)"}, parameters={})
    assert set(simstudy.generate(ragged).K) == {5}
    assert simstudy.generate(study({}) | {"data": {"X": line("noise")}}).X.nunique() == 30


@pytest.mark.parametrize(
    ("data", "more", "message"),
    [
        ({"U, V": line("noise")}, {}, "one variable"),
        ({"U[2]": line("noise")}, {}, "one variable"),
        ({"U": line("noise")}, {"rng": "r"}, "rng: r cannot match a function"),
        ({"V": "lag(U, start=0)", "U": line("noise")}, {}, "may depend on its lag"),
        ({"U": line("above", limt=1)}, {}, "has no option 'limt'"),
        ({"U": line("fails")}, {}, "needs the option 'limit'"),
        ({"U": {"method": "ols"}}, {}, "a line is an expression, or {function"),
    ],
)
def test_refusals(data, more, message):
    assert message in str(problems_of(study(data, **more)))


@pytest.mark.thorough
def test_a_failure_names_the_line_the_cell_and_the_replicate():
    scenario = study({"U": line("fails", limit="k")}, grid={"k": [1.5]}, replicates=200)
    harmless = scenario | {"data": {"X": "normal()", "U": "k"}}
    first = next(at for at in range(200) if simstudy.generate(harmless, at).X[0] > 1.5)
    with pytest.raises(SimstudyError, match=rf"data.U: .*k = 1.5, replicate {first}: lines.*large"):
        simstudy.run(scenario, workers=1)


@pytest.mark.thorough
def test_a_run_calls_it_only_in_a_subprocess():
    scenario = study({"P": line("process")}, estimands={"Intercept": "mean(P)"})
    assert os.getpid() not in simstudy.run(scenario, workers=1).replicates.truth.to_numpy()
    with pytest.raises(SimstudyError, match=r"data.U: its function crashed \(exit status 3"):
        simstudy.run(study({"U": line("crashes")}), workers=1)


@pytest.mark.thorough
def test_calibration():
    equation = {"solve": "mean(is_missing(W)) == 0.8", "between": [-3, 3]}
    data = {"W": line("above", limit="c"), "C": "c"}
    found = simstudy.generate(study(data, parameters={"n": 20_000, "c": equation})).C[0]
    error = np.sqrt(0.16 / 2**20) / stats.norm.pdf(stats.norm.ppf(0.8))
    assert_allclose(found, stats.norm.ppf(0.8), atol=4 * error)


@pytest.mark.thorough
def test_cells_with_common_random_numbers_keep_their_own_options():
    more = {"grid": {"k": [0, 1]}, "common_random_numbers": True}
    more["estimators"] = {"mean": {"method": "ols", "formula": "W ~ 1"}}
    ours, theirs = (
        simstudy.run(study({"W": w}, **more), workers=1).replicates.estimate
        for w in (line("above", limit="k - 1"), "where(X > k - 1, 2*X, missing)")
    )
    assert_array_equal(ours, theirs)


@pytest.mark.thorough
def test_a_store_notices_edits_and_replays(code):
    simstudy.run(study({}), "s.zarr", workers=1)
    scenario = study({"W": line("above")})
    simstudy.run(scenario, "s.zarr", workers=1)
    assert simstudy.replay("s.zarr", replicate=4).data.equals(simstudy.generate(scenario, 4))
    with pytest.raises(SimstudyError, match=r"data\.W was"):
        simstudy.run(study({"W": line("above", limit=1)}), "s.zarr", workers=1)
    code.write_text(CODE.replace("2 * data.X", "data.X + data.X"))
    with pytest.raises(SimstudyError, match=r"data\.W: its code"):
        simstudy.run(scenario, "s.zarr", workers=1)
    simstudy.run(scenario, "s.zarr", workers=1, keep_results=["data"])


@pytest.mark.thorough
def test_a_function_in_r(tmp_path):
    needs_r()
    text = "above <- function(data, limit) ifelse(data$X > limit, 2 * data$X, NA)\n"
    (tmp_path / "lines.R").write_text(text + "noise <- function(data) rnorm(nrow(data))\n")
    data = {"W": {"function": "lines.R:above", "limit": "c/2"}, "U": {"function": "lines.R:noise"}}
    found = simstudy.generate(study(data))
    assert_array_equal(found.W, (2 * found.X).where(found.X > 0.5))
    assert found.equals(simstudy.generate(study(data)))
    assert set(found.U).isdisjoint(simstudy.generate(study(data), 1).U)


@pytest.mark.thorough
def test_a_function_object_reaches_the_workers():
    scenario = study({"W": {"function": lambda data: 2 * data.X}}, estimands={"X": 2})
    scenario["estimators"] = {"ols": {"method": "ols", "formula": "W ~ X"}}
    assert_allclose(simstudy.run(scenario, workers=1).replicates.estimate, 2)
