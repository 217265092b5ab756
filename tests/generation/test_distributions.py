import numpy as np
import pytest
from scipy import stats
from support.studies import draw, problems_of, with_data

from simstudy.generation.streams import fill_normal, fill_uniform
from simstudy.numerics import lanes
from simstudy.numerics.random import start_stream, stream_key

N = 20_000
ALPHA = 1e-4

CONTINUOUS = {
    "normal(1, 2)": stats.norm(1, 2),
    "normal(1, var=9)": stats.norm(1, 3),
    "uniform(-1, 3)": stats.uniform(-1, 4),
    "exponential(4)": stats.expon(scale=0.25),
    "exponential(scale=4)": stats.expon(scale=4),
    "weibull(1.5, 2)": stats.weibull_min(1.5, scale=2),
    "gamma(0.3, 2)": stats.gamma(0.3, scale=0.5),
    "gamma(7, scale=2)": stats.gamma(7, scale=2),
    "beta(2, 0.7)": stats.beta(2, 0.7),
    "lognormal(1, 0.5)": stats.lognorm(0.5, scale=np.e),
    "logistic(1, 2)": stats.logistic(1, 2),
    "t(4)": stats.t(4),
    "chisq(3)": stats.chi2(3),
    "f(3, 8)": stats.f(3, 8),
    "cauchy(1, 2)": stats.cauchy(1, 2),
    "laplace(1, 2)": stats.laplace(1, 2),
    "gompertz(0.5, 2)": stats.gompertz(4, scale=2),
    "gompertz(0, 2)": stats.expon(scale=0.5),
    "truncated(normal(1, 2), 0, 3)": stats.truncnorm(-0.5, 1, 1, 2),
    "truncated(normal(), 12)": stats.truncnorm(12, np.inf),
    "truncated(exponential(2), high=1)": stats.truncexpon(2, scale=0.5),
}
DISCRETE = {
    "bernoulli(0.3)": stats.bernoulli(0.3),
    "binomial(2, 0.7)": stats.binom(2, 0.7),
    "binomial(500, 0.35)": stats.binom(500, 0.35),
    "binomial(1e9, 0.5)": stats.binom(10**9, 0.5),
    "integers(-2, 5)": stats.randint(-2, 6),
    "truncated(integers(0, 9), 2.5, 7)": stats.randint(3, 8),
    "negative_binomial(1.5, 0.3)": stats.nbinom(1.5, 0.3),
    "negative_binomial(2, mu=6)": stats.nbinom(2, 0.25),
    "poisson(2.5)": stats.poisson(2.5),
    "poisson(45)": stats.poisson(45),
    "poisson(1e6)": stats.poisson(1e6),
    "categorical([0.2, 0, 0.8])": stats.rv_discrete(values=([1, 2, 3], [0.2, 0, 0.8])),
}


def assert_uniform(values):
    assert stats.kstest(values, "uniform").pvalue > ALPHA


@pytest.mark.parametrize("text", CONTINUOUS)
def test_continuous_draws_follow_scipy(text):
    assert_uniform(CONTINUOUS[text].cdf(draw({"X": text}).X))


@pytest.mark.parametrize("text", DISCRETE)
def test_discrete_draws_follow_scipy(text):
    law, x = DISCRETE[text], draw({"X": text}).X
    assert_uniform(law.cdf(x - 1) + np.random.default_rng(0).random(N) * law.pmf(x))


def test_the_streams_are_numpys_sfc64():
    key, state = stream_key("any"), np.empty(4, dtype=np.uint64)
    start_stream(state, key, 7)
    for fill, name in (fill_normal, "standard_normal"), (fill_uniform, "random"):
        bits = np.random.SFC64()
        bits.state = bits.state | {"state": {"state": state.copy()}}
        ours = np.empty((1, 1, 200_000))
        fill(key, 7, ours)
        expected = getattr(np.random.Generator(bits), name)(ours.size)
        np.testing.assert_allclose(ours.ravel(), expected, atol=1e-8)


@pytest.mark.parametrize("fill", [fill_normal, fill_uniform])
def test_streams_side_by_side_are_those_drawn_one_at_a_time(fill):
    short, long = np.empty((2, 43, 1000)), np.empty((2, 43, 5000))
    for out in short, long:
        fill(stream_key("any"), 5, out)
    np.testing.assert_array_equal(short, long[..., :1000])


def test_a_stream_whose_spare_words_run_out_is_drawn_again():
    key, expected, out = stream_key("any"), np.empty((1, 8, 1000)), np.empty(1000)
    fill_normal(key, 0, expected)
    room = np.empty(8 * (4 + 1000 + 20), np.uint64)  # Rejections take about 22 words.
    for lane in range(8):
        lanes.normals(key, lane, lane, room, out)
        np.testing.assert_array_equal(out, expected[0, lane])


def test_first_draws_of_neighbouring_replicates_are_independent():
    out = np.empty((1, 100_000, 2))
    fill_normal(stream_key("any"), 0, out)
    first, second = out[0].T
    assert_uniform(stats.norm.cdf(first))
    assert stats.pearsonr(first[1:], first[:-1]).pvalue > ALPHA
    assert stats.pearsonr(first, second).pvalue > ALPHA


