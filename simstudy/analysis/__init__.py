"""Turning replicates into measures, and measures into verdicts, comparisons and plans."""
