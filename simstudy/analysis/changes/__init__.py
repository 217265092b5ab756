"""What changed between two stores, beyond Monte Carlo error."""
