"""A model as it is written: its unknowns, the steps that depend on them, and its objective."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field

from simstudy.language.formula import Formula
from simstudy.language.syntax import Call, Name, Node, Operation, canonical, names_in

OF_A_PREDICTOR = ("columns", "coefficients")
"""The functions that take a linear predictor, and give its parts."""


@dataclass(frozen=True)
class Unknown:
    """A linear predictor if it has a formula, and otherwise one number."""

    formula: Formula | None = None
    start: Node | None = None
    above: Node | None = None
    below: Node | None = None

    @property
    def settings(self) -> dict[str, Node]:
        given = {"start": self.start, "above": self.above, "below": self.below}
        return {key: node for key, node in given.items() if node is not None}


@dataclass(frozen=True)
class ModelSpec:
    """A model as written. ``kind`` is the objective's key: log_likelihood, loss or equations."""

    kind: str
    objective: Node
    unknowns: Mapping[str, Unknown]
    steps: Mapping[str, Node] = field(default_factory=dict)
    prior: Node | None = None
    latent: Mapping[str, tuple[Node, ...]] = field(default_factory=dict)
    """Each effect's grouping: a variable, or several whose combinations are the groups."""

    @property
    def method(self) -> str:
        """The name under which its options are declared."""
        return "posterior" if self.prior else "latent" if self.latent else self.kind

    @property
    def names(self) -> list[str]:
        """The names whose values depend on the unknowns."""
        return [*self.unknowns, *self.latent, *self.steps]

    @property
    def formulas(self) -> dict[str, Formula]:
        return {name: each.formula for name, each in self.unknowns.items() if each.formula}

    def expressions(self) -> Iterator[Node]:
        """All that it reads of the data, apart from its formulas."""
        for node in [self.objective, *self.steps.values(), *filter(None, [self.prior])]:
            yield from data_parts(node, self.names, self.formulas)
        for unknown in self.unknowns.values():
            yield from unknown.settings.values()
        for grouping in self.latent.values():
            yield from grouping

    def canonical(self) -> list[object]:
        """The model as data that do not depend on its spacing. Stores compare these."""
        unknowns = [
            [name, x.formula and x.formula.canonical(), _texts(x.settings)]
            for name, x in self.unknowns.items()
        ]
        others = _texts({"log_prior": self.prior} if self.prior else {})
        others |= {f"latent {k}": ":".join(map(canonical, x)) for k, x in self.latent.items()}
        return [self.kind, canonical(self.objective), unknowns, _texts(self.steps) | others]


def _texts(nodes: Mapping[str, Node]) -> dict[str, str]:
    return {name: canonical(node) for name, node in nodes.items()}


def predictor_in(node: Node, predictors: Collection[str]) -> str | None:
    """The predictor whose parts it names, if it is such as ``eta[A]`` or ``columns(eta)``."""
    match node:
        case Operation("[]", (Name(name), _)) if name in predictors:
            return name
        case Call(function, (Name(name),)) if function in OF_A_PREDICTOR and name in predictors:
            return name
    return None


def data_parts(node: Node, names: Collection[str], predictors: Collection[str]) -> Iterator[Node]:
    """The largest parts of an expression that have none of these names."""
    if not any(name in names for name in names_in(node)):
        yield node
    elif not predictor_in(node, predictors):
        for operand in node.operands:
            yield from data_parts(operand, names, predictors)
