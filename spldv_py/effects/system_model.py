"""A fitted system, its posterior draws, and the reduced form at one of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spldv_py.arrays import Floats, Ints
from spldv_py.effects.shifts import Shift
from spldv_py.effects.system_regressors import JointDesign
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.threads import thread_map
from spldv_py.samplers.system_parameters import Parameters
from spldv_py.spatial.system_filter import SystemFilter, SystemMultiplier

# Draws are handed to the threads in about this many rows' worth at a time.
_ROWS_PER_TASK = 20_000


@dataclass(frozen=True, eq=False)
class Draw:
    """One value of the parameters, with the (M, N) unit effects drawn beside it."""

    parameters: Parameters
    effects: Floats | None


@dataclass(frozen=True, eq=False)
class SystemModel:
    """Pr(y_m = 1) = Φ(a_m), with a = S⁻¹(Zδ + α)/σ. ``het`` and ``atmeans`` are as in `impacts`."""

    design: JointDesign
    spatial: SystemFilter
    het: bool = True
    atmeans: bool = False

    def each(self, draws: Sequence[Draw], evaluate: Callable[["Solved"], Floats]) -> Floats:
        """Return a row of values for each draw."""
        return np.concatenate(self._in_tasks(draws, evaluate, np.stack))

    def mean(self, draws: Sequence[Draw], evaluate: Callable[["Solved"], Floats]) -> Floats:
        """Return the mean of those rows, without holding them all."""
        size = 16 * self._task_size
        parts = (draws[start : start + size] for start in range(0, len(draws), size))
        total = sum(sum(self._in_tasks(part, evaluate, sum)) for part in parts)
        return np.asarray(total) / len(draws)

    @property
    def _task_size(self) -> int:
        return max(_ROWS_PER_TASK // (self.spatial.M * self.spatial.n), 1)

    def _in_tasks(
        self, draws: Sequence[Draw], evaluate: Callable[["Solved"], Floats], join: Callable
    ) -> list[Floats]:
        size = self._task_size
        return thread_map(
            lambda start: join(
                [evaluate(Solved(self, draw)) for draw in draws[start : start + size]]
            ),
            range(0, len(draws), size),
        )


@dataclass(frozen=True, eq=False)
class Solved:
    """The model at one draw. Arrays have a row for each outcome, on the scale of the index a."""

    model: SystemModel
    draw: Draw

    @cached_property
    def multiplier(self) -> SystemMultiplier:
        """S⁻¹. Equations without cross lags are kept apart, so that their zeros are exact."""
        parameters, spatial = self.draw.parameters, self.model.spatial
        correlation = parameters.correlation if spatial.cross else np.eye(spatial.M)
        return spatial.at(parameters.lam, correlation)

    def covariance(self) -> Floats:
        """Return the (M, M, n) covariance of each row's latent variables, once scaled."""
        parameters, spatial = self.draw.parameters, self.model.spatial
        if not self.model.het:
            return parameters.correlation[:, :, None] * self.scale
        B = self.multiplier if spatial.cross else spatial.at(parameters.lam, parameters.correlation)
        return B.covariance * self.scale * self.scale[:, None]

    @cached_property
    def scale(self) -> Floats:
        """1/σ."""
        if not self.model.het:
            return np.ones((self.model.spatial.M, self.model.spatial.n))
        return np.diagonal(self.multiplier.covariance).T ** -0.5

    @cached_property
    def coef(self) -> Floats:
        """(M, K): each equation's coefficients on the joint design, most of them zero."""
        design = self.model.design
        values = np.concatenate(self.draw.parameters.coef)[design.order]
        return values * (design.equation == np.arange(self.model.spatial.M)[:, None])

    @cached_property
    def own_index(self) -> Floats:
        """Zδ + α, before any lag."""
        inputs = self.model.design.inputs
        index = self.coef @ inputs.Z.T
        if self.draw.effects is not None and inputs.panel is not None:
            index += self.draw.effects[:, inputs.panel.unit]
        if self.model.atmeans:
            index[:] = index.mean(axis=1, keepdims=True)
        return index

    def index(self) -> Floats:
        """Return a."""
        return self.everyone([])[0]

    def everyone(self, shifts: Sequence[Shift]) -> Floats:
        """Return a, and then its change under each shift of all units: one solve for them all."""
        pushes = np.stack([self.own_index, *map(self.push, shifts)], axis=2)
        return np.moveaxis(self.multiplier.times(pushes), 2, 0) * self.scale

    def push(self, shift: Shift) -> Floats:
        """Return the change in Zδ."""
        total = np.zeros_like(self.scale)
        for term in shift:
            m = self.model.design.equation[term.column]
            total[m] += self.coef[m, term.column] * term.spread
        return total

    def alone(self, shift: Shift, diagonal: Callable[[bool], Floats] | None = None) -> Floats:
        """Return the change in each unit's index when it alone shifts.

        ``diagonal(lagged)`` replaces the diagonals of the blocks of S⁻¹, or of their lags.
        """
        total = np.zeros_like(self.scale)
        for term in shift:
            l = self.model.design.equation[term.column]
            blocks = (diagonal or self._diagonal)(term.lagged)
            total += blocks[:, l] * (self.coef[l, term.column] * term.own)
        return total * self.scale

    def _diagonal(self, lagged: bool) -> Floats:
        return self.multiplier.lag_diagonal if lagged else self.multiplier.diagonal


def with_new_units(draws: Sequence[Draw], places: Ints) -> list[Draw]:
    """Keep the effects of the units at ``places``, and draw them where that is negative."""
    # A fixed seed, so that the same call gives the same prediction.
    shape = (len(draws), len(draws[0].parameters.lam), np.count_nonzero(places < 0))
    noise = np.random.default_rng(0).standard_normal(shape)
    moved = []
    for draw, standard in zip(draws, noise - noise.mean(axis=0), strict=True):
        assert draw.effects is not None and draw.parameters.covariance is not None
        effects = draw.effects[:, places]
        effects[:, places < 0] = np.linalg.cholesky(draw.parameters.covariance) @ standard
        moved.append(replace(draw, effects=effects))
    return moved


def evenly(draws: Sequence[Draw], most: float) -> list[Draw]:
    """Keep at most this many draws, evenly spaced."""
    count = int(min(most, len(draws)))
    return [draws[d * len(draws) // count] for d in range(count)]
