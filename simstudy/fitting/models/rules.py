"""The language's functions in terms of a program's operations, and the derivatives of those.

Everything here is written in the language itself. A function's arguments have their names in the
registry. ``product`` is a product in which zero times anything is zero.
"""

_GAMMA_SLOPE = "(1 - 2*c)*exp((b - 1)*log(a) - a - log_gamma(b) - y)"
_BETA_SLOPE = "exp(b*log(expit(a)) + c*log(expit(-a)) - log_beta(b, c) - y)"

SLOPES: dict[str, tuple[str | None, ...]] = {
    "add": ("1", "1"),
    "subtract": ("1", "-1"),
    "multiply": ("b", "a"),
    "product": ("b", "a"),
    "negate": ("-1",),
    "reciprocal": ("-(y*y)",),
    "less": ("0", "0"),
    "equal": ("0", "0"),
    "floor": ("0",),
    "sqrt": ("0.5/y",),
    "exp": ("y",),
    "expm1": ("exp(a)",),
    "log": ("1/a",),
    "log1p": ("1/(1 + a)",),
    "expit": ("y*expit(-a)",),
    # Its further operands follow from the first, whose rule allows for them.
    "log_ndtr": ("log_ndtr_slope(a)", "0", "0"),
    # Far out, the sum would be all rounding error.
    "log_ndtr_slope": ("where(a < -10000, -1, -product(y, a + y))", "0", "0"),
    "ndtri": ("sqrt(2*pi)*exp(y*y/2)",),
    "log_gamma": ("polygamma(a, 0)",),
    "polygamma": ("polygamma(a, b + 1)", None),
    "sin": ("cos(a)",),
    "cos": ("-sin(a)",),
    "atan2": ("b/(a*a + b*b)", "-a/(a*a + b*b)"),
    "log_gamma_tail": (f"where(a > 0 and a < inf, {_GAMMA_SLOPE}, 0)", None, None),
    "log_beta_tail": (f"where(abs(a) < inf, {_BETA_SLOPE}, 0)", None, None),
}
"""The derivatives of y = operation(a, b, c) in each operand; None if not in closed form."""

OPERATORS = {
    "+": "add(a, b)",
    "-": "subtract(a, b)",
    "*": "multiply(a, b)",
    "/": "multiply(a, reciprocal(b))",
    "%": "a - b*floor(a/b)",
    "<": "less(a, b)",
    ">": "less(b, a)",
    "<=": "1 - less(b, a)",
    ">=": "1 - less(a, b)",
    "==": "equal(a, b)",
    "!=": "1 - equal(a, b)",
    "not": "equal(a, 0)",
    "and": "where(a, b != 0, 0)",
    "or": "where(a, 1, b != 0)",
}

