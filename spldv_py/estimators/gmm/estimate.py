"""One- and two-step GMM for the spatial-lag probit and logit, and the variance of its moments."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from spldv_py.arrays import Floats
from spldv_py.errors import EstimationError
from spldv_py.estimators.covariance import invert_information
from spldv_py.estimators.gmm.instruments import Instruments, triangular_inverse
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
    index: Floats  # (n,)
    objective: float
    g: Floats  # (p,) Q′v/n
    D: Floats  # (p, k + 1) its Jacobian
    S: Floats  # (p, p) the variance of √n g, were the units independent
    root: Floats  # (p, p) Ψ = root′root
    converged: bool
    iterations: int
    message: str


def default_start(
    y: Floats, plain: PlainFit, instruments: Instruments, spatial: SpatialFilter
) -> Floats:
    """Return the plain fit's coefficients, and the correlation of y with Wy on the scale of λ."""
    lam = np.clip(lag_correlation(y, spatial.W), -0.95, 0.95) * spatial.safe_bounds[1]
    return instruments.parameter_map @ np.append(plain.coef, lam)


def estimate_gmm(
    y: Floats,
    instruments: Instruments,
    spatial: SpatialFilter,
    settings: GMMSettings,
    start: Floats,
    observe: Observer | None = None,
) -> GMMEstimate:
    """Minimise the objective from ``start``; for two steps, reweight and minimise again."""
    n, k, Q = len(y), instruments.k, instruments.Q
    form = StandardisedIndex(spatial, instruments.regressors, settings.pw)

    def minimise(step: int, root: Floats, node: IndexDesign, coef: Floats) -> ProfileResult:
        objective = GMMObjective(y, Q, form, settings.link, root / n, settings.analytic)
        report = partial(_report, observe, step)
        search = ProfileSearch(
            objective, settings.constrained, settings.maxiter, settings.tol, report
        )
        return search.run(objective.at(node, coef))

    root = instruments.R.T if settings.identity_first else np.eye(Q.shape[1])
    results = [minimise(1, root, form.node(float(start[-1])), instruments.R[:k, :k] @ start[:-1])]
    point = results[0].point
    if settings.two_step:
        root = _inverse_root(_moment_variance(Q, point, settings))
        results.append(minimise(2, root, point.node, point.coef))
        point = results[1].point
    moments = point.moments
    lambda_column = (moments.slope * form.index_slope(point.node, point.coef, ACCURATE)) @ Q
    return GMMEstimate(
        params=instruments.parameter_map @ np.append(point.coef, point.lam),
        index=moments.a.copy(),
        objective=point.value,
        g=moments.sums / n,
        D=np.column_stack([moments.jacobian, lambda_column]) / n,
        S=_moment_variance(Q, point, settings),
        root=root,
        converged=all(result.converged for result in results),
        iterations=sum(result.iterations for result in results),
        message=next((result for result in results if not result.converged), results[-1]).message,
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
