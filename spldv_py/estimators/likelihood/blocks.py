"""What expectation propagation leaves out within a block of latent values, to every order.

With q for EP's Gaussian, the likelihood is EP's times the mean under q of Π tiltedᵢ/qᵢ. Write each
standardised value of a block as wᵢ = aᵢz + independent noise, with one standard normal z and the
loadings a. Given z, each ratio has a mean of its own, which is one tilted mass. So the block's term
is a quadrature over z. It is exact for a pair, and for one grouping without spatial terms.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm

from spldv_py.arrays import Floats, Ints
from spldv_py.model.partition import Partition
from spldv_py.model.sites import ShapeSlopes, Sites, Tilted
from spldv_py.spatial.cholesky.numeric import SelectedInverse

# Beyond this loading a member is nearly a step in z, which would take too many nodes.
_LARGEST_LOADING = 0.997
# A correlation below this has too few digits to be divided by.
_LEAST_CORRELATION = 1e-8
# A member changes over √(1 − a²)/a in z, and the nodes must be about that close. So their number is
# the first of these, plus the second for each unit of a²/(1 − a²).
_FEWEST_NODES, _NODES_PER_SHARPNESS = 6, 14
# No block has any weight beyond this z, though one with a long tail has some at 7.
_FARTHEST_NODE = 10.0
# Members times nodes that are evaluated at once: more would leave the processor's cache.
_AT_ONCE = 50_000


class Loadings:
    """Each member's loading, and the way back from it to the correlations on the pattern.

    Where a block has all its pairs there, the loadings reproduce their correlations: those of a
    pair exactly, and others by Spearman's triads, aᵢ² = Σ rᵢⱼrᵢₖ / Σ rⱼₖ, if they are all positive.
    Any other block's factor is its effect.
    """

    def __init__(self, partition: Partition, covariances: SelectedInverse) -> None:
        self._partition = partition
        r = self.correlations = covariances.correlations(partition.pair_entries)
        sums, size = partition.by_member(r), partition.sizes[partition.block]
        whole = partition.complete[partition.block]
        self._twins = whole & (size == 2) & (np.abs(sums) > _LEAST_CORRELATION)
        doubtful = partition.totals(partition.by_member((r < _LEAST_CORRELATION).astype(float)))
        self._triads = whole & (size > 2) & (doubtful == 0)
        self._own_effect = ~(self._twins | self._triads)
        self._sums = sums
        self._above = np.where(self._triads, sums**2 - partition.by_member(r**2), 1)
        self._below = np.where(self._triads, partition.totals(sums) - 2 * sums, 1)
        values = np.sqrt(np.where(self._twins, np.abs(sums), np.abs(self._above / self._below)))
        values[partition.pairs[1, self._twins[partition.pairs[1]] & (r < 0)]] *= -1
        values[self._own_effect] = partition.effect_loadings(covariances)[self._own_effect]
        self.values = np.clip(values, -_LARGEST_LOADING, _LARGEST_LOADING)

    def pulled_back(self, by_loading: Floats) -> tuple[Ints, Floats]:
        """Return entries of the pattern, and the derivatives in their correlations."""
        partition, (i, j) = self._partition, self._partition.pairs
        by_loading = np.where(np.abs(self.values) < _LARGEST_LOADING, by_loading, 0)
        by_log_square = by_loading * self.values / 2
        by_above, by_below = (self._triads * by_log_square / x for x in (self._above, -self._below))
        by_sum = 2 * self._sums * by_above - 2 * by_below + partition.totals(by_below)
        by_sum[self._twins] = by_log_square[self._twins] / self._sums[self._twins]
        by_pair = by_sum[i] + by_sum[j] - 2 * self.correlations * (by_above[i] + by_above[j])
        by_effect = (self._own_effect * by_loading)[partition.with_effect]
        entries = np.append(partition.pair_entries, partition.effect_entries)
        return entries, np.append(by_pair, by_effect)


class BlockTerms(NamedTuple):
    """Each block's term, and the derivatives of their sum. Those in the cavities are by member."""

    values: Floats
    by_loading: Floats
    slopes: ShapeSlopes


def block_terms(sites: Sites, tilted: Tilted, partition: Partition, loadings: Floats) -> BlockTerms:
    """Integrate over each block's factor, given the sites and tilted distributions of all of x."""
    values, by_parameter = np.zeros(len(partition.sizes)), np.zeros(len(sites.moving))
    by_loading, by_centre, by_precision = np.zeros((3, len(loadings)))
    for chosen, nodes in _batches(partition, loadings):
        at, block = partition.members[chosen], partition.block[chosen]
        own, starts = sites.take(at), np.flatnonzero(np.diff(block, prepend=-1))
        here = own.tilted(tilted.centre[at], tilted.precision[at])
        values[block[starts]], by_loading[chosen], slopes = _integrated(
            own, here, loadings[chosen], starts, *_gauss_hermite(nodes)
        )
        by_parameter += slopes.by_parameter
        by_centre[chosen], by_precision[chosen] = slopes.by_centre, slopes.by_precision
    return BlockTerms(values, by_loading, ShapeSlopes(by_parameter, by_centre, by_precision))


