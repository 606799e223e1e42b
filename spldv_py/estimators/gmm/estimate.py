"""One- and two-step GMM for the spatial-lag probit and logit, and the variance of its moments."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from spldv_py.arrays import Floats
from spldv_py.estimators.covariance import invert_information
from spldv_py.estimators.gmm.coordinates import OrthogonalCoordinates
from spldv_py.estimators.gmm.instruments import lambda_shift
from spldv_py.estimators.gmm.reduced_form import ACCURATE, StandardisedIndex
from spldv_py.estimators.gmm.steps import GMMSettings, GMMSteps, Observer
from spldv_py.estimators.plain import PlainFit, lag_correlation
from spldv_py.model.links import Link
from spldv_py.runtime.progress import tick
from spldv_py.runtime.threads import thread_map
from spldv_py.spatial.filter import SpatialFilter
from spldv_py.spatial.multiplier import Multiplier

MAXITER = 100

_REMEDY = (
    "Either the instruments are too weak to identify it, or a regressor predicts some outcomes "
    "perfectly. Simplify the formula, raise nins, or use sbinary_ris."
)
_VALUES_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class GMMEstimate:
    """The estimate, and its moments in the orthogonal basis of the `Instruments`."""

    params: Floats  # (k + 1,) δ and λ
    index: Floats  # (n,) in the rows with an outcome
    objective: float
    g: Floats  # (p,) Q′v/n
    D: Floats  # (p, free parameters) its Jacobian in the `OrthogonalCoordinates`
    S: Floats  # (p, p) the variance of √n g, were the units independent
    root: Floats  # (p, p) Ψ = root′root
    converged: bool
    iterations: int
    message: str
    lambda_shift: float = 0.0  # how far other instruments would move λ, in standard errors


def default_start(
    y: Floats, plain: PlainFit, coordinates: OrthogonalCoordinates, spatial: SpatialFilter
) -> Floats:
    """Return the plain fit's coefficients, and the correlation of y with Wy on the scale of λ."""
    if coordinates.instruments.seen is not None:
        y = np.nan_to_num(y, nan=float(np.nanmean(y)))
    lam = np.clip(lag_correlation(y, spatial.W), -0.95, 0.95) * spatial.safe_bounds[1]
    return coordinates.nearest(plain.coef, lam)


def estimate_gmm(
    y: Floats,
    coordinates: OrthogonalCoordinates,
    spatial: SpatialFilter,
    settings: GMMSettings,
    start: Floats,
    observe: Observer | None = None,
    alternative: Floats | None = None,
) -> GMMEstimate:
    """Minimise the objective from ``start``; for two steps, reweight and minimise again.

    ``alternative`` holds other orthogonal instruments, whose effect on λ is then measured.
    """
    instruments, free = coordinates.instruments, coordinates.free_coefs
    Q, n = instruments.Q, len(instruments.Q)
    form = StandardisedIndex(spatial, coordinates.regressors, settings.pw, instruments.rows)
    steps = GMMSteps(y[instruments.rows], coordinates, settings, form, observe)
    results, root = steps.run(*coordinates.from_params(start))
    point = results[-1].point
    moments, jacobian, shift = point.moments, point.moments.jacobian[:, :free], 0.0
    if coordinates.free_lambda:
        in_lambda = moments.slope * form.index_slope(point.node, point.coef, ACCURATE)
        jacobian = np.column_stack([jacobian, in_lambda @ Q])
        if alternative is not None:
            by_row = np.column_stack([moments.slope[:, None] * point.node.X[:, :free], in_lambda])
            shift = lambda_shift(by_row, moments.residual, Q, alternative)
    return GMMEstimate(
        params=coordinates.to_params(point.coef, point.lam),
        index=moments.a.copy(),
        objective=point.value,
        g=moments.sums / n,
        D=jacobian / n,
        S=steps.moment_variance(point),
        root=root,
        converged=all(result.converged for result in results),
        iterations=sum(result.iterations for result in results),
        message=next((each for each in results if not each.converged), results[-1]).stop.value,
        lambda_shift=shift,
    )


def influence(estimate: GMMEstimate, names: Sequence[str], tol: float) -> Floats:
    """Return (D′ΨD)⁻¹D′Ψ, which turns an error in the moments into one in the coordinates."""
    # Whether D has full rank does not depend on Ψ, which can be very badly scaled.
    invert_information(estimate.D.T @ estimate.D, names, tol, _REMEDY)
    weighted = estimate.root @ estimate.D
    # Householder's method copes with rows of unlike sizes if the large ones come first.
    order = np.argsort(-np.abs(weighted).max(axis=1))
    basis, triangle = np.linalg.qr(weighted[order])
    return linalg.solve_triangular(triangle, basis.T @ estimate.root[order])


def simulated_moment_variance(
    estimate: GMMEstimate,
    coordinates: OrthogonalCoordinates,
    B: Multiplier,
    link: Link,
    reps: int,
    seed: np.random.SeedSequence,
) -> Floats:
    """Return S = Var(Q′v)/n over outcomes drawn at the estimate, neighbours' dependence and all."""
    instruments, index = coordinates.instruments, estimate.index
    n, rows = len(instruments.H), instruments.rows
    coef = estimate.params[coordinates.parameters.coef]
    threshold = -B.times(instruments.H[:, : instruments.k] @ coef)[rows, None]
    # The residual takes one of two values, so Q′v is linear in y.
    jumps = instruments.Q * (link.hazard(index) + link.hazard(-index))[:, None]
    width = int(np.clip(_VALUES_AT_ONCE // n, 8, 64))
    sizes = [min(width, reps - done) for done in range(0, reps, width)]

    def draw(block: tuple[int, np.random.SeedSequence]) -> Floats:
        noise = link.noise(np.random.default_rng(block[1]), (n, block[0]))
        return (B.times(noise)[rows] > threshold).T.astype(float) @ jumps

    blocks, sums = list(zip(sizes, seed.spawn(len(sizes)), strict=True)), []
    for first in range(0, len(blocks), 8):
        sums += thread_map(draw, blocks[first : first + 8])
        tick(sum(sizes[first : first + 8]))
    return np.atleast_2d(np.cov(np.vstack(sums), rowvar=False)) / len(index)


def overidentification(estimate: GMMEstimate, S: Floats) -> float:
    """Return n g′N(N′SN)⁻¹N′g, where N spans the moments that no parameter can move.

    It is chi-squared whichever weighting gave the estimate, as long as S is right.
    """
    N = np.linalg.qr(estimate.D, mode="complete")[0][:, estimate.D.shape[1] :]
    surplus, variance = estimate.g @ N, N.T @ S @ N
    precision = invert_information(variance, ["the surplus moments"] * len(surplus), remedy=_REMEDY)
    return float(len(estimate.index) * surplus @ precision @ surplus)
