"""Least squares and the linear instrumental-variable estimators."""

from simstudy.estimators.linear.anderson_rubin_set import anderson_rubin
from simstudy.estimators.linear.jackknife import jive
from simstudy.estimators.linear.methods import fuller, liml, ols, tsls
from simstudy.estimators.linear.stein import spsl

__all__ = ["anderson_rubin", "fuller", "jive", "liml", "ols", "spsl", "tsls"]
