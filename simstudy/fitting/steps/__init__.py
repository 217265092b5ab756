"""Estimators that are written as steps and expressions."""