def _batches(partition: Partition, loadings: Floats) -> Iterator[tuple[Ints, int]]:
    """Yield the members of whole blocks that need the same number of nodes, and that number."""
    largest = np.zeros(len(partition.sizes))
    np.maximum.at(largest, partition.block, loadings**2)
    wanted = _FEWEST_NODES + _NODES_PER_SHARPNESS * largest / (1 - largest)
    nodes = np.where((largest > 0) & (partition.sizes > 1), 2 ** np.ceil(np.log2(wanted)), 0)
    for count in np.unique(nodes[nodes > 0]).astype(int).tolist():
        chosen = np.flatnonzero(nodes[partition.block] == count)
        work = np.cumsum(partition.sizes * (nodes == count)) * len(_gauss_hermite(count)[0])
        batch = (work // _AT_ONCE)[partition.block[chosen]]
        for members in np.split(chosen, np.flatnonzero(np.diff(batch)) + 1):
            yield members, count


@cache
def _gauss_hermite(count: int) -> tuple[Floats, Floats]:
    """Return the nodes for a standard normal as a column, and the logs of their weights."""
    nodes, weights = roots_hermitenorm(count)
    near = np.abs(nodes) < _FARTHEST_NODE
    return nodes[near, None], np.log(weights[near, None] / weights.sum())


def _integrated(
    sites: Sites, here: Tilted, a: Floats, starts: Ints, z: Floats, log_weights: Floats
) -> tuple[Floats, Floats, ShapeSlopes]:
    """Do `block_terms` for blocks that begin at ``starts``. Arrays have a row for each node.

    Given z, the mean of tilted/q is that of Mehler's kernel, exp(βw − kw²/2 − kz²/2)/√(1 − a²),
    under the tilted distribution. The kernel only moves and narrows the cavity.
    """
    count, sd, rest = len(a), np.sqrt(here.variance), 1 - a**2
    k, beta, offset = a**2 / rest, z * a / rest, here.centre - here.mean
    precision = here.precision + k / here.variance
    centre = (here.precision * offset + beta / sd) / precision
    repeated = sites.take(np.tile(np.arange(count), len(z)))
    moved = repeated.tilted((here.mean + centre).ravel(), np.tile(precision, len(z)))
    log_mass, mean, variance = (
        x.reshape(-1, count) for x in (moved.log_mass, moved.mean, moved.variance)
    )
    logs = log_mass - here.log_mass + (precision * centre**2 - k * z**2) / 2
    logs -= (here.precision * offset**2 + np.log(rest * precision / here.precision)) / 2
    logs = np.add.reduceat(logs, starts, axis=1) + log_weights
    shares = np.exp(logs - (top := logs.max(axis=0)))
    totals = shares.sum(axis=0)
    shares = np.repeat(shares / totals, np.diff(starts, append=count), axis=1)

    # Every derivative is a moment of w and z, given the block's outcomes.
    w = (mean - here.mean) / sd
    w_z, w_w = (shares * w * z).sum(axis=0), (shares * (w**2 + variance / sd**2)).sum(axis=0)
    mean_w, mean_z, z_z = (shares * w).sum(axis=0), z.ravel() @ shares, z.ravel() ** 2 @ shares
    by_loading = a / rest + ((1 + a**2) * w_z - a * (w_w + z_z)) / rest**2
    # The tilted mean and variance standardise w, and move with the cavity and the parameters.
    by_mean, by_variance = (k * mean_w - a * mean_z / rest) / sd, (k * w_w - a * w_z / rest) / 2
    by_variance /= here.variance
    third, fourth = here.skewness * sd**3, (here.kurtosis + 2) * sd**4
    by_linear = sd * mean_w + by_mean * sd**2 + by_variance * third
    by_square = sd**2 * (w_w - 1) + by_mean * third + by_variance * fourth
    by_parameter = np.zeros(len(sites.moving))
    if len(sites.moving):
        own = sites.slopes(here)
        by_parameter = shares.ravel() @ repeated.slopes(moved).log_mass - own.log_mass.sum(axis=0)
        by_parameter += by_mean @ own.mean + by_variance @ own.variance
    slopes = by_parameter, here.precision * by_linear, offset * by_linear - by_square / 2
    return top + np.log(totals), by_loading, ShapeSlopes(*slopes)
