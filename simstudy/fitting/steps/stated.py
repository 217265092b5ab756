"""The results that an estimator states as expressions, each one number a data set."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.estimators.design import Model
from simstudy.estimators.estimates import TEST, Estimates, wald_limits, wald_p_value
from simstudy.fitting.bound_fit import BoundFit
from simstudy.fitting.fitted import Fitted
from simstudy.fitting.places import within
from simstudy.fitting.sample import Sample
from simstudy.fitting.scope import Scope
from simstudy.language.syntax import Node
from simstudy.language.values import Value
from simstudy.numerics.arrays import Floats
from simstudy.scenario.estimator_model import Estimator

Results = Mapping[str, Node | Mapping[str, Node]]
Place = tuple[str, ...]


class Numbers:
    """Expressions, each known by its place in the estimator's entry."""

    def __init__(self, nodes: Mapping[Place, Node], scope: Scope) -> None:
        self._values: dict[Place, Value] = {}
        for place, node in nodes.items():
            with within(*place):
                value = self._values[place] = scope.compile(node)
                if value.width is not None:
                    raise InputError(f"this gives {value.width} numbers, and one is needed")
                if value.shape[-1:] not in ((), (1,)):
                    raise InputError(
                        "this gives a value for each row, and one number a data set is needed, "
                        "as mean(...) gives"
                    )
        self.usage = scope.usage(nodes.values())

    @np.errstate(all="ignore")
    def __call__(self, sample: Sample) -> dict[Place, Floats]:
        found = {}
        for place, value in self._values.items():
            with within(*place):
                found[place] = np.broadcast_to(np.ravel(value.compute(sample)), sample.count)
        return found


class Stated(BoundFit):
    """One expression in place of a mapping stands for every term.

    Its option ``subset`` chooses the rows of all its steps, so the caller applies that.
    """

    def __init__(self, entry: Estimator, estimands: Sequence[str], scope: Scope) -> None:
        super().__init__(entry, scope)
        results, terms = entry.results, stated_terms(entry.results, estimands)
        self.model, self.key = Model((), terms), f"(stated) {id(self)}"
        self._places: dict[str, list[Place]] = {}
        nodes: dict[Place, Node] = {}
        for quantity, given in results.items():
            if isinstance(given, Mapping):
                self._places[quantity] = [(quantity, term) for term in terms]
                nodes |= {(quantity, term): node for term, node in given.items()}
            else:
                self._places[quantity] = [(quantity,)] * len(terms)
                nodes[quantity,] = given
        self._numbers, self.states_a_test = Numbers(nodes, scope), "p_value" in results
        self.usage = self._numbers.usage | self.row_options.usage

    def problems(self) -> list[str]:
        found = super().problems()
        if self.plan.permutations and {"se", "p_value"} <= self._places.keys():
            found.append(
                "permutations would test for no effect, in place of the stated p_value; "
                "leave out p_value, or state nothing else"
            )
        return found

    @np.errstate(all="ignore")
    def _fit(self, sample: Sample) -> Fitted:
        numbers = self._numbers(sample)
        found: dict[str, Any] = {
            quantity: np.stack([numbers[place] for place in places], axis=1)
            for quantity, places in self._places.items()
        }
        faults: dict[str, Any] = {}
        if "se" in found:
            estimate, se = found["estimate"], found["se"]
            df = found.setdefault("df", np.full_like(se, np.inf))
            faults |= {"se is negative": se < 0, "df is not positive": df <= 0}
            if "lower" not in found:
                found["lower"], found["upper"] = wald_limits(estimate, se, sample.level, df)
            if "p_value" not in found:
                found["p_value"] = wald_p_value(estimate, se, df)
        if "p_value" in self._places:
            faults["p_value is not between 0 and 1"] = np.abs(found["p_value"] - 0.5) > 0.5 + 1e-12
        hint = "; a statistic leaves out missing values only with among=" * sample.incomplete
        unusable = {
            f"{quantity} is not a number{hint}": np.isnan(found[quantity])
            for quantity in self._places
        }
        failures = {text: mask.any(axis=1) for text, mask in (faults | unusable).items()}
        terms, estimate = self.model.regressors, found.pop("estimate", None)
        return self._with_test(Estimates(terms, estimate, failures=failures, **found), sample)


def stated_terms(results: Results, estimands: Sequence[str]) -> tuple[str, ...]:
    mapped = next((given for given in results.values() if isinstance(given, Mapping)), None)
    if mapped is not None:
        return tuple(mapped)
    if results.keys() == {"p_value"} or not estimands:
        return (TEST,)
    if len(estimands) > 1:
        with within(quantity := next(iter(results))):
            example = f"{quantity}: {{{estimands[0]}: ...}}"
            raise InputError(f"there are several estimands, so name the term, as in {example}")
    return tuple(estimands)
