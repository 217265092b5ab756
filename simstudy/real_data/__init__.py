"""The estimators of a simulation, applied to one table of real data."""
