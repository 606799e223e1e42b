"""One- and two-step GMM for the spatial-lag probit and logit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from spldv_py.arrays import Floats
from spldv_py.errors import EstimationError
from spldv_py.estimators.gmm_profile import Objective, Point
from spldv_py.estimators.gmm_search import Ending, Search
from spldv_py.estimators.instruments import Instruments, triangular_inverse
from spldv_py.estimators.links import Link
from spldv_py.estimators.moments import weighted_gram
from spldv_py.estimators.plain import PlainFit, lag_correlation
from spldv_py.estimators.reduced_form import ACCURATE, Node, ReducedForm
from spldv_py.spatial.filter import SpatialFilter

MAXITER = 100

# Called with the step (1 or 2), the iteration, λ and the objective.
Observer = Callable[[int, int, float, float], None]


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
    form = ReducedForm(spatial, instruments.regressors, settings.pw)

    def minimise(step: int, root: Floats, node: Node, coef: Floats) -> Ending:
        objective = Objective(y, Q, form, settings.link, root / n, settings.analytic)
        report = partial(_report, observe, step)
        search = Search(objective, settings.constrained, settings.maxiter, settings.tol, report)
        return search.run(objective.at(node, coef))

    root = instruments.R.T if settings.identity_first else np.eye(Q.shape[1])
    endings = [minimise(1, root, form.node(float(start[-1])), instruments.R[:k, :k] @ start[:-1])]
    point = endings[0].point
    if settings.two_step:
        root = _inverse_root(_moment_variance(Q, point, settings))
        endings.append(minimise(2, root, point.node, point.coef))
        point = endings[1].point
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
        converged=all(ending.converged for ending in endings),
        iterations=sum(ending.iterations for ending in endings),
        message=next((ending for ending in endings if not ending.converged), endings[-1]).message,
    )


def _report(observe: Observer | None, step: int, iteration: int, point: Point) -> None:
    if observe is not None:
        observe(step, iteration, point.lam, point.value)


def _moment_variance(Q: Floats, point: Point, settings: GMMSettings) -> Floats:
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
