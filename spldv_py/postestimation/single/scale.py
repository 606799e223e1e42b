"""The variance of y* under a model for the scale, and what a change in S does to it.

With G = (RA)⁻¹ and d = exp(2Sγ), the variance over σ² is s² = Σⱼ Gᵢⱼ²dⱼ. It is linear in d, so the
effect of any change is exact. S is centred here: the deviation at its means counts as part of σ.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spldv_py.arrays import Floats
from spldv_py.model.dependence import Dependence
from spldv_py.model.outcomes import Outcome
from spldv_py.model.parameters import Parameters
from spldv_py.postestimation.shifts import Change, Shift
from spldv_py.runtime.lazy import cached_property
from spldv_py.spatial.precision import Inverse


class Rescaling(NamedTuple):
    """A change in S: a finite one, or the direction of a slope."""

    terms: Shift
    is_slope: bool


def rescalings(change: Change) -> tuple[Rescaling, Rescaling]:
    """Return what leads from S as observed to where a change starts, and to where it ends."""
    base, step = (
        tuple(x for x in shift if x.in_scale) for shift in (change.to_base or (), change.step)
    )
    return Rescaling(base, False), Rescaling(base + step, change.to_base is None)


class ScaledErrors:
    """s² at given spatial parameters and γ. With ``het`` false it ignores the neighbours."""

    def __init__(self, dependence: Dependence, S: Floats, node: Floats, het: bool) -> None:
        self._dependence, self._het = dependence, het
        self._spatial, self._gamma = np.split(node, [len(dependence.names)])
        self._own = np.exp(2 * S @ self._gamma)

    @cached_property
    def variance(self) -> Floats:
        """s²."""
        return self._inverse.diagonal if self._het else self._own

    def growth(self, rescaling: Rescaling) -> Floats:
        """Return the (2, n) relative change in s², as all rows change and as each does alone."""
        move = 2 * np.sum([self._gamma[term.column] * term.own for term in rescaling.terms], axis=0)
        own = move if rescaling.is_slope else np.expm1(move)
        if not self._het:
            return np.stack([own, own])
        total = own
        if np.ptp(own) > 0:
            # The weights must stay positive, and by linearity a slope may take a step of any size.
            size = 0.5 / np.abs(own).max() if rescaling.is_slope else 1.0
            moved = self._own * (1 + size * own if rescaling.is_slope else np.exp(move))
            after = self._dependence.precision.factor(self._spatial, weights=1 / moved).inverse()
            total = (after.diagonal / self.variance - 1) / size
        return np.stack([total, own * self._own_share])

    @cached_property
    def _inverse(self) -> Inverse:
        return self._dependence.precision.factor(self._spatial, weights=1 / self._own).inverse()

    @cached_property
    def _own_share(self) -> Floats:
        """The share of s² that comes from the row's own error."""
        diagonal = self._inverse.filtered_diagonal(sparse.eye_array(len(self._own), format="csr"))
        return diagonal**2 * self._own / self.variance


@dataclass(frozen=True, eq=False)
class Ridge:
    """The curve along which γ trades off against σ, or without one against all in units of y*.

    The estimates are stated where S is zero. If that is far from the sample, they are nearly normal
    only in terms of the deviation at the means of S, which is exp(θ′``centre``).
    """

    theta: Floats
    centre: Floats
    power: Floats  # of that deviation, in each parameter's nearly normal form
    of_latent: float  # the same in y* itself

    @classmethod
    def of(cls, theta: Floats, S: Floats, parameters: Parameters, outcome: Outcome) -> "Ridge":
        """Lay the ridge through the estimate."""
        centre, power = np.zeros((2, len(theta)))
        centre[parameters["scale"]] = S.mean(axis=0)
        if outcome.has_scale:
            power[parameters.outcome.start] = 1
        else:
            power[parameters.coef] = power[parameters.outcome] = -1
            power[parameters.variances] = -2
        return cls(theta, centre, power, 0.0 if outcome.has_scale else -1.0)

    def bent(self, draws: Floats) -> Floats:
        """Move draws from the tangent on to the ridge."""
        rise = np.outer((draws - self.theta) @ self.centre, self.power)
        return (draws + rise * self.theta) * np.exp(-rise)

    def straightened(self, draws: Floats) -> tuple[Floats, Floats]:
        """Undo `bent`, and return the log of the factor by which it stretched y* too."""
        rise = (draws - self.theta) @ self.centre
        each = np.outer(rise, self.power)
        return draws * np.exp(each) - each * self.theta, -self.of_latent * rise
