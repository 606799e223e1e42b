"""Every move of the probit's kernels leaves the joint distribution alone; a broken one does not."""

from dataclasses import replace

import numpy as np
import pytest
from oracles.joint import joint_z_scores
from problems import knn_weights
from scipy import sparse
from scipy.linalg import block_diag

from spldv_py.samplers.prior import CoefficientPrior, VariancePrior
from spldv_py.samplers.single import EffectsPrior, GibbsState, ProbitModel, ProbitSampler
from spldv_py.samplers.support import tabulate
from spldv_py.spatial.filter import SpatialFilter

MEAN, SD, SHAPE, SCALE = np.array([0.3, -0.5, 0.2]), np.array([0.5, 0.8, 0.4]), 3.0, 2.0
PANEL = (7, 5, 6)  # units in each period, each period with its own weights


class Experiment:
    """A small model, simulated densely, and the sampler that claims to fit it."""

    def __init__(self, kind, sizes=(12,), tie=0.0, offset=0.0, lam=None, variance=None, unseen=0):
        self.kind, self.tie, self.lam, self.variance = kind, tie, lam, variance
        self.W = block_diag(*(knn_weights(n, 3, seed=n).toarray() for n in sizes))
        self.unit = np.concatenate([np.arange(n) for n in sizes])
        self.units = max(sizes) if len(sizes) > 1 else 0
        n, rng = len(self.W), np.random.default_rng(0)
        self.Z = np.column_stack([np.ones(n), rng.normal(0.5, 1, n), rng.normal(size=n)[self.unit]])
        self.offset = offset * rng.normal(size=n)
        self.seen = np.arange(n) % 3 >= unseen
        self.sampler = ProbitSampler(self.model())

    def model(self):
        W, root = sparse.csr_array(self.W), np.diag(1 / SD)
        root[0] *= not self.tie
        variance = self.variance or VariancePrior(SHAPE, SCALE)
        return ProbitModel(
            y=np.ones(len(self.Z)),
            Z=self.Z,
            offset=self.offset,
            W=W,
            kind=self.kind,
            prior=CoefficientPrior(MEAN, root, ""),
            lam=tabulate(SpatialFilter(W)) if self.lam is None else self.lam,
            effects=EffectsPrior(self.unit, variance, np.r_[self.tie, 0, 0])
            if self.units
            else None,
        )

    def prior(self, rng):
        coef, variance = rng.normal(MEAN, SD), self.variance or SCALE / rng.gamma(SHAPE)
        if self.tie:
            coef[0] = rng.normal(0, np.sqrt(variance) / self.tie)
        lam = rng.uniform(-1, 1) if self.lam is None else self.lam
        return coef, lam, rng.normal(0, np.sqrt(variance), self.units), variance

    def filter_and_mean(self, parameters):
        coef, lam, effects, _ = parameters
        A = np.eye(len(self.W)) - lam * self.W
        index = self.Z @ coef + self.offset + (effects[self.unit] if self.units else 0)
        return A, index if self.kind == "SAR" else A @ index

    def simulate(self, parameters, rng):
        A, mean = self.filter_and_mean(parameters)
        return np.linalg.solve(A, mean + rng.standard_normal(len(mean)))

    def transition(self, parameters, latent, rng):
        design, (coef, lam, effects, variance) = self.sampler.design, parameters
        self.sampler.design = replace(design, sign=(self.seen * np.sign(latent))[design.order])
        whitened = np.linalg.solve(design.back, coef)
        state = GibbsState(latent[design.order], whitened, lam, effects.copy(), variance, passes=3)
        drawn, effects = self.sampler.sample(state, rng, 1, 5)
        moved = state.latent[np.argsort(design.order)]
        assert (moved * latent > 0)[self.seen].all()
        return (drawn[0, :3], state.lam, effects[0], state.variance), moved

    def statistics(self, parameters, latent):
        coef, lam, effects, variance = parameters
        A, mean = self.filter_and_mean(parameters)
        e, scores = A @ latent - mean, effects / np.sqrt(variance)
        first = [*coef, lam, np.log(variance), e.mean(), scores.sum(), e @ self.Z[:, 1]]
        first += [np.tanh(latent).mean()]
        values = [*first, *np.square(first), e @ e, e @ self.W @ e, scores @ scores]
        values += [coef[0] * scores.sum(), coef[1] * lam]
        # Rounded, so that what is held fixed has no spread at all.
        return dict(enumerate(np.round(np.multiply(values, 2**20))))

    def worst_z(self, runs=150):
        steps = self.prior, self.simulate, self.transition, self.statistics
        return joint_z_scores(*steps, runs=runs, steps=4).abs().max()


@pytest.mark.parametrize(
    "options",
    [
        {"kind": "SAR"},
        {"kind": "SEM"},
        {"kind": "SAR", "sizes": PANEL},
        {"kind": "SEM", "sizes": PANEL},
        {"kind": "SAR", "sizes": PANEL, "tie": 2.0},
        {"kind": "SEM", "sizes": PANEL, "tie": 2.0},
        {"kind": "SAR", "sizes": PANEL, "offset": 1.0, "lam": 0.0},
        {"kind": "SEM", "sizes": PANEL, "offset": 1.0, "variance": 0.7},
        {"kind": "SAR", "unseen": 1},
        {"kind": "SEM", "sizes": PANEL, "unseen": 2},
    ],
    ids=str,
)
def test_the_kernel_keeps_the_joint_distribution(options):
    assert Experiment(**options).worst_z() < 4


def without_the_determinant(design):
    return replace(design, support=replace(design.support, values=0 * design.support.values))


def with_the_wrong_latent_variance(design):
    return replace(design, weights=replace(design.weights, squares=design.weights.squares + 5))


def with_the_wrong_variance_prior(design):
    return replace(design, units=replace(design.units, prior=VariancePrior(SHAPE, 2 * SCALE)))


def with_the_wrong_shrinkage(design):
    return replace(design, units=replace(design.units, group_rows=design.units.group_rows + 1))


def trading_the_wrong_way(design):
    return replace(design, units=replace(design.units, levels=-design.units.levels))


@pytest.mark.parametrize(
    ("kind", "sizes", "fault"),
    [
        ("SAR", (12,), without_the_determinant),
        ("SAR", (12,), with_the_wrong_latent_variance),
        ("SAR", PANEL, with_the_wrong_variance_prior),
        ("SAR", PANEL, with_the_wrong_shrinkage),
        ("SEM", PANEL, trading_the_wrong_way),
    ],
)
def test_a_broken_conditional_is_caught(kind, sizes, fault):
    experiment = Experiment(kind, sizes)
    experiment.sampler.design = fault(experiment.sampler.design)
    assert experiment.worst_z(runs=500) > 5
