"""The parts of the probit's kernel that can be held to a known distribution or a dense twin."""

from dataclasses import replace

import numpy as np
import pytest
from problems import knn_weights
from scipy import sparse, stats
from scipy.special import expit

from spldv_py._kernels.system import colour_columns
from spldv_py.samplers.prior import CoefficientPrior, VariancePrior
from spldv_py.samplers.single import EffectsPrior, ProbitModel, ProbitSampler
from spldv_py.samplers.support import tabulate
from spldv_py.spatial.filter import SpatialFilter


def pinned(W, mean, lam=0.0, effects=None, kind="SAR"):
    """A sampler whose index is held at ``mean``, and whose outcomes are all 1."""
    n, prior = len(mean), CoefficientPrior(np.zeros(1), np.array([[1e12]]), "")
    model = ProbitModel(np.ones(n), np.ones((n, 1)), mean, W, kind, prior, lam, effects)
    sampler, rng = ProbitSampler(model), np.random.default_rng(0)
    return sampler, replace(sampler.start(rng), coef=np.zeros(1)), rng


@pytest.mark.parametrize("passes", [1, 2])
def test_latent_values_are_truncated_normals_far_into_the_tails(passes):
    means = np.array([-1e4, -40, -3, -0.41, -0.39, -0.01, 0.01, 1, 3, 40])
    index = np.repeat(means, 10_000)
    sampler, state, rng = pinned(sparse.csr_array((index.size,) * 2), index)
    state.passes = passes
    sampler.sample(state, rng, 1, 1)
    for mean in means:
        drawn = state.latent[index[sampler.design.order] == mean]
        exact = stats.truncnorm(-mean, np.inf, loc=mean) if mean > -100 else stats.expon(0, 1e-4)
        assert drawn.min() > 0
        assert stats.kstest(drawn, exact.cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("mean", "exact"), [(50.0, stats.norm(50)), (-1e6, stats.expon(0, 1e-6))], ids=["bell", "decay"]
)
def test_the_ziggurats_are_right_in_their_tails_too(mean, exact):
    sampler, state, rng = pinned(sparse.csr_array((20_000, 20_000)), np.full(20_000, mean))
    tail = [1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3]
    levels = np.sort([0, 1, *tail, *np.subtract(1, tail), *np.arange(1, 100) / 100])
    counts, state.passes = 0, 1
    for _ in range(100):
        sampler.sample(state, rng, 1, 1)
        counts += np.histogram(state.latent, exact.ppf(levels))[0]
    assert stats.chisquare(counts, 2e6 * np.diff(levels)).pvalue > 1e-3


def test_units_of_one_colour_share_no_residual():
    W = knn_weights(300, 5)
    touches = (W + sparse.eye_array(300)).toarray() != 0
    colours = colour_columns(sparse.csc_array(W))
    assert all(touches[:, colours == colour].sum(axis=1).max() == 1 for colour in set(colours))


@pytest.mark.parametrize(
    ("W", "whole"),
    [
        (knn_weights(80), False),
        (knn_weights(80), True),
        (knn_weights(80).sign(), False),
        (sparse.block_diag([knn_weights(30)] * 3), False),
        (sparse.block_diag([knn_weights(30, seed=seed) for seed in range(3)]), False),
        (sparse.eye_array(9, k=1), False),
    ],
    ids=["default", "whole", "binary", "repeated", "changing", "no cycle"],
)
def test_the_table_holds_the_log_determinant(W, whole):
    bounds = (-np.inf, np.inf) if whole else None
    support, dense = tabulate(SpatialFilter(sparse.csr_array(W)), bounds), W.toarray()
    roots = np.linalg.eigvals(dense).real
    high = 1 / (roots.max() or 1)
    assert (support.low, support.high) == pytest.approx((1 / roots.min() if whole else -high, high))
    inner = slice(100, -100, 37)  # within 0.002% of the interval's ends it is extrapolated
    places = expit(np.linspace(-support.reach, support.reach, len(support.values))[inner])
    lams = support.low + (support.high - support.low) * places
    exact = [np.linalg.slogdet(np.eye(len(dense)) - lam * dense)[1] for lam in lams]
    np.testing.assert_allclose(support.values[inner], exact, atol=2e-3)


@pytest.mark.parametrize("kind", ["SAR", "SEM"])
def test_arrays_that_do_not_fit_are_refused(kind):
    effects = EffectsPrior(np.arange(12) % 4, VariancePrior(2, 1), np.zeros(1))
    sampler, state, _ = pinned(knn_weights(12), np.zeros(12), 0.5, effects, kind)
    design = sampler.design
    for wrong in [
        (design, replace(state, latent=np.ones(11))),
        (design, replace(state, effects=np.ones(3))),
        (replace(design, X=design.X[:0]), state),
        (replace(design, weights=replace(design.weights, row=design.weights.row + 1)), state),
        (replace(design, weights=replace(design.weights, start=design.weights.start + 1)), state),
    ]:
        with pytest.raises(ValueError, match=r"shape|index|needs"):
            sampler.kernel(*wrong)
