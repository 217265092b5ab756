"""The commands that judge results."""
