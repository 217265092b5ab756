"""A true null hypothesis is rejected at about its level, whichever options are combined."""

import random

import pytest
from scipy import stats
from support.crossing import FITS, crossed, outcome, scenario, takes, with_options

pytestmark = pytest.mark.thorough

COUNT, GROUPS = 500, 40
PAIRS = crossed(59, 2)
# With 40 clusters, sandwiches and bootstraps that are right to first order reject in about 6%.
LEVELS = 0.04, 0.065
FALSE_ALARM = 0.01 / (2 * len(PAIRS))
QUICK = ("tsls", "liml", "logistic", "t_test", "cox", "anova", "eem", "stated")


def assert_level(entry):
    found = outcome(scenario(entry, GROUPS), COUNT)
    if isinstance(found, str) or (not found.ok.any() and len(found.texts) == 1):
        return False  # Some refusals need the data, as that of clusters of different sizes does.
    assert found.ok.mean() > 0.95, (entry, found.texts)
    (p_value,) = (x for (quantity, _), x in found.values.items() if quantity == "p_value")
    least, most = (stats.binom(found.ok.sum(), level) for level in LEVELS)
    rejected = (p_value[found.ok] <= 0.05).sum()
    assert least.ppf(FALSE_ALARM) <= rejected <= most.isf(FALSE_ALARM), entry
    return True


@pytest.mark.parametrize("part", range(4))
def test_every_accepted_pair_of_options(part):
    """With ols where it takes them; and a share of them with another kind of fit."""
    rng, accepted = random.Random(part), 0
    for options in PAIRS[part::4]:
        others = [name for name in QUICK if name in FITS and takes(name, options)]
        is_accepted = assert_level(with_options("ols", options))
        if others and (not is_accepted or rng.random() < 0.2):
            is_accepted |= assert_level(with_options(rng.choice(others), options))
        accepted += is_accepted
    assert accepted > len(PAIRS) / 12


@pytest.mark.parametrize("wrapper", [{"impute": 10}, {"bootstrap": 59}])
def test_a_shifted_one_sided_null_keeps_its_level(wrapper):
    shifted = {"steps": {"worse": "Y - 0.5*A"}}
    stated = {
        "steps": shifted["steps"] | {"fit": {"method": "ols", "formula": "worse ~ A + X"}},
        "estimate": "estimate(fit, A)",
        "se": "se(fit, A)",
        "p_value": "1 - normal_cdf((estimate(fit, A) + 0.5)/se(fit, A))",
    }
    assert assert_level(stated | wrapper)
    test = {"method": "t_test", "formula": "worse ~ A", "alternative": "greater", "mu": -0.5}
    assert assert_level(shifted | test | wrapper) == ("impute" in wrapper)
