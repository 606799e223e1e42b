"""The coefficients' default prior, N(0, 25 (Z′Z/n)⁻¹), kept weak where that formula is not.

It gives the index a root mean square of about five. A few outlying rows would use all of that up,
and leave their regressor's coefficient no room; so they get less weight.

It also gives the coefficient of a dummy for m rows a deviation of 5√(n/m). If the dummy separates
the outcomes, it can be so large only where nothing spills over, and the room that a few such
dummies have at λ = 0 would outweigh the data. So each of those levels adds one more row to Z.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from spldv_py.arrays import Floats

# The prior deviation, on the scale of the index, of any combination of the regressors with a
# root mean square of one. A probit's whole range, from 0.1% to 99.9%, is about six.
INDEX_SD = 5.0
# A value is outlying beyond so many typical distances from its regressor's median. That is 6.7
# standard deviations of a normal regressor, which no sample reaches.
_OUTLYING = 10.0
# The prior deviation of the mean index in a level whose outcomes are all alike. It spans every
# probability that a sample can tell from 0 or 1; twice as much still drew λ towards zero.
_LEVEL_SD = 2.5


@dataclass(frozen=True, eq=False)
class DefaultPrior:
    """The rows that stand for Z in the formula, and how they differ from it."""

    design: Floats
    outlying: int = 0
    levels: int = 0

    @classmethod
    def of(cls, Z: Floats, separated: Floats | None = None) -> Self:
        """Adapt the prior to Z. Orthonormal columns ``separated`` span any separating levels."""
        weights = row_weights(Z)
        design, outlying = Z * weights[:, None], int(np.count_nonzero(weights < 1))
        # Where every row is separated there are no levels, and only the common scale is unbounded.
        if separated is None or not 0 < separated.shape[1] < Z.shape[1]:
            return cls(design, outlying)
        # Each of a level's m rows has the leverage 1/m, so that together they count as one.
        root = np.linalg.qr(np.linalg.norm(separated, axis=1)[:, None] * separated, mode="r")
        means = root @ (separated.T @ design)
        rows = np.vstack([design / math.sqrt(len(Z)), means * INDEX_SD / _LEVEL_SD])
        return cls(rows * math.sqrt(len(rows)), outlying, len(means))

    @classmethod
    def joined(cls, equations: Sequence[Self]) -> Self:
        """Give each of several equations the prior that it would have alone."""
        rows = sum(len(each.design) for each in equations)
        return cls(
            block_diag(*(each.design * math.sqrt(rows / len(each.design)) for each in equations)),
            max(each.outlying for each in equations),
            sum(each.levels for each in equations),
        )

    @property
    def text(self) -> str:
        """Its covariance, for a summary."""
        text = f"covariance {INDEX_SD**2:g} (Z'Z/n)^-1"
        if self.outlying:
            text += f", with less weight on {self.outlying:,} outlying row(s)"
        if self.levels:
            text += f", and sd {_LEVEL_SD:g} for the index in {self.levels} separating level(s)"
        return text


def row_weights(Z: Floats) -> Floats:
    """Return the factor that brings each row's most outlying value in to `_OUTLYING`, or 1."""
    farthest = np.full(len(Z), _OUTLYING)
    for column in Z.T:
        distance = np.abs(column - np.median(column))
        # Rows at the median do not count, or a dummy would have no typical distance.
        if distance.any():
            farthest = np.maximum(farthest, distance / np.median(distance[distance > 0]))
    return _OUTLYING / farthest