FUNCTIONS = {
    "abs(x)": "where(x < 0, -x, x)",
    "sign(x)": "(x > 0) - (x < 0)",
    "ceil(x)": "-floor(-x)",
    "trunc(x)": "where(x < 0, ceil(x), floor(x))",
    "max(a, b)": "where(a < b, b, a)",
    "min(a, b)": "where(b < a, b, a)",
    "clip(x, low, high)": "min(max(x, low), high)",
    "log2(x)": "log(x)/log(2)",
    "log10(x)": "log(x)/log(10)",
    "logit(p)": "log(p) - log(1 - p)",
    "tan(x)": "sin(x)/cos(x)",
    "sinh(x)": "(expm1(x) - expm1(-x))/2",
    "cosh(x)": "(exp(x) + exp(-x))/2",
    "tanh(x)": "where(x < 0, expm1(2*x)*expit(-2*x), -expm1(-2*x)*expit(2*x))",
    "asin(x)": "atan2(x, sqrt(1 - x*x))",
    "acos(x)": "atan2(sqrt(1 - x*x), x)",
    "atan(x)": "atan2(x, 1)",
    "asinh(x)": "where(x < 0, -1, 1)*log1p(abs(x) + x*x/(1 + sqrt(1 + x*x)))",
    "acosh(x)": "log(x + sqrt(x*x - 1))",
    "atanh(x)": "(log1p(x) - log1p(-x))/2",
    "digamma(x)": "polygamma(x, 0)",
    "choose(n, k)": "exp(log_choose(n, k))",
    # The rest serve the definitions here.
    "log_choose(n, k)": "log_gamma(n + 1) - log_gamma(k + 1) - log_gamma(n - k + 1)",
    "log_beta(a, b)": "log_gamma(b) - log_rising(a, b)",
    # Stirling's series keeps the derivatives of a size that grows without limit.
    "log_rising(a, b)": "where(a < 1000, log_gamma(a + b) - log_gamma(a),"
    " b*log(a) + (a + b - 0.5)*log1p(b/a) - b - b/(12*a*(a + b)))",
    "softplus(x)": "max(x, 0) + log1p(exp(-abs(x)))",
    "times_log(a, b)": "product(a, log(b)) + where(b < 0, missing, 0)",
    "if_count(x)": "where(x == abs(floor(x)), 0, -inf)",
    "log_rest(x)": "where(x < -1, log1p(-exp(x)), log(-expm1(x)))",
    "log_laplace(z)": "where(z < 0, z - log(2), log1p(-exp(-z)/2))",
    "log_t(x, df)": "where(abs(x) < 1e-5, log(0.5 + x*exp(t_density(x/sqrt(3), df))), where(x < 0,"
    " log_t_tail(x, df), log1p(-exp(log_t_tail(x, df)))))",
    "log_t_tail(x, df)": "log_beta_tail(log(df/(x*x)), df/2, 0.5) - log(2)",
    "t_density(x, df)": "-log_beta(df/2, 0.5) - log(df)/2 - (df + 1)/2*log1p(x*x/df)",
    "gompertz_hazard(x, shape, rate)": "rate*x*where(abs(shape*x) < 1e-4,"
    " 1 + shape*x/2 + (shape*x)^2/6 + (shape*x)^3/24, expm1(shape*x)/(shape*x))",
}

INSTEAD = {
    "var": ("sd", "sqrt(var)"),
    "scale": ("rate", "1/scale"),
    "mu": ("p", "expit(log(size) - log(mu))"),
}
"""An argument that a distribution takes in place of another: that other, and its value."""

_Z = "((x - location)/scale)"
_COUNT = "floor(x) + 1"


def _positive(density: str, lower: str, upper: str) -> tuple[str, str, str]:
    return (
        f"where(x < 0, -inf, {density})",
        f"where(x > 0, {lower}, -inf)",
        f"where(x > 0, {upper}, 0)",
    )


def _by_hazard(log_hazard: str, cumulative: str) -> tuple[str, str, str]:
    return _positive(f"{log_hazard} - {cumulative}", f"log_rest(-{cumulative})", f"-{cumulative}")


def _gamma(shape: str, rate: str) -> tuple[str, str, str]:
    density = f"{shape}*log({rate}) + product({shape} - 1, log(x)) - {rate}*x - log_gamma({shape})"
    return _positive(density, *(f"log_gamma_tail({rate}*x, {shape}, {side})" for side in "01"))


def _beta_tails(log_odds: str, a: str, b: str) -> tuple[str, str]:
    return f"log_beta_tail({log_odds}, {a}, {b})", f"log_beta_tail(-({log_odds}), {b}, {a})"


def _counts(density: str, lower: str, upper: str, most: str = "inf") -> tuple[str, str, str]:
    return (
        density,
        f"where(x < 0, -inf, where(x < {most}, {lower}, 0))",
        f"where(x < 0, 0, where(x < {most}, {upper}, -inf))",
    )


