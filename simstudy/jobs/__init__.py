"""A Scenario to checked, self-contained jobs."""
