"""Estimators that are written as a likelihood, a loss or equations in some unknowns."""
