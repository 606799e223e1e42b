"""What is expected of a row, given the joint normal distribution of its latent values."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from spldv_py._kernels import normal
from spldv_py.arrays import Floats
from spldv_py.model.links import PROBIT
from spldv_py.postestimation.system.probabilities import (
    conditional_probability,
    orthant_probabilities,
)
from spldv_py.runtime.progress import tick

# The highest of independent utilities lies within these deviations of the highest mean. The
# trapezoid rule on this grid gives twelve alternatives' probabilities to about 1e-7.
_STEP = 0.5
_GRID = np.arange(-6, 6.1, _STEP)
# Plackett's integral is exact, but its cost grows too fast beyond so many inequalities.
_MOST_EXACT = 3
# Genz's method then takes so many even points, and errs by about 0.0005.
_POINTS = 256
# Up to these correlations, so many nodes give a pair's probability to 1e-9, several times faster.
_MODERATE, _STRONG, _NODES = 0.6, 0.9, {False: 5, True: 10}
_TINY = 1e-300
_gauss_legendre = cache(np.polynomial.legendre.leggauss)


class Joint(NamedTuple):
    """Latent values with the means ``mean``, and the covariances scaleₐ matrixₐᵦ scaleᵦ."""

    mean: Floats  # (equations, draws, n)
    scale: Floats  # like the mean
    matrix: Floats  # (equations, equations, draws, n or 1)

    def moved(self, move: Floats) -> "Joint":
        """Return the distribution after a move of the means."""
        return self._replace(mean=self.mean + move)


@dataclass(frozen=True)
class Choices:
    """The probability of each alternative. All of a row's utilities have the same scale."""

    base: int
    independent: bool  # whether the matrix is that of independent errors

    def link(self, latent: Joint) -> Floats:
        """Return each alternative's mean utility less the base's, over the scale."""
        return np.insert(latent.mean / latent.scale, self.base, 0, axis=0)

    def expected(self, latent: Joint) -> Floats:
        """Return the (alternatives, draws, n) probabilities."""
        utility = self.link(latent)
        if self._is_quadrature(latent):
            found = sum(weight * ratios for weight, ratios in _at_the_top(utility))
        else:
            found = np.array([_orthant(*self._leads(latent, c)) for c in range(len(utility))])
        return np.divide(found, np.sum(found, axis=0))

    def slopes(self, latent: Joint) -> Floats:
        """Return their (alternatives, equations, draws, n) derivatives in the means.

        A rise in one utility takes from another as much probability as lies on their tie.
        """
        utility = self.link(latent)
        count, ties = len(utility), np.zeros((len(utility), *utility.shape))
        if self._is_quadrature(latent):
            for weight, ratios in _at_the_top(utility):
                for c in range(count - 1):
                    ties[c, c + 1 :] += math.sqrt(2) * weight * ratios[c] * ratios[c + 1 :]
        else:
            for c, j in combinations(range(count), 2):
                ties[c, j] = _on_the_tie(*self._leads(latent, c), j - 1)
        ties = ties + ties.swapaxes(0, 1)
        ties[np.diag_indices(count)] = -ties.sum(axis=1)
        return -np.delete(ties, self.base, axis=1) / latent.scale

    def _is_quadrature(self, latent: Joint) -> bool:
        """Given other rows' choices, each row has a matrix of its own, and not that one."""
        return self.independent and len(latent.mean) >= _MOST_EXACT and latent.matrix.shape[3] == 1

    def _leads(self, latent: Joint, chosen: int) -> tuple[Floats, Floats]:
        """Return the mean and the covariance of one utility less each of the others."""
        each = np.eye(len(latent.mean) + 1)
        T = np.delete(np.delete(each[chosen] - each, chosen, axis=0), self.base, axis=1)
        covariance = np.einsum("ab,bcdn,ec->aedn", T, latent.matrix, T, optimize=True)
        return np.tensordot(T, latent.mean / latent.scale, axes=1), covariance


