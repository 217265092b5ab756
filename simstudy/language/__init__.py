"""Expressions and formulas: their syntax, their checks and the one evaluator."""
