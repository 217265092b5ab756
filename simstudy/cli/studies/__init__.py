"""The commands that write, check and run a scenario."""
