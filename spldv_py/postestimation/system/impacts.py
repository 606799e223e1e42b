"""A system's impacts, as the regressors of all its equations change, and its predictions."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from spldv_py.arrays import Floats
from spldv_py.estimators.likelihood.ep import fixed_point
from spldv_py.inputs.bundle import Inputs
from spldv_py.model.latent import Target
from spldv_py.model.links import PROBIT
from spldv_py.model.outcomes import BINARY
from spldv_py.model.sites import GaussianSites
from spldv_py.postestimation.impacts import Average, Breakdown, Task
from spldv_py.postestimation.shifts import Change, Shift
from spldv_py.postestimation.single.impacts import power_diagonals
from spldv_py.postestimation.single.reduced_form import unit_columns
from spldv_py.postestimation.system.model import SystemAtDraw, SystemDraw, SystemModel, evenly
from spldv_py.postestimation.system.probabilities import (
    FEWEST_DRAWS,
    PROBABILITIES,
    JointProbabilities,
)
from spldv_py.runtime.memory import require_memory
from spldv_py.spatial.system_filter import SystemFilter

_SITE_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class SystemEffects(Breakdown):
    """The effects on each of the probabilities that ``on`` chooses among `PROBABILITIES`."""

    model: SystemModel
    on: str = "response"

    @property
    def _sample(self) -> tuple[Inputs, int]:
        labels = PROBABILITIES[self.on].labels([""] * self.model.spatial.M)
        return self.model.design.inputs, len(labels)

    def _over(self, draws: Sequence[SystemDraw], task: Task) -> Iterator[Floats]:
        responses = partial(SystemResponses, changes=task.changes, average=task.average, on=self.on)
        return self.model.each(draws, lambda solved: task.work(responses(solved)))

    def _moves_by_order(self, last: int) -> Callable[["SystemResponses", Change], Iterator[Floats]]:
        return partial(_moves_by_order, _order_diagonals(self.model.spatial, last))


class SystemResponses:
    """The total and direct effects at one draw, for which all the changes share one solve."""

    def __init__(
        self, solved: SystemAtDraw, changes: Sequence[Change], average: Average, on: str
    ) -> None:
        shifts = [shift for change in changes for shift in (change.step, change.to_base) if shift]
        shifts = list(dict.fromkeys(shifts))
        index, *totals = solved.total_changes(shifts)
        self._moves: dict[Shift, Floats] = {(): np.zeros((2, *index.shape))}
        for shift, total in zip(shifts, totals, strict=True):
            self._moves[shift] = np.stack([total, solved.direct_change(shift)])
        self.solved, self._index, self._average = solved, index, average
        self._probabilities = PROBABILITIES[on](solved, index)
        self.powers: Floats | None = None  # `_moves_by_order` keeps them here for the next change

    def to(self, change: Change) -> Floats:
        """Return the effects of the change."""
        return self.to_moves(change, self._moves[change.step])

    def to_moves(self, change: Change, moves: Floats) -> Floats:
        """Return its effects, given the total and the direct move of each row's indices."""
        if change.to_base is None:
            effects = self._probabilities.slope(moves)
        else:
            start = self._index + self._moves[change.to_base]
            effects = self._probabilities.at(start + moves) - self._probabilities.at(start)
        return self._average(effects[:, :, None])

    def start(self, change: Change) -> Floats:
        """Return the probabilities from which the total and the direct effect start."""
        index = self._index + self._moves[change.to_base or ()]
        return self._average(self._probabilities.at(index)[:, :, None])

    def outgoing(self, change: Change) -> Floats:
        """Return the (probabilities, n) sum over the rows of the effects of each row's change."""
        solved, (M, n) = self.solved, self._index.shape
        lag, equation = solved.model.spatial.lag, solved.model.design.equation
        slopes = self._probabilities.slope(np.eye(M)[:, :, None] * solved.scale)
        total = np.zeros(slopes.shape[1:])
        if change.to_base is None:
            weights = solved.multiplier.transposed_times(slopes.swapaxes(1, 2))
            for term in change.step:
                own = weights[m := equation[term.column]] * solved.coef[m, term.column]
                total += (lag.T @ own if lag is not None and term.lagged else own).T * term.own
            return total

        def moves(shift: Shift, units: Floats) -> Floats:
            right = np.zeros((M, *units.shape))
            for term in shift:
                own = (
                    solved.coef[m := equation[term.column], term.column] * term.own[:, None] * units
                )
                right[m] += lag @ own if lag is not None and term.lagged else own
            return np.moveaxis(solved.multiplier.times(right), 2, 0) * solved.scale

        for units, source in unit_columns(solved.model.spatial.weights, n, M * len(total)):
            start, at = self._index + moves(change.to_base, units), self._probabilities.at
            effects = (at(start + moves(change.step, units)) - at(start)).swapaxes(0, 1)
            total += [np.bincount(source.T.ravel(), each.ravel(), n) for each in effects]
        return total


