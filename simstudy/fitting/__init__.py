"""Fitting an estimator to a batch of data sets: formulas, steps and expressions."""
