"""How many replicates a precision takes, and where a measure meets a goal."""
