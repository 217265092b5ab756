"""Model formulas: ``Y ~ B + [S ~ R + R:B]``, or ``Y ~ B + S | B + R + R:B`` as in R's ivreg."""

from simstudy.language.formula.parser import parse_formula, read_term
from simstudy.language.formula.terms import Formula, term_name

__all__ = ["Formula", "parse_formula", "read_term", "term_name"]
