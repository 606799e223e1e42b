"""The system's Markov kernel leaves the joint distribution of parameters and data unchanged."""

from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np
import pytest
from oracles.joint import joint_z_scores
from oracles.system import (
    dense_filter,
    draw_bounded_lags,
    draw_correlation,
    draw_covariance,
    draw_lags,
)
from problems import knn_weights
from scipy import sparse

from spldv_py.inputs.options import check_fixed
from spldv_py.samplers.prior import CoefficientPrior, VariancePrior
from spldv_py.samplers.system.lags import SystemLags
from spldv_py.samplers.system.parameters import Restrictions, parameter_names
from spldv_py.samplers.system.sampler import SystemPrior, SystemSampler, SystemState
from spldv_py.spatial.system_filter import SystemFilter

# An unbalanced panel whose first two periods have the same weights.
SIZES = (5, 5, 4)
UNIT = np.concatenate([np.arange(size) for size in SIZES])
N = max(SIZES)
SHAPE, SCALE, LKJ = 2.5, 1.5, 1.5


def panel_weights(seed, links):
    blocks = [knn_weights(size, links, seed + size) for size in SIZES]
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
    fixed: dict = field(default_factory=dict)
    links: int = 2
    bounds: tuple | None = None
    coef_mean: tuple = (0.3, -0.4)

    def set_up(self):
        rng, M = np.random.default_rng(1), self.M
        pairs = [(m, l) for m, l in np.ndindex(M, M) if self.cross or m == l]
        terms = {
            p: panel_weights(10 * i * self.own_weights, self.links) for i, p in enumerate(pairs)
        }
        self.terms = {pair: W.toarray() for pair, W in terms.items()}
        n = len(UNIT)
        self.Z = [np.c_[np.ones(n), rng.normal(1, 1, (n, m % 2))] for m in range(M)]
        self.normals = [
            CoefficientPrior(
                np.array(self.coef_mean)[:k], np.array([[1.5, 0.5], [0, 2]])[:k, :k], ""
            )
            for k in (Z.shape[1] for Z in self.Z)
        ]
        prior = SystemPrior(self.normals, LKJ, VariancePrior(SHAPE, SCALE))
        lags = SystemLags.of(SystemFilter(terms, np.cumsum([0, *SIZES])), self.bounds)
        unit = UNIT if self.effects else None
        columns = [["one", "x"][: Z.shape[1]] for Z in self.Z]
        names = parameter_names("abc"[:M], columns, self.cross, self.effects)
        held = check_fixed(self.fixed, names)
        self.held = Restrictions.of(held, list(map(len, columns)), self.cross)
        self.sampler = SystemSampler(np.ones((M, n)), self.Z, unit, lags, prior, self.held)
        return self

    def prior(self, rng):
        M, held = self.M, self.held
        coef = []
        for p, fixed in zip(self.normals, held.coef, strict=True):
            free = np.isnan(fixed)
            spread = np.linalg.cholesky(np.linalg.inv(p.precision[np.ix_(free, free)]))
            coef.append(np.zeros(len(free)))
            # The free coefficients have their distribution given the fixed ones.
            V, gap = np.linalg.inv(p.precision), (fixed - p.mean)[~free]
            shift = V[np.ix_(free, ~free)] @ np.linalg.solve(V[np.ix_(~free, ~free)], gap)
            coef[-1][free] = p.mean[free] + shift + spread @ rng.normal(size=free.sum())
        covariance = draw_covariance(held.covariance, SHAPE, SCALE, rng)
        return SystemState(
            z=None,
            coef=np.linalg.pinv(self.sampler.back) @ np.concatenate(coef),
            lam=draw_bounded_lags(held.lam, self.bounds, rng)
            if self.bounds
            else draw_lags(held.lam, rng),
            correlation=draw_correlation(held.correlation, LKJ, rng),
            effect=np.linalg.cholesky(covariance) @ rng.normal(size=(M, N * self.effects)),
            covariance=covariance,
            log_det_slope=np.full((M, M), 0.3 * (self.cross and self.own_weights)),
            relaxed=self.relaxed,
            plain_correlations=self.plain_correlations,
            passes=self.passes,
        )

    def index(self, state):
        coef = self.sampler.back @ state.coef + np.nan_to_num(np.concatenate(self.held.coef))
        coef = np.split(coef, np.cumsum([Z.shape[1] for Z in self.Z[:-1]]))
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
        for name in ("lam", "correlation", "covariance"):
            fixed = getattr(self.held, name)
            assert ((getattr(state, name) == fixed) | np.isnan(fixed)).all()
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
        # What is fixed has no spread to judge it by; `transition` sees that it stays.
        values = {name: value for name, value in values.items() if name not in self.constant}
        return values | {f"size of {name}": abs(value) for name, value in values.items()}

    def z_scores(self, runs=80, steps=10):
        rng, self.constant = np.random.default_rng(0), ()
        states = self.prior(rng), self.prior(rng)
        first, second = (self.statistics(each, self.simulate(each, rng)) for each in states)
        self.constant = {name for name in first if first[name] == second[name]}
        moves = self.prior, self.simulate, self.transition, self.statistics
        return joint_z_scores(*moves, runs=runs, steps=steps)


CASES = {
    "two equations with cross lags": Case(M=2, cross=True),
    "three equations": Case(M=3, cross=False, plain_correlations=True),
    "three equations with cross lags and no effects": Case(M=3, cross=True, effects=False),
    "weights for each pair": Case(M=2, cross=True, own_weights=True, passes=2),
    "weights for each equation": Case(M=2, cross=False, own_weights=True, relaxed=False),
    "large blocks of values far from zero": Case(M=2, cross=True, links=1, coef_mean=(3, -0.4)),
    "a triangular system with uncorrelated errors and effects": Case(
        M=2, cross=True, fixed={"a~lambda_b": 0, "b~x": 0, "corr(a,b)": 0, "cov_unit(a,b)": 0}
    ),
    "cross lags within wider bounds": Case(M=2, cross=True, bounds=(-0.6, 2)),
    "three equations within bounds, with a zero outside them": Case(
        M=3, cross=True, effects=False, bounds=(0.05, 0.8), fixed={"a~lambda_c": 0}
    ),
    "own lags within bounds": Case(M=2, cross=False, effects=False, bounds=(0.2, 0.7)),
    "a fixed coefficient, lag and variances": Case(
        M=2, cross=True, own_weights=True, plain_correlations=True,
        fixed={"b~x": 1.5, "a~lambda_b": 0.4, "sigma2_unit(a)": 0.5, "sigma2_unit(b)": 2},
    ),
    "three equations with a fixed correlation and covariance": Case(
        M=3, cross=False, plain_correlations=True,
        fixed={"a~lambda": 0.5, "corr(a,b)": 0.6, "cov_unit(b,c)": 0.3},
    ),
}  # fmt: skip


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
