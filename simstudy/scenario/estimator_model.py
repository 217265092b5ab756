"""An entry of ``estimators``, once it has been read."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from simstudy.language.formula import Formula
from simstudy.language.syntax import Node
from simstudy.user_code.function import UserFunction


@dataclass(frozen=True)
class FunctionCall:
    """A function in R or Python, with what it is given and how its result is read.

    Attributes
    ----------
    arguments
        The keys of its entry that go to the function.
    returns
        The function's own name for each result.
    read
        Code in its language, which gives a result or a diagnostic of ``fit``.
    gives_p_value
        Whether a number alone is a p-value, as it is in a study without estimands.
    """

    function: UserFunction
    arguments: Mapping[str, Any]
    returns: Mapping[str, Any] = field(default_factory=dict)
    read: Mapping[str, Any] = field(default_factory=dict)
    gives_p_value: bool = False


@dataclass(frozen=True)
class Estimator:
    """Some steps and a result. A step that is a fit is an `Estimator` too.

    Attributes
    ----------
    method
        A built-in's name, a user's function or a reference to it. It is None if the estimator
        states its ``results`` as expressions.
    own_formula
        A function's, as text, since it may be in another grammar.
    steps
        What is worked out first, in order: expressions, and fits.
    results
        By quantity, such as ``estimate``: one expression, or one for each term.
    terms
        The fit's own name for each estimand, where the two differ.
    call
        Once a function has been loaded. ``options`` then holds only simstudy's own.
    is_column
        It is a step ``{function: ...}``, whose function gives a value for each row.
    is_sound
        False if a problem was found in it.
    """

    label: str
    method: str | Callable[..., Any] | None
    formula: Formula | None
    options: Mapping[str, Any]
    where: Node | None = None
    replicates: int | None = None
    timeout: float | None = None
    own_formula: str | None = None
    steps: Mapping[str, "Node | Estimator"] = field(default_factory=dict)
    results: Mapping[str, Node | Mapping[str, Node]] = field(default_factory=dict)
    diagnostics: Mapping[str, Node] = field(default_factory=dict)
    terms: Mapping[str, str] = field(default_factory=dict)
    call: FunctionCall | None = None
    is_column: bool = False
    is_sound: bool = True

    def replicates_of(self, count: int) -> int:
        """How many it is run on, of a cell's ``count``."""
        return min(count, self.replicates or count)

    def fits(self) -> list["Estimator"]:
        """Itself, and those of its steps that are fits or functions."""
        return [self, *(step for step in self.steps.values() if isinstance(step, Estimator))]

    def expressions(self) -> Iterator[Node]:
        """Those of its results and diagnostics."""
        for given in [*self.results.values(), self.diagnostics]:
            yield from given.values() if isinstance(given, Mapping) else [given]

    @property
    def is_own(self) -> bool:
        """Whether its method is a function in R or Python."""
        method = self.method or ""
        return self.is_column or callable(method) or ":" in method or method.startswith("<")

    @property
    def runs_user_code(self) -> bool:
        return any(fit.is_own for fit in self.fits())
