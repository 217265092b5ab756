"""Text to a `Formula`, as in ``Y ~ B + [S ~ R]``. It means what it would in R, or is refused."""

import re
from collections.abc import Iterable
from functools import lru_cache

from simstudy.errors import InputError
from simstudy.language.formula import (
    BASES,
    CATEGORICAL,
    CENSORED,
    Formula,
    RandomEffects,
    Term,
    basis_arguments,
    term_name,
    term_sum,
    wrapped,
)
from simstudy.language.parser import Parser
from simstudy.language.syntax import Call, Name, Node, calls_in, canonical

MOST_TERMS = 1_000


def distinct(terms: Iterable[Term]) -> list[Term]:
    first_spellings: dict[frozenset[Node], Term] = {}
    for term in terms:
        first_spellings.setdefault(frozenset(term), term)
        if len(first_spellings) > MOST_TERMS:
            raise InputError(f"the formula has more than {MOST_TERMS:,} terms")
    return list(first_spellings.values())


def crossed(left: list[Term], right: list[Term]) -> list[Term]:
    return distinct(tuple(dict.fromkeys(a + b)) for a in left for b in right)


def without(terms: list[Term], removed: list[Term]) -> list[Term]:
    unwanted = set(map(frozenset, removed))
    return [term for term in terms if frozenset(term) not in unwanted]


def up_to_order(terms: list[Term], order: int) -> list[Term]:
    """``(a + b + c)^2``: the terms, and their products of at most ``order``."""
    result = terms
    for _ in range(min(order, len(terms)) - 1):
        result = distinct(result + crossed(result, terms))
    return result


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
    """Raise an `InputError` for a formula that has no valid meaning."""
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


_DOTTED_CALLS = {"as.factor": "C({})", "as.character": "C({})", "as.numeric": "{}"}


@lru_cache(maxsize=1024)
def parse_formula(text: str) -> Formula:
    parser = _FormulaParser(text)
    for function, argument in re.findall(r"\b(as\.\w+)\(\s*([^()]*)", text):
        if function in _DOTTED_CALLS:
            here = _DOTTED_CALLS[function].format(argument.strip())
            raise InputError(f"in place of {function}({argument}), write {here}")
    return parser.formula()


def read_term(text: str) -> str:
    """The term as a model names it, whatever the spacing."""
    if text.strip("()").lower() == "intercept" and text != "intercept":
        return "Intercept"
    try:
        (term,) = parse_formula(f"_ ~ 0 + {text}").exogenous
    except ValueError:
        return text
    return text if "[" in text else term_name(term)


