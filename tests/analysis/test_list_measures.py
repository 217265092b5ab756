"""Measures and diagnostics that are lists."""

import numpy as np
import pytest

import simstudy
from simstudy.errors import InputError

SCENARIO = {
    "replicates": 200,
    "grid": {"n": [20, 40]},
    "parameters": {"alphas": [0.01, 0.1, 0.5], "times": "index(3)*20/n"},
    "data": {"T": "exponential(1)", "Y": "normal(0, 1)"},
    "estimands": {"Intercept": 0},
    "estimators": {
        "t": {
            "method": "ols",
            "formula": "Y ~ 1",
            "diagnostics": {"alive": "mean(T > times, among=true)"},
        }
    },
    "measures": {
        "size": "mean(p_value < alphas)",
        "tails": "quantile(error, [0.1, 0.9])",
        "shortfall": "mean(alive[index(3)] - exp(-times))",
        "share": "size / max(size)",
        "worst": "max(size) + 0*mean(alive[2])",
        "both": ["bias", "sd"],
        "across": "mean(sum(estimate > [0, 0.1]))",
        "by_hand": "mean(p_value < 0.1)",
    },
}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return simstudy.run(SCENARIO, tmp_path_factory.mktemp("lists") / "s.zarr", workers=1)


def test_each_entry_is_a_measure_with_its_monte_carlo_error(results):
    summary, kept = (x.sel(n=40).squeeze() for x in (results.summary, results.replicates))
    for suffix in ("", "_mcse"):
        assert summary["size_2" + suffix] == summary["by_hand" + suffix]
    assert summary["size_3"] == (kept["p_value"] < 0.5).mean() == summary["worst"]
    assert summary["tails_2"] == pytest.approx(np.quantile(kept["estimate"], 0.9))
    assert summary["share_2"] == pytest.approx(summary["size_2"] / summary["size_3"])
    assert summary["both_2"] == pytest.approx(summary["sd"])
    assert summary["across"] == pytest.approx(sum((kept["estimate"] > x).mean() for x in (0, 0.1)))
    for at in (1, 2, 3):
        bias = summary[f"alive_{at}_mean"] - np.exp(-at / 2)
        assert summary[f"shortfall_{at}"] == pytest.approx(bias)
        assert abs(bias) < 4 * summary[f"alive_{at}_mean_mcse"]


def test_tables_and_plots_take_the_name_of_the_list(results):
    for options in ({}, {"reference": "t"}):
        text = simstudy.table(results, measures="tails,alive", **options).to_csv()
        assert all(name in text for name in ("tails_1", "tails_2", "alive_3"))
    axes = simstudy.plot(results, measure="size", where="n == 40").axes[0]
    expected = [results.summary[f"size_{at}"].sel(n=40).item() for at in (1, 2, 3)]
    assert any(list(line.get_ydata()) == expected for line in axes.lines)


@pytest.mark.parametrize(
    ("measures", "message"),
    [
        ({"a": "mean(p_value < index(n)/100)"}, "one length in all cells"),
        ({"a": "mean(p_value < alphas)", "a_2": "bias"}, "a_2 is another measure"),
        ({"a": "mean(sum(alphas*terms(error)))"}, "alphas is a list"),
    ],
)
def test_mistakes_are_named(measures, message):
    with pytest.raises(InputError, match=message):
        simstudy.generate(SCENARIO | {"measures": measures})
