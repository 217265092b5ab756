"""Ways of writing one estimator that must not change a number, a warning or a refusal."""

import random
import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.crossing import (
    FITS,
    OTHER_FITS,
    crossed,
    outcome,
    plain_entry,
    scenario,
    takes,
    with_options,
)

import simstudy
from simstudy.estimators.registry import find_method
from simstudy.inference.options import OPTION_TYPES, RESAMPLING

PAIRS, TRIPLES = crossed(9, 2), crossed(9, 3)
WRAPPED = [{"bootstrap": 9}, {"permutations": 9}, {"impute": 3}]
NOT_OF_A_STEP = {*RESAMPLING, *OPTION_TYPES, "subset"}
MARKOV_CHAINS = ("bayes_iv", "bayes_iv_dpm")
SLOW_TO_COMPILE = ("glm", "exponential", "weibull", "log_rank", *MARKOV_CHAINS)
SLOW_TO_COMPILE += ("latent", "posterior")


def rewritten(entry, old, new):
    """In its formula, and in those of its steps."""
    if "formula" in entry:
        return entry | {"formula": re.sub(old, new, entry["formula"])}
    if "unknowns" in entry:
        key = "equations" if "equations" in entry else "log_likelihood"
        unknowns = entry["unknowns"] | {"mu": re.sub(old, new, entry["unknowns"]["mu"])}
        return entry | {"unknowns": unknowns, key: re.sub(old, new, entry[key])}
    return entry | {"steps": {name: rewritten(x, old, new) for name, x in entry["steps"].items()}}


def before_its_steps(entry, **steps):
    return entry | {"steps": steps | entry.get("steps", {})}


def identities(name):
    """Each rewrites an entry as another that must give the same."""
    failing = {"method": "ols", "formula": "gappy ~ X + I(2*X)"}
    diagnostics = {"mean": "mean(unused)", "gaps": "mean(is_missing(gappy))"}
    found = {
        "X*A": lambda x: rewritten(x, r"A\*X", "X*A"),
        "through steps": lambda x: before_its_steps(
            rewritten(x, r"\b([YDTX])\b", r"\1_"), Y_="Y", D_="D", T_="T", X_="X"
        ),
        "unused steps": lambda x: before_its_steps(x, idle="mean(unused)", failing=failing),
        "unused diagnostics": lambda x: x | {"diagnostics": diagnostics},
        "a true subset": lambda x: x | {"subset": f"{x.get('subset', 'true')} and g > 0"},
        "weights of 1": lambda x: {"weights": "1 + 0*unused"} | x,
    }
    if name in MARKOV_CHAINS:  # A chain draws the coefficients in their order.
        del found["X*A"]
    if not takes(name, {"weights": 1}):
        del found["weights of 1"]
    return found


def assert_same(first, second, what, quantities=None):
    assert isinstance(first, str) == isinstance(second, str), (what, first, second)
    if isinstance(first, str):
        return
    assert_array_equal(first.status, second.status, f"{what}: {first.texts} {second.texts}")
    assert first.values.keys() == second.values.keys(), what
    for key, values in first.values.items():
        if quantities is None or key[0] in quantities:
            assert_allclose(second.values[key], values, 1e-6, 1e-9, err_msg=f"{what}: {key}")
    for name in first.diagnostics if quantities is None else ():
        if name != "missing_information":  # It is the largest of all the terms'.
            expected = first.diagnostics[name]
            assert_allclose(second.diagnostics[name], expected, 1e-6, 1e-9, err_msg=what)


def assert_absorbing_is_as_indicators(name, entry, found):
    # The weight of spsl is a sum over all the terms.
    if entry.get("absorb") and name != "spsl":
        written = {key: value for key, value in entry.items() if key != "absorb"}
        written = rewritten(written, r"(X)( \+ \[|$)", r"\1 + C(site)\2")
        assert_same(found, outcome(scenario(written)), "C(site)")


def assert_subset_is_as_keep(name, entry, found):
    draws = entry.keys() & {"bootstrap", "permutations", "impute", "resamples", "chains"}
    if entry.get("subset") and not draws and entry.get("se") != "newey_west":
        kept = {key: value for key, value in entry.items() if key != "subset"}
        other = outcome(scenario(kept, keep=entry["subset"]))
        assert_same(found, other, "keep", ("estimate", "se", "lower", "upper", "p_value", "df"))


def assert_fit_is_as_run(entry, found):
    study = scenario(entry, seed=1)
    data = simstudy.generate(scenario({"estimate": "mean(X)"}))
    (term,) = study["estimands"]
    label = {term: entry}
    try:
        fit = simstudy.fit(data, method=label, seed=1)[term]
    except simstudy.InputError as error:
        assert isinstance(found, str) or not found.ok[0], error  # noqa: PT017
        return
    assert not isinstance(found, str), found
    table = fit.table.join(fit.tests)
    for (quantity, name), values in found.values.items():
        rows = (x for x in (name, f"mu[{name}]", f"location[{name}]") if x in table.index)
        row = next(rows, table.index[0])  # A test has one p-value.
        assert_allclose(table.loc[row, quantity], values[0], 1e-6, 1e-9, err_msg="fit")


