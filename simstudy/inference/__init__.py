"""What every method shares: designs, estimates, sandwiches, tests, resampling and imputation."""
