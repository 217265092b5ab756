import pytest

from simstudy.errors import InputError
from simstudy.language.formula_parser import parse_formula


@pytest.mark.parametrize(
    ("text", "same"),
    [
        ("Y~B+S-1|B+R+R:B-1", "Y ~ 0 + B + [S ~ R + R:B]"),
        ("Y ~ [S ~ R*B] + B + 0", "Y ~ 0 + B + [S ~ R + R:B]"),
        ("Y ~ 0 + B | S | R + R:B", "Y ~ 0 + B + [S ~ R + R:B]"),
        ("Y ~ x + a | x + a", "Y ~ x + a"),
        ("Y ~ (a + b + c)^2", "Y ~ a + b + c + a:b + a:c + b:c"),
        ("Y ~ (a + b)^9", "Y ~ a*b"),
        ("Y ~ 0 + (1 + a)", "Y ~ a"),
        ("Y ~ offset(log(t)) + a", "Y ~ a + offset(log(t))"),
        ("Y ~ a + (1 | g/h)", "Y ~ a + (1 | g) + (1 | g:h)"),
        ("Y ~ (t | g)", "Y ~ 1 + (1 + t | g)"),
    ],
)
def test_spellings_of_one_model_are_equal(text, same):
    assert parse_formula(text) == parse_formula(same)
    assert parse_formula(parse_formula(text).canonical()) == parse_formula(same)


def test_a_double_bar_means_no_correlation():
    (together,), (apart,) = (parse_formula(f"Y ~ (t {bar} g)").random for bar in ("|", "||"))
    assert (together.correlated, apart.correlated) == (True, False)


@pytest.mark.parametrize(
    ("text", "bracket"),
    [
        ("y ~ age + x:age + [x ~ z]", "[x + x:age ~ z + z:age]"),
        ("y ~ I(x^2) + [x ~ z]", "[x + I(x^2) ~ z + I(z^2)]"),
        ("y ~ x + log(x) | z + log(x)", "[x + log(x) ~ z + log(z)]"),
    ],
)
def test_a_function_of_an_endogenous_variable_among_the_covariates_is_noted(text, bracket):
    (note,) = parse_formula(text).notes
    assert note.endswith(bracket)


def test_a_covariate_in_an_endogenous_interaction_is_not_noted():
    assert not parse_formula("y ~ age + [x + x:age ~ z + z:age]").notes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Y = X", "outcome ~ terms"),
        ("Y ~ X^2", r"inside I\(\)"),
        ("Y ~ a/b", "a \\+ a:b to nest"),
        ("Y ~ X + [X ~ Z]", "both endogenous and a covariate"),
        ("Y ~ [X ~ Z] + [V ~ W]", "expected a variable"),
        ("Y ~ Y + X", "also on the right"),
        ("Y ~ 0", "no regressors"),
        ("Y ~ (a - 1)", "outside the brackets"),
        ("Y ~ np.log(X)", "attribute access"),
        ("Y ~ as.factor(k)", r"write C\(k\)"),
        ("Y ~ C(k, Treatment(2))", "reference level first"),
        ("Y ~ age | x ~ z", r"write Y ~ age \+ \[x ~ z\]$"),
        ("Y ~ 1 | firm + year | x ~ z", r"\[x ~ z\], with the option absorb: \[firm, year\]"),
        ("Surv(t, d) ~ x + strata(g)", "option strata: g"),
        ("Surv(t) ~ x", "a censored outcome is"),
        ("Y ~ a:offset(t)", "only be added"),
        ("Y ~ a - (1 | g)", "only be added"),
        ("Y ~ (0 | g)", "nothing before its bar"),
        ("Y ~ " + "*".join(f"x{i}" for i in range(40)), "more than 1,000 terms"),
        ("Y ~ (" + "+".join(f"x{i}" for i in range(40)) + ")^9", "more than 1,000 terms"),
    ],
)
def test_mistakes(text, message):
    with pytest.raises(InputError, match=message):
        parse_formula(text)
