"""GMM's one or two minimisations, from few factorisations where those are dear."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from spldv_py.arrays import Floats
from spldv_py.errors import EstimationError
from spldv_py.estimators.gmm.coordinates import OrthogonalCoordinates
from spldv_py.estimators.gmm.instruments import triangular_inverse
from spldv_py.estimators.gmm.profile import GMMIterate, GMMObjective
from spldv_py.estimators.gmm.reduced_form import IndexDesign, StandardisedIndex
from spldv_py.estimators.gmm.search import ProfileResult, ProfileSearch
from spldv_py.estimators.gmm.surrogate import SurrogateIndex
from spldv_py.estimators.plain import weighted_gram
from spldv_py.model.links import Link

# Called with the step (1 or 2), the iteration, λ and the objective.
Observer = Callable[[int, int, float, float], None]
# Each step's result, and the root of the last weighting.
Path = tuple[list[ProfileResult], Floats]

# From so many links, in all and per unit, a factorisation costs more than a fit on the surrogate.
_MANY_LINKS, _DENSE = 250_000, 100
_MOST_ROUNDS = 10
# Distances from a node, as shares of a large λ.
_CLOSE, _ON_NODE = 1e-3, 1e-5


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
