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
# From one draw of the sites' frailties and of the range, to means and shares of the variance.
Conditional = Callable[[Floats, float], Moments]


@dataclass(frozen=True, eq=False)
class FrailtyDraws:
    """D draws of the units' frailties, and of the parameters of their covariance."""

    values: Floats  # (D, units)
    site: Ints  # (units,) which frailty each has
    variance: Floats  # (D,)
    phi: Floats | None = None  # (D,), with `locations` if the frailties are spatial
    locations: Locations | None = None

    def given_the_others(self) -> Moments:
        """Return the (D, units) mean and deviation of each frailty, given every other unit's."""
        if self.locations is None:
            mean, sd = self._unconditional(len(self.site))
        else:
            leave_out = _sparse_leave_out if self.locations.sparse else _dense_leave_out
            mean, sd = (part[:, self.site] for part in self._by_draw(leave_out(self.locations)))
        # The others give away the frailty of a unit that shares it with one of them.
        shared = np.bincount(self.site)[self.site] > 1
        return np.where(shared, self.values, mean), np.where(shared, 0, sd)

    def of_units(self, places: Ints, points: Floats | None) -> Floats:
        """Return draws for the units at ``places`` among the fit's; -1 is a new unit.

        ``points`` locate the units, if the frailties are spatial.
        """
        values, unseen = self.values[:, places], places < 0
        if unseen.any():
            if self.locations is None or points is None:
                mean, sd = self._unconditional(1)
            else:
                krige = _sparse_kriging if self.locations.sparse else _dense_kriging
                mean, sd = self._by_draw(krige(self.locations, points[unseen]))
            values[:, unseen] = mean + sd * _even_normals(len(values))[:, None]
        return values

    def _unconditional(self, units: int) -> Moments:
        sd = np.broadcast_to(np.sqrt(self.variance)[:, None], (len(self.variance), units))
        return np.zeros(sd.shape), sd

    def _by_draw(self, conditional: Conditional) -> Moments:
        assert self.phi is not None
        by_site, phi = self.values[:, np.unique(self.site, return_index=True)[1]], self.phi

        def at(draw: int) -> Moments:
            return conditional(by_site[draw], phi[draw])

        # Threads that share small matrices only queue for the interpreter.
        apply = thread_map if by_site.shape[1] > 150 else map
        mean, share = np.swapaxes(list(apply(at, range(len(phi)))), 0, 1)
        return mean, np.sqrt(share * self.variance[:, None])


def _dense_leave_out(locations: Locations) -> Conditional:
    distance = locations.distances()

    def conditional(values: Floats, phi: float) -> Moments:
        inverse = lapack.dtrtri(_root(distance, phi), lower=True, overwrite_c=True)[0]
        precision = np.einsum("ij,ij->j", inverse, inverse)
        return values - inverse.T @ (inverse @ values) / precision, 1 / precision

    return conditional


def _sparse_leave_out(locations: Locations) -> Conditional:
    pattern = locations.neighbourhoods()
    columns = pattern.columns.astype(np.intp)

    def conditional(values: Floats, phi: float) -> Moments:
        rows = pattern.root(phi)
        residuals = np.einsum("ij,ij->i", rows, values[columns])
        precision = np.bincount(columns.ravel(), rows.ravel() ** 2)
        slope = np.bincount(columns.ravel(), (rows * residuals[:, None]).ravel())
        return values - slope / precision, 1 / precision

    return conditional


def _dense_kriging(locations: Locations, points: Floats) -> Conditional:
    distance, apart = locations.distances(), locations.distances(points)

    def conditional(values: Floats, phi: float) -> Moments:
        root = _root(distance, phi)
        loadings = solve_triangular(root, np.exp(-apart / phi), lower=True)
        left = np.maximum(1 - np.einsum("ij,ij->j", loadings, loadings), 0)
        return loadings.T @ solve_triangular(root, values, lower=True), left

    return conditional


def _sparse_kriging(locations: Locations, points: Floats) -> Conditional:
    pattern = locations.neighbourhoods(points)

    def conditional(values: Floats, phi: float) -> Moments:
        rows = pattern.root(phi)
        weighted = np.einsum("ij,ij->i", rows[:, :-1], values[pattern.columns[:, :-1]])
        return -weighted / rows[:, -1], rows[:, -1] ** -2

    return conditional


def _root(distance: Floats, phi: float) -> Floats:
    return cholesky(correlation(distance, phi).T, lower=True, overwrite_a=True, check_finite=False)


def _even_normals(count: int) -> Floats:
    """Return the normal's quantiles in a fixed scrambled order: no noise, and no seed to give."""
    return ndtri((np.random.default_rng(0).permutation(count) + 0.5) / count)
