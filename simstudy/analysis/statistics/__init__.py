"""Statistics of series that arrive in pieces, in memory that does not grow with them."""