def assert_identities(name, options, singly=False):
    """The rewritings are tried all at once, and also one by one if ``singly``."""
    entry = with_options(name, options)
    found = outcome(scenario(entry))
    try:
        every = entry
        for what, rewrite in identities(name).items():
            every = rewrite(every)
            if singly:
                assert_same(found, outcome(scenario(rewrite(entry))), what)
        assert_same(found, outcome(scenario(every)), "all the rewritings")
        assert_absorbing_is_as_indicators(name, entry, found)
        assert_subset_is_as_keep(name, entry, found)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            assert_fit_is_as_run(entry, found)
    except AssertionError as error:
        error.add_note(f"with {entry}")
        raise


def marked(name):
    return pytest.param(
        name, marks=[pytest.mark.thorough] * (name in (*SLOW_TO_COMPILE, "defined"))
    )


@pytest.mark.parametrize("name", [marked(name) for name in FITS])
def test_each_wrapper_and_a_few_pairs_and_triples(name):
    rng = random.Random(name)
    pairs, triples = ([each for each in x if takes(name, each)] for x in (PAIRS, TRIPLES))
    chosen = [*rng.sample(pairs, min(len(pairs), 2)), *rng.sample(triples, min(len(triples), 2))]
    for options in [{}, *(each for each in WRAPPED if takes(name, each)), *chosen]:
        assert_identities(name, options, singly=name in ("ols", *OTHER_FITS))


@pytest.mark.thorough
@pytest.mark.parametrize("name", FITS)
def test_every_pair_of_options_and_more_triples(name):
    """Every pair of options, each with one of its values; for ols, with all of them."""
    rng = random.Random(name)
    pairs, triples = ([each for each in x if takes(name, each)] for x in (PAIRS, TRIPLES))
    rng.shuffle(pairs)
    pairs = pairs if name == "ols" else {frozenset(each): each for each in pairs}.values()
    for options in [*pairs, *rng.sample(triples, min(len(triples), 10))]:
        assert_identities(name, options)


def test_every_shared_option_is_crossed():
    shared = {
        option
        for name in FITS
        if name not in OTHER_FITS
        for option in find_method(name).shared_options
    }
    assert {option for options in PAIRS for option in options} == shared
    assert np.all([len(options) >= 3 for options in TRIPLES])


def in_three_ways(name, options):
    """The same weighted sum of two fits: by ``for``, by ``by``, and written out."""
    fit = with_options(name, options)
    term = "S" if "[" in fit.get("formula", "") else "A"
    has_estimate = ("estimate", term) in outcome(scenario(plain_entry(name))).values
    take = f"estimate({{}}, {term})" if has_estimate else "p_value({})"
    fits = {f"f{h}": fit | {"subset": f"half == {h}"} for h in (0, 1)}
    written = {"steps": fits, "estimate": f"{take.format('f0')} + 2*{take.format('f1')}"}
    each = fit | {"for": {"h": [0, 1]}, "subset": "half == h"}
    value = take.format("fit")
    level = f"mean({value}, among=half == 0) + 2*mean({value}, among=half == 1)"
    return (
        written,
        {"steps": {"fit": each}, "estimate": f"sum([1, 2]*{value})"},
        {"steps": {"fit": fit | {"by": "half"}}, "estimate": level},
    )


def assert_repeating_is_as_writing_out(name, options, wrapper):
    entries = (each | wrapper for each in in_three_ways(name, options))
    written, by_entry, by_level = (outcome(scenario(each, groups=24)) for each in entries)
    assert_same(written, by_entry, f"for, with {options | wrapper}")
    if "impute" not in wrapper:  # Its predictors come in another order.
        assert_same(written, by_level, f"by, with {options | wrapper}")
    return written


@pytest.mark.parametrize("name", [marked(name) for name in FITS if name != "stated"])
def test_for_is_as_the_fits_written_out_and_by_as_subset(name):
    assert assert_repeating_is_as_writing_out(name, {}, {}).ok.any()
    of_a_step = [x for x in PAIRS if takes(name, x) and x.keys().isdisjoint(NOT_OF_A_STEP)]
    for options in random.Random(name).sample(of_a_step, min(len(of_a_step), 2)):
        assert_repeating_is_as_writing_out(name, options, {})


@pytest.mark.parametrize("name", ["ols", "function"])
@pytest.mark.parametrize(
    "wrapper",
    [
        {"bootstrap": 9},
        {"bootstrap": 9, "cluster": "g", "interval": "bca"},
        {"permutations": 9, "permute": "A"},
        {"impute": 3, "bootstrap": 9},
    ],
)
def test_so_they_are_in_every_wrapper(name, wrapper):
    assert assert_repeating_is_as_writing_out(name, {}, wrapper).ok.any()
