"""``log=true`` on densities and distribution functions."""

import math

import pytest

from simstudy.errors import InputError
from simstudy.language.compiler import evaluate
from simstudy.language.parser import parse_expression

# From R 4.2's d and p functions: the log density, and the logs of the lower and upper tails.
IN_R = [
    ("normal", "-900, 1, 2", -101476.7370857, -101482.1543015, -0),
    ("normal", "3, 1, 2", -2.112085713765, -0.1727537790234, -1.841021645009),
    ("normal", "70, 1, 2", -596.7370857138, -4.010728966577e-261, -599.5857362595),
    ("logistic", "-3000, 1, 2", -1501.193147181, -1500.5, -0),
    ("logistic", "0, 1, 2", -2.14130114892, -0.9740769841801, -0.4740769841801),
    ("logistic", "3000, 1, 2", -1500.193147181, -0, -1499.5),
    ("lognormal", "1e-05, 1, 0.1", -7815.76861257, -7834.413534226, -0),
    ("lognormal", "2, 1, 0.1", -4.017433260686, -6.834895094849, -0.001076158994658),
    ("lognormal", "100000, 1, 0.1", -5536.209370506, -0, -5531.654311184),
    ("weibull", "1, 3, 2", -1.105829253012, -2.141290584763, -0.125),
    ("weibull", "50, 3, 2", -15618.15678324, -0, -15625),
    ("exponential", "1e-280, 2", 0.6931471805599, -644.0306788578, -2e-280),
    ("exponential", "1, 2", -1.30685281944, -0.1454134578689, -2),
    ("exponential", "900, 2", -1799.306852819, -0, -1800),
    ("gamma", "0.01, 300, 2", -2578.223798913, -2588.532685126, -0),
    ("gamma", "140, 300, 2", -3.706828942246, -2.098768855359, -0.1308005905707),
    ("gamma", "5000, 300, 2", -8654.617149069, -0, -8655.279943306),
    ("chisq", "1e-200, 3", -231.1774478326, -692.0999315395, -2.659615202676e-301),
    ("chisq", "9000, 3", -4496.366448605, -0, -4495.673190332),
    ("poisson", "3, 2000", -1978.989052091, -1978.987551716, -0),
    ("poisson", "1990, 2000", -4.741967139257, -0.8740054591128, -0.5400430119596),
    ("poisson", "9000, 2000", -6542.168008707, -0, -6543.420955317),
    ("beta", "0.001, 400, 700", -2034.0132052, -2046.910678627, -0),
    ("beta", "0.4, 400, 700", 0.2133878164673, -0.006577691482508, -5.027358476719),
    ("beta", "0.99, 400, 700", -2500.143543165, -0, -2511.294027863),
    ("f", "0.001, 400, 300", -1077.24956812, -1089.453319451, -0),
    ("f", "1, 400, 300", 1.305837093997, -0.6972612649736, -0.689049952512),
    ("f", "9000, 400, 300", -1177.709760884, -0, -1173.615223163),
    ("t", "-300, 500", -1303.142944865, -1303.648241375, -0),
    ("t", "1, 500", -1.419938199871, -0.1730412764699, -1.839498433231),
    ("t", "12, 500", -64.31864076725, -1.243225639231e-29, -66.55725837283),
    ("binomial", "100, 5000, 0.4", -2107.691319185, -2107.660245204, -0),
    ("binomial", "2000, 5000, 0.4", -4.46402972887, -0.6809385493793, -0.7055067065322),
    ("binomial", "4900, 5000, 0.4", -4053.923838105, -0, -4058.207774138),
    ("negative_binomial", "45, 900, 0.2", -1280.469444641, -1280.408093467, -0),
    ("negative_binomial", "3500, 900, 0.2", -6.075274013574, -1.466797171194, -0.2622262750176),
    ("negative_binomial", "30000, 900, 0.2", -4081.373129652, -0, -4079.829658271),
    ("cauchy", "-1e+20, 1, 2", -92.55498642505, -46.50328456517, -6.366197723676e-21),
    ("cauchy", "3, 1, 2", -2.531024246969, -0.2876820724518, -1.38629436112),
    ("uniform", "1.5, 1, 3", -0.6931471805599, -1.38629436112, -0.2876820724518),
]
BY_HAND = [
    ("laplace", "-1999, 1, 2", -1000 - math.log(4), -1000 - math.log(2), 0),
    ("gompertz", "20, 0.5, 2", math.log(2) + 10 - 4 * math.expm1(10), 0, -4 * math.expm1(10)),
    ("bernoulli", "0, 1e-30", -1e-30, -1e-30, math.log(1e-30)),
    ("weibull", "1e-200, 3", math.log(3) - 400 * math.log(10), -600 * math.log(10), 0),
    ("integers", "2, 1, 8", math.log(1 / 8), math.log(2 / 8), math.log(6 / 8)),
    ("binomial", "7, 5, 0.5", -math.inf, 0, -math.inf),
    *(
        (law, "-1, 2", -math.inf, -math.inf, 0)
        for law in ("poisson", "gamma", "weibull", "exponential", "lognormal", "chisq", "gompertz")
    ),
    *(
        (law, "-1, 3, 0.5", -math.inf, -math.inf, 0)
        for law in ("beta", "f", "binomial", "negative_binomial")
    ),
]


def value(text):
    return evaluate(parse_expression(text), {})


@pytest.mark.parametrize(("law", "arguments", "density", "lower", "upper"), IN_R + BY_HAND)
def test_logarithms_are_accurate_in_both_tails(law, arguments, density, lower, upper):
    calls = ("pdf({}", "cdf({}", "cdf({}, lower_tail=false")
    found = [value(f"{law}_{call.format(arguments)}, log=true)") for call in calls]
    assert found == pytest.approx([density, lower, upper], rel=1e-10, abs=1e-300)


def test_a_list_mixes_near_far_and_missing_values():
    found = value("chisq_cdf([1, 9000, missing, inf], 2, lower_tail=false, log=true)").ravel()
    assert found == pytest.approx([-0.5, -4500, math.nan, -math.inf], nan_ok=True)


def test_log_is_a_switch():
    with pytest.raises(InputError, match="log of t_pdf must be true or false"):
        value("t_pdf(1, 3, log=2)")
