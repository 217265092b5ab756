"""The options that repeat an analysis on altered data: bootstrap, permutations and impute."""
