"""Bayesian instrumental-variable models for an outcome that may be censored."""

from simstudy.estimators.bayes.mixture import bayes_iv_dpm
from simstudy.estimators.bayes.parametric import bayes_iv

__all__ = ["bayes_iv", "bayes_iv_dpm"]
