"""Score tests of a fitted model against larger ones, which need no fit of their own."""

import math
import zlib
from collections.abc import Callable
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
# Hessians are averaged over about so many rows.
_HESSIAN_ROWS = 3000
# That is repeated, up to so often, while a variance is known less well than to this share.
_MOST_BATCHES, _MOST_NOISE = 8, 0.2
# The samples for the test of normality: enough for so many neighbourhoods, and so many rows.
_NEIGHBOURHOODS, _ROWS, _MOST_SAMPLES = 500, 20_000, 200
# Neighbourhoods count as replicates if each holds less than this share of the rows.
_LOCAL = 0.1
# Past this share of their sum's deviation, a row's scores grow only as their logarithms.
_OUTLYING = 0.5
# How far EP may stop from its fixed point, in standard errors.
_PRECISION = 0.5


class ScoreTest(NamedTuple):
    """A chi-squared statistic. With no degree of freedom there was nothing to test."""

    statistic: float
    df: int


class Score(NamedTuple):
    """The gradient in some parameters and its variance, with the fitted ones projected out."""

    gradient: Floats
    variance: Floats
    gross: Floats  # the variance before that

    @classmethod
    def of_first(cls, count: int, gradient: Floats, information: Floats) -> "Score":
        """Project the other parameters out of the first ``count``."""
        old, new = slice(count, None), slice(count)
        scale = np.abs(information.diagonal()[old, None] + 1e-300) ** -0.5
        rows = scale * information[old]
        slopes = scale * np.linalg.lstsq(rows[:, old] * scale.T, rows[:, new])[0]
        variance = information[new, new] - information[new, old] @ slopes
        return cls(gradient[new] - gradient[old] @ slopes, variance, information[new, new])

    def of_coefficients(self) -> ScoreTest:
        """Test that all the parameters are zero."""
        scale = np.abs(self.gross.diagonal() + 1e-300) ** -0.5
        # Far from the null the curvature may have either sign, and only its size is of use.
        sizes, axes = np.linalg.eigh(self.gross * np.outer(scale, scale))
        axes *= scale[:, None] / np.sqrt(np.abs(sizes).clip(1e-15))
        values, vectors = np.linalg.eigh(axes.T @ self.variance @ axes)
        kept = np.abs(values) > _SPANNED
        parts = (self.gradient @ axes @ vectors)[kept]
        return ScoreTest(float(parts @ (parts / np.abs(values[kept]))), int(kept.sum()))

    def of_last(self) -> ScoreTest:
        """Test the last alone, with any others free."""
        return self.of_first(1, self.gradient[::-1], np.flip(self.variance)).of_coefficients()

    def of_variance(self) -> ScoreTest:
        """Test that they have no variance, if they are independent normal effects.

        The score for that variance is (g′g − tr V)/2, and only a large one counts against zero.
        g′g is a weighted sum of chi-squares, so it is put on the scale of the one that has its
        mean and variance, and most nearly its skewness.
        """
        weights = np.abs(np.linalg.eigvalsh(self.variance))
        if weights.max() <= _SPANNED * np.abs(self.gross).max():
            return ScoreTest(0.0, 0)
        weights /= (size := np.linalg.norm(weights))
        df = round(np.sum(weights**3) ** -2)
        excess = self.gradient @ self.gradient / size - weights.sum()
        return ScoreTest(max(float(df + math.sqrt(df) * excess), 0.0), df)


def settled(model: LatentModel, theta: Floats) -> EPPoint:
    """Run EP at θ, as far as a test needs it."""
    return EPPoint.at(model, model.working(theta), _PRECISION)


