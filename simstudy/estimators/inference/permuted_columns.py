"""Which columns a permutation test moves, worked out from their names."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from simstudy.errors import InputError, suggest
from simstudy.estimators.design import INTERCEPT, Model
from simstudy.estimators.inference.hypothesis import read_hypothesis
from simstudy.estimators.inference.options import Plan, Traits, listed
from simstudy.numerics.arrays import Floats

_VARIABLE = re.compile(r"`([^`]+)`|(?<![\w.])([^\W\d][\w.]*)(?![\w.]|\s*(?:\(|=[^=]))")
_NOT_VARIABLES = re.compile(r"""\[[^\]]*\]|'[^']*'|"[^"]*"|\b(?:and|or|not|in)\b| \(upper\)$""")


class Scheme(NamedTuple):
    """One set of permutations.

    Attributes
    ----------
    moved
        The columns that depend on ``variables`` alone.
    products
        The interactions of those with other columns, each with the columns that it multiplies.
    terms
        Those that get their p-values from it.
    effects
        What each column adds to the outcome under the hypothesis, if any adds something.
    """

    variables: tuple[str, ...]
    moved: list[int]
    products: dict[int, list[int]]
    terms: tuple[str, ...]
    effects: Floats | None = None


def variables_in(text: str) -> list[str]:
    return [quoted or plain for quoted, plain in _VARIABLE.findall(_NOT_VARIABLES.sub(" ", text))]


def schemes(traits: Traits, plan: Plan, model: Model, terms: tuple[str, ...]) -> list[Scheme]:
    """Or an `InputError`. Without ``permute``, each term's own variable is permuted for it."""
    tested, effects = _tested(traits, plan, model, terms)
    own = [term for term in tested if term in model.regressors and term != INTERCEPT]
    if plan.permute:
        sets = [listed(plan.permute)]
    elif not model.outcome:
        # Of two variables it does not matter which moves.
        names = [name for name in model.columns if name not in model.units]
        if len(names) != 2 or model.units:
            raise InputError("needs the variable to permute, as in permute: A")
        sets = [names[:1]]
    elif traits.permutations == "instruments":
        sets = [[variables_in(name)[0] for name in model.instruments]]
    else:
        names = own or [name for name in model.regressors if name != INTERCEPT]
        names = list(dict.fromkeys(variables_in(name)[0] for name in names))
        if not names:
            raise InputError("has no regressor to permute")
        sets = [[name] for name in names] if own and not plan.test else [names]
    found = []
    for variables in sets:
        moved, products = _columns(model, variables)
        changed = [model.columns[at] for at in (*moved, *products)]
        if len(sets) > 1:
            served = [term for term in own if variables_in(term)[0] in variables]
        elif own and not model.endogenous and model.outcome and model.outcome[0] not in changed:
            served = [term for term in own if term in changed]
        else:
            slopes = [term for term in tested if term != INTERCEPT]
            served = [term for term in slopes if {*variables_in(term)} & {*variables}] or slopes
        if not served:
            raise InputError(f"tests no term that depends on {', '.join(variables)}")
        if effects is not None and model.outcome[0] in changed:
            raise InputError("cannot permute the outcome to test an effect other than zero")
        found.append(Scheme(tuple(variables), moved, products, tuple(served), effects))
    return found


def _tested(
    traits: Traits, plan: Plan, model: Model, terms: tuple[str, ...]
) -> tuple[list[str], Floats | None]:
    if not plan.test:
        return list(terms), None
    contrasts, values = read_hypothesis(plan.test, terms, model)
    involved = np.asarray(contrasts.any(axis=0))
    tested = [term for term, is_in in zip(terms, involved, strict=True) if is_in]
    if not values.any() or traits.permutations == "instruments":
        return tested, None
    if not traits.linear or involved.sum() != len(values) or INTERCEPT in tested:
        raise InputError(
            "can test by permutation only that there is no effect, or with ols that it has a "
            "stated size"
        )
    effects = np.zeros(len(model.columns))
    effects[list(map(model.columns.index, tested))] = np.linalg.solve(
        contrasts[:, involved], values
    )
    return tested, effects


def _columns(model: Model, variables: Collection[str]) -> tuple[list[int], dict[int, list[int]]]:
    columns = model.columns
    known = dict.fromkeys(v for name in columns if name != INTERCEPT for v in variables_in(name))
    permuted = set()
    for name in variables:
        block = {v for v in known if re.fullmatch(rf"{re.escape(name)}\d+", v)}
        if name not in known and not block:
            raise InputError(f"has no variable '{name}' to permute{suggest(name, known)}")
        permuted |= {name} if name in known else block
    if model.censored and permuted & (outcome := {*variables_in(" + ".join(model.outcome))}):
        permuted |= outcome
    if permuted >= known.keys():
        raise InputError("would permute all of its variables together, which changes nothing")
    moved, products = [], {}
    for at, name in enumerate(columns):
        read = set(variables_in(name))
        if read & permuted and read <= permuted:
            moved.append(at)
        elif read & permuted:
            parts = re.split(r":(?![^\[(]*[\])])", name)
            if len(parts) == 1 or not set(parts) <= set(columns):
                raise InputError(
                    f"cannot rebuild '{name}' after permuting {', '.join(variables)}; write an "
                    "interaction with all its main effects, as in A*X, or make it in steps"
                )
            products[at] = list(map(columns.index, parts))
    return moved, products
