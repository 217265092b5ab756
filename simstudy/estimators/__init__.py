"""Arrays to estimates, one module a family of methods."""
