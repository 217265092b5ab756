"""Scenario, cell and replicate numbers to arrays."""
