"""Reading each section of a scenario."""
