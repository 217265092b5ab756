"""Turning a scenario into checked, self-contained jobs."""
