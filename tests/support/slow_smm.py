"""The measurement-error estimators, subject by subject, with SciPy's solvers."""

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import norm


def se(values):
    return values.std(ddof=1) / np.sqrt(len(values))


def ends(bound):
    return np.array(bound if np.ndim(bound) else [-bound, bound])


class SlowSmm:
    """For a trial whose arm R = 0 is unexposed. Each method gives (estimate, lower, upper)."""

    def __init__(self, covariates, assigned, exposure, outcome, probability, level):
        def line(response, arm):
            rows = assigned == arm
            return covariates @ np.linalg.lstsq(covariates[rows], response[rows])[0]

        self.r, self.w, self.y = assigned, exposure, outcome - line(outcome, 0)
        self.b = assigned - (assigned.mean() if probability is None else probability)
        self.a = self.b * line(exposure, 1)
        self.k = np.mean(self.a * self.r) / np.mean(self.b * self.r)
        self.d = self.a - self.k * self.b
        self.alpha, self.z = 1 - level, norm.ppf((1 + level) / 2)

    def residual(self, psi, theta):
        return self.y - psi * self.w + theta * self.r

    def profile(self, psi):
        scale = np.mean(self.b * self.r)
        theta = -np.mean(self.b * self.residual(psi, 0)) / scale
        return theta, se(self.b * self.residual(psi, theta)) / scale

    def wald(self, index, psi, theta):
        half = self.z * se(index * self.residual(psi, theta)) / abs(np.mean(index * self.w))
        return psi, psi - half, psi + half

    def smm(self):
        return self.wald(self.a, np.mean(self.a * self.y) / np.mean(self.a * self.w), 0)

    def smm_adjusted(self):
        psi = np.mean(self.d * self.y) / np.mean(self.d * self.w)
        return self.wald(self.d, psi, self.profile(psi)[0])

    def smm_bounded(self, bound):
        psi = self.smm_adjusted()[0]
        if ends(bound)[0] <= self.profile(psi)[0] / psi <= ends(bound)[1]:
            return self.smm_adjusted()

        def misfit(psi, delta):
            residual = self.residual(psi, psi * delta)
            return np.mean(self.a * residual) ** 2 + np.mean(self.b * residual) ** 2

        fits = {delta: minimize_scalar(misfit, args=(delta,)) for delta in ends(bound)}
        delta = min(fits, key=lambda delta: fits[delta].fun)
        return self.wald(self.d, fits[delta].x, fits[delta].x * delta)

    def score(self, psi, bound):
        theta, s = self.profile(psi)
        low, high = (ends(bound) - theta / psi) / (s / abs(psi))
        p = norm.cdf(high) - norm.cdf(low)
        g = p + (norm.pdf(low) - norm.pdf(high)) * theta / psi / (s / abs(psi))
        terms = self.a * self.residual(psi, p * theta)
        return terms.mean() / se(terms - g * self.k * self.b * self.residual(psi, theta))

    def uniform_excess(self, psi, bound):
        spent = self.alpha / 2 * abs(psi) / (1 + abs(psi))
        theta, s = self.profile(psi)
        deltas = (theta + np.array([-1, 1]) * norm.isf(spent / 2) * s) / psi
        terms = [self.a * self.residual(psi, psi * end) for end in np.clip(deltas, *ends(bound))]
        low, high = (each.mean() / se(each) for each in terms)
        least = 0 if low * high <= 0 else min(abs(low), abs(high))
        return least - norm.isf((self.alpha - spent) / 2)

    def inverted(self, excess, bound):
        (standard, lower, _), adjusted = self.smm(), self.smm_adjusted()[0]
        bracket = np.array([standard, adjusted]) + np.array([-1e-9, 1e-9]) * (adjusted - standard)
        estimate = brentq(self.score, *bracket, args=(bound,))
        limits = []
        for step in np.array([-1, 1]) * (standard - lower) / self.z / 20:
            psi = estimate
            while excess(psi + step, bound) <= 0:
                psi += step
            limits.append(brentq(excess, psi, psi + step, args=(bound,)))
        return estimate, *limits

    def smm_improved(self, bound):
        return self.inverted(lambda psi, bound: abs(self.score(psi, bound)) - self.z, bound)

    def smm_uniform(self, bound):
        return self.inverted(self.uniform_excess, bound)
