"""One task: draw, fit and record; and the isolation of users' code."""