LAWS: dict[str, tuple[str, str, str]] = {
    "normal": (
        "(x - mean)^2*(-0.5/sd^2) - (log(sd) + log(2*pi)/2)",
        "log_ndtr((x - mean)/sd)",
        "log_ndtr((mean - x)/sd)",
    ),
    "lognormal": _positive(
        "where(x > 0, -((log(x) - meanlog)/sdlog)^2/2 - log(sdlog) - log(x*sqrt(2*pi)), -inf)",
        "log_ndtr((log(x) - meanlog)/sdlog)",
        "log_ndtr((meanlog - log(x))/sdlog)",
    ),
    "logistic": (
        f"-{_Z} - 2*softplus(-{_Z}) - log(scale)",
        f"-softplus(-{_Z})",
        f"-softplus({_Z})",
    ),
    "cauchy": (
        f"-log1p({_Z}^2) - log(pi*scale)",
        f"log(atan2(1, -{_Z})/pi)",
        f"log(atan2(1, {_Z})/pi)",
    ),
    "laplace": (f"-abs({_Z}) - log(2*scale)", f"log_laplace({_Z})", f"log_laplace(-{_Z})"),
    "t": (
        "where(df < inf, t_density(x, df), -x*x/2 - log(2*pi)/2)",
        "where(df < inf, log_t(x, df), log_ndtr(x))",
        "where(df < inf, log_t(-x, df), log_ndtr(-x))",
    ),
    "uniform": (
        "where(x < min or x > max, -inf, -log(max - min))",
        "log(clip((x - min)/(max - min), 0, 1))",
        "log(clip((max - x)/(max - min), 0, 1))",
    ),
    "exponential": _by_hazard("log(rate)", "(rate*x)"),
    "weibull": _by_hazard(
        "log(shape) - log(scale) + product(shape - 1, log(x) - log(scale))",
        "exp(shape*(log(x) - log(scale)))",
    ),
    "gompertz": _by_hazard("log(rate) + shape*x", "gompertz_hazard(x, shape, rate)"),
    "gamma": _gamma("shape", "rate"),
    "chisq": _gamma("(df/2)", "0.5"),
    "beta": _positive(
        "where(x > 1, -inf, product(a - 1, log(x)) + product(b - 1, log1p(-x)) - log_beta(a, b))",
        *_beta_tails("logit(min(x, 1))", "a", "b"),
    ),
    "f": _positive(
        "df1/2*log(df1/df2) + product(df1/2 - 1, log(x)) - (df1 + df2)/2*log1p(df1*x/df2)"
        " - log_beta(df1/2, df2/2)",
        *_beta_tails("log(df1*x/df2)", "df1/2", "df2/2"),
    ),
    "bernoulli": _counts(
        "times_log(x, p) + times_log(1 - x, 1 - p) + where(x == 0 or x == 1, 0, -inf)",
        "log(1 - p)",
        "log(p)",
        "1",
    ),
    "binomial": _counts(
        "times_log(x, p) + times_log(size - x, 1 - p) + (log_choose(size, x) + if_count(x))",
        *_beta_tails("-logit(p)", "size - floor(x)", _COUNT),
        "size",
    ),
    "poisson": _counts(
        "times_log(x, mean) - mean + (if_count(x) - log_gamma(x + 1))",
        f"log_gamma_tail(mean, {_COUNT}, 1)",
        f"log_gamma_tail(mean, {_COUNT}, 0)",
    ),
    "negative_binomial": _counts(
        "size*log(p) + times_log(x, 1 - p) + log_rising(size, x)"
        " + (if_count(x) - log_gamma(x + 1))",
        *_beta_tails("logit(p)", "size", _COUNT),
    ),
}
"""The logarithms of each distribution's density, lower tail and upper tail at x."""

QUANTILES = {
    "normal": "mean + sd*ndtri(q)",
    "lognormal": "exp(meanlog + sdlog*ndtri(q))",
    "logistic": "location + scale*logit(q)",
    "cauchy": "location + scale*tan(pi*(q - 0.5))",
    "laplace": "location + scale*where(q < 0.5, log(2*q), -log(2 - 2*q))",
    "uniform": "min + q*(max - min)",
    "exponential": "-log1p(-q)/rate",
    "weibull": "scale*(-log1p(-q))^(1/shape)",
}
