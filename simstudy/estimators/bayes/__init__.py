"""Bayesian instrumental-variable models for an outcome that may be censored."""

from simstudy.estimators.bayes.methods import bayes_iv, bayes_iv_dpm

__all__ = ["bayes_iv", "bayes_iv_dpm"]
