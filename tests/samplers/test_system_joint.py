"""The system's Markov kernel leaves the joint distribution of parameters and data unchanged."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pytest
from oracles.joint import joint_z_scores
from oracles.system import dense_filter, draw_correlation, draw_covariance, draw_lags
from problems import knn_weights
from scipy import sparse

from spldv_py.samplers.prior import CoefficientPrior, VariancePrior
from spldv_py.samplers.system.lags import SystemLags
from spldv_py.samplers.system.sampler import SystemPrior, SystemSampler, SystemState
from spldv_py.spatial.system_filter import SystemFilter

# An unbalanced panel whose first two periods have the same weights.
SIZES = (5, 5, 4)
UNIT = np.concatenate([np.arange(size) for size in SIZES])
N = max(SIZES)
SHAPE, SCALE, LKJ = 2.5, 1.5, 1.5


def panel_weights(seed):
    blocks = [knn_weights(size, 2, seed + size) for size in SIZES]
    return sparse.csr_array(sparse.block_diag(blocks, format="csr"))


@dataclass
class Case:
    M: int
    cross: bool
    own_weights: bool = False
    effects: bool = True
    relaxed: bool = True
    plain_correlations: bool = False
    passes: int = 1

    def set_up(self):
        rng, M = np.random.default_rng(1), self.M
        pairs = [(m, l) for m, l in np.ndindex(M, M) if self.cross or m == l]
        terms = {p: panel_weights(10 * i * self.own_weights) for i, p in enumerate(pairs)}
        self.terms = {pair: W.toarray() for pair, W in terms.items()}
        n = len(UNIT)
        self.Z = [np.c_[np.ones(n), rng.normal(1, 1, (n, m % 2))] for m in range(M)]
        self.normals = [
            CoefficientPrior(np.array([0.3, -0.4])[:k], np.array([[1.5, 0.5], [0, 2]])[:k, :k], "")
            for k in (Z.shape[1] for Z in self.Z)
        ]
        prior = SystemPrior(self.normals, LKJ, VariancePrior(SHAPE, SCALE))
        lags = SystemLags.of(SystemFilter(terms, np.cumsum([0, *SIZES])))
        unit = UNIT if self.effects else None
        self.sampler = SystemSampler(np.ones((M, len(UNIT))), self.Z, unit, lags, prior)
        return self

    def prior(self, rng):
        M = self.M
        coef = [
            p.mean + np.linalg.solve(p.root, rng.normal(size=len(p.mean))) for p in self.normals
        ]
        covariance = draw_covariance(M, SHAPE, SCALE, rng)
        return SystemState(
            z=None,
            coef=np.linalg.solve(self.sampler.back, np.concatenate(coef)),
            lam=draw_lags(M, self.cross, rng),
            correlation=draw_correlation(M, LKJ, rng),
            effect=np.linalg.cholesky(covariance) @ rng.normal(size=(M, N * self.effects)),
            covariance=covariance,
            log_det_slope=np.full((M, M), 0.3 * (self.cross and self.own_weights)),
            relaxed=self.relaxed,
            plain_correlations=self.plain_correlations,
            passes=self.passes,
        )

    def index(self, state):
        coef = np.split(self.sampler.back @ state.coef, self.sampler.first[1:-1])
        index = np.array([Z @ own for Z, own in zip(self.Z, coef, strict=True)])
        return index + state.effect[:, UNIT] if self.effects else index

    def simulate(self, state, rng):
        errors = np.linalg.cholesky(state.correlation) @ rng.normal(size=(self.M, len(UNIT)))
        S = dense_filter(self.terms, state.lam)
        return np.linalg.solve(S, (self.index(state) + errors).ravel()).reshape(self.M, -1)

    def transition(self, state, z, rng):
        state.z, self.sampler.sign = z, np.sign(z)
        self.sampler.sample(state, rng, 1, 3)
        assert (np.sign(state.z) == self.sampler.sign).all()
        return state, state.z

    def statistics(self, state, z):
        errors = (dense_filter(self.terms, state.lam) @ z.ravel()).reshape(z.shape)
        errors -= self.index(state)
        values = {f"coef {j}": value for j, value in enumerate(self.sampler.back @ state.coef)}
        values |= {f"lam {pair}": state.lam[pair] for pair in self.terms}
        values |= {f"error {m}": np.log(e @ e) for m, e in enumerate(errors)}
        for m, l in combinations(range(self.M), 2):
            values[f"corr {m, l}"] = state.correlation[m, l]
            values[f"corr and errors {m, l}"] = state.correlation[m, l] * errors[m] @ errors[l] / 14
            values[f"cycle {m, l}"] = state.lam[m, l] * state.lam[l, m] + state.lam[m, m] ** 2
        if self.effects:
            sd = np.sqrt(np.diag(state.covariance))
            standard = state.effect / sd[:, None]
            values |= {f"variance {m}": np.log(s) for m, s in enumerate(sd)}
            values |= {f"effects {m}": np.log(a @ a) for m, a in enumerate(standard)}
            for m, l in combinations(range(self.M), 2):
                values[f"cov {m, l}"] = r = state.covariance[m, l] / (sd[m] * sd[l])
                values[f"cov and effects {m, l}"] = r * standard[m] @ standard[l] / 5
        return values | {f"size of {name}": abs(value) for name, value in values.items()}

    def z_scores(self, runs=80, steps=10):
        moves = self.prior, self.simulate, self.transition, self.statistics
        return joint_z_scores(*moves, runs=runs, steps=steps)


CASES = {
    "two equations with cross lags": Case(M=2, cross=True),
    "three equations": Case(M=3, cross=False, plain_correlations=True),
    "three equations with cross lags and no effects": Case(M=3, cross=True, effects=False),
    "weights for each pair": Case(M=2, cross=True, own_weights=True, passes=2),
    "weights for each equation": Case(M=2, cross=False, own_weights=True, relaxed=False),
}


@pytest.mark.parametrize("name", CASES)
def test_the_kernel_keeps_the_joint_distribution(name):
    scores = CASES[name].set_up().z_scores()
    assert scores.abs().max() < 4.2, scores[scores.abs() > 3]


def test_the_check_sees_a_missing_determinant():
    case = Case(M=2, cross=True).set_up()
    case.sampler.lags = replace(case.sampler.lags, spectrum=np.array([[0.0, 0.0, 1.0]]))
    assert case.z_scores().abs().max() > 6


def test_the_check_sees_a_wrong_prior_on_the_correlations():
    case = Case(M=3, cross=False).set_up()
    case.sampler.correlation_shape += 5
    assert case.z_scores().abs().max() > 6
