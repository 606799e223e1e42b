"""The order and the names of a single equation's parameters."""

from dataclasses import dataclass
from itertools import accumulate, pairwise, starmap

import numpy as np
from numpy.typing import ArrayLike

from spldv_py.arrays import Floats
from spldv_py.runtime.lazy import cached_property

UNIT_VARIANCE = "sigma2_unit"


@dataclass(frozen=True)
class Parameters:
    """Where each part of θ lies. Index the last axis with a part: ``draws[:, parameters.coef]``.

    Attributes
    ----------
    coef_names : tuple of str
        δ, one for each column of Z.
    spatial_names : tuple of str
        The `Dependence`'s: each lag's λ, then the error's ρ.
    outcome_names : tuple of str
        The `Outcome`'s: cuts, or σ.
    unit_effects : bool
        Whether the variance of the unit effects follows.
    first_stage_names : tuple of str
        Those of an endogenous regressor's own equation.
    """

    coef_names: tuple[str, ...]
    spatial_names: tuple[str, ...]
    outcome_names: tuple[str, ...] = ()
    unit_effects: bool = False
    first_stage_names: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """Every name, in order."""
        return tuple(name for part in self._parts for name in part)

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_slices"}

    def __len__(self) -> int:
        return self.first_stage.stop

    @property
    def coef(self) -> slice:
        """The coefficients."""
        return self._slices[0]

    @property
    def spatial(self) -> slice:
        """The spatial parameters."""
        return self._slices[1]

    @property
    def outcome(self) -> slice:
        """The outcome's own parameters."""
        return self._slices[2]

    @property
    def unit_variance(self) -> slice:
        """The variance of the unit effects; empty without them."""
        return self._slices[3]

    @property
    def first_stage(self) -> slice:
        """The first stage's coefficients, its σ, and the correlation of the two errors."""
        return self._slices[4]

    @property
    def first_stage_sigma(self) -> slice:
        """The first stage's σ; empty without one."""
        end = self.first_stage.stop
        return slice(end - 2, end - 1) if self.first_stage_names else slice(0)

    def kept_in_range(self, theta: Floats, intervals: Floats) -> Floats:
        """Redraw (p, 2) Wald intervals: a variance's on its root, a correlation's on atanh."""
        ends, margins = intervals.copy(), intervals - theta[:, None]
        for j in range(len(self))[self.unit_variance]:
            if root := np.sqrt(theta[j]):
                ends[j] = np.maximum(root + margins[j] / (2 * root), 0) ** 2
        for j in range(len(self))[self.first_stage][-1:]:
            ends[j] = np.tanh(np.arctanh(theta[j]) + margins[j] / (1 - theta[j] ** 2))
        return np.where(margins == 0, intervals, ends)

    @property
    def lam(self) -> int:
        """The position of the spatial parameter, in a model that has only one."""
        (position,) = range(self.spatial.start, self.spatial.stop)
        return position

    def join(
        self,
        coef: ArrayLike,
        spatial: ArrayLike,
        outcome: ArrayLike = (),
        unit_variance: ArrayLike = (),
        first_stage: ArrayLike = (),
    ) -> Floats:
        """Put values for the parts in order.

        >>> Parameters(("x",), ("lambda",), ("sigma",)).join([2.0], 0.5, outcome=3)
        array([2. , 0.5, 3. ])
        """
        parts = coef, spatial, outcome, unit_variance, first_stage
        return np.concatenate([np.ravel(np.asarray(part, dtype=float)) for part in parts])

    @property
    def _parts(self) -> tuple[tuple[str, ...], ...]:
        variance = (UNIT_VARIANCE,) if self.unit_effects else ()
        own = self.coef_names, self.spatial_names, self.outcome_names
        return *own, variance, self.first_stage_names

    @cached_property
    def _slices(self) -> list[slice]:
        return list(starmap(slice, pairwise(accumulate(map(len, self._parts), initial=0))))
