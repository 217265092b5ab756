"""Sandwich standard errors of any estimating equations, by numerical differentiation."""

import numpy as np
from statsmodels.tools.numdiff import approx_fprime


def jacobian(function, point):
    return approx_fprime(point, function, centered=True)


def stacked_se(equations, root):
    """``equations(parameters)`` gives (subject, equation), and must sum to zero at ``root``."""
    terms = equations(root)
    np.testing.assert_allclose(terms.mean(axis=0), 0, atol=1e-7)
    bread = np.linalg.inv(jacobian(lambda point: equations(point).sum(axis=0), root))
    return np.sqrt(np.diag(bread @ terms.T @ terms @ bread.T))
