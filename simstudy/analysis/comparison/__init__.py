"""A run against the tables that a paper printed."""
