"""A fitted system, on the sample or on new data, and its reduced form at one draw."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.errors import InputError, listing
from spldv_py.inputs.bundle import Inputs, Regressors, System
from spldv_py.inputs.new_data import prepare_new
from spldv_py.inputs.prepare import align_pair_weights
from spldv_py.inputs.weights.ids import locate
from spldv_py.postestimation.shifts import Shift
from spldv_py.postestimation.single.model import with_fitted_means
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.threads import thread_map, worker_count
from spldv_py.samplers.system.parameters import SystemParameters
from spldv_py.spatial.system_filter import SystemFilter, SystemMultiplier

# Draws are handed to the threads in about this many rows' worth at a time.
_ROWS_PER_TASK = 20_000


@dataclass(frozen=True, eq=False)
class JointRegressors(Regressors):
    """X is every equation's, side by side; the columns that enter only lagged come last."""

    parts: Sequence[Regressors]

    @property
    def width(self) -> int:
        """The number of columns of X that enter Z unlagged."""
        return sum(part.width for part in self.parts)

    def evaluate(self, frame: pd.DataFrame) -> Floats:
        """Return X for changed variables."""
        X = np.hstack([part.evaluate(frame) for part in self.parts])
        return X[:, np.argsort(np.concatenate(_column_places(self.parts)))]


@dataclass(frozen=True, eq=False)
class JointDesign:
    """``inputs.Z`` has all the plain columns, then all the lagged ones, then the unit means."""

    inputs: Inputs
    equation: Ints  # of each column
    order: Ints  # each column's place among the coefficients, taken equation by equation

    @classmethod
    def of(cls, system: Sequence[Inputs]) -> "JointDesign":
        """Join the equations of a system."""
        order = np.argsort(np.concatenate([_kinds(inputs) for inputs in system]), kind="stable")
        equation = np.repeat(np.arange(len(system)), [len(inputs.names) for inputs in system])
        names = [name for inputs in system for name in inputs.names]
        joint = replace(
            system[0],
            Z=np.hstack([inputs.Z for inputs in system])[:, order],
            names=tuple(names[j] for j in order),
            regressors=_joined([inputs.regressors for inputs in system]),
        )
        return cls(joint, equation[order], order)


def _kinds(inputs: Inputs) -> Ints:
    """Mark each column as plain (0), lagged (1) or added by the model (2)."""
    ends = np.cumsum([inputs.regressors.width, len(inputs.regressors.lagged)])
    return np.searchsorted(ends, np.arange(len(inputs.names)), side="right")


def _column_places(parts: Sequence[Regressors]) -> list[Ints]:
    """Return where each equation's columns of X stand in the joint X."""
    only_lagged = [np.arange(len(part.design.names)) >= part.width for part in parts]
    places = np.argsort(np.argsort(np.concatenate(only_lagged), kind="stable"))
    return np.split(places, np.cumsum([len(flags) for flags in only_lagged[:-1]]))


def _joined(parts: Sequence[Regressors]) -> JointRegressors:
    placed = list(zip(_column_places(parts), parts, strict=True))
    users = {
        name: [(places, user) for places, user in placed if name in user.variables]
        for part in parts
        for name in part.variables
    }
    frame = pd.concat([part.frame for part in parts], axis="columns")
    return JointRegressors(
        frame=frame.loc[:, ~frame.columns.duplicated()],
        sample=parts[0].sample,
        lag_weights=parts[0].lag_weights,
        lagged=np.concatenate([places[part.lagged] for places, part in placed]),
        variables={
            name: next(filter(None, (part.variables[name] for _, part in used)), None)
            for name, used in users.items()
        },
        columns_of={
            name: np.concatenate([places[part.columns_of[name]] for places, part in used])
            for name, used in users.items()
        },
        plain={},
        design=parts[0].design,
        parts=parts,
    )


@dataclass(frozen=True, eq=False)
class SystemDraw:
    """One value of the parameters, with the (M, N) unit effects drawn beside it."""

    parameters: SystemParameters
    effects: Floats | None


