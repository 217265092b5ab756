"""Fits that are functions in R or Python: what they are given, and what is taken from them."""
