"""A model for the error's deviation: σ exp(Sγ) in each row, where S has no constant.

σ is the deviation where S is zero, which may be far from the sample. So a search centres S, and
measures y* by the deviation at its means.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from spldv_py.arrays import Floats, Ints
from spldv_py.errors import InputError
from spldv_py.model.parameters import Block
from spldv_py.model.terms.base import Expansion, Shocks, Stage, Term

if TYPE_CHECKING:
    from spldv_py.model.latent import LatentModel

# One step of a search changes no row's log deviation by more than this for any one column.
_LONGEST_STEP = 1.5
# The covariance holds the square of a deviation with this logarithm, and needs room beyond.
_LARGEST_LOG = 150


@dataclass(frozen=True, eq=False)
class _Slopes(Block):
    """γ, which a search moves times the ``spreads`` of the columns."""

    spreads: Floats
    extremes: Floats  # each column's largest distance from its mean, in its spreads

    def working(self, values: Floats) -> Floats:
        return values * self.spreads

    def reported(self, phi: Floats) -> tuple[Floats, Floats]:
        return phi / self.spreads, np.diag(1 / self.spreads)

    def limited(self, phi: Floats, move: Floats) -> Floats:
        return move.clip(-_LONGEST_STEP / self.extremes, _LONGEST_STEP / self.extremes)

    def room(self, phi: Floats) -> Floats:
        return np.ones(len(phi))


class Scale(Term):
    """The stage diag(exp(−Sγ)). It reaches the precision as a weight on each row of F."""

    stage = Stage.SCALE

    def __init__(self, names: tuple[str, ...], S: Floats) -> None:
        self.S, spreads = S, S.std(axis=0)
        spreads[spreads == 0] = 1  # as in new data, where a column may be constant
        self.columns, self._centre = S / spreads, np.zeros(len(names))
        """S as the working parameters multiply it."""
        extremes = np.abs(self.columns - self.columns.mean(axis=0)).max(axis=0).clip(1)
        self.blocks = (_Slopes("scale", names, spreads, extremes),)
        # The parameters that take up the deviation at the centre, and its power in them.
        self._absorbing, self._power = np.empty(0, int), 0

    def within(self, model: LatentModel) -> Scale:
        """Centre S, unless that would move a parameter that is held."""
        parts = model.parameters
        in_units = parts.marked("scales_with_y")
        in_units[parts.outcome] = True
        has_sigma = model.outcome.has_scale
        absorbing = np.array([parts.outcome.start]) if has_sigma else np.flatnonzero(in_units)
        if not model.free[absorbing].all() and model.free[parts["scale"]].any():
            return self
        term = copy(self)
        term._centre, term._absorbing = self.columns.mean(axis=0), absorbing
        term.columns, term._power = self.columns - term._centre, 1 if has_sigma else -1
        return term

    def working(self, phi: Floats, at: Ints) -> Floats:
        """Put σ, or else all that is in units of y*, in terms of the deviation at the centre."""
        phi = phi.copy()
        phi[self._absorbing] *= np.exp(self._power * self._centre @ phi[at])
        return phi

    def reported(self, phi: Floats, at: Ints) -> tuple[Floats, Floats]:
        """Undo `working`, and return the Jacobian too."""
        own, slopes = self._absorbing, -self._power * self._centre
        if abs(slopes @ phi[at]) > _LARGEST_LOG:
            raise InputError(
                "The terms of scale lie so far from zero that the deviation there, on which the "
                "estimates are reported, is beyond the range of floating-point numbers. Centre "
                "them, as in scale='I(year - 2000)'."
            )
        values, jacobian, factor = phi.copy(), np.eye(len(phi)), np.exp(slopes @ phi[at])
        values[own], jacobian[own, own] = factor * phi[own], factor
        jacobian[own[:, None], at] = np.outer(values[own], slopes)
        return values, jacobian

    def unit(self, phi: Floats) -> float:
        """Return the deviation at the centre, if no σ has taken it up."""
        return float(np.exp(self._centre @ phi)) if self._power < 0 else 1.0

    def times(self, phi: Floats, v: Floats, transposed: bool = False) -> Floats:
        """Return what the stage takes away from v."""
        return (v.T * -np.expm1(-self.columns @ phi)).T

    def slopes(self, phi: Floats, v: Floats, transposed: bool = False) -> Floats:
        """Return the derivatives of that."""
        return self.columns * (v * np.exp(-self.columns @ phi))[:, None]

    def bend(self, phi: Floats, weights: Floats, v: Floats) -> Floats:
        """Return the Hessian of its weighted sum."""
        return -self.columns.T @ self.slopes(phi, weights * v)

    def normaliser(self, phi: Floats) -> Expansion:
        """Return the stage's log-determinant."""
        gradient = -self.columns.sum(axis=0)
        return Expansion(float(gradient @ phi), gradient, np.zeros((len(phi),) * 2))

    def normaliser_by_row(self, phi: Floats) -> Floats:
        """Return each row's term of its gradient."""
        return -self.columns

    def among(self, rows: Ints) -> Scale:
        """Return the scale of some of the rows."""
        return Scale(self.blocks[0].names, self.S[rows])

    def disturbed(self, values: Floats, shocks: Shocks, rng: np.random.Generator) -> Shocks:
        """Give each row's error its own deviation."""
        return shocks._replace(noise=shocks.noise * np.exp(self.S @ values))
