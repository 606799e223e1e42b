"""One- and two-step GMM for the spatial-lag probit and logit, and the variance of its moments.

Where factorisations are dear, the minimisations run on a surrogate first, and so take few.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from spldv_py.arrays import Floats
from spldv_py.errors import EstimationError
from spldv_py.estimators.covariance import invert_information
from spldv_py.estimators.gmm.instruments import (
    OrthogonalCoordinates,
    lambda_shift,
    triangular_inverse,
)
from spldv_py.estimators.gmm.reduced_form import (
    ACCURATE,
    IndexDesign,
    StandardisedIndex,
    SurrogateIndex,
)
from spldv_py.estimators.gmm.search import GMMIterate, GMMObjective, ProfileResult, ProfileSearch
from spldv_py.estimators.plain import PlainFit, lag_correlation, weighted_gram
from spldv_py.model.links import Link
from spldv_py.runtime.progress import tick
from spldv_py.runtime.threads import thread_map
from spldv_py.spatial.filter import SpatialFilter
from spldv_py.spatial.multiplier import Multiplier

# Called with the step (1 or 2), the iteration, λ and the objective.
Observer = Callable[[int, int, float, float], None]
# Each step's result, and the root of the last weighting.
Path = tuple[list[ProfileResult], Floats]

# From so many links, in all and per unit, a factorisation costs more than a fit on the surrogate.
_MANY_LINKS, _DENSE = 250_000, 100
_MOST_ROUNDS = 10
# Distances from a node, as shares of a large λ.
_CLOSE, _ON_NODE = 1e-3, 1e-5
MAXITER = 100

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


@dataclass(frozen=True, eq=False)
class GMMSteps:
    """The minimisations for one vector of seen outcomes."""

    y: Floats
    coordinates: OrthogonalCoordinates
    settings: GMMSettings
    form: StandardisedIndex
    observe: Observer | None = None

    def run(self, coef: Floats, lam: float) -> Path:
        """Minimise from a start; for two steps, reweight and minimise again."""
        W, settings = self.form.spatial.W, self.settings
        searches = self.coordinates.free_lambda and settings.maxiter > 0 and settings.analytic
        dense = W.nnz >= max(_MANY_LINKS, _DENSE * W.shape[0]) and settings.pw is None
        if searches and dense and (path := self._by_surrogate(coef, lam)):
            return path
        return self._both(self.form.node(lam), coef)

    def moment_variance(self, point: GMMIterate) -> Floats:
        """Return S, the variance of the moments were the units independent."""
        moments, link = point.moments, self.settings.link
        weights = moments.residual**2 if self.settings.iid else link.information(moments.a)
        return weighted_gram(self.coordinates.instruments.Q, weights) / len(self.y)

    def _both(self, node: IndexDesign, coef: Floats, beside: IndexDesign | None = None) -> Path:
        R = self.coordinates.instruments.R
        root = R.T if self.settings.identity_first else np.eye(len(R))
        first = self._minimise(1, root, node, coef, beside)
        if not self.settings.two_step:
            return [first], root
        root = _inverse_root(self.moment_variance(first.point))
        return [first, self._minimise(2, root, first.point.node, first.point.coef)], root

    def _minimise(
        self,
        step: int,
        root: Floats,
        node: IndexDesign,
        coef: Floats,
        beside: IndexDesign | None = None,
    ) -> ProfileResult:
        settings, coordinates = self.settings, self.coordinates
        objective = GMMObjective(
            self.y, coordinates.instruments.Q, self.form, settings.link, root / len(self.y),
            coordinates.free_coefs, settings.analytic,
        )  # fmt: skip
        search = ProfileSearch(
            objective, coordinates.free_lambda, settings.constrained, settings.maxiter,
            settings.tol, partial(self._report, step), beside,
        )  # fmt: skip
        return search.run(objective.at(node, coef))

    def _report(self, step: int, iteration: int, point: GMMIterate) -> None:
        if self.observe is not None:
            self.observe(step, iteration, point.lam, point.value)

    def _attempt(self, form: SurrogateIndex, coef: Floats, lam: float) -> Path | None:
        """Fit on the surrogate, unless that ends anywhere but at a minimum that it serves."""
        try:
            with np.errstate(all="ignore"):
                path = replace(self, form=form, observe=None)._both(form.node(lam), coef)
        except (EstimationError, np.linalg.LinAlgError):
            return None
        sound = all(each.converged and form.serves(each.point.lam) for each in path[0])
        return path if sound else None

    def _by_surrogate(self, coef: Floats, lam: float) -> Path | None:
        """Factorise only where the surrogate's minima need it, and finish on the exact index."""
        surrogate, iterations = SurrogateIndex(self.form), 0
        nodes: list[IndexDesign] = []
        for _ in range(_MOST_ROUNDS):
            if (path := self._attempt(surrogate, coef, lam)) is None:
                return None
            first, last = path[0][0], path[0][-1].point
            coef, lam, iterations = first.point.coef, first.point.lam, iterations + first.iterations
            nearest, beside, *_ = *sorted(nodes, key=lambda n: abs(n.lam - last.lam)), None, None
            gap = np.inf if nearest is None else abs(nearest.lam - last.lam) / surrogate.unit
            # The first step is left on the surrogate, once that is within the tolerance there. The
            # last step's nodes often see to that, so they come first until they have closed in.
            rough = self.settings.two_step and surrogate.error(lam) > self.settings.tol
            if rough and len(nodes) > 1 and gap < _CLOSE:
                nodes.append(surrogate.exact_node(lam))
            elif rough or nearest is None or gap > _ON_NODE:
                nodes.append(surrogate.exact_node(last.lam))
            elif self.settings.two_step:
                self._report(1, iterations, first.point)
                second = self._minimise(2, path[1], nearest, last.coef, beside)
                return [replace(first, iterations=iterations), second], path[1]
            else:
                return self._both(nearest, coef, beside)
        return self._both(self.form.node(lam), coef)


def _inverse_root(S: Floats) -> Floats:
    values = np.linalg.eigvalsh(S) if np.isfinite(S).all() else np.zeros(1)
    if not values[0] > 1e-14 * values[-1]:
        raise EstimationError(
            "The variance of the moments is singular at the first-step estimate, so there is no "
            "second step: nearly every outcome is predicted perfectly. Simplify the formula, "
            'lower nins, or use type="onestep".'
        )
    return triangular_inverse(linalg.cholesky(S)).T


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
