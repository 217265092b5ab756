"""Kernels that fit generalised linear models."""
