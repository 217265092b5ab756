"""Regression and instrumental-variable estimators for a binary outcome."""

from simstudy.estimators.binary.two_stage import predictor_substitution, residual_inclusion
from simstudy.estimators.glm import logistic

__all__ = ["logistic", "predictor_substitution", "residual_inclusion"]
