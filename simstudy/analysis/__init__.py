"""Replicates to measures, expectations and comparisons."""
