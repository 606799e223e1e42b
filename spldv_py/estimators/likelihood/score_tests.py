"""Score tests of a fitted model against larger ones, which need no fit of their own."""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.estimators.likelihood.correction import pair_correction
from spldv_py.estimators.likelihood.ep import NARROW
from spldv_py.estimators.likelihood.ep_likelihood import EPPoint
from spldv_py.estimators.likelihood.sandwich import ScoreKernel
from spldv_py.model.latent import LatentModel
from spldv_py.model.sites import Tilted
from spldv_py.runtime.threads import thread_map

# A direction that keeps less than this share of its information is one that the fit already spans.
_SPANNED = 1e-6
# Hessians are averaged over about so many rows, and at most so many samples.
_HESSIAN_ROWS, _MOST_HESSIANS = 3000, 30
# The samples for the test of normality: enough for so many neighbourhoods, and so many rows.
_NEIGHBOURHOODS, _ROWS, _MOST_SAMPLES = 500, 20_000, 200
# Neighbourhoods count as replicates if each holds less than this share of the rows.
_LOCAL = 0.1
# How far EP may stop from its fixed point, in standard errors.
_PRECISION = 0.5


class ScoreTest(NamedTuple):
    """A chi-squared statistic. With no degree of freedom there was nothing to test."""

    statistic: float
    df: int


def settled(model: LatentModel, theta: Floats) -> EPPoint:
    """Run EP at θ, as far as a test needs it."""
    return EPPoint.at(model, model.working(theta), _PRECISION)


def against(larger: LatentModel, null: EPPoint, nuisance: Collection[str] = ()) -> ScoreTest:
    """Test that the parameters which ``larger`` adds, but for any ``nuisance``, are zero.

    A small sample's own Hessian moves with its score, and would reject too often. So it is averaged
    with those of samples drawn from the fit.
    """
    names, fitted = larger.parameters.names, null.model
    values = dict(zip(fitted.parameters.names, fitted.reported(null.phi)[0], strict=True))
    held = np.array(fitted.parameters.names)[~fitted.free]
    larger, added = larger.holding(~np.isin(names, held)), ~np.isin(names, [*values, *nuisance])
    theta = np.array([values.get(name, 0.0) for name in names])
    phi = larger.working(theta)
    # The last columns are the directions in which the added parameters stay at zero.
    free = larger.free_directions(phi)
    basis = free @ np.linalg.qr((larger.reported(phi)[1][added] @ free).T, mode="complete")[0]

    def simulated(seed: int) -> Floats:
        return settled(larger.draw(theta, np.random.default_rng(seed)), theta).information

    unknown = np.zeros((larger.size, len(larger.moving)))
    point = EPPoint(larger, phi, null.state.sites, unknown, _PRECISION)
    # EP's own gradient has a bias that grows as √n in standard errors.
    score, own = (point.gradient + pair_correction(point).gradient) @ basis, point.information
    others = thread_map(simulated, range(min(_HESSIAN_ROWS // larger.n, _MOST_HESSIANS)))
    return _efficient(score, basis.T @ np.mean([own, *others], axis=0) @ basis, int(added.sum()))


def of_normality(null: EPPoint, draw: Callable[[np.random.Generator], LatentModel]) -> ScoreTest:
    """Test for skewness and excess kurtosis in each latent value, given the other outcomes.

    The scores are those of an Edgeworth series in each cavity. No Hessian is at hand for them, so
    their mean, and their covariance with the model's own scores, come from simulated samples.
    """
    theta, model = null.model.reported(null.phi)[0], null.model.with_intervals(NARROW)
    directions, kernel = model.free_directions(null.phi), _neighbourhoods(model)

    def scores(point: EPPoint) -> Floats:
        return np.hstack([_hermite(point.state.tilted)[: model.n], point.scores() @ directions])

    def simulated(seed: int) -> tuple[Floats, Floats]:
        rows = scores(settled(draw(np.random.default_rng(seed)).with_intervals(NARROW), theta))
        return rows.sum(axis=0), kernel.products(rows)

    observed = scores(null if model is null.model else settled(model, theta)).sum(axis=0)
    count = min(math.ceil(max(_NEIGHBOURHOODS * kernel.share, _ROWS / model.n)), _MOST_SAMPLES)
    sums, products = zip(*thread_map(simulated, range(count)), strict=True)
    mean = np.mean(sums, axis=0)
    variance = (np.mean(products, axis=0) - kernel.share * np.outer(mean, mean)) * (1 + 1 / count)
    return _efficient(observed - mean, variance, 2)


def _neighbourhoods(model: LatentModel) -> ScoreKernel:
    """Let each neighbourhood of a simulated sample count as a replicate, if there are enough.

    The other outcomes all but reveal a large group's effect, so only the finest grouping matters.
    """
    finest = max((each.level for each in model.effects), key=np.max, default=None)
    weights = [each.W for each in model.dependence.filters]
    for cluster in (finest, None):
        kernel = ScoreKernel.of(weights, np.arange(model.n), cluster, radius=1)
        if kernel.share < _LOCAL:
            return kernel
    return ScoreKernel.complete(model.n)


def _hermite(tilted: Tilted) -> Floats:
    """Return the tilted means of the third and fourth Hermite polynomials of each cavity."""
    shift = (tilted.mean - tilted.centre) * np.sqrt(tilted.precision)
    variance = tilted.variance * tilted.precision
    third, fourth = tilted.skewness * variance**1.5, tilted.kurtosis * variance**2
    excess = variance - 1
    return np.column_stack([
        third + 3 * shift * excess + shift**3,
        fourth + 4 * shift * third + 3 * excess**2 + 6 * shift**2 * excess + shift**4,
    ])  # fmt: skip


def _efficient(score: Floats, information: Floats, tested: int) -> ScoreTest:
    """Project the other scores out of the first ``tested``, and measure what is left."""
    scale = np.abs(information.diagonal() + 1e-300) ** -0.5
    score, information = score * scale, information * np.outer(scale, scale)
    old, new = slice(tested, None), slice(tested)
    slopes = np.linalg.lstsq(information[old, old], information[old, new])[0]
    values, vectors = np.linalg.eigh(information[new, new] - information[new, old] @ slopes)
    # Far from the null the curvature may have either sign, and only its size is of use.
    kept = np.abs(values) > _SPANNED
    parts = ((score[new] - score[old] @ slopes) @ vectors)[kept]
    return ScoreTest(float(parts @ (parts / np.abs(values[kept]))), int(kept.sum()))
