import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.model_designs import (
    assert_agrees,
    assert_padding_changes_nothing,
    cases,
    design_of,
    from_r,
    random_part,
    reason,
    refitted,
)

from simstudy.api.scenarios import load_study
from simstudy.estimators.mixed import mixed

DATA = from_r("mixed")[0]["usual"]
COLUMNS = {"x": DATA["x"], "a": DATA["a"]}


def model_of(outcome, *random, **data):
    return design_of(outcome, COLUMNS, **random_part(random, DATA | data))


@pytest.mark.parametrize("title", cases("mixed", r"intercept|nested"))
def test_agrees_with_lme4_and_lmertest(title):
    fit, expected = refitted("mixed", title)
    expected = dict(expected)
    theirs = dict(zip(expected.pop("names"), expected.pop("components"), strict=True))
    ours = dict(zip(fit.terms[3:], fit.estimate[0, 3:], strict=True))
    assert ours == pytest.approx(theirs, rel=1e-4, abs=1e-6)
    assert_agrees(fit, {"log_likelihood": expected.pop("log_likelihood")}, rtol=1e-9)
    del expected["joint"]
    assert_agrees(fit, expected, rtol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("title", ["usual slope", "usual nested", "tiny intercept"])
def test_a_joint_test_agrees_with_lmertest(title):
    fit, expected = refitted("mixed", title, test=["x == 0", "a == 0"])
    found = [fit.diagnostics["test_f"].item(), fit.p_value[0, 0]]
    assert found == pytest.approx(expected["joint"], rel=1e-4)


@given(seed=st.integers(0, 10_000), sd=st.sampled_from([0, 0.3, 3, 100]))
def test_a_balanced_trial_is_the_analysis_of_variance(seed, sd):
    rng = np.random.default_rng(seed)
    y, arm = rng.normal(size=(8, 5)) + sd * rng.normal(size=(8, 1)), np.arange(8) // 4
    within = y.var(axis=1, ddof=1).mean()
    between = 5 * y.mean(axis=1).reshape(2, 4).var(axis=1, ddof=1).mean()
    groups = random_part(["1 | g"], {"g": np.arange(40) // 5})
    fit = mixed(design_of(y.ravel(), {"a": arm.repeat(5)}, **groups))
    pooled = (32 * within + 6 * between) / 38
    if between > within:
        expected = [(between - within) / 5, within, np.sqrt(between / 10), 6, 0]
    else:
        expected = [0, pooled, np.sqrt(pooled / 10), 38, 1]
    found = [*fit.estimate[0, 2:], fit.se[0, 1], fit.df[0, 1], fit.diagnostics["boundary"][0]]
    assert found == pytest.approx(expected, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize(
    "random", [["1 | g", "1 | outer"], pytest.param(["1 + x | g"], marks=pytest.mark.thorough)]
)
def test_padding_changes_nothing(random):
    outcomes = [DATA["y"] + shift * np.roll(DATA["y"], 1) for shift in range(3)]
    assert_padding_changes_nothing(mixed, model_of(outcomes, *random))


@pytest.mark.thorough
def test_a_random_slope_on_a_covariate_far_from_zero_keeps_its_digits():
    near, far = (mixed(model_of(DATA["y"], f"1 + {x} | g")) for x in ("x", "far"))
    np.testing.assert_allclose(far.se[0, :3], near.se[0, :3], rtol=1e-6)
    np.testing.assert_allclose(far.df[0, :3], near.df[0, :3], rtol=1e-4)


@pytest.mark.parametrize(
    ("outcome", "random", "expected"),
    [
        (DATA["y"], ["1 | g", "1 | w"], "crossed random effects; lme4 can"),
        (DATA["y"], ["1 | row"], "has a single row"),
        (DATA["y"], ["1 | all"], "only one group"),
        (np.sin(DATA["g"]) + DATA["x"], ["1 | g"], "no residual variance"),
    ],
)
def test_data_that_it_cannot_fit_fail_with_the_reason(outcome, random, expected):
    rows = np.arange(len(outcome))
    assert expected in reason(mixed(model_of(outcome, *random, row=rows, all=0 * rows)))


def test_a_variance_that_the_data_say_nothing_about_gets_a_warning():
    sites = {f"outer[T.{level}]": DATA["outer"] == level for level in range(2, 9)}
    fixed, free = (design_of(DATA["y"], x, **random_part(["1 | outer"], DATA)) for x in (sites, {}))
    assert [next(iter(mixed(d).warnings.values())).item() for d in (fixed, free)] == [True, False]


def test_slopes_with_two_groupings_are_refused_with_a_pointer_to_lme4():
    model = model_of(DATA["y"], "1 + x | g", "1 | outer").model
    assert "lme4::lmer" in mixed.problems(model, {})[0]


@pytest.mark.thorough
def test_variances_of_zero_give_way_to_the_higher_maximum_that_lme4_finds():
    y = np.r_[35, -29, -2, 9, 24, 11, 22, -5, 8, 6, 4, 12, -15, -3, 7, 16, 3, 14, 11, 7, 12, 15, 15]
    sizes = [2, 2, 3, 4, 2, 5, 2, 3]
    data = {"g": np.repeat(range(8), sizes), "t": np.concatenate([np.arange(n) + 1 for n in sizes])}
    columns = {"a": data["g"] % 2, "t": data["t"]}
    fit = mixed(design_of(y / 10, columns, **random_part(["1 + t | g"], data)))
    from_lmer = {"estimate": [2.368413, -0.820081, -0.881170], "log_likelihood": -36.731158}
    assert_agrees(fit, from_lmer, rtol=1e-4)


@pytest.mark.parametrize(("random", "revision"), [("(1 | g)", None), ("(1 + X | g)", "mixed 2")])
def test_only_random_slopes_have_other_numbers_than_in_0_2(random, revision):
    scenario = {
        "grid": {"n": [60]},
        "data": {"X": "normal(0, 1)", "g": "poisson(3)", "Y": "normal(0, 1)"},
        "estimands": {"X": 0},
        "estimators": {"it": {"method": "mixed", "formula": f"Y ~ X + {random}"}},
    }
    assert load_study(scenario).jobs[0].fits[0].revision == revision
