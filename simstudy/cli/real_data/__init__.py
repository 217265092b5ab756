"""The commands for a table of real data."""
