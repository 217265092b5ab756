import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from support.model_designs import (
    assert_agrees,
    assert_padding_changes_nothing,
    cases,
    design_of,
    from_r,
    reason,
    refitted,
)

from simstudy.estimators.glm import glm

DATA = from_r("glm")[0]["usual"]
COLUMNS = {"x": DATA["x"], "a": DATA["a"]}


@pytest.mark.parametrize("title", cases("glm", r"^(binomial|poisson) (logit|log$|tiny|far|prop)"))
def test_agrees_with_r(title):
    assert_agrees(*refitted("glm", title))


@pytest.mark.thorough
def test_with_clusters_it_is_the_independence_gee():
    peer = sm.GEE(
        DATA["poisson"], sm.add_constant(np.c_[DATA["x"], DATA["a"]]), DATA["g"],
        family=sm.families.Poisson(),
    ).fit()  # fmt: skip
    ours = glm(design_of(DATA["poisson"], COLUMNS, cluster=DATA["g"]), family="poisson")
    np.testing.assert_allclose([ours.estimate[0], ours.se[0]], [peer.params, peer.bse], rtol=1e-6)
    np.testing.assert_allclose(ours.lower[0], peer.conf_int()[:, 0], rtol=1e-6)


@pytest.mark.thorough
@given(
    st.lists(st.integers(0, 6), min_size=4, max_size=4).filter(lambda c: min(c[:2]) + min(c[2:]))
)
def test_firths_correction_adds_a_half_to_each_cell_of_a_table(cells):
    cells[0], cells[2] = cells[0] + 1, cells[2] + 1
    design = design_of(np.repeat([0, 1, 0, 1], cells), {"a": np.repeat([0, 0, 1, 1], cells)})
    odds_ratio = np.log(np.add(cells, 0.5)) @ [1, -1, -1, 1]
    fit = glm(design, family="binomial", firth=True)
    assert reason(fit) is None
    assert fit.estimate[0, 1] == pytest.approx(odds_ratio, abs=1e-9)


@pytest.mark.thorough
def test_counts_that_vary_too_little_give_the_poisson_fit_on_the_boundary():
    design = design_of([DATA["binomial"] + 2, DATA["negative_binomial"]], COLUMNS)
    fit, poisson = glm(design, family="negative_binomial"), glm(design, family="poisson")
    assert fit.diagnostics["boundary"].tolist() == [1, 0]
    assert fit.diagnostics["theta"][0] == np.inf
    np.testing.assert_array_equal(fit.se[0], poisson.se[0])


@pytest.mark.thorough
def test_wildly_overdispersed_counts_converge_unless_they_are_separated():
    rng = np.random.default_rng(5)
    x = rng.normal(size=(3000, 12))
    counts = rng.poisson(np.exp(2 + x) * rng.gamma(0.2, 5, x.shape))
    fit = glm(design_of(counts, {"x": x, "a": np.arange(12) % 2}), family="negative_binomial")
    assert not any("converge" in (reason(fit, at) or "") for at in range(len(x)))


@given(scale=st.sampled_from([1e-9, 1e-3, 1e9]), weight=st.sampled_from([1e-9, 1.0, 1e9]))
def test_the_units_of_outcome_and_weights_do_not_matter(scale, weight):
    plain = glm(design_of(DATA["poisson"], COLUMNS), family="poisson")
    fit = glm(design_of(scale * DATA["poisson"], COLUMNS, weights=weight), family="poisson")
    np.testing.assert_allclose(fit.estimate[0, 1:], plain.estimate[0, 1:], rtol=1e-9)
    np.testing.assert_allclose(fit.se * np.sqrt(scale * weight), plain.se, rtol=1e-8)


@pytest.mark.parametrize(
    "family", ["poisson", pytest.param("negative_binomial", marks=pytest.mark.thorough)]
)
def test_padding_changes_nothing(family):
    outcomes = [np.roll(DATA["negative_binomial"], shift) for shift in range(3)]
    design = design_of(outcomes, COLUMNS, offset=DATA["o"], weights=DATA["w"])
    assert_padding_changes_nothing(glm, design, family=family)


@pytest.mark.parametrize(
    ("family", "outcome", "expected"),
    [
        ("binomial", DATA["apart"], "separation"),
        ("binomial", DATA["binomial"] * DATA["a"], "separation"),
        ("binomial", DATA["poisson"], "outcome 'Y' is not 0, 1 or a proportion"),
        ("poisson", DATA["none"], "separation"),
        ("poisson", 0 * DATA["a"], "outcome 'Y' is constant"),
        ("poisson", DATA["x"], "outcome 'Y' is not zero or more"),
    ],
)
def test_a_bad_replicate_fails_alone_and_says_why(family, outcome, expected):
    fit = glm(design_of([outcome, DATA[family]], COLUMNS), family=family)
    assert reason(fit, 0).startswith(expected)
    assert reason(fit, 1) is None


@pytest.mark.thorough
def test_a_risk_of_one_is_reported():
    design = design_of(np.maximum(DATA["binomial"], DATA["a"]), COLUMNS)
    assert "edge of its range" in reason(glm(design, family="binomial", link="log"))


def test_a_link_or_correction_that_does_not_suit_the_family_is_refused():
    model = design_of(DATA["gamma"], COLUMNS).model
    assert "takes inverse, log" in glm.problems(model, {"family": "gamma", "link": "logit"})[0]
    assert "Firth" in glm.problems(model, {"family": "gamma", "firth": True})[0]


@pytest.mark.parametrize("family", ["Binomial", "Poisson"])
def test_a_quasi_family_has_pearsons_dispersion_and_students_t(family):
    design = design_of(DATA[family.lower()], COLUMNS)
    model = sm.GLM(design.outcome[0], design.exogenous[0].T, family=getattr(sm.families, family)())
    peer = model.fit(scale="X2", use_t=True, tol=1e-13)
    expected = {"estimate": peer.params, "se": peer.bse, "lower": peer.conf_int()[:, 0]}
    assert_agrees(
        glm(design, family=f"quasi{family.lower()}"), expected | {"dispersion": peer.scale}
    )
