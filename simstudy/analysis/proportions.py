"""Exact limits for a proportion, whose MCSE misleads near 0 and 1."""


def exact_limits(successes: float, trials: float, tail: float) -> tuple[float, float]:
    """Clopper and Pearson's limits: each is wrong with a chance of at most ``tail``."""
    from scipy.special import betaincinv

    failures = trials - successes
    low = betaincinv(successes, failures + 1, tail) if successes > 0 else 0.0
    high = 1 - betaincinv(failures, successes + 1, tail) if failures > 0 else 1.0
    return float(low), float(high)
