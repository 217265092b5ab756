"""A study as one HTML page: its design, then its results."""
