"""Least squares, and Newton's method for likelihoods."""
