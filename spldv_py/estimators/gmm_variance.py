"""Covariances of the GMM estimate, and the test of its surplus moments."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from spldv_py.arrays import Floats
from spldv_py.estimators.covariance import invert_information
from spldv_py.estimators.gmm import GMMEstimate
from spldv_py.estimators.instruments import Instruments
from spldv_py.estimators.links import Link
from spldv_py.runtime.progress import tick
from spldv_py.runtime.threads import thread_map
from spldv_py.spatial.multiplier import Multiplier

_REMEDY = (
    "Either the instruments are too weak to identify it, or a regressor predicts some outcomes "
    "perfectly. Simplify the formula, raise nins, or use sbinary_ris."
)
_VALUES_AT_ONCE = 4_000_000


def influence(
    estimate: GMMEstimate, instruments: Instruments, names: Sequence[str], tol: float
) -> Floats:
    """Return (D′ΨD)⁻¹D′Ψ, which turns an error in the moments into one in the estimate."""
    # Whether D has full rank does not depend on Ψ, which can be very badly scaled.
    invert_information(estimate.D.T @ estimate.D, names, tol, _REMEDY)
    weighted = estimate.root @ estimate.D
    # Householder's method copes with rows of unlike sizes if the large ones come first.
    order = np.argsort(-np.abs(weighted).max(axis=1))
    basis, triangle = np.linalg.qr(weighted[order])
    solved = linalg.solve_triangular(triangle, basis.T @ estimate.root[order])
    return instruments.parameter_map @ solved


def simulated_moment_variance(
    estimate: GMMEstimate,
    instruments: Instruments,
    B: Multiplier,
    link: Link,
    reps: int,
    seed: np.random.SeedSequence,
) -> Floats:
    """Return S = Var(Q′v)/n over outcomes drawn at the estimate, neighbours' dependence and all."""
    n, index = len(estimate.index), estimate.index
    threshold = -B.times(instruments.H[:, : instruments.k] @ estimate.params[:-1])[:, None]
    # The residual takes one of two values, so Q′v is linear in y.
    jumps = instruments.Q * (link.hazard(index) + link.hazard(-index))[:, None]
    width = int(np.clip(_VALUES_AT_ONCE // n, 8, 64))
    sizes = [min(width, reps - done) for done in range(0, reps, width)]

    def draw(block: tuple[int, np.random.SeedSequence]) -> Floats:
        noise = link.noise(np.random.default_rng(block[1]), (n, block[0]))
        return (B.times(noise) > threshold).T.astype(float) @ jumps

    blocks, sums = list(zip(sizes, seed.spawn(len(sizes)), strict=True)), []
    for first in range(0, len(blocks), 8):
        sums += thread_map(draw, blocks[first : first + 8])
        tick(sum(sizes[first : first + 8]))
    return np.cov(np.vstack(sums), rowvar=False) / n


def overidentification(estimate: GMMEstimate, S: Floats) -> float:
    """Return n g′N(N′SN)⁻¹N′g, where N spans the moments that no parameter can move.

    It is chi-squared whichever weighting gave the estimate, as long as S is right.
    """
    N = np.linalg.qr(estimate.D, mode="complete")[0][:, estimate.D.shape[1] :]
    surplus, variance = estimate.g @ N, N.T @ S @ N
    precision = invert_information(variance, ["the surplus moments"] * len(surplus), remedy=_REMEDY)
    return float(len(estimate.index) * surplus @ precision @ surplus)
