"""One sample of replicates to its measures and their Monte Carlo errors."""
