"""Finding a user's estimator, and checking the options that a scenario gives it."""

import warnings
from collections.abc import Mapping
from typing import Any

from simstudy.errors import InputError, suggest
from simstudy.jobs.options import read_option
from simstudy.scenario.estimator_model import Estimator
from simstudy.scenario.model import Scenario
from simstudy.scenario.problems import Problems
from simstudy.user_code.function import UserFunction


def set_up_own(
    estimator: Estimator, scenario: Scenario, problems: Problems
) -> tuple[UserFunction, Mapping[str, Any]]:
    """The function and its options. A fault of one option goes to ``problems``; others raise."""
    from simstudy.user_code.loading import find_function

    assert estimator.method is not None
    function = find_function(estimator.method, scenario.folder)
    if function.holds_a_generator:
        warnings.warn(
            f"{estimator.label} uses a random generator of its own, which every worker starts "
            "afresh, so its draws repeat across replicates; take an argument named rng",
            stacklevel=2,
        )
    arguments, options = list(function.arguments)[1:], {}
    for name, written in estimator.options.items():
        with problems.at("estimators", estimator.label, name):
            if name == "rng" or (name not in arguments and not function.takes_any):
                hint = suggest(name, arguments)
                raise InputError(f"{function.name} has no option '{name}'{hint}")
            options[name] = read_option(name, written, function, scenario.vocabulary())
    if estimator.own_formula and ("formula" in arguments or function.takes_any):
        options["formula"] = estimator.own_formula
    for name in arguments:
        if function.arguments[name] and name not in ("rng", *options, *estimator.options):
            raise InputError(f"{function.name} needs the option '{name}'")
    return function, options
