"""The functions that an expression may call. Importing the package registers them all."""

from simstudy.language.calls import distributions, functions, lookups, sequences, statistics

__all__ = ["distributions", "functions", "lookups", "sequences", "statistics"]
