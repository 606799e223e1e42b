"""The GMM objective, minimised over the coefficients at a fixed λ, where no factor is needed."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.estimators.gmm.reduced_form import IndexDesign, StandardisedIndex
from spldv_py.estimators.plain import Moments, moments_at, weighted_gram
from spldv_py.model.links import Link
from spldv_py.runtime.progress import tick

# A step is measured by the Euclidean norm of the change that it makes to the index. That exceeds
# its length in standard errors, and depends on neither the weighting nor the units.
# Below this size, rounding can hide the fall in the objective, so a step is taken on trust.
NEGLIGIBLE = 1e-3

_MOST_STEPS = 50
_HALVINGS = 15
_DIFFERENCE = 1e-5


@dataclass(frozen=True, eq=False)
class GMMIterate:
    """The objective J = r′r at one value of the parameters."""

    lam: float
    coef: Floats
    node: IndexDesign
    moments: Moments
    r: Floats

    @property
    def value(self) -> float:
        """J."""
        return float(self.r @ self.r)


class ProfileSlope(NamedTuple):
    """How the best coefficients, and half the objective at them, change with λ."""

    coef: Floats
    gradient: float
    curvature: float  # by Gauss-Newton
    index_rate: float  # how far the index moves, in Euclidean norm, for a unit step in λ


@dataclass(frozen=True, eq=False)
class GMMObjective:
    """J = g′Ψg for g = Q′v/n, as the sum of squares of r = root·Q′v."""

    y: Floats
    Q: Floats
    form: StandardisedIndex
    link: Link
    root: Floats
    free: int  # the number of coefficients, from the first, that may move
    analytic: bool = True

    def at(self, node: IndexDesign, coef: Floats, step: float = 0.0) -> GMMIterate:
        """Evaluate the objective at a node, or a very short step in λ from it."""
        X = self.form.along_tangent(node, step) if step else node.X
        moments = moments_at(self.y, X, coef, self.Q, self.link)
        return GMMIterate(node.lam + step, coef, node, moments, self.root @ moments.sums)

    def profiled(self, point: GMMIterate, tol: float) -> GMMIterate | None:
        """Minimise over the coefficients; ``None`` if they have no finite minimum from here."""
        if self.free == 0:
            return point
        for _ in range(_MOST_STEPS):
            step = self._coefficient_step(point)
            if step is None:
                return None
            size = float(np.linalg.norm(point.node.X @ step))
            if (better := self._line_search(point, step, size)) is None:
                return None
            # Newton's method squares the error, but an ill-scaled weighting magnifies the rest.
            if size < tol or (
                size**2 < tol and abs(better.value - point.value) < tol * point.value
            ):
                return better
            point = better
            tick(0)
        return None

    def tangent(self, point: GMMIterate, error: float) -> ProfileSlope:
        """Differentiate the profile, with at most about this error in the slope of σ."""
        index_slope = self.form.index_slope(point.node, point.coef, error)
        column = self.root @ self._lambda_column(point, index_slope)
        basis, to_coef = _decompose(self._jacobian(point), len(point.coef))
        along = column @ basis
        rest, coef = column - basis @ along, -to_coef @ along
        index_rate = float(np.linalg.norm(index_slope + point.node.X @ coef))
        return ProfileSlope(coef, float(rest @ point.r), float(rest @ rest), index_rate)

    def whole_jacobian(self, point: GMMIterate, error: float) -> Floats:
        """Return the derivative of r in the free coefficients and λ."""
        index_slope = self.form.index_slope(point.node, point.coef, error)
        column = self.root @ self._lambda_column(point, index_slope)
        return np.column_stack([self._jacobian(point), column])

    def _line_search(self, point: GMMIterate, step: Floats, size: float) -> GMMIterate | None:
        # Cap the step: a long one lands in the link's flat tails, where Newton's method is slow.
        longest = np.sqrt(len(self.y)) + np.linalg.norm(point.moments.a)
        share = longest / max(size, longest)
        for _ in range(_HALVINGS):
            trial = self.at(point.node, point.coef + share * step)
            if trial.value <= point.value or size < NEGLIGIBLE:
                return trial
            share /= 2
        return None

    def _coefficient_step(self, point: GMMIterate) -> Floats | None:
        """Take Gauss-Newton's step from afar; nearby Newton's, which is faster there."""
        jacobian = self._jacobian(point)
        if not np.isfinite(jacobian).all() or not np.isfinite(point.value):
            return None
        basis, to_coef = _decompose(jacobian, len(point.coef))
        if basis.shape[1] < self.free:
            return None
        gradient = point.r @ basis
        step = -to_coef @ gradient
        if np.linalg.norm(point.node.X @ step) > 0.3 * np.sqrt(len(self.y)):
            return step
        # Use the residuals that the step will leave: under an ill-scaled weighting, the part that
        # it removes would swamp the curvature.
        weights = point.moments.bend * (self.Q @ ((point.r - basis @ gradient) @ self.root))
        values, vectors = np.linalg.eigh(to_coef.T @ weighted_gram(point.node.X, weights) @ to_coef)
        return -to_coef @ vectors @ (gradient @ vectors / np.maximum(abs(1 + values), 1e-3))

    def _jacobian(self, point: GMMIterate) -> Floats:
        if self.analytic or self.free == 0:
            return self.root @ point.moments.jacobian[:, : self.free]
        columns = [
            self._sums(point.node.X, point.coef + shift)
            - self._sums(point.node.X, point.coef - shift)
            for shift in _DIFFERENCE * np.eye(self.free, len(point.coef))
        ]
        return self.root @ np.column_stack(columns) / (2 * _DIFFERENCE)

    def _lambda_column(self, point: GMMIterate, index_slope: Floats) -> Floats:
        if self.analytic:
            return (point.moments.slope * index_slope) @ self.Q
        step = 5 * _DIFFERENCE * self.form.length(point.node)
        above, below = (self.form.node(point.node.lam + h).X for h in (step, -step))
        return (self._sums(above, point.coef) - self._sums(below, point.coef)) / (2 * step)

    def _sums(self, X: Floats, coef: Floats) -> Floats:
        return moments_at(self.y, X, coef, self.Q, self.link).sums


def _decompose(jacobian: Floats, k: int) -> tuple[Floats, Floats]:
    """Return an orthonormal basis of the columns, and the move in all k coefficients for each."""
    basis, values, directions = np.linalg.svd(jacobian, full_matrices=False)
    kept = values > max(1e-15 * values.max(initial=0), 1e-100)
    moves = np.zeros((k, np.count_nonzero(kept)))
    moves[: len(values)] = directions[kept].T / values[kept]
    return basis[:, kept], moves
