"""σ as a stage of the filter, for outcomes that have noise of their own beyond y*.

Their sites hold y* in its own units, so x cannot be y*/σ. And σ = 0 is a proper model, in which
the filter 1/σ would not exist. So it divides by √(σ² + floor²) instead. That is even and smooth in
σ, and zero is a point like any other.
"""

from __future__ import annotations

from copy import copy
from typing import TYPE_CHECKING

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.model.parameters import Block, Vanishing
from spldv_py.model.terms.base import Stage, Term

if TYPE_CHECKING:
    from spldv_py.model.latent import LatentModel

# The floor's variance at counts of about 1. It moves an estimate by about this share of itself,
# and takes as many digits from the factor. With effects those digits reach the Hessian.
_LEAST_VARIANCE, _LEAST_WITH_EFFECTS = 1e-8, 1e-6


class VanishingDeviation(Vanishing):
    """A standard deviation that may be zero."""

    rule = "sigma cannot be negative"

    def difference_steps(self, phi: Floats, share: float) -> Floats:
        """Take a longer step than usual, since rounding error grows as it nears zero."""
        return 10 * super().difference_steps(phi, share)


class ErrorDeviation(Term):
    """The last stage. Its log-determinant is left to the `DeviationPrecision`."""

    stage = Stage.DEVIATION
    blocks: tuple[Block, ...] = (VanishingDeviation("outcome", ("sigma",)),)
    floor = 0.0

    def within(self, model: LatentModel) -> ErrorDeviation:
        """Set the floor. Large counts tell y* more closely, so they need a lower one."""
        has_more = any(isinstance(part, Term) and part.count for part in model.parts)
        term, least = copy(self), _LEAST_WITH_EFFECTS if has_more else _LEAST_VARIANCE
        term.floor = float(np.sqrt(least / np.sqrt(1 + np.nanmean(model.y))))
        return term

    def times(self, phi: Floats, v: Floats, transposed: bool = False) -> Floats:
        """Return what the stage takes away from v."""
        return v * (1 - 1 / np.hypot(phi[0], self.floor))

    def slopes(self, phi: Floats, v: Floats, transposed: bool = False) -> Floats:
        """Return the derivative of that."""
        return v[:, None] * (phi / np.hypot(phi, self.floor) ** 3)

    def bend(self, phi: Floats, weights: Floats, v: Floats) -> Floats:
        """Return the second derivative of its weighted sum."""
        second = (self.floor**2 - 2 * phi**2) / np.hypot(phi, self.floor) ** 5
        return np.diag(second * (weights @ v))
