"""The bootstrap, permutations and imputation, together with steps and the other options."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support.bound import procedure_of, sample_of
from support.crossing import DATA, FITS, OTHER_FITS, outcome, scenario, takes, with_options

import simstudy
from simstudy.api.scenarios import load_study
from simstudy.fitting.procedure import Procedure
from simstudy.fitting.sample import Sample, Variables
from simstudy.fitting.scope import Scope
from simstudy.fitting.wrappers import permutations
from simstudy.fitting.wrappers.bootstrap import Bootstrap
from simstudy.inference.estimates import QUANTITIES, any_of

OLS = {"method": "ols", "formula": "Y ~ A"}
TRIAL = {"X": "normal(0, 1)", "A": "assign(0.5)", "Y": "A*(1 + 3*X) + normal(0, 1)"}
CLINICS = {"A": "per(g, assign(0.5))", "Y": "per(g, normal(0, 1)) + normal(0, 1)"}
THREE_ARMS = {
    "A": "assign([1/3, 1/3, 1/3])",
    "Y": "where(bernoulli(0.3), missing, 3*(A == 3) + normal(0, 1))",
}


def results(entry, data, count=200, groups=20, **changes):
    found = outcome(scenario(entry, groups, data=data, **changes), count)
    assert not isinstance(found, str), found
    return found


def column(found, quantity):
    (values,) = (x for (name, _), x in found.values.items() if name == quantity)
    return values


def assert_centred(values, expected):
    assert abs(values.mean() - expected) < 4 * values.std(ddof=1) / np.sqrt(len(values))


def assert_se_is_the_spread(found):
    ratio = np.sqrt((column(found, "se") ** 2).mean()) / column(found, "estimate").std(ddof=1)
    assert abs(np.log(ratio)) < 4 / np.sqrt(2 * len(found))


def assert_has_its_level(found):
    rate = (column(found, "p_value") <= 0.05).mean()
    assert abs(rate - 0.05) < 4 * np.sqrt(0.0475 / len(found))


BOOTSTRAPS = [
    {"subset": "chosen", "interval": "bca"},
    {"cluster": "g", "weights": "V", "interval": "t", "test": "{term} == 0"},
    {"cluster": "g", "absorb": "g", "interval": "normal", "df": "residual"},
    {"cluster": "g", "blocks": "half"},
]


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.thorough] * (name not in ("ols", "tsls", "logistic")))
        for name in FITS
        if name not in OTHER_FITS and takes(name, {"bootstrap": 19})
    ],
)
def test_resampling_the_columns_is_as_resampling_the_variables(name):
    entries = (with_options(name, options | {"bootstrap": 19}) for options in BOOTSTRAPS)
    accepted = [each for each in entries if not isinstance(outcome(scenario(each)), str)]
    assert accepted
    for entry in accepted:
        assert_short_cut_agrees(load_study(scenario(entry)))


def assert_short_cut_agrees(study):
    (job,) = study.jobs
    process = study.generator.process(job.values)
    (batch,) = process.batches(0, 3)
    sample = Sample.of(batch, np.arange(3, dtype=np.uint64), 0.95)
    analysis = Procedure(job.fits[0].plan, Scope(Variables.of(process, job.values))).analysis
    wrapper = Bootstrap(analysis)
    quick, plain = wrapper.of_columns(analysis.lone_fit, sample), wrapper.of_variables(sample)
    assert_array_equal(ok := ~any_of(quick.failures, 3), ~any_of(plain.failures, 3))
    for quantity in QUANTITIES:
        assert_allclose(getattr(quick, quantity)[ok], getattr(plain, quantity)[ok], 1e-6, 1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "Y ~ A*X + C(site)", "subset": "chosen", "weights": "V", "permute": "A"},
        {"formula": "Y ~ A + I(A*X^2)", "absorb": "site", "cluster": "g", "test": "A == 0.5"},
        {"formula": "Y ~ A", "permute": "Y", "blocks": "half"},
        {"formula": "Y ~ site", "subset": "site < 3", "terms": {"A": "site"}},
    ],
    ids=str,
)
def test_permuting_within_a_fixed_design_is_as_making_it_again(options, monkeypatch):
    entry, data = OLS | options | {"permutations": 99}, DATA | {"Y": "full"}
    quick = results(entry, data, 4)
    monkeypatch.setattr(permutations._Shuffles, "_fixed_design", None)
    assert_array_equal(column(results(entry, data, 4), "p_value"), column(quick, "p_value"))
    assert quick.ok.all()


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "Y ~ A*I(X - mean(X))"},
        {"formula": "Y ~ A*poly(X, 1)"},
        {"formula": "I(Y - 3*A*(X - median(X))) ~ A"},
        {"formula": "Y ~ A", "subset": "X > quantile(X, 0.8)"},
    ],
    ids=str,
)
def test_a_resample_makes_its_statistics_again(options):
    assert_se_is_the_spread(results(OLS | options | {"bootstrap": 49}, TRIAL))


@pytest.mark.parametrize(
    "entry",
    [
        {"steps": {"h": "2*g"}, "formula": "Y ~ A + (1 | h)", "method": "mixed"},
        {"steps": {"h": "g + 1"}, "estimate": "sum(Y/count(by=h))/sum(1/count(by=h))"},
        {"estimate": "sum(Y/count(by=-g))/sum(1/count(by=-g))"},
    ],
    ids=str,
)
def test_a_cluster_that_is_drawn_twice_is_two_groups_however_they_are_named(entry):
    named = str(entry).replace("2*g", "g").replace("g + 1", "g").replace("-g", "g")
    wrapper = {"bootstrap": 49, "cluster": "g"}
    found, plain = (results(each | wrapper, CLINICS, 100) for each in (entry, eval(named)))
    assert_allclose(column(found, "se"), column(plain, "se"), 1e-6)
    assert_se_is_the_spread(found)


def test_indicators_of_the_resampled_clusters_are_as_absorbed_effects():
    wrapper = OLS | {"bootstrap": 19, "cluster": "g"}
    absorbed = results(wrapper | {"absorb": "g"}, TRIAL, 3)
    written = results(wrapper | {"formula": "Y ~ A + C(g)"}, TRIAL, 3)
    assert_allclose(column(written, "se"), column(absorbed, "se"))
    assert not written.texts


def test_lags_and_positions_go_with_their_rows():
    data = TRIAL | {"before": "lag(X)", "early": "subject() <= 50"}
    wrapper = OLS | {"bootstrap": 19}
    inside = results(wrapper | {"formula": "Y ~ A + lag(X)", "subset": "subject() <= 50"}, data, 3)
    outside = results(wrapper | {"formula": "Y ~ A + before", "subset": "early"}, data, 3)
    assert_allclose(column(inside, "se"), column(outside, "se"))


@pytest.mark.parametrize(
    "options", [{}, {"interval": "bca"}, {"interval": "t", "resampling": "wild", "cluster": "g"}]
)
def test_no_p_value_is_zero(options):
    data = TRIAL | {"Y": "9*A + normal(0, 1)"}
    p_value = column(results(OLS | {"bootstrap": 99} | options, data, 5), "p_value")
    assert ((p_value > 0) & (p_value < 0.1)).all()


def test_a_permutation_makes_weights_and_products_again():
    frame = simstudy.generate(scenario(OLS, 1, data=TRIAL))
    steps = {"w": "1 + A*X^2", "product": "A*X"}
    entry = {"steps": steps, "method": "ols", "formula": "Y ~ A + product", "weights": "w"}
    assignments = np.unique(np.random.default_rng(0).permuted([frame.A] * 2000, axis=1), axis=0)
    assert len(assignments) == 70
    every = {"A": assignments, "X": [frame.X] * 70, "Y": [frame.Y] * 70}
    exact = procedure_of(entry, every)(sample_of(every))
    own = simstudy.fit(frame, method={"it": entry | {"permutations": 4000, "permute": "A"}})["it"]
    observed = abs(own.table.estimate["A"] / own.table.se["A"])
    expected = (np.abs(exact.estimate / exact.se)[:, 1] > observed - 1e-9).mean()
    assert abs(own.tests.p_value["A"] - expected) < 4 * np.sqrt(expected * (1 - expected) / 4000)


@pytest.mark.parametrize("wrapper", [{"impute": 5}, {"permutations": 39, "permute": "A"}], ids=str)
@pytest.mark.parametrize(
    "entry",
    [
        {"method": "t_test", "formula": "Y ~ A", "subset": "A < 3"},
        OLS | {"weights": "A < 3"},
        {"steps": {"f": OLS | {"subset": "A < 3"}}, "estimate": "estimate(f)", "se": "se(f)"},
    ],
    ids=str,
)
def test_an_arm_that_is_left_out_informs_nothing(entry, wrapper):
    found = results(entry | wrapper, THREE_ARMS)
    assert_centred(column(found, "estimate"), 0)
    assert_has_its_level(found)
    other = results(entry | wrapper, THREE_ARMS | {"Y": THREE_ARMS["Y"].replace("3*(", "9*(")})
    assert_allclose(column(other, "p_value"), column(found, "p_value"))


def test_the_condition_of_a_statistic_or_a_step_informs_the_imputations():
    gap = {"estimate": "mean(Y, among=A == 3) - mean(Y, among=A == 2)", "impute": 3}
    steps = {
        f"f{arm}": {"method": "ols", "formula": "Y ~ 1", "subset": f"A == {arm}"} for arm in (2, 3)
    }
    apart = {"steps": steps, "estimate": "estimate(f3) - estimate(f2)", "impute": 3}
    for entry in gap, apart:
        assert_centred(column(results(entry, THREE_ARMS), "estimate"), 3)


@pytest.mark.parametrize("formula", ["Y ~ X", "Y ~ X + ns(W, 2)", "Y ~ X + I(W - mean(W))"])
def test_absorbed_effects_inform_the_imputations_whatever_else_the_estimator_has(formula):
    data = {
        "u": "per(g, normal(0, 1))",
        "W": "normal(0, 1)",
        "X": "u + normal(0, 1)",
        "Y": "where(bernoulli(0.2), missing, 0.5*X + 2*u + normal(0, 1))",
    }
    entry = {"method": "ols", "formula": formula, "absorb": "g", "impute": 3, "subset": "g > 0"}
    found = results(entry, data, 100, estimands={"X": 0.5})
    assert_centred(column(found, "estimate")[found.ok], 0.5)


@pytest.mark.parametrize(
    "entry",
    [
        {"method": "mixed", "formula": "Y ~ A + (1 | g)"},
        OLS | {"cluster": "g", "steps": {"idle": "1"}},
        {"steps": {"f": OLS | {"cluster": "g"}}, "estimate": "estimate(f)"},
        {"method": "statsmodels.formula.api:gee", "formula": "Y ~ A", "groups": "g"},
    ],
    ids=str,
)
def test_imputations_that_ignore_clusters_are_warned_of(entry):
    found = results(entry | {"impute": 2}, DATA, 2)
    assert (found.status == 1).all()
    assert all("ignore the groups" in text for text in found.texts.values())


def test_an_imputed_value_is_still_known_to_be_missing():
    def mean(outcome, **options):
        entry = {"estimate": f"mean({outcome})", "impute": 2, **options}
        return column(results(entry, DATA, 3), "estimate")

    share = column(results({"estimate": "mean(is_missing(Y))"}, DATA, 3), "estimate")
    assert share.all()
    assert_allclose(mean("Y + 2*is_missing(Y)") - mean("Y"), 2 * share)
    assert_allclose(mean("Y + 2*is_missing(Y)", bootstrap=9) - mean("Y"), 2 * share)


def test_a_one_sided_test_of_a_margin_is_pooled_as_such():
    test = {"method": "t_test", "formula": "Y ~ A", "impute": 5}
    plain = results(test, DATA, 5)
    margin = results(test | {"mu": -0.5, "alternative": "greater"}, DATA, 5)
    estimate, se, df = (column(plain, name) for name in ("estimate", "se", "df"))
    law = stats.t(df)
    assert_allclose(column(margin, "p_value"), law.sf((estimate + 0.5) / se))
    assert_allclose(column(margin, "lower"), estimate - law.ppf(0.95) * se)
    assert np.isposinf(column(margin, "upper")).all()


def test_a_stated_p_value_survives_the_bootstrap_and_imputation():
    entry = {
        "steps": {"f": OLS},
        "estimate": "estimate(f)",
        "se": "se(f)",
        "p_value": "1 - normal_cdf((estimate(f) + 1)/se(f))",
    }
    plain = column(results(entry, DATA, 20), "p_value")
    assert_array_equal(column(results(entry | {"bootstrap": 9}, DATA, 20), "p_value"), plain)
    for wrappers in {"impute": 5}, {"impute": 5, "bootstrap": 9}:
        assert np.median(column(results(entry | wrappers, DATA, 20), "p_value")) < 0.001


def test_a_table_of_counts_is_permuted_subject_by_subject():
    table = pd.DataFrame({"arm": [0, 0, 1, 1], "event": [0, 1, 0, 1], "n": [9, 3, 4, 8]})
    subjects = table.loc[table.index.repeat(table.n)]
    options = {"method": "chi_squared", "permutations": 999}
    counted = simstudy.fit(table, "event ~ arm", weights="n", **options).tests.p_value.item()
    assert counted == simstudy.fit(subjects, "event ~ arm", **options).tests.p_value.item()
    assert abs(counted - 0.0995) < 4 * np.sqrt(0.09 / 999)  # Fisher's exact p-value.


def test_other_fits_of_a_table_warn_that_its_rows_are_permuted():
    table = pd.DataFrame({"arm": [0, 0, 1, 1], "event": [0, 1, 0, 1], "n": [9, 3, 4, 8]})
    step = {"method": "chi_squared", "formula": "event ~ arm", "weights": "n"}
    for entry in step | {"method": "ols"}, {"steps": {"f": step}, "p_value": "p_value(f)"}:
        fit = simstudy.fit(table, method={"it": entry | {"permutations": 99, "permute": "arm"}})
        assert any("give each subject a row" in note for note in fit.notes)


RATIO = "mean(exp(Y), among=A == 1)/mean(exp(Y), among=A == 0)"


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({"estimate": RATIO}, "do not centre on 0"),
        ({"estimate": f"log({RATIO})"}, None),
        ({"method": "mixed", "formula": "Y ~ A + (1 | g)"}, "add cluster: g"),
        ({"method": "mixed", "formula": "Y ~ A + (1 | g)", "cluster": "g"}, None),
    ],
)
def test_a_permutation_test_that_is_not_the_one_meant_is_warned_of(entry, words):
    texts = results(entry | {"permutations": 39}, CLINICS, 3).texts.values()
    assert [words in text for text in texts] == [True] * bool(words)


MARGIN = {"method": "t_test", "formula": "Z ~ A", "mu": -0.5}
WILD = {"bootstrap": 9, "resampling": "wild"}


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        (MARGIN | {"bootstrap": 9}, "neither mu nor"),
        (MARGIN | {"permutations": 9}, "neither mu nor"),
        (MARGIN | {"method": "rank_sum", "permutations": 9}, "cannot take mu with permutations"),
        ({"steps": {"f": MARGIN}, "p_value": "p_value(f)", "permutations": 9}, "hypothesis of f"),
        (
            {"estimate": "cor(Y, A)", "se": 1, "p_value": "mean(A)", "permutations": 9},
            "in place of the stated p_value",
        ),
        ({"method": "mixed", "formula": "Z ~ A + (1 | g)", "bootstrap": 9}, "add cluster: g"),
        (
            {"steps": {"f": OLS | {"cluster": "g"}}, "estimate": "estimate(f)", "bootstrap": 9},
            "the step f must resample whole groups",
        ),
        (OLS | WILD | {"formula": "I(Y/sd(Y)) ~ A"}, "cannot repeat the steps that read Y"),
        (OLS | WILD | {"weights": "1/Z^2"}, "cannot repeat the steps that read Y"),
        ({"method": "logistic", "formula": "I(Y > 0) ~ A + (1 | g)"}, "lme4::glmer"),
    ],
    ids=str,
)
def test_a_combination_without_a_valid_meaning_is_refused(entry, words):
    entry = entry | {"steps": {"Z": "Y"} | entry.get("steps", {})}
    assert words in outcome(scenario(entry, data=CLINICS))