@dataclass(frozen=True, eq=False)
class SystemModel:
    """Pr(y_m = 1) = Φ(a_m), with a = S⁻¹(Zδ + α)/σ. ``het`` and ``atmeans`` are as in `impacts`."""

    design: JointDesign
    spatial: SystemFilter
    het: bool = True
    atmeans: bool = False

    def each(
        self, draws: Sequence[SystemDraw], evaluate: Callable[["SystemAtDraw"], Floats]
    ) -> Iterator[Floats]:
        """Yield the values at each draw in turn, holding only a few tasks' worth at once."""
        size = max(_ROWS_PER_TASK // (self.spatial.M * self.spatial.n), 1)
        starts, at_once = range(0, len(draws), size), 4 * worker_count()

        def task(start: int) -> list[Floats]:
            return [evaluate(SystemAtDraw(self, draw)) for draw in draws[start : start + size]]

        for first in range(0, len(starts), at_once):
            for values in thread_map(task, starts[first : first + at_once]):
                yield from values


@dataclass(frozen=True, eq=False)
class SystemAtDraw:
    """The model at one draw. Arrays have a row for each outcome, on the scale of the index a."""

    model: SystemModel
    draw: SystemDraw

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
        return self.total_changes([])[0]

    def total_changes(self, shifts: Sequence[Shift]) -> Floats:
        """Return a, and then its change under each shift of all units: one solve for them all."""
        predictors = np.stack([self.own_index, *map(self.predictor_change, shifts)], axis=2)
        return np.moveaxis(self.multiplier.times(predictors), 2, 0) * self.scale

    def predictor_change(self, shift: Shift) -> Floats:
        """Return the change in Zδ."""
        total = np.zeros_like(self.scale)
        for term in shift:
            m = self.model.design.equation[term.column]
            total[m] += self.coef[m, term.column] * term.spread
        return total

    def direct_change(
        self, shift: Shift, diagonal: Callable[[bool], Floats] | None = None
    ) -> Floats:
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


def with_new_units(draws: Sequence[SystemDraw], places: Ints) -> list[SystemDraw]:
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


def evenly(draws: Sequence[SystemDraw], most: float) -> list[SystemDraw]:
    """Keep at most this many draws, evenly spaced."""
    count = int(min(most, len(draws)))
    return [draws[d * len(draws) // count] for d in range(count)]


def new_system(fitted: System, newdata: Any, listw: Any, pair_weights: Any) -> System:
    """Treat new data as the fit's data was treated; with nothing new, return ``fitted``."""
    if newdata is None and listw is None and pair_weights is None:
        return fitted
    equations = tuple(
        with_fitted_means(prepare_new(inputs, newdata, listw), inputs)
        for inputs in fitted.equations
    )
    _require_same_rows(equations)
    if listw is None and pair_weights is None:
        pairs = {pair: _carried(W, fitted, equations[0]) for pair, W in fitted.pair_weights.items()}
    else:
        pairs = align_pair_weights(equations, {} if pair_weights is None else pair_weights)
        _require_same_pairs(pairs, fitted.pair_weights)
    return System(equations, pairs, fitted.cross_lags)


def _require_same_rows(equations: tuple[Inputs, ...]) -> None:
    rows, counts = np.unique(np.concatenate([each.rows for each in equations]), return_counts=True)
    if (partly := rows[counts < len(equations)]).size:
        raise InputError(
            f"In rows {listing(equations[0].data.index[partly])} of newdata only some equations "
            "have all their regressors. Fill in the missing values."
        )


def _require_same_pairs(given: Mapping, fitted: Mapping) -> None:
    if set(given) != set(fitted):
        raise InputError(
            f"The fit had pair_weights for {listing(fitted) or 'no term'}, and the prediction has "
            f"them for {listing(given) or 'none'}. Give new weights for the same terms."
        )


def _carried(W: Sparse, fitted: System, new: Inputs) -> Sparse:
    """Give each new period the block of the same fitted one, or that which they all share."""
    old = fitted.equations[0]
    sources: Ints
    offsets: Ints
    if old.panel is None or new.panel is None:
        sources, offsets = np.zeros(1, dtype=np.intp), np.array([0, len(new.y)])
    else:
        sources, offsets = locate(new.panel.periods, old.panel.periods), new.panel.offsets
    if len(fitted.spatial.periods.sizes) == 1:
        sources = np.maximum(sources, 0)
    blocks = []
    for source, (start, stop) in zip(sources, pairwise(offsets), strict=True):
        rows = slice(*fitted.offsets[[source, source + 1]])
        if source < 0 or not old.ids[rows].equals(new.ids[start:stop]):
            raise InputError(
                "newdata has periods or units that the fit's pair_weights do not cover. Pass "
                "pair_weights= with weights for all of its rows."
            )
        blocks.append(W[rows, rows])
    return sparse.csr_array(sparse.block_diag(blocks, format="csr"))
