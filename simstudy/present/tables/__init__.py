"""A summary as a table."""
