"""Generalised linear models."""

from simstudy.estimators.glm.methods import glm, logistic

__all__ = ["glm", "logistic"]
