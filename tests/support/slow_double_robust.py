"""The double-robust estimators for one data set, step by step with statsmodels."""

import numpy as np
import statsmodels.api as sm
from scipy.linalg import orth


class SlowFits:
    """Each method returns its estimate and naive standard error."""

    def __init__(self, y, c, x, z, probability=None):
        self.y, self.c, self.x, self.z, self.probability = y, c, x, z, probability
        self.p = self.probabilities(c[:, :0])
        self.first_stage = sm.OLS(x, np.hstack([c, self.times(z)])).fit()

    def times(self, values):
        return values[:, None] * self.c

    def probabilities(self, extension):
        if self.probability is None:
            return sm.Logit(self.z, orth(np.hstack([self.c, extension]))).fit(disp=0).predict()
        known = np.full(len(self.z), self.probability)
        if not extension.size:
            return known
        offset = np.log(known / (1 - known))
        model = sm.GLM(self.z, orth(extension), sm.families.Binomial(), offset=offset)
        return model.fit(tol=1e-13).fittedvalues

    def index(self, p):
        return self.c @ sm.OLS(self.x, self.times(self.z - p)).fit().params

    def refitted_index(self):
        return self.index(self.probabilities(self.times(self.index(self.p))))

    def residual(self, psi, columns, weights):
        return sm.WLS(self.y - psi * self.x, columns, weights).fit().resid

    def with_se(self, psi, g, columns, weights=1.0):
        spread = np.std(g * self.residual(psi, columns, weights), ddof=1)
        return psi, spread / np.sqrt(len(g)) / abs(np.mean(g * self.x))

    def solve(self, g, columns, weights=1.0, passes=None):
        if passes is None:
            at_zero, at_one = (g @ self.residual(psi, columns, weights) for psi in (0, 1))
            return self.with_se(at_zero / (at_zero - at_one), g, columns, weights)
        second_stage = np.column_stack([self.first_stage.fittedvalues, self.c])
        psi = sm.OLS(self.y, second_stage).fit().params[0]
        for _ in range(passes):
            m = sm.WLS(self.y - psi * self.x, columns, weights).fit().fittedvalues
            psi = g @ (self.y - m) / (g @ self.x)
        return self.with_se(psi, g, columns, weights)

    def loc_eff_index(self):
        return self.c @ self.first_stage.params[self.c.shape[1] :]

    def loc_eff(self, passes=None):
        return self.solve(self.loc_eff_index() * (self.z - self.p), self.c, passes=passes)

    def eem(self, passes=None):
        g = self.index(self.p) * (self.z - self.p)
        return self.solve(g, self.c, g**2, passes)

    def br_beta(self):
        e = self.refitted_index()
        extended = orth(np.hstack([self.c, self.times(e * self.p * (1 - self.p))]))
        return self.solve(e * (self.z - self.p), extended)

    def br_gamma(self):
        e = self.refitted_index()
        p = self.probabilities(self.times(e))
        g = e * (self.z - p)
        return self.with_se(g @ self.y / (g @ self.x), g, self.c, p * (1 - p))


class SlowModified(SlowFits):
    """For the columns X and X times the first covariate. Each method returns both estimates."""

    def __init__(self, y, c, exposures, z, probability):
        super().__init__(y, c, exposures[:, 0], z, probability)
        self.exposures, self.modifiers = exposures, c[:, :2]

    def products(self, e):
        return np.hstack([self.times(e * modifier) for modifier in self.modifiers.T])

    def refitted_index(self):
        return self.index(self.probabilities(self.products(self.index(self.p))))

    def root(self, g, columns, weights=1.0):
        """Solve for the effects and m together."""
        equations = np.hstack([g[:, None] * self.modifiers, (columns.T * weights).T])
        regressors = np.hstack([self.exposures, columns])
        return np.linalg.solve(equations.T @ regressors, equations.T @ self.y)[:2]

    def eem(self):
        g, v = self.index(self.p) * (self.z - self.p), self.c[:, 1]
        return self.root(g, self.c, g**2 * (1 + (v - v.mean()) ** 2 / v.var()))

    def br_beta(self):
        e = self.refitted_index()
        extended = orth(np.hstack([self.c, self.products(e * self.p * (1 - self.p))]))
        return self.root(e * (self.z - self.p), extended)

    def br_gamma(self):
        e = self.refitted_index()
        return self.root(e * (self.z - self.probabilities(self.products(e))), self.c[:, :0])
