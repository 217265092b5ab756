"""Reading YAML into a validated, immutable `Scenario`."""
