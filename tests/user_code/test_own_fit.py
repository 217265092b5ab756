"""Users' and libraries' functions on a real data set."""

import io

import numpy as np
import pandas
import pytest
from support.own_code import needs_r
from typer.testing import CliRunner

import simstudy
from simstudy.cli.app import app

rng = np.random.default_rng(1)
DATA = pandas.DataFrame({"x": rng.uniform(1, 2, 30), "arm": list("abc") * 10, "y": rng.random(30)})


@pytest.mark.parametrize(
    ("method", "formula", "term"),
    [
        ("statsmodels.formula.api:ols", "y ~ x + arm", "arm[T.c]"),
        ("statsmodels.formula.api:ols", "y ~ Q('x') + arm", "arm[T.c]"),
        pytest.param("stats::lm", "y ~ x + arm", "arm[T.c]", marks=pytest.mark.thorough),
        pytest.param("stats::lm", "y ~ .", "armc", marks=pytest.mark.thorough),
    ],
)
def test_a_formula_may_be_in_the_librarys_grammar(method, formula, term):
    if "::" in method:
        needs_r()
    ours = simstudy.fit(DATA, "y ~ x + arm").table.loc["arm[T.c]"]
    np.testing.assert_allclose(simstudy.fit(DATA, formula, method).table.loc[term], ours)


def test_a_function_needs_no_formula():
    fit = simstudy.fit(DATA, method=lambda data: {"estimate": data.y.mean(), "se": 1})
    assert fit.table.estimate.item() == DATA.y.mean()


def test_a_test_of_several_terms_is_reported_as_one():
    from scipy import stats

    expected = stats.f_oneway(*(DATA.y[DATA.arm == arm] for arm in "abc")).pvalue
    table = simstudy.fit(DATA, "y ~ arm", "scipy.stats:f_oneway").tests
    assert table.p_value.to_dict() == {"test": expected}


@pytest.mark.thorough
def test_the_command_passes_on_rs_dotted_arguments(tmp_path):
    needs_r()
    (two_arms := DATA[DATA.arm != "c"]).to_csv(tmp_path / "trial.csv", index=False)
    arguments = ["-f", "y ~ arm", "-m", "stats::t.test", "-o", "var.equal=true", "--format", "csv"]
    output = CliRunner().invoke(app, ["fit", str(tmp_path / "trial.csv"), *arguments]).stdout
    pooled = simstudy.fit(two_arms, "y ~ arm").table.upper["arm[T.b]"]
    assert pandas.read_csv(io.StringIO(output)).upper.item() == pytest.approx(pooled)


def test_a_misspelt_column_is_still_named():
    with pytest.raises(simstudy.InputError, match="did you mean 'arm'"):
        simstudy.fit(DATA, "y ~ arms", "statsmodels.formula.api:ols")
