"""A model's kernel against the evaluator of expressions, and against finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.bound import sample_of

from simstudy.errors import InputError
from simstudy.fitting.models import rules
from simstudy.fitting.models.graph import DEFINED
from simstudy.fitting.models.translation import Translation
from simstudy.fitting.sample import Variables
from simstudy.fitting.scope import Scope
from simstudy.language.calls.distributions import DISCRETE, LAWS
from simstudy.language.calls.registry import FUNCTIONS
from simstudy.language.parser import parse_expression
from simstudy.numerics.programs import OPERATIONS, load, new_registers, run
from simstudy.scenario.unknowns import ModelSpec, Unknown

N = 200
RANDOM = np.random.default_rng(1)
DATA = {
    "u": RANDOM.uniform(0.05, 0.95, N),
    "z": RANDOM.normal(0, 2, N),
    "k": RANDOM.integers(-1, 7, N) * 1.0,
    "g": RANDOM.integers(0, 9, N) * 1.0,
}


def compiled(text, steps=()):
    """Gives the value in the numbers a and b, its two slopes, and minus its second derivatives."""
    nodes = {name: parse_expression(step) for name, step in dict(steps).items()}
    spec = ModelSpec("loss", parse_expression(text), {"a": Unknown(), "b": Unknown()}, nodes)
    model, sample = Translation(spec, Scope(Variables(list(DATA)))), sample_of(DATA)
    program = model.program([model.objective[0], *model.derivatives(model.objective[0])])
    order = model.data_in_order()
    with np.errstate(all="ignore"):
        values = [model.data[x].compute(sample) if model.data[x] else np.ones(N) for x in order]
    columns = np.array([x.ravel() for x in values if x.size > 1]).reshape(-1, N)
    registers = new_registers(program, N)
    load(program, columns, np.array([x.item() for x in values if x.size == 1]), registers, N)

    def at(a, b):
        registers[:2, 0] = a, b
        run(program.code, registers, N)
        return registers[program.outputs, :N]

    return at


def evaluated(text, a, b):
    scope = Scope(Variables(list(DATA), constants={"a": a, "b": b}))
    with np.errstate(all="ignore"):
        found = scope.compile(parse_expression(text)).compute(sample_of(DATA))
    return np.broadcast_to(found, (1, N))[0]


def assert_exact(text, steps=(), expected=None):
    at = compiled(text, steps)
    for a, b in np.random.default_rng(2).uniform(0.3, 0.9, (3, 2)):
        found, h = at(a, b), 1e-6
        wanted = expected(a, b) if expected else evaluated(text, a, b)
        assert_allclose(found[0], wanted, 1e-9, 1e-12, err_msg=text)
        rows = np.isfinite(wanted)
        assert rows.sum() > 10, text
        with np.errstate(invalid="ignore"):
            by_a, by_b = at(a + h, b) - at(a - h, b), at(a, b + h) - at(a, b - h)
        differences = np.array([by_a[0], by_b[0], -by_a[1], -by_a[2], -by_b[2]]) / (2 * h)
        assert np.isfinite(found[:, rows]).all(), text
        assert_allclose(found[1:, rows], differences[:, rows], 2e-5, 1e-6, err_msg=text)


@pytest.mark.parametrize("name", [x for x in FUNCTIONS if x in DEFINED or x in OPERATIONS])
def test_each_function(name):
    if name != "lag":
        count = 2 if name in ("max", "min") else len(FUNCTIONS[name].signature)
        for first in ["9 + a*z"] if name in ("choose", "acosh") else ["a*z + b*u", "a*b*u"]:
            assert_exact(f"{name}({', '.join([first, 'b*u', 'a + 1'][:count])})")


def test_no_smooth_function_of_the_registry_is_left_out():
    by_row = {name for name, x in FUNCTIONS.items() if x.positional_only and not x.across_rows}
    unary = {name for name in by_row if FUNCTIONS[name].signature[0].name in "xp"}
    assert unary - {*DEFINED, *OPERATIONS} <= {"round", "is_missing", "diagonal"}
    assert LAWS.keys() - rules.LAWS.keys() == {"integers"}


@pytest.mark.parametrize("symbol", [*(x for x in rules.OPERATORS if x != "not"), "^"])
def test_each_operator(symbol):
    assert_exact(f"b*((a*u + 0.1) {symbol} (b*z))")


ARGUMENTS = {
    "normal": ["a, b", "a, var=b"],
    "uniform": ["-a, 2*b"],
    "bernoulli": ["a*b", "expit(a*z + b)", "normal_cdf(a*z + b)"],
    "binomial": ["5, a*b"],
    "poisson": ["4*a*b", "u*exp(a + b*z)"],
    "negative_binomial": ["3*{a}, b", "3*{a}, mu=2*b"],
    "exponential": ["a*b", "scale=a*b"],
    "gompertz": ["a, b", "-a, b", "(a - b)*1e-5, b"],
    "gamma": ["3*{a}, b", "{a}, scale=b"],
    "beta": ["3*{a}, {b}"],
    "t": ["9*{a}", "inf"],
    "chisq": ["5*{a}"],
    "f": ["5*{a}, 9*{b}"],
}


@pytest.mark.parametrize("law", rules.LAWS)
def test_each_distribution(law):
    """A distribution function has no derivative in a shape, which is data there."""
    for arguments in ARGUMENTS.get(law, ["2*a, b"]):
        x, fixed = "k" if law in DISCRETE else "a*z + b", arguments.format(a="u", b="(1 - u)")
        for log in ("true", "false"):
            assert_exact(f"{law}_pdf({x}, {arguments.format(a='a', b='b')}, log={log})")
            for tail in ("true", "false"):
                assert_exact(f"{law}_cdf({x}, {fixed}, lower_tail={tail}, log={log})")
        if law in rules.QUANTILES:
            assert_exact(f"{law}_quantile(a*u, {fixed}, lower_tail=false)")


@pytest.mark.parametrize(
    "text",
    [
        "normal_cdf(50*z, a, b, log=true)",
        "logistic_cdf(500*z, a, b, log=true)",
        "t_cdf(a*z^9, 40, log=true)",
        "gamma_cdf(2000*u*a, 30*u, lower_tail=false, log=true)",
        "poisson_cdf(k + 2, 2000*a*u, log=true)",
        "binomial_cdf(900*u, 1000, a, log=true)",
        "weibull_cdf(u^40, 2*a, b, log=true)",
        "negative_binomial_pdf(k, 9000*a*u, mu=b, log=true)",
        "t_pdf(z, 9000*a*u, log=true)",
        "poisson_pdf(1000*(k + 1), 3000*a, log=true)",
    ],
)
def test_far_tails(text):
    assert_allclose(compiled(text)(0.6, 0.7)[0], evaluated(text, 0.6, 0.7), 1e-9, 1e-15)


@pytest.mark.parametrize(
    "text",
    [
        "where(z > 0, log(a*z), b*z^2)",
        "where(a*z > b, sqrt(a*z - b), a/k)",
        "sqrt(where(z > 0, a*z*b, 0))",
        "max(k, 0)^(a + b)",
        "expit([-inf, a, a + b, inf][g % 4 + 1] - a*z)",
        "log(normal_cdf(where(z > 0, inf, 1), a, b) - normal_cdf(where(k > 2, -inf, 0), a, b))",
    ],
)
def test_what_is_not_finite_does_not_reach_the_derivatives(text):
    assert_exact(text)


@pytest.mark.parametrize(
    "text",
    [
        "lag(a*z + b, by=g)^2",
        "diff(exp(a*z), 2, start=b)",
        "cumsum(a*u^b, by=g)^2",
        "log(sum(exp(a*z + b*u), by=g))",
        "mean(exp(a*z), among=k > 1)*b*u",
        "sum([a*z, b*u]^2*[1, 2])",
    ],
)
def test_values_of_other_rows(text):
    assert_exact(text)


@pytest.mark.parametrize(
    ("step", "next_value"),
    [
        ("a*u + b*lag(h, start=a)", lambda a, b, u, h: a * u + b * h[-1]),
        (
            "where(u > 0.5, u, b - a*lag(h, start=a))",
            lambda a, b, u, h: [b - a * h[-1], u][int(u > 0.5)],
        ),
        ("sin(a*u + b*lag(h, start=a))", lambda a, b, u, h: np.sin(a * u + b * h[-1])),
        (
            "u - a*lag(h, start=a) - b*lag(h, 2, start=a)",
            lambda a, b, u, h: u - a * h[-1] - b * h[-2],
        ),
    ],
)
def test_recursions(step, next_value):
    def by_a_loop(a, b):
        h = [a, a]
        for u in DATA["u"]:
            h.append(next_value(a, b, u, h))
        return np.array(h[2:]) ** 2

    assert_exact("h^2", {"h": step}, by_a_loop)


def test_a_shape_in_a_distribution_function_is_refused():
    with pytest.raises(InputError, match="no exact derivative in its shape"):
        compiled("gamma_cdf(u, a, b)")
