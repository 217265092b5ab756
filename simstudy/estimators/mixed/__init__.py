"""The linear mixed model."""

from simstudy.estimators.mixed.linear_mixed import mixed

__all__ = ["mixed"]
