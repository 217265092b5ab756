"""The estimators on a table of real data."""
