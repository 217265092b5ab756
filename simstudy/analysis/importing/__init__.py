"""Replicates that other software made, on their way into a store."""