def test_arguments_vary_by_subject():
    data = draw({"M": "uniform(1, 3)", "G": "gamma(M, M)", "U": "uniform(M, 2*M)", "T": "t(M)"})
    assert_uniform(stats.gamma.cdf(data.G, data.M, scale=1 / data.M))
    assert_uniform(data.U / data.M - 1)
    assert_uniform(stats.t.cdf(data["T"], data.M))


def test_a_random_argument_is_drawn_once():
    x = draw({"X": "t(1 + 29*bernoulli(0.5))"}).X
    assert_uniform((stats.t.cdf(x, 1) + stats.t.cdf(x, 30)) / 2)


@pytest.mark.parametrize("mean", ["1.5", "1.5 + 0*uniform()"])
def test_a_truncated_count_includes_its_limit(mean):
    x = draw({"X": f"truncated(poisson({mean}), 1, inf)"}, n=4000).X
    below, mass = stats.poisson.cdf(x - 1, 1.5), stats.poisson.pmf(x, 1.5)
    u = below + np.random.default_rng(0).random(len(x)) * mass
    assert_uniform((u - np.exp(-1.5)) / -np.expm1(-1.5))


def test_a_beta_with_tiny_shapes_keeps_its_law():
    x = draw({"X": "beta(0.001, 0.003)"}).X
    for limit in 1e-200, 0.5:
        share = stats.beta.cdf(limit, 0.001, 0.003)
        assert stats.binomtest(int((x < limit).sum()), N, share).pvalue > ALPHA
    assert x.notna().all()


@pytest.mark.parametrize("rng", ["default", pytest.param("r", marks=pytest.mark.thorough)])
def test_no_draw_is_missing_at_valid_arguments(rng):
    sizes = "[1e-300, 1e-5, 1, 1e12, 1e200]"
    lines = {"a, b": f"{sizes}[integers(1, 5)]", "p": "[0, 1e-300, 0.5, 1][integers(1, 4)]"}
    laws = ["normal(a, b)", "lognormal(a, b)", "gamma(a, b)", "weibull(a, b)", "beta(a, b)"]
    laws += ["logistic(a, b)", "cauchy(a, b)", "t(a)", "chisq(a)", "exponential(a)", "bernoulli(p)"]
    laws += ["binomial(min(floor(a), 1e9), p)", "poisson(min(a, 1e15))"]
    laws += ["negative_binomial(a, max(p, 1e-9))", "negative_binomial(a, mu=min(b, 1e15))"]
    if rng == "default":  # R's own rf gives 0/0.
        laws += ["f(a, b)", "laplace(a, b)", "gompertz(a*(2*p - 1), b)"]
    data = draw(lines | {f"x{at}": law for at, law in enumerate(laws)}, n=2000, rng=rng)
    assert [law for at, law in enumerate(laws) if data[f"x{at}"].isna().any()] == []


def test_mixture():
    x = draw({"X": "mixture([0.8, 0.2], [normal(0, 0.5), 3 + exponential(1)])"}).X
    assert_uniform(0.8 * stats.norm.cdf(x, 0, 0.5) + 0.2 * stats.expon.cdf(x - 3))


def test_correlated_draws():
    matrix = np.array([[4, 1.2], [1.2, 1]])
    data = draw(
        {"a, b": "mvnormal([1, 2], S)", "c, d": "mvt([1, 2], S, 5)"},
        parameters={"S": matrix.tolist()},
    )
    for columns, law in (["a", "b"], stats.chi2(2)), (["c", "d"], stats.f(2, 5, scale=2)):
        centred = data[columns].to_numpy() - [1, 2]
        assert_uniform(law.cdf(np.sum(centred @ np.linalg.inv(matrix) * centred, axis=1)))


def test_a_correlation_of_one_is_allowed():
    data = draw({"a, b": "mvnormal(0, [[1, 1], [1, 1]])"}, n=10)
    np.testing.assert_allclose(data.a, data.b)


def test_a_joint_mixture_takes_a_subject_from_one_component():
    tight = "[[0.01, 0], [0, 0.01]]"
    data = draw({"a, b": f"mixture([0.5, 0.5], [mvnormal(-5, {tight}), mvnormal(5, {tight})])"})
    assert (data.a * data.b > 0).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("normal(0, var=-1)", "variance of normal must be finite and not negative, not -1"),
        ("bernoulli(1.2)", "probability of bernoulli must be between 0 and 1, not 1.2"),
        ("bernoulli(normal(0.5, 1))", "probability of bernoulli must be between 0 and 1"),
        ("binomial(2.5, 0.5)", "whole number"),
        ("uniform(2, 1)", "max is below its min"),
        ("categorical([0.5, 0.6])", "add up to 1.1"),
        ("mixture([0.5, 0.5], [t(3)])", "list of 1 weights"),
        ("sum(mvnormal(0, [[1, 2], [2, 1]]))", "not positive semi-definite"),
        ("mvnormal(0, [[1, 0], [0, 1]])", "gives 2 columns"),
        ("normal(0, 1, var=1)", "both sd and var"),
        ("normal(0, variance=1)", "no argument 'variance'"),
        ("integers(3, 2)", "high of integers is below its low"),
        ("truncated(uniform(), 2, 3)", "no probability between the limits"),
        ("truncated(1 + normal(), 0, 1)", "takes one plain draw"),
        ("t()", "needs its argument 'df'"),
    ],
)
def test_impossible_draws_are_named(text, message):
    assert message in problems_of(with_data({"X": text}))
