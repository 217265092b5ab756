"""The random numbers of R, for ``rng: r``."""
