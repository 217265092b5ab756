"""Model formulas: ``Y ~ B + [S ~ R + R:B]``, or ``Y ~ B + S | B + R + R:B`` as in R's ivreg."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache

from simstudy.errors import InputError
from simstudy.language.parser import Parser
from simstudy.language.syntax import Call, Name, Node, canonical, names_in

MOST_TERMS = 1_000
CENSORED = ("Surv", "Interval")
CATEGORICAL = ("C", "factor")

Term = tuple[Node, ...]
"""The factors of a product. The intercept is the product of none."""


@dataclass(frozen=True)
class Formula:
    """Two formulas that describe one model are equal, however they were written."""

    outcome: Node
    exogenous: tuple[Term, ...]
    endogenous: tuple[Term, ...]
    instruments: tuple[Term, ...]
    text: str = field(compare=False)

    @property
    def factors(self) -> list[Node]:
        terms = self.exogenous + self.endogenous + self.instruments
        return list(dict.fromkeys(factor for term in terms for factor in term))

    @property
    def variables(self) -> list[str]:
        """Every variable that the model reads, the outcome's first."""
        nodes = [self.outcome, *self.factors]
        return list(dict.fromkeys(name for node in nodes for name in names_in(node)))

    @property
    def categorical(self) -> list[str]:
        """The variables that are wrapped in ``C()``."""
        calls = (f for f in self.factors if isinstance(f, Call) and f.function in CATEGORICAL)
        return [canonical(call.operands[0]) for call in calls]

    def canonical(self) -> str:
        def side(terms: tuple[Term, ...]) -> str:
            return " + ".join(map(term_name, terms))

        regressors = side(self.exogenous) if () in self.exogenous else f"0 + {side(self.exogenous)}"
        bracket = f" + [{side(self.endogenous)} ~ {side(self.instruments)}]"
        return f"{canonical(self.outcome)} ~ {regressors}{bracket if self.endogenous else ''}"


@lru_cache(maxsize=1024)
def parse_formula(text: str) -> Formula:
    return _FormulaParser(text).formula()


def term_name(term: Term) -> str:
    return ":".join(map(canonical, term)) or "1"


class _FormulaParser(Parser):
    allows_dotted_names = True  # As R's column names often are.

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._bracket: tuple[list[Term], list[Term]] | None = None

    def formula(self) -> Formula:
        if "~" not in self.text:
            raise InputError(f"a formula reads 'outcome ~ terms', not '{self.text[:80]}'")
        outcome = self.expression()
        self.expect("~")
        parts = [self._sum([()])]
        while self.accept("|"):
            parts.append(self._sum([()]))
        self.finish()
        exogenous, endogenous, instruments = map(tuple, self._roles(parts))
        formula = Formula(outcome, exogenous, endogenous, instruments, self.text)
        _check(formula)
        return formula

    def _roles(self, parts: list[list[Term]]) -> tuple[list[Term], list[Term], list[Term]]:
        """The exogenous terms, the endogenous ones and the excluded instruments."""
        if len(parts) > 3 or (self._bracket and len(parts) > 1):
            raise InputError(f"give the instruments once, in brackets or after a bar: {self.text}")
        if len(parts) == 2:
            regressors, instruments = parts
            if () in regressors and () not in instruments:
                raise InputError("the intercept is removed after the bar, but not before it")
            endogenous = _without(regressors, instruments)
            if not endogenous:
                raise InputError("every regressor is also after the bar, so none is endogenous")
            return _without(regressors, endogenous), endogenous, _without(instruments, regressors)
        endogenous, instruments = self._bracket or parts[1:] or ([], [])
        endogenous, instruments = _without(endogenous, [()]), _without(instruments, [()])
        for others, role in (parts[0], "a covariate"), (instruments, "an instrument"):
            if both := _without(endogenous, _without(endogenous, others)):
                raise InputError(f"{term_name(both[0])} is both endogenous and {role}")
        return parts[0], endogenous, _without(instruments, parts[0])

    def _sum(self, terms: list[Term]) -> list[Term]:
        with self.nested():
            sign: str | None = self.accept("+", "-") or "+"
            while sign:
                if self.next.kind == "number" and self.next.text in ("0", "1"):
                    keep = (self.take().text == "1") == (sign == "+")
                    terms = _distinct([(), *terms]) if keep else _without(terms, [()])
                elif sign == "+" and not self._bracket and self.accept("["):
                    self._read_bracket()
                elif sign == "+":
                    terms = _distinct(terms + self._product())
                else:
                    terms = _without(terms, self._product())
                sign = self.accept("+", "-")
            return terms

    def _read_bracket(self) -> None:
        self._bracket = [], []  # A second bracket, inside or after this one, is then an error.
        endogenous = self._sum([])
        self.expect("~")
        self._bracket = endogenous, self._sum([])
        self.expect("]")

    def _product(self) -> list[Term]:
        terms = self._interaction()
        while self.accept("*"):
            others = self._interaction()
            terms = _distinct(terms + others + _crossed(terms, others))
        return terms

    def _interaction(self) -> list[Term]:
        terms = self._factor()
        while self.accept(":"):
            terms = _crossed(terms, self._factor())
        return terms

    def _factor(self) -> list[Term]:
        if self.accept("("):
            terms = self._sum([])
            self.expect(")")
        elif self.next.kind in ("name", "quoted_name"):
            terms = [(self.atom(),)]
        elif self.at("."):
            raise InputError(f"name each regressor in place of the dot: {self.text}")
        else:
            raise self.error("a variable")
        if self.at("^", "/"):
            raise InputError(f"arithmetic in a formula goes inside I(), as in I(x^2): {self.text}")
        return terms


def _distinct(terms: Iterable[Term]) -> list[Term]:
    first_spellings: dict[frozenset[Node], Term] = {}
    for term in terms:
        first_spellings.setdefault(frozenset(term), term)
        if len(first_spellings) > MOST_TERMS:
            raise InputError(f"the formula has more than {MOST_TERMS:,} terms")
    return list(first_spellings.values())


def _crossed(left: list[Term], right: list[Term]) -> list[Term]:
    return _distinct(tuple(dict.fromkeys(a + b)) for a in left for b in right)


def _without(terms: list[Term], removed: list[Term]) -> list[Term]:
    unwanted = set(map(frozenset, removed))
    return [term for term in terms if frozenset(term) not in unwanted]


def _check(formula: Formula) -> None:
    if not formula.exogenous and not formula.endogenous:
        raise InputError(f"the formula has no regressors: {formula.text}")
    outcome = formula.outcome
    if (outcome,) in formula.exogenous + formula.endogenous + formula.instruments:
        raise InputError(f"the outcome {canonical(outcome)} is also on the right of the formula")
    if isinstance(outcome, Call) and outcome.function in CENSORED and len(outcome.operands) != 2:
        raise InputError("a censored outcome is Surv(time, event) or Interval(lower, upper)")
    for factor in formula.factors:
        match factor:
            case Call("I", (_,), ()) | Call("C" | "factor", (Name(),) | (Name(), _), ()):
                pass
            case Call("I" | "C" | "factor"):
                raise InputError("write I(expression), C(variable) or C(variable, [levels])")
