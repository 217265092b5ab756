"""What can be wrong with a formula that parses."""

from simstudy.errors import InputError
from simstudy.language.formula.terms import (
    BASES,
    CATEGORICAL,
    CENSORED,
    Formula,
    basis_arguments,
    wrapped,
)
from simstudy.language.syntax import Call, Name, Node, calls_in, canonical

_SPELT_HERE = {
    "strata": "give the option strata: {}",
    "cluster": "give the option cluster: {}",
    "relevel": "write C({}, [levels]) with the reference level first",
    "ordered": "write C({})",
    "scale": "write I(({0} - mean({0})) / sd({0}))",
    "standardize": "write I(({0} - mean({0})) / sd({0}))",
    "center": "write I({0} - mean({0}))",
    "rcs": "write ns({}, df=3)",
    "cr": "write ns({}, df=3)",
    "s": "write a spline such as ns({}, df=3)",
    "cbind": "write the share of successes, with the number of trials as the option weights",
}


def check(formula: Formula) -> None:
    if not formula.exogenous and not formula.endogenous:
        raise InputError(f"the formula has no regressors: {formula.text}")
    outcome = formula.outcome
    if (outcome,) in formula.exogenous + formula.endogenous + formula.instruments:
        raise InputError(f"the outcome {canonical(outcome)} is also on the right of the formula")
    match outcome:
        case Call("Surv", (_, _) | (_, _, _), ()) | Call("Interval", (_, _), ()):
            pass
        case Call("Surv" | "Interval"):
            raise InputError(
                "a censored outcome is Surv(time, event), Surv(start, stop, event) "
                "or Interval(lower, upper)"
            )
    for factor in [outcome, *formula.factors, *formula.removed]:
        _check_factor(factor)
    for group in formula.groups:
        if not isinstance(wrapped(group), Name):
            raise InputError(f"a variable must name the groups, not {canonical(group)}")
    for node in calls_in(*formula.expressions()):
        if node.function in (*BASES, *CATEGORICAL, *CENSORED, "offset"):
            raise InputError(f"{node.function}() cannot stand inside an expression: {formula.text}")


def _check_factor(factor: Node) -> None:
    match factor:
        case Call("C" | "factor", (Name(name), Call("Treatment" | "Sum" | "Helmert" | "Poly"))):
            raise InputError(f"write C({name}, [levels]) with the reference level first")
        case Call("I", (_,), ()) | Call("C" | "factor", (Name(),), ()):
            pass
        case Call("C" | "factor", (Name(), _), () | ("levels",)):
            pass
        case Call("I" | "C" | "factor"):
            raise InputError("write I(expression), C(variable) or C(variable, [levels])")
        case Call(function) if function in BASES:
            basis_arguments(factor)
        case Call(function, (first, *_)) if function in _SPELT_HERE:
            advice = _SPELT_HERE[function].format(canonical(first))
            raise InputError(f"in place of {function}(), {advice}")
