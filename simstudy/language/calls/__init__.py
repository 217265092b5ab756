"""The functions that an expression may call. Importing the package registers them all."""

from simstudy.language.calls import (
    calculus,
    distributions,
    functions,
    lookups,
    matrices,
    sequences,
    statistics,
)

__all__ = [
    "calculus",
    "distributions",
    "functions",
    "lookups",
    "matrices",
    "sequences",
    "statistics",
]
