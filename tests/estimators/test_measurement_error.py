import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.slow_smm import SlowSmm

from simstudy.errors import InputError
from simstudy.estimators.registry import find_method
from simstudy.inference.design import INTERCEPT, Design, Model
from simstudy.numerics.arrays import covers

BOUNDED = ["smm_bounded", "smm_improved", "smm_uniform"]
METHODS = ["smm", "smm_adjusted", *BOUNDED]


def trial(seed, *, replicates=4, n=200, covariates=1, psi=-7.5, chance=0.5, control_dose=0.0):
    """(replicate, column, subject), with a mean error of 0.15."""
    rng = np.random.default_rng(seed)
    t = rng.normal(0.83, 0.2, (replicates, covariates, n))
    level = t.mean(axis=1) if covariates else 0.83
    r = rng.binomial(1, chance(level) if callable(chance) else chance, (replicates, n))
    z = level + rng.normal(0, 0.32, r.shape)
    dose = z * (r + control_dose)
    y = 6.8 * z - 7.3 * level + rng.normal(0, 4, r.shape) + psi * dose
    w = dose + r * rng.normal(0.15, 0.1, r.shape)
    return np.concatenate([np.ones((replicates, 1, n)), t, np.stack([r, w, y], axis=1)], axis=1)


def fit(name, columns, *, level=0.95, bound=0.25, extra=None, **options):
    names = tuple(f"T{index}" for index in range(columns.shape[1] - 4))
    model = Model(("Y",), (INTERCEPT, *names), ("W",), ("R",))
    design = Design(model, columns, np.zeros(len(columns), np.uint64), level, **(extra or {}))
    return find_method(name)(design, **options, **({"bound": bound} if name in BOUNDED else {}))


def triples(fits):
    return np.hstack([fits.estimate, fits.lower, fits.upper])


def reasons(fits):
    return {reason: mask.tolist() for reason, mask in fits.failures.items() if mask.any()}


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize(
    ("setting", "probability", "level", "bound"),
    [
        ({"n": 105}, 0.5, 0.95, 0.25),
        ({"n": 1000}, 0.5, 0.95, 0.5),
        ({"n": 300}, 0.5, 0.95, (-0.05, 0.3)),
        ({"n": 300, "psi": 4}, 0.5, 0.95, (0, 0.2)),
        ({"psi": 0, "covariates": 3, "chance": 0.3}, None, 0.9, 0.05),
    ],
)
def test_matches_the_subject_by_subject_formulas(name, setting, probability, level, bound):
    columns = trial(1, **setting)
    fits = fit(name, columns, probability=probability, level=level, bound=bound)
    slow = [SlowSmm(data[:-3].T, *data[-3:], probability, level) for data in columns]
    expected = [getattr(each, name)(*[bound] * (name in BOUNDED)) for each in slow]
    assert reasons(fits) == {}
    np.testing.assert_allclose(triples(fits), expected, rtol=1e-6, atol=1e-6)


def leaning(t):
    return np.where(t > 0.83, 0.75, 0.25)


@pytest.mark.parametrize("name", METHODS)
def test_each_subject_may_have_its_own_chance(name):
    columns = trial(1, n=400, chance=leaning)
    fits = fit(name, columns, extra={"propensity": leaning(columns[:, 1:2])})
    slow = [SlowSmm(data[:-3].T, *data[-3:], leaning(data[1]), 0.95) for data in columns]
    expected = [getattr(each, name)(*[0.25] * (name in BOUNDED)) for each in slow]
    np.testing.assert_allclose(triples(fits), expected, rtol=1e-6, atol=1e-6)
    wrong = fit(name, columns, extra={"propensity": 2 * leaning(columns[:, 1:2])})
    assert reasons(wrong) == {"a propensity is not between 0 and 1": [True] * 4}


def test_known_chances_protect_against_a_wrong_line_for_the_outcome():
    columns = trial(8, replicates=300, n=4000, chance=leaning)
    columns[:, -1] += 40 * (columns[:, 1] - 0.83) ** 2
    for extra in {"propensity": leaning(columns[:, 1:2])}, None:
        fits = fit("smm_adjusted", columns, extra=extra)
        errors, coverage = fits.estimate + 7.5, covers(fits.lower, fits.upper, -7.5).mean()
        assert (abs(errors.mean()) < 3.5 * errors.std() / np.sqrt(300)) == bool(extra)
        assert (abs(coverage - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / 300)) == bool(extra)


