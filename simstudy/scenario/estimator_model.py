"""An entry of ``estimators``, once it has been read."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from simstudy.language.formula import Formula
from simstudy.language.syntax import Node


@dataclass(frozen=True)
class Estimator:
    """``method`` is a built-in's name, a user's function or a reference to it.

    It is None if the estimator states its ``results`` as expressions.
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
    """What is worked out first, in order: expressions, and fits."""
    results: Mapping[str, Node | Mapping[str, Node]] = field(default_factory=dict)
    """By quantity, such as ``estimate``: one expression, or one for each term."""
    diagnostics: Mapping[str, Node] = field(default_factory=dict)
    is_sound: bool = True
    """False if a problem was found in it."""

    def replicates_of(self, count: int) -> int:
        """How many it is run on, of a cell's ``count``."""
        return min(count, self.replicates or count)

    def fits(self) -> list["Estimator"]:
        """Itself, and those of its steps that are fits."""
        return [self, *(step for step in self.steps.values() if isinstance(step, Estimator))]

    def expressions(self) -> Iterator[Node]:
        """Those of its results and diagnostics."""
        for given in [*self.results.values(), self.diagnostics]:
            yield from given.values() if isinstance(given, Mapping) else [given]

    @property
    def is_own(self) -> bool:
        method = self.method or ""
        return callable(method) or ":" in method or method.startswith("<")