def against(larger: LatentModel, null: EPPoint) -> Score:
    """Return the score for the parameters that ``larger`` adds, at zero.

    A small sample's own Hessian moves with its score, and would reject too often. So it is averaged
    with those of samples drawn from the fit. If λ and ρ are hard to tell apart, the variance is a
    small difference, which takes more samples, and is never put below the noise that they leave.
    """
    names, fitted = larger.parameters.names, null.model
    values = dict(zip(fitted.parameters.names, fitted.reported(null.phi)[0], strict=True))
    held = np.array(fitted.parameters.names)[~fitted.free]
    larger, added = larger.holding(~np.isin(names, held)), ~np.isin(names, [*values])
    theta = np.array([values.get(name, 0.0) for name in names])
    phi = larger.working(theta)
    # Each of the first columns moves one added parameter by one, and the rest leave them at zero.
    free, count = larger.free_directions(phi), int(added.sum())
    Q, triangle = np.linalg.qr((larger.reported(phi)[1][added] @ free).T, mode="complete")
    basis = free @ np.hstack([np.linalg.solve(triangle[:count], Q[:, :count].T).T, Q[:, count:]])

    def simulated(rng: np.random.Generator) -> Floats:
        return settled(larger.draw(theta, rng), theta).information

    unknown = np.zeros((larger.size, len(larger.moving)))
    point = EPPoint(larger, phi, null.state.sites, unknown, _PRECISION)
    # EP's own gradient has a bias that grows as √n in standard errors.
    score, own = (point.gradient + pair_correction(point).gradient) @ basis, point.information
    batch = min(_HESSIAN_ROWS // _rows_of_data(fitted), _MOST_SAMPLES)
    hessians, seeds = [own], _generator(fitted)
    for _ in range(_MOST_BATCHES):
        hessians += thread_map(simulated, seeds.spawn(batch))
        each = basis.T @ np.array(hessians) @ basis
        found = Score.of_first(count, score, each.mean(axis=0))
        if count > 1 or not batch:
            return found
        others = (each.sum(axis=0) - each) / (len(each) - 1)
        jackknife = [Score.of_first(1, score, x).variance.item() for x in others]
        noise = np.std(jackknife) * math.sqrt(len(each) - 1)
        if noise <= _MOST_NOISE * found.variance.item() or len(each) > _MOST_SAMPLES:
            break
    return found._replace(variance=np.hypot(found.variance, noise))


def of_normality(null: EPPoint, draw: Callable[[np.random.Generator], LatentModel]) -> ScoreTest:
    """Test for skewness and excess kurtosis in each latent value, given the other outcomes.

    The scores are those of an Edgeworth series in each cavity. No Hessian is at hand for them, so
    their mean, and their covariance with the model's own scores, come from simulated samples.
    Those hold few of the rare rows that would carry the sums, so such rows count for less.
    """
    theta, model = null.model.reported(null.phi)[0], null.model.with_intervals(NARROW)
    n = _rows_of_data(model)
    directions, kernel = model.free_directions(null.phi), _neighbourhoods(model, n)

    def scores(point: EPPoint) -> Floats:
        rows = np.hstack([_hermite(point.state.tilted)[: model.n], point.scores() @ directions])
        return rows.reshape(-1, n, rows.shape[1]).sum(axis=0)

    def simulated(rng: np.random.Generator) -> Floats:
        return scores(settled(draw(rng).with_intervals(NARROW), theta))

    count = min(math.ceil(max(_NEIGHBOURHOODS * kernel.share, _ROWS / n)), _MOST_SAMPLES)
    own = scores(null if model is null.model else settled(model, theta))
    samples = np.array([own, *thread_map(simulated, _generator(model).spawn(count))])
    cap = _OUTLYING * np.sqrt(np.square(samples[1:, :, :2]).sum(axis=(0, 1)) / count + 1e-300)
    samples[..., :2] = cap * np.arcsinh(samples[..., :2] / cap)
    observed, mean = samples[0].sum(axis=0), samples[1:].sum(axis=(0, 1)) / count
    products = np.mean([kernel.products(rows) for rows in samples[1:]], axis=0)
    variance = (products - kernel.share * np.outer(mean, mean)) * (1 + 1 / count)
    return Score.of_first(2, observed - mean, variance).of_coefficients()


def _rows_of_data(model: LatentModel) -> int:
    """Count the rows, but of a stacked model only those of one equation."""
    return int(model.dependence.filters[0].W.shape[0])


def _generator(model: LatentModel) -> np.random.Generator:
    """Seed the simulation by the outcomes, whatever their units, so that a fit has one result.

    With one seed for all, its error would be the same in every sample on a map, and move the size.
    """
    return np.random.default_rng(zlib.crc32((model.y > np.nanmean(model.y)).tobytes()))


def _neighbourhoods(model: LatentModel, n: int) -> ScoreKernel:
    """Let each neighbourhood of a simulated sample count as a replicate, if there are enough.

    The other outcomes all but reveal a large group's effect, so only the finest grouping matters.
    """
    finest = max((each.level for each in model.effects), key=np.max, default=None)
    weights = [each.W for each in model.dependence.filters]
    for cluster in (finest, None):
        kernel = ScoreKernel.of(weights, np.arange(n), cluster, radius=1)
        if kernel.share < _LOCAL:
            return kernel
    return ScoreKernel.complete(n)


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