def test_a_one_sided_bound_that_holds_keeps_coverage_and_shortens_the_interval():
    columns = trial(9, replicates=400, n=1000)
    narrow, wide = (fit("smm_uniform", columns, bound=bound) for bound in ((0, 0.25), 0.25))
    assert covers(narrow.lower, narrow.upper, -7.5).mean() > 0.95 - 3 * np.sqrt(0.0475 / 400)
    assert np.median((narrow.upper - narrow.lower) / (wide.upper - wide.lower)) < 0.9


def test_without_covariates_smm_is_the_wald_ratio():
    columns = trial(2, covariates=0, control_dose=0.3)
    ratios = [np.cov(r, y)[0, 1] / np.cov(r, w)[0, 1] for _, r, w, y in columns]
    np.testing.assert_allclose(fit("smm", columns).estimate[:, 0], ratios)


@pytest.mark.parametrize("control_dose", [0, 0.4])
def test_adjustment_removes_the_bias_and_restores_coverage(control_dose):
    columns = trial(3, replicates=400, n=4000, control_dose=control_dose)
    for name, valid in [("smm", False), ("smm_adjusted", True)]:
        fits = fit(name, columns)
        errors = fits.estimate + 7.5
        coverage = covers(fits.lower, fits.upper, -7.5).mean()
        assert (abs(errors.mean()) < 3.5 * errors.std() / 20) == valid
        assert (abs(coverage - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / 400)) == valid


@pytest.mark.parametrize("name", METHODS)
@given(seed=st.integers(0, 10_000), shift=st.sampled_from([-1e6, 3.0, 1e6]))
def test_origins_of_covariate_and_outcome_do_not_matter(name, seed, shift):
    columns = trial(seed, replicates=1, covariates=2)
    moved = columns.copy()
    moved[:, [1, -1]] += shift
    np.testing.assert_allclose(triples(fit(name, moved)), triples(fit(name, columns)), rtol=1e-5)


@given(seed=st.integers(0, 10_000), bound=st.floats(0, 1))
def test_bounded_fits_stay_within_their_limits(seed, bound):
    columns = trial(seed, n=60)
    ends = np.sort(np.hstack([fit(name, columns).estimate for name in METHODS[:2]]))
    improved = fit("smm_improved", columns, bound=bound)
    estimate, lower, upper = triples(improved).T
    assert np.all((ends[:, 0] - 1e-9 <= estimate) & (estimate <= ends[:, 1] + 1e-9))
    assert np.all((lower < estimate) & (estimate < upper))
    assert np.all(abs(fit("smm_bounded", columns, bound=bound).diagnostics["error_mean"]) <= bound)


def test_p_value_is_the_level_at_which_the_interval_reaches_zero():
    columns = trial(4, replicates=1, psi=-1)
    p_value = fit("smm_improved", columns).p_value.item()
    assert fit("smm_improved", columns, level=1 - p_value).upper.item() == pytest.approx(
        0, abs=1e-6
    )


def test_a_bound_that_admits_no_exposure_gives_an_unbounded_interval():
    fits = fit("smm_uniform", trial(5, n=30, replicates=20), bound=2)
    assert np.isinf(fits.upper - fits.lower).any()


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize(
    ("column", "subjects", "value", "reason"),
    [
        (2, 0, 2, "instrument 'R' is not binary (0 or 1)"),
        (2, slice(None), 1, "too few subjects have 'R' = 0 to fit the covariates"),
        (1, slice(None), 0.1, "'T0' is constant or collinear where 'R' = 0"),
        (4, 5, np.nan, "'Y' has a missing, infinite or overflowing value"),
        (3, slice(None), 0.7, "'R' does not predict 'W'"),
    ],
)
def test_a_bad_replicate_fails_alone_with_its_reason(name, column, subjects, value, reason):
    columns = trial(6, replicates=2)
    alone = triples(fit(name, columns[1:]))
    columns[0, column, subjects] = value
    fits = fit(name, columns)
    assert next(iter(reasons(fits).items())) == (reason, [True, False])
    np.testing.assert_array_equal(triples(fits)[1:], alone)


def test_full_compliance_leaves_the_error_unidentified():
    columns = trial(7, replicates=1)
    columns[:, 3] = 0.9 * columns[:, 2]
    assert reasons(fit("smm", columns)) == {}
    assert "not identified" in next(iter(reasons(fit("smm_adjusted", columns))))


def test_models_and_options_are_checked():
    method = find_method("smm_improved")
    bare = Model(("Y",), (INTERCEPT,), ("W",), ("R",))
    assert method.problems(bare, {}) == ["smm_improved needs the option 'bound'"]
    assert "needs a covariate" in method.problems(bare, {"bound": 1})[0]
    for option, value in [("bound", -1), ("bound", np.inf), ("bound", [1, 2]), ("probability", 1)]:
        with pytest.raises(InputError, match=option):
            method.read_option(option, value)
