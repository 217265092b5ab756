"""YAML to a validated, immutable Scenario."""
