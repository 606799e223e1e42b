"""What expectation propagation leaves out of the log-likelihood, by pairs and blocks of units.

EP matches two moments of each unit. The next terms of the cumulant expansion (Opper, Paquet and
Winther 2013), over the pairs on the precision's pattern, are

    Σ γ₃ᵢγ₃ⱼ rᵢⱼ³/6  +  Σ γ₄ᵢγ₄ⱼ rᵢⱼ⁴/24,

with the tilted skewness γ₃, the excess kurtosis γ₄ and the correlations r of M⁻¹. The expansion is
asymptotic, and the terms in three units that come next take back more than the second sum adds. So
we stop halfway through that sum, as is usual for an alternating series. Against simulation of
independent blocks at λ = 0.9, that leaves a fifth of the error in the estimate or less.

The series is poor where a few units are strongly correlated. So rows that share an effect, and
close circles of neighbours, are taken whole (`blocks.py`), and the series does the rest.
"""

import math
from dataclasses import dataclass

import numpy as np

from spldv_py._kernels.pairs import pair_terms
from spldv_py.arrays import Floats, Ints
from spldv_py.estimators.likelihood.blocks import Loadings, block_terms
from spldv_py.estimators.likelihood.ep import Approximation
from spldv_py.estimators.likelihood.ep_likelihood import EPPoint
from spldv_py.estimators.likelihood.ep_response import LinearResponse, cavity_multipliers
from spldv_py.model.partition import Partition
from spldv_py.model.sites import ShapeSlopes
from spldv_py.spatial.cholesky import numeric as cholesky

_WEIGHTS = np.sqrt([[1 / 6], [0.5 / 24]])
# Strength is the mean fourth power of the pairs' correlations. With six neighbours it is 0.001 at
# λ = 0.6, 0.02 at 0.8 and 0.1 at 0.9. The relative errors of the value and of the gradient stay
# about under these lines on blocks of 2 to 100 units (benchmarks/validation/blocks.py). Small
# blocks reach them; large ones err several times less.
_LEAST_ERROR, _ERRORS_PER_STRENGTH = 0.01, (0.5, 1.5)
# Pairs off the pattern act on the gradient through the sites, which matters only past these.
_DISTANT_STRENGTH, _DISTANT_SIZE = 0.005, 0.05
# Terms whose sizes sum to less than this move no estimate by 0.005 standard errors.
_NEGLIGIBLE = 1e-3
# Circles are left to the series while it errs on them by less than the first of these, or the
# second times √n. That moves no estimate by 0.01 standard errors.
_HARMLESS, _HARMLESS_PER_ROOT = 0.01, 2e-4
# Blocks leave the series' error times this, times the root of the share that lies outside them.
_LEFT_BY_BLOCKS = 1.5
# The share that each further partition is taken to leave, since their terms are only added.
_OVERLAP = 0.1
# With spatial terms, an effect explains its block's pairs off the pattern to about this share.
_DISTANT_ERROR = 0.1
_DIFFERENCE = 1e-6


@dataclass(frozen=True, eq=False)
class Correction:
    """What to add to ℓ_EP and to its gradient, and the relative errors to allow for."""

    value: float
    gradient: Floats
    value_error: float
    gradient_error: float
    has_blocks: bool = False


class _Remainder:
    """The log-likelihood's remainder, and its derivatives with everything else held.

    It starts as the series on the pattern. ``size`` sums the sizes of those terms, and ``distant``
    those of the blocks that reach beyond the pattern.
    """

    def __init__(self, state: Approximation) -> None:
        self._state, tilted, pattern = state, state.tilted, state.selected.pattern
        self._cumulants = _WEIGHTS * [tilted.skewness, tilted.kurtosis]
        self.value, self.size, self.strength, by_cumulant, self.G = pair_terms(
            pattern.entry_start,
            pattern.entry_row,
            state.selected.values,
            *self._cumulants.take(pattern.order, axis=1),
        )
        self._by_cumulant = by_cumulant[:, pattern.rank]
        self._by_cavity = np.zeros((2, len(pattern.order)))
        self._by_parameter = np.zeros(len(state.target.sites.moving))
        self.partitions, self.distant, self._explained = 0, 0.0, 0.0

    def errors(self) -> Floats:
        """Return the relative errors to allow for, in the value and in the gradient."""
        total = self.size + self.distant
        outside = max(self.size - self._explained, 0) / total + _OVERLAP * (self.partitions - 1)
        left = min(_LEFT_BY_BLOCKS * math.sqrt(outside), 1) if self.partitions else 1
        series = self.size * (_LEAST_ERROR + self.strength * np.array(_ERRORS_PER_STRENGTH))
        return np.minimum(left * (series + _DISTANT_ERROR * self.distant) / total, 1)

    def doubt_in(self, partition: Partition) -> float:
        """Return how much the series may err on a partition's pairs."""
        r = self._state.selected.correlations(partition.pair_entries)
        return float(np.abs(self._orders(partition, r).sum(axis=0) * r**7).sum())

    def take_whole(self, partition: Partition) -> None:
        """Add each block's whole term, less what the series has counted of that."""
        state, members = self._state, partition.members
        loadings = Loadings(partition, state.selected)
        whole = block_terms(state.target.sites, state.tilted, partition, loadings.values)
        self._by_parameter += whole.slopes.by_parameter
        self._by_cavity[:, members] += whole.slopes[1:]

        ends = loadings.values[partition.pairs]
        fitted, r = ends.prod(axis=0), loadings.correlations
        orders = self._orders(partition, fitted)
        counted = orders.sum(axis=0) * fitted**3
        by_fitted = (3, 4) @ orders * fitted**2
        for order, power in enumerate((3, 4)):
            others = self._cumulants[order, members[partition.pairs[::-1]]]
            self._by_cumulant[order, members] -= partition.by_member(others * fitted**power)
        by_loading = whole.by_loading - partition.by_member(by_fitted * ends[::-1])
        self._add_by_correlation(*loadings.pulled_back(by_loading))
        self.value += whole.values.sum() - counted.sum()

        actual = self._orders(partition, r).sum(axis=0) * r**3
        self._explained += (np.abs(actual) - np.abs(actual - counted)).sum()
        self.distant += np.abs(whole.values[~partition.complete]).sum()
        self.partitions += 1

    def site_slopes(self) -> ShapeSlopes:
        """Return the derivatives in the parameters that move the sites, and in the cavities."""
        sites, tilted = self._state.target.sites, self._state.tilted
        shapes = sites.shape_slopes(tilted, _WEIGHTS * self._by_cumulant)
        own = self._by_parameter, *self._by_cavity
        return ShapeSlopes(*(a + b for a, b in zip(shapes, own, strict=True)))

    def _orders(self, partition: Partition, r: Floats) -> Floats:
        """Return the third and the fourth order of the series for a partition's pairs, over r³."""
        left, right = (self._cumulants[:, partition.members[ends]] for ends in partition.pairs)
        return left * right * np.array([np.ones(len(r)), r])

    def _add_by_correlation(self, entries: Ints, slopes: Floats) -> None:
        selected = self._state.selected
        variance, (rows, columns) = selected.diagonal, selected.pattern.places_of(entries)
        halves = slopes / (2 * np.sqrt(variance[rows] * variance[columns]))
        self.G[entries] += halves
        by_log = np.tile(halves * selected.values[entries], 2)
        by_variance = np.bincount(np.append(rows, columns), by_log, len(variance)) / variance
        self.G[selected.pattern.diagonal_entries] -= by_variance


