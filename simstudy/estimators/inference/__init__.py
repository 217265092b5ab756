"""Standard errors, degrees of freedom and tests, written once for every method that they suit."""
