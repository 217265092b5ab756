"""Regression and instrumental-variable estimators for a binary outcome."""

from simstudy.estimators.binary.regression import logistic
from simstudy.estimators.binary.two_stage import predictor_substitution, residual_inclusion

__all__ = ["logistic", "predictor_substitution", "residual_inclusion"]