def pair_correction(point: EPPoint) -> Correction:
    """Correct a point, at the cost of one or two inverses for any number of parameters."""
    model, state, response = point.model, point.state, point.response
    remainder, harmless = _Remainder(state), max(_HARMLESS, _HARMLESS_PER_ROOT * math.sqrt(model.n))
    if (
        remainder.size * remainder.strength > harmless
        and remainder.doubt_in(model.circles) > harmless
    ):
        remainder.take_whole(model.circles)
    for levels in model.levels:
        remainder.take_whole(levels)
    value, size = remainder.value, remainder.size + remainder.distant
    if size < _NEGLIGIBLE:
        return Correction(value, np.zeros(len(point.phi)), 1.0, 1.0)
    # ``changes`` are along each parameter, and last along the way to the sites' fixed point.
    changes = np.zeros(len(point.phi) + 1)
    changes[state.target.sites.moving], by_centre, by_precision = remainder.site_slopes()
    by_tau = _through_covariances(point, remainder.G, changes)
    # A cavity's mean is μ + g/precision.
    by_slope = by_centre / state.cavity_precision
    by_precision -= by_slope * state.slope / state.cavity_precision
    changes += by_centre @ response.mean + by_slope @ response.slope
    changes += by_tau @ response.tau + by_precision @ response.cavity_precision
    if (remainder.strength > _DISTANT_STRENGTH or remainder.distant) and size > _DISTANT_SIZE:
        prices = LinearResponse(by_centre, by_tau, by_precision, by_slope)
        changes += _through_distant_pairs(point, cavity_multipliers(state, prices))
    value_error, gradient_error = remainder.errors().tolist()
    has_blocks = remainder.partitions > 0
    return Correction(value + changes[-1], changes[:-1], value_error, gradient_error, has_blocks)


def _through_covariances(point: EPPoint, G: Floats, changes: Floats) -> Floats:
    """Differentiate tr(GΣ): add to ``changes`` at fixed τ, and return the derivatives in τ.

    It changes by −tr(ΣGΣ dM), and −ΣGΣ is the derivative of the inverse along G, which is spent.
    """
    model, state = point.model, point.state
    selected, pattern, values = state.selected, state.selected.pattern, point.phi[model.moving]
    size = float(np.abs(G[pattern.diagonal_entries] * selected.diagonal).max())
    if size == 0:
        return np.zeros(model.size)
    step = _DIFFERENCE / max(size, 1e-3)
    G *= step
    G += model.precision.entries(values, state.sites.tau)
    state.make_room()
    by_entry = cholesky.factor(pattern, G).inverse().values
    by_entry -= selected.values
    by_entry /= step
    changes[model.moving] += model.precision.slope_traces(values, by_entry)
    return by_entry[pattern.diagonal_entries]


def _through_distant_pairs(point: EPPoint, multipliers: Floats) -> Floats:
    """Return what the response misses by leaving out the covariances off the pattern.

    It takes a variance s to change by −s²(dτ + c). The true change, less that, is an error in the
    equation for c, which the multipliers price.
    """
    response, pattern = point.response, point.state.selected.pattern
    G, changes = np.zeros(len(pattern.entry_row)), np.zeros(len(point.phi) + 1)
    G[pattern.diagonal_entries] = -multipliers / point.state.variance**2
    by_tau = _through_covariances(point, G, changes)
    return changes + (by_tau - multipliers) @ response.tau - multipliers @ response.cavity_precision