def _moves_by_order(
    diagonals: Callable[[Floats], Floats], responses: SystemResponses, change: Change
) -> Iterator[Floats]:
    """Order r holds the r-th power of Λ∘W for a plain column, and the one before for a lagged."""
    solved = responses.solved
    lam = solved.draw.parameters.lam
    powers = responses.powers = diagonals(lam) if responses.powers is None else responses.powers
    plain, lagged = (tuple(t for t in change.step if t.lagged == kind) for kind in (False, True))
    moved, joining = solved.predictor_change(plain), solved.predictor_change(lagged)
    for order, (own, _) in enumerate(powers):
        blocks = (own, powers[order - 1, 1] * (order > 0))
        yield np.stack(
            [moved * solved.scale, solved.direct_change(change.step, blocks.__getitem__)]
        )
        moved = solved.model.spatial.lagged(lam, moved) + joining * (order == 0)


def _order_diagonals(spatial: SystemFilter, last: int) -> Callable[[Floats], Floats]:
    """From Λ to (orders, 2, M, M, n): each block's diagonal in a power of Λ∘W, and in its lag."""
    if len(spatial.weights) > 1:
        return partial(_stacked_diagonals, spatial, last)
    of_weights = power_diagonals(spatial.weights[0], spatial.weights[0], last)

    def diagonals(lam: Floats) -> Floats:
        powers = [np.linalg.matrix_power(lam, order) for order in range(last + 1)]
        return np.einsum("rml,kri->rkmli", powers, of_weights)

    return diagonals


def _stacked_diagonals(spatial: SystemFilter, last: int, lam: Floats) -> Floats:
    """Several weights do not commute, so each draw has its own powers."""
    M, rows = spatial.M, spatial.periods.rows
    V = spatial.layout.V
    loadings = -spatial.loadings(lam)
    first, *rest = (sparse.kron(loadings[:, :, p], V[p], "csr") for p in range(1, len(V)))
    lags = sparse.csr_array(sum(rest, start=first))
    found = np.empty((last + 1, 2, M, M, len(rows)))
    for kind, turn in np.ndindex(2, M):
        # Turning the blocks' columns round brings block (m, m + turn) onto the diagonal.
        turned = np.roll(np.eye(M), turn, axis=0)
        right = sparse.csr_array(sparse.kron(turned, V[kind * (1 + spatial.lag_place)], "csr"))
        diagonals = power_diagonals(lags, right, last)[1].reshape(last + 1, M, -1)
        found[:, kind][:, np.arange(M), (np.arange(M) + turn) % M] = diagonals
    return found[..., spatial.periods.twin]


@dataclass(frozen=True, eq=False)
class SystemPrediction:
    """``kind`` is "link", "response" or "joint". ``observed`` holds outcomes to condition on."""

    model: SystemModel
    kind: str
    observed: Floats | None

    def mean(self, draws: Sequence[SystemDraw]) -> Floats:
        """Return the posterior means, with a row for each outcome or pattern of outcomes."""
        draws = self._affordable(draws)
        return np.divide(sum(self.model.each(draws, self._evaluate)), len(draws))

    def table(self, draws: Sequence[SystemDraw]) -> Floats:
        """Return the means, deviations and ends of 95% intervals, as (rows, 4, n)."""
        draws, spatial = self._affordable(draws), self.model.spatial
        require_memory(
            24.0 * len(draws) * (2**spatial.M if self.kind == "joint" else spatial.M) * spatial.n,
            f"Keeping {len(draws):,} draws of every prediction",
            "Use se=False, or predict for fewer periods at a time.",
        )
        values = np.stack(list(self.model.each(draws, self._evaluate)))
        ends = np.quantile(values, [0.025, 0.975], axis=0)
        return np.stack([values.mean(axis=0), values.std(axis=0, ddof=1), *ends], axis=1)

    def _affordable(self, draws: Sequence[SystemDraw]) -> Sequence[SystemDraw]:
        if self.observed is not None:
            return evenly(draws, FEWEST_DRAWS)  # each runs expectation propagation
        M, n = self.model.spatial.M, self.model.spatial.n
        return JointProbabilities.affordable(draws, M, n) if self.kind == "joint" else draws

    def _evaluate(self, solved: SystemAtDraw) -> Floats:
        if self.kind == "joint":
            index = solved.index()
            return JointProbabilities(solved, index).at(index)
        index = solved.index() if self.observed is None else _leave_one_out(solved, self.observed)
        return index if self.kind == "link" else PROBIT.cdf(index)


def latent_target(solved: SystemAtDraw, observed: Floats) -> Target:
    """Return the density of the latent values, outcome by outcome, with the sites of those seen."""
    parameters = solved.draw.parameters
    factor, linear = solved.model.spatial.gaussian(
        parameters.lam, parameters.correlation, solved.own_index
    )
    return Target(factor, linear, BINARY.bounds(observed.ravel()).sites())


def _leave_one_out(solved: SystemAtDraw, observed: Floats) -> Floats:
    """Return the index of each cavity, which holds every outcome but that one of that row."""
    target = latent_target(solved, observed)
    state = fixed_point(target, GaussianSites(*np.zeros((2, observed.size))), _SITE_TOLERANCE)
    return (state.cavity_mean / np.sqrt(state.cavity_variance)).reshape(observed.shape)
