"""GMM from its definition, with dense matrices and SciPy's distributions and optimiser."""

import numpy as np
from scipy import optimize, stats

DISTRIBUTIONS = {"probit": stats.norm, "logit": stats.logistic}


def residual(y, index, link):
    q, law = 2 * y - 1, DISTRIBUTIONS[link]
    return q * np.exp(law.logpdf(q * index) - law.logcdf(q * index))


def jacobian(function, x, step=1e-6):
    shifts = step * np.eye(len(x))
    return np.column_stack([function(x + h) - function(x - h) for h in shifts]) / (2 * step)


class DenseGMM:
    def __init__(self, y, Z, W, H, link="probit", pw=None):
        self.y, self.Z, self.H = (np.asarray(each, float) for each in (y, Z, H))
        self.seen = ~np.isnan(self.y)
        self.y, self.H = self.y[self.seen], self.H[self.seen]
        self.W, self.link, self.pw, self.n = W.toarray(), link, pw, len(self.y)

    @classmethod
    def like(cls, fit):
        pw = fit.model.pw if fit.model.approximation else None
        return cls(fit.y, fit.X, fit.listw, fit.H, fit.model.link, pw)

    def multiplier(self, lam):
        if self.pw is None:
            return np.linalg.inv(np.eye(len(self.W)) - lam * self.W)
        return sum(np.linalg.matrix_power(lam * self.W, m) for m in range(self.pw + 1))

    def index(self, theta):
        B = self.multiplier(theta[-1])
        return (B @ (self.Z @ theta[:-1]) / np.linalg.norm(B, axis=1))[self.seen]

    def g(self, theta):
        return self.H.T @ residual(self.y, self.index(theta), self.link) / self.n

    def S(self, theta):
        law, a = DISTRIBUTIONS[self.link], self.index(theta)
        weights = np.exp(2 * law.logpdf(a) - law.logcdf(a) - law.logsf(a))
        return self.H.T @ (weights[:, None] * self.H) / self.n

    def first_weighting(self):
        return np.linalg.inv(self.H.T @ self.H / self.n)

    def objective(self, theta, Psi):
        return self.g(theta) @ Psi @ self.g(theta)

    def minimise(self, start, Psi, free=slice(None)):
        root = np.linalg.cholesky(Psi).T
        tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14, "jac": "3-point", "x_scale": "jac"}

        def whole(values):
            theta = np.array(start, float)
            theta[free] = values
            return theta

        found = optimize.least_squares(lambda x: root @ self.g(whole(x)), start[free], **tight)
        return whole(found.x)

    def sandwich(self, theta, Psi, S, free=slice(None)):
        D = jacobian(self.g, theta)[:, free]
        bread = np.linalg.solve(D.T @ Psi @ D, D.T @ Psi)
        return bread @ S @ bread.T / self.n