class _FormulaParser(Parser):
    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._bracket: tuple[list[Term], list[Term]] | None = None
        self._ones = 0
        self._written: list[Node] = []
        self._offsets: list[Node] = []
        self._random: list[RandomEffects] = []

    def formula(self) -> Formula:
        if "~" not in self.text:
            raise InputError(f"a formula reads 'outcome ~ terms', not '{self.text[:80]}'")
        outcome = self.expression()
        self.expect("~")
        parts = [self._sum([()], is_main=True)]
        while self.accept("|"):
            parts.append(self._sum([()]))
        if len(parts) > 1 and self.accept("~"):
            raise self._as_in_fixest(parts)
        self.finish()
        exogenous, endogenous, instruments = map(tuple, self._roles(parts))
        terms = [*exogenous, *endogenous, *instruments]
        terms += [term for each in self._random for term in (*each.terms, each.group)]
        used = {factor for term in terms for factor in term}
        removed = tuple(dict.fromkeys(node for node in self._written if node not in used))
        others = tuple(dict.fromkeys(self._offsets)), tuple(self._random), removed
        check(formula := Formula(outcome, exogenous, endogenous, instruments, self.text, *others))
        return formula

    def _as_in_fixest(self, parts: list[list[Term]]) -> InputError:
        sides = [without(terms, [()]) for terms in (*parts, self._sum([]))]
        covariates, *absorbed, endogenous, instruments = (term_sum(tuple(each)) for each in sides)
        outcome = self.text.partition("~")[0].strip()
        advice = f"{outcome} ~ {covariates or 1} + [{endogenous} ~ {instruments}]"
        advice += "".join(
            f", with the option absorb: [{each.replace(' +', ',')}]" for each in absorbed
        )
        return InputError(f"instruments go in brackets; write {advice}")

    def _roles(self, parts: list[list[Term]]) -> tuple[list[Term], list[Term], list[Term]]:
        """The exogenous terms, the endogenous ones and the excluded instruments."""
        if len(parts) > 3 or (self._bracket and len(parts) > 1):
            raise InputError(f"give the instruments once, in brackets or after a bar: {self.text}")
        if len(parts) == 2:
            regressors, instruments = parts
            if () in regressors and () not in instruments:
                raise InputError("the intercept is removed after the bar, but not before it")
            if not (endogenous := without(regressors, instruments)):
                return regressors, [], []  # Each is its own instrument, which is least squares.
            return without(regressors, endogenous), endogenous, without(instruments, regressors)
        endogenous, instruments = self._bracket or parts[1:] or ([], [])
        endogenous, instruments = without(endogenous, [()]), without(instruments, [()])
        for others, role in (parts[0], "a covariate"), (instruments, "an instrument"):
            if both := without(endogenous, without(endogenous, others)):
                raise InputError(f"{term_name(both[0])} is both endogenous and {role}")
        return parts[0], endogenous, without(instruments, parts[0])

    def _sum(self, terms: list[Term], *, is_main: bool = False) -> list[Term]:
        """The terms of a sum. Only the main one may have offsets and random effects."""
        with self.nested():
            sign: str | None = self.accept("+", "-") or "+"
            while sign:
                special = len(self._offsets) + len(self._random)
                if self.next.kind == "number" and self.next.text in ("0", "1"):
                    keep = (self.take().text == "1") == (sign == "+")
                    self._ones += keep
                    terms = distinct([(), *terms]) if keep else without(terms, [()])
                elif sign == "+" and not self._bracket and self.accept("["):
                    self._read_bracket()
                elif sign == "+":
                    terms = distinct(terms + self._product())
                else:
                    terms = without(terms, self._product())
                if len(self._offsets) + len(self._random) > special and not (
                    is_main and sign == "+"
                ):
                    raise self._misplaced()
                sign = self.accept("+", "-")
            return terms

    def _misplaced(self) -> InputError:
        return InputError(f"an offset or a random term can only be added to the model: {self.text}")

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
            terms = distinct(terms + others + self._crossed(terms, others))
        if self.at("/"):
            raise InputError(
                f"write a + a:b to nest, or I(a/b) to divide, in place of the slash: {self.text}"
            )
        return terms

    def _interaction(self) -> list[Term]:
        terms = self._factor()
        while self.accept(":"):
            others = self._factor()
            if () in terms + others:  # R and patsy read this differently.
                raise InputError(f"1 cannot be part of an interaction: {self.text}")
            terms = self._crossed(terms, others)
        return terms

    def _crossed(self, left: list[Term], right: list[Term]) -> list[Term]:
        if not (left and right):
            raise self._misplaced()
        return crossed(left, right)

    def _factor(self) -> list[Term]:
        if self.accept("("):
            terms = self._bracketed()
        elif self.next.kind in ("name", "quoted_name"):
            terms = self._atom()
        elif self.at("."):
            raise InputError(f"name each regressor in place of the dot: {self.text}")
        else:
            raise self.error("a variable")
        if not self.accept("^"):
            return terms
        order = self.take().text
        if len(terms) < 2 or not order.isdecimal() or not 0 < len(order.lstrip("0")) < 4:
            raise InputError(f"arithmetic in a formula goes inside I(), as in I(x^2): {self.text}")
        return up_to_order(terms, int(order))

    def _atom(self) -> list[Term]:
        match node := self.atom():
            case Call("offset", (offset,), ()):
                self._offsets.append(offset)
                return []
        self._written.append(node)
        return [(node,)]

    def _bracketed(self) -> list[Term]:
        ones = self._ones
        terms = self._sum([()])
        if self.at("|"):
            correlated = not self.text.startswith("||", self.take().start)
            self._random += [RandomEffects(tuple(terms), g, correlated) for g in self._groups()]
            if not terms:
                raise InputError(f"a random term has nothing before its bar: {self.text}")
            terms = []
        elif () not in terms:
            raise InputError(f"remove the intercept outside the brackets: {self.text}")
        elif self._ones == ones:
            terms = without(terms, [()])
        self.expect(")")
        return terms

    def _groups(self) -> list[Term]:
        """A random term's groupings. ``school/class`` gives ``school`` and ``school:class``."""
        groups: list[Term] = []
        while not groups or self.accept("/"):
            group = [*groups[-1], self.atom()] if groups else [self.atom()]
            while self.accept(":"):
                group.append(self.atom())
            groups.append(tuple(dict.fromkeys(group)))
            if len(groups) > 10:
                raise InputError("a random term may nest 10 groupings at most")
        return groups
