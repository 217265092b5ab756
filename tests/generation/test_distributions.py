import numpy as np
import pytest
from scipy import stats
from support.studies import draw, problems_of, with_data

from simstudy.generation.kernels import fill_normal, fill_uniform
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
}
DISCRETE = {
    "bernoulli(0.3)": stats.bernoulli(0.3),
    "binomial(2, 0.7)": stats.binom(2, 0.7),
    "binomial(500, 0.35)": stats.binom(500, 0.35),
    "binomial(1e9, 0.5)": stats.binom(10**9, 0.5),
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
        ("t()", "needs its argument 'df'"),
    ],
)
def test_impossible_draws_are_named(text, message):
    assert message in problems_of(with_data({"X": text}))
