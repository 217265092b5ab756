"""Replicates to the cube of measures."""
