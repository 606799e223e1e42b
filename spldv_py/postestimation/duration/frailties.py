"""What some frailties say about others, at each posterior draw."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, lapack, solve_triangular
from scipy.special import ndtri

from spldv_py.arrays import Floats, Ints
from spldv_py.inputs.panel.locations import Locations
from spldv_py.runtime.threads import thread_map
from spldv_py.samplers.duration.model import correlation

Moments = tuple[Floats, Floats]


@dataclass(frozen=True, eq=False)
class FrailtyDraws:
    """D draws of the units' frailties, and of the parameters of their covariance."""

    values: Floats  # (D, units)
    variance: Floats  # (D,)
    phi: Floats | None = None  # (D,), with `locations` if the frailties are spatial
    locations: Locations | None = None

    def given_the_others(self) -> Moments:
        """Return the (D, units) mean and deviation of each frailty, given every other unit's."""
        if self.locations is None:
            return self._unconditional(self.values.shape[1])

        def leave_one_out(root: Floats, values: Floats, phi: float) -> Moments:
            inverse = lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
            precision = np.einsum("ij,ij->j", inverse, inverse)
            return values - inverse.T @ (inverse @ values) / precision, 1 / precision

        site = self.locations.site
        mean, sd = (part[:, site] for part in self._by_draw(leave_one_out))
        # A unit that shares its location shares its frailty, so the others give it away.
        shared = np.bincount(site)[site] > 1
        return np.where(shared, self.values, mean), np.where(shared, 0, sd)

    def of_units(self, places: Ints, points: Floats | None) -> Floats:
        """Return draws for the units at ``places`` among the fit's; -1 is a new unit.

        ``points`` locate the units, if the frailties are spatial.
        """
        values, unseen = self.values[:, places], places < 0
        if unseen.any():
            mean, sd = self._unconditional(1) if points is None else self._kriged(points[unseen])
            values[:, unseen] = mean + sd * _even_normals(len(values))[:, None]
        return values

    def _unconditional(self, units: int) -> Moments:
        sd = np.broadcast_to(np.sqrt(self.variance)[:, None], (len(self.variance), units))
        return np.zeros(sd.shape), sd

    def _kriged(self, points: Floats) -> Moments:
        assert self.locations is not None
        apart = self.locations.distances(points)

        def krige(root: Floats, values: Floats, phi: float) -> Moments:
            loadings = solve_triangular(root, np.exp(-apart / phi), lower=True)
            left = np.maximum(1 - np.einsum("ij,ij->j", loadings, loadings), 0)
            return loadings.T @ solve_triangular(root, values, lower=True), left

        return self._by_draw(krige)

    def _by_draw(self, work: Callable[[Floats, Floats, float], Moments]) -> Moments:
        """``work`` takes the correlation's root, and returns means and shares of the variance."""
        assert self.locations is not None and self.phi is not None
        distance, phi = self.locations.distances(), self.phi
        by_site = self.values[:, np.unique(self.locations.site, return_index=True)[1]]

        def at(draw: int) -> Moments:
            matrix = correlation(distance, phi[draw]).T
            root = cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
            return work(root, by_site[draw], phi[draw])

        # Threads that share small matrices only queue for the interpreter.
        apply = thread_map if len(distance) > 150 else map
        mean, share = np.swapaxes(list(apply(at, range(len(phi)))), 0, 1)
        return mean, np.sqrt(share * self.variance[:, None])


def _even_normals(count: int) -> Floats:
    """Return the normal's quantiles in a fixed scrambled order: no noise, and no seed to give."""
    return ndtri((np.random.default_rng(0).permutation(count) + 0.5) / count)
