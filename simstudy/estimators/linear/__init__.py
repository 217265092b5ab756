"""Least squares and the linear instrumental-variable estimators."""

from simstudy.estimators.linear.methods import anderson_rubin, fuller, jive, liml, ols, spsl, tsls

__all__ = ["anderson_rubin", "fuller", "jive", "liml", "ols", "spsl", "tsls"]