def _at_the_top(utility: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yield, along a grid, the chance that no utility is higher, and each one's φ/Φ there."""
    below = math.sqrt(2) * (utility.max(axis=0) - utility)  # each error has the variance ½
    for node in _GRID:
        cdf = normal.cdf(below + node)
        yield _STEP * cdf.prod(axis=0), PROBIT.pdf(below + node) / cdf


def _on_the_tie(mean: Floats, covariance: Floats, at: int) -> Floats:
    """Return the density of one lead at zero, times the chance that the others are positive."""
    rest, sd = np.delete(np.arange(len(mean)), at), np.sqrt(covariance[at, at])
    shared, z = covariance[rest, at] / sd, mean[at] / sd
    given = mean[rest] - shared * z, covariance[np.ix_(rest, rest)] - shared * shared[:, None]
    return PROBIT.pdf(z) / sd * (_orthant(*given) if len(rest) else 1)


def _orthant(mean: Floats, covariance: Floats) -> Floats:
    """Return the chance that all of these normals are positive."""
    size, shape = len(mean), mean.shape[1:]
    tick(0)
    if size == 1:
        return PROBIT.cdf(mean[0] / np.sqrt(covariance[0, 0]))
    if size == 2:
        sd = np.sqrt(covariance[(0, 1), (0, 1)])
        if (largest := np.abs(r := covariance[0, 1] / sd[0] / sd[1]).max()) < _STRONG:
            return _both(mean[0] / sd[0], mean[1] / sd[1], r, _NODES[bool(largest > _MODERATE)])
    if size <= _MOST_EXACT:
        flat = np.broadcast_to(covariance, (size, size, *shape)).reshape(size, size, -1)
        return orthant_probabilities(mean.reshape(size, -1), flat)[(1,) * size].reshape(shape)
    root = np.moveaxis(np.linalg.cholesky(np.moveaxis(covariance, (0, 1), (2, 3))), (2, 3), (0, 1))
    total, own = np.zeros(shape), np.arange(size)
    for point in _even_points(size - 1):  # each value is drawn within its bound, given the earlier
        room, weight = mean / root[own, own], np.ones(shape)
        for j, share in enumerate(point):
            weight *= (mass := normal.cdf(room[j]))
            drawn = normal.quantile(np.maximum(share * mass, _TINY))
            room[j + 1 :] -= root[j + 1 :, j] / root[own, own][j + 1 :] * drawn
        total += weight * normal.cdf(room[-1])
    return total / _POINTS


def _both(a: Floats, b: Floats, r: Floats, count: int) -> Floats:
    """Integrate the bivariate density from independence, over the arcsine of the correlation."""
    angle, product, squares = np.arcsin(r), a * b, (a * a + b * b) / 2
    total = normal.cdf(a) * normal.cdf(b)
    for node, weight in zip(*_gauss_legendre(count), strict=True):
        sine = np.sin(angle * (node + 1) / 2)
        exponent = (sine * product - squares) / (1 - sine**2)
        total += weight * angle / (4 * np.pi) * np.exp(exponent, out=exponent)
    return np.maximum(total, 0)


@cache
def _even_points(size: int) -> Floats:
    from scipy.stats import qmc

    return np.asarray(qmc.Sobol(size, scramble=False).random(_POINTS) + 0.5 / _POINTS)


class Latents:
    """The mean of each equation's y*."""

    def expected(self, latent: Joint) -> Floats:
        """Return the (equations, draws, n) means."""
        return latent.mean

    link = expected

    def slopes(self, latent: Joint) -> Floats:
        """Return their derivatives in themselves."""
        return np.eye(len(latent.mean))[:, :, None, None] * np.ones_like(latent.mean)


@dataclass(frozen=True)
class Selections:
    """The probability of selection, and the outcome: for everyone, or ``given`` selection."""

    continuous: bool
    given: bool = False

    def link(self, latent: Joint) -> Floats:
        """Return each index: a probit's mean over its deviation, or else the mean itself."""
        index = latent.mean / self.deviations(latent)
        return np.stack([index[0], latent.mean[1]]) if self.continuous else index

    def expected(self, latent: Joint) -> Floats:
        """Return the (2, draws, n) probabilities or means."""
        selection, outcome = self.link(latent)
        if self.given:
            r = self.correlation(latent)
            if self.continuous:
                outcome = outcome + r * self.deviations(latent)[1] * PROBIT.hazard(selection)
            else:
                outcome = conditional_probability(outcome, selection, r)
        elif not self.continuous:
            outcome = PROBIT.cdf(outcome)
        return np.stack([PROBIT.cdf(selection), outcome])

    def slopes(self, latent: Joint) -> Floats:
        """Return the (2, 2, draws, n) derivatives in the means, of the outcome for everyone."""
        own = PROBIT.pdf(self.link(latent)) / self.deviations(latent)
        own[1] = 1 if self.continuous else own[1]
        return np.eye(2)[:, :, None, None] * own

    def correlation(self, latent: Joint) -> Floats:
        """Return that of each row's two latent values."""
        return latent.matrix[0, 1] / np.sqrt(latent.matrix[0, 0] * latent.matrix[1, 1])

    def deviations(self, latent: Joint) -> Floats:
        """Return their (2, draws, n) standard deviations."""
        return latent.scale * np.sqrt(latent.matrix[(0, 1), (0, 1)])
