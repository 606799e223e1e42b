"""The contrasts of a factor with many levels, as points on one curve.

Every level moves the index along the same vector from the same base, by its own coefficient. So at
each draw its average effect is one smooth function of that coefficient, which a few values fix.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.postestimation.shifts import Change
from spldv_py.postestimation.single.reduced_form import DrawBatch, TabulatedIndex
from spldv_py.spatial.interpolation import chebyshev_coefficients

# The numbers of nodes that are tried, as long as the levels are twice as many.
_NODES = (8, 11, 15, 20, 28, 40)
# The last two terms' share of the largest. Those left out are smaller by a further digit or two.
_TOLERANCE = 1e-8


class Contrasts(Protocol):
    """A model at a batch of draws."""

    def at_coefficients(self, change: Change, values: Floats) -> Floats:
        """Return the (values, 2, categories, draws, groups) effects of a level."""


@dataclass(frozen=True, eq=False)
class LevelCurve:
    """Chebyshev points that span the coefficients of all levels, at all draws."""

    ends: tuple[float, float]
    count: int

    def terms(self, effects: Contrasts, change: Change) -> Floats:
        """Return the Chebyshev coefficients of the effects, along a first axis."""
        shares = (1 + np.cos(np.linspace(0, np.pi, self.count))) / 2
        nodes = self.ends[0] + (self.ends[1] - self.ends[0]) * shares
        return chebyshev_coefficients(effects.at_coefficients(change, nodes))

    def at(self, terms: Floats, coefficients: Floats) -> Floats:
        """Return the effects at each draw's coefficient. That of zero is exactly none."""
        (low, high), orders = self.ends, np.arange(self.count)
        places = (2 * np.append(coefficients, 0) - low - high) / (high - low)
        basis = np.cos(np.arccos(places.clip(-1, 1))[:, None] * orders)
        return np.einsum("dk,ktcdg->tcdg", basis[:-1] - basis[-1], terms)


def level_curves(
    table: TabulatedIndex, changes: Sequence[Change], at: Callable[[DrawBatch], Contrasts]
) -> dict[Change, LevelCurve]:
    """Give a curve to each contrast that shares one with enough others."""
    families = defaultdict(list)
    curves: dict[Change, LevelCurve] = {}
    for change in changes:
        plain = change.reported == "effect" and not (change.one_by_one or change.rescales)
        if plain and change.to_base is not None and len(change.step) == 1:
            families[id(change.to_base), table.vectors.kind_of[change.step[0]]].append(change)
    every = DrawBatch(table, table.draws, table.weights)
    effects = at(DrawBatch(table, table.draws.take(slice(1)), table.weights[:1]))
    for levels in families.values():
        values = np.append([every.coefficient(level.step[0]) for level in levels], 0)
        for count in (count for count in _NODES if 2 * count <= len(levels) and values.any()):
            curve = LevelCurve((values.min(), values.max()), count)
            terms = np.abs(curve.terms(effects, levels[0]))
            if (terms[-2:] <= _TOLERANCE * terms.max(axis=0)).all():
                curves |= dict.fromkeys(levels, curve)
                break
    return curves
