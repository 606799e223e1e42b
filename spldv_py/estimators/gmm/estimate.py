"""One- and two-step GMM for the spatial-lag probit and logit, and the variance of its moments."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from spldv_py.arrays import Floats
from spldv_py.errors import EstimationError
from spldv_py.estimators.covariance import invert_information
from spldv_py.estimators.gmm.coordinates import OrthogonalCoordinates
from spldv_py.estimators.gmm.instruments import lambda_shift, triangular_inverse
from spldv_py.estimators.gmm.profile import GMMIterate, GMMObjective
from spldv_py.estimators.gmm.reduced_form import ACCURATE, IndexDesign, StandardisedIndex
from spldv_py.estimators.gmm.search import ProfileResult, ProfileSearch
from spldv_py.estimators.plain import PlainFit, lag_correlation, weighted_gram
from spldv_py.model.links import Link
from spldv_py.runtime.progress import tick
from spldv_py.runtime.threads import thread_map
from spldv_py.spatial.filter import SpatialFilter
from spldv_py.spatial.multiplier import Multiplier

MAXITER = 100

# Called with the step (1 or 2), the iteration, λ and the objective.
Observer = Callable[[int, int, float, float], None]

_REMEDY = (
    "Either the instruments are too weak to identify it, or a regressor predicts some outcomes "
    "perfectly. Simplify the formula, raise nins, or use sbinary_ris."
)
_VALUES_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class GMMSettings:
    """The choices that define the estimator, and those that stop its search."""

    link: Link
    two_step: bool
    identity_first: bool
    iid: bool
    constrained: bool
    pw: int | None
    analytic: bool
    maxiter: int
    tol: float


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
    y, Q, n = y[instruments.rows], instruments.Q, len(instruments.Q)
    form = StandardisedIndex(spatial, coordinates.regressors, settings.pw, instruments.rows)

    def minimise(step: int, root: Floats, node: IndexDesign, coef: Floats) -> ProfileResult:
        objective = GMMObjective(y, Q, form, settings.link, root / n, free, settings.analytic)
        report = partial(_report, observe, step)
        search = ProfileSearch(
            objective,
            coordinates.free_lambda,
            settings.constrained,
            settings.maxiter,
            settings.tol,
            report,
        )
        return search.run(objective.at(node, coef))

    root = instruments.R.T if settings.identity_first else np.eye(Q.shape[1])
    coef, lam = coordinates.from_params(start)
    results = [minimise(1, root, form.node(lam), coef)]
    point = results[0].point
    if settings.two_step:
        root = _inverse_root(_moment_variance(Q, point, settings))
        results.append(minimise(2, root, point.node, point.coef))
        point = results[1].point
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
        S=_moment_variance(Q, point, settings),
        root=root,
        converged=all(result.converged for result in results),
        iterations=sum(result.iterations for result in results),
        message=next((result for result in results if not result.converged), results[-1]).message,
        lambda_shift=shift,
    )


def _report(observe: Observer | None, step: int, iteration: int, point: GMMIterate) -> None:
    if observe is not None:
        observe(step, iteration, point.lam, point.value)


def _moment_variance(Q: Floats, point: GMMIterate, settings: GMMSettings) -> Floats:
    moments = point.moments
    weights = moments.residual**2 if settings.iid else settings.link.information(moments.a)
    return weighted_gram(Q, weights) / len(Q)


def _inverse_root(S: Floats) -> Floats:
    values = np.linalg.eigvalsh(S) if np.isfinite(S).all() else np.zeros(1)
    if not values[0] > 1e-14 * values[-1]:
        raise EstimationError(
            "The variance of the moments is singular at the first-step estimate, so there is no "
            "second step: nearly every outcome is predicted perfectly. Simplify the formula, "
            'lower nins, or use type="onestep".'
        )
    return triangular_inverse(linalg.cholesky(S)).T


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
    n, rows, coef = (
        len(instruments.H),
        instruments.rows,
        estimate.params[coordinates.parameters.coef],
    )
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
