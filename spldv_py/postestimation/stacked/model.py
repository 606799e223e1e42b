"""The joint distribution of each row's latent values, and how the outcomes respond to a change.

Each equation's mean and deviation are those of a single equation on the joint design.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from types import SimpleNamespace
from typing import Any

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.estimators.likelihood.ep import conditional
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.stacked import StackedInputs
from spldv_py.model.outcomes import BINARY
from spldv_py.model.stacked import StackedDependence, StackedModel
from spldv_py.postestimation.changes import Change, Shift
from spldv_py.postestimation.impacts import Average, Breakdown, Task
from spldv_py.postestimation.pointwise import corrected_log_likelihood
from spldv_py.postestimation.single.impacts import NeighbourOrders
from spldv_py.postestimation.single.model import IndexModel
from spldv_py.postestimation.single.reduced_form import DrawBatch, tabulate, unit_columns
from spldv_py.postestimation.stacked.outcomes import Choices, Joint, Latents, Selections
from spldv_py.postestimation.system.model import JointDesign
from spldv_py.postestimation.uncertainty import ParameterDraws
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.progress import tick
from spldv_py.runtime.threads import thread_map, worker_count


@dataclass(frozen=True, eq=False)
class StackedBatch:
    """Each equation at some of the draws, and the (draws, equations, equations) covariances."""

    equations: list[DrawBatch]
    thetas: Floats
    covariance: Floats

    @cached_property
    def latent(self) -> Joint:
        """The distribution of y*, as if the equations had the same spatial parameters."""
        mean = np.stack([each.latent.mean for each in self.equations])
        scale = np.stack([each.deviation for each in self.equations])
        return Joint(mean, scale, np.moveaxis(self.covariance, 0, -1)[..., None])


@dataclass(frozen=True, eq=False, kw_only=True)
class StackedIndex(IndexModel):
    """The whole model lays out θ, and `equation` evaluates any one of its equations."""

    inputs: StackedInputs
    dependence: StackedDependence
    design: JointDesign
    measure: Choices | Selections | Latents

    @cached_property
    def equation(self) -> IndexModel:
        """One equation, whose parameters `by_equation` gives."""
        single = self.dependence.single
        return IndexModel(self.design.inputs, single, BINARY, self.het, self.atmeans, self.pw)

    @cached_property
    def _model(self) -> StackedModel:
        return self.inputs.latent_model(self.dependence)

    def by_equation(self, draws: ParameterDraws) -> list[ParameterDraws]:
        """Return each equation's coefficients on the joint design, and its spatial parameters."""
        delta, spatial = (draws.draws[:, self.parameters[role]] for role in ("coef", "spatial"))
        sets, loadings = self.dependence.by_set(spatial), self.inputs.loadings[:, self.design.order]
        return [
            ParameterDraws(np.hstack([delta @ own.T, sets[m % len(sets)]]))
            for m, own in enumerate(loadings)
        ]

    def batches(
        self, draws: ParameterDraws, changes: Sequence[Change] = (), tol: float = 1e-6
    ) -> Iterator[StackedBatch]:
        """Cover the draws in order. Equations with the same spatial parameters share a table."""
        own, sets = self.by_equation(draws), len(self.dependence.sets)
        tables = [next(tabulate(self.equation, each, changes, tol)) for each in own[:sets]]
        if (count := min(len(table.weights) for table in tables)) < len(draws):
            for start in range(0, len(draws), count):
                yield from self.batches(draws.take(slice(start, start + count)), changes, tol)
            return
        whole = (replace(tables[m % sets], draws=each) for m, each in enumerate(own))
        start = 0
        for equations in zip(*(table.batches() for table in whole), strict=True):
            thetas = draws.draws[start : (start := start + len(equations[0].weights))]
            covariance = self._model.covariance.matrix(thetas[:, self.parameters["covariance"]])
            yield StackedBatch(list(equations), thetas, covariance)
            tick()

    def latents(self, draws: ParameterDraws) -> Iterator[Joint]:
        """Yield the distribution of y* at the draws, a few at a time."""
        shares: dict[bytes, Floats] = {}
        for batch in self.batches(draws):
            if not (isinstance(self.measure, Selections) and self.measure.given and self.het):
                yield batch.latent
                continue
            spatial = batch.thetas[:, self.parameters.spatial]
            for values in spatial:
                if values.tobytes() not in shares:
                    shares[values.tobytes()] = self._share_of_correlation(values)
            share = np.array([shares[values.tobytes()] for values in spatial])
            across = np.where(np.eye(2)[:, :, None, None], 1, share)
            yield batch.latent._replace(matrix=batch.latent.matrix * across)

    @cached_property
    def _unseen(self) -> StackedModel:
        """The model with every latent value in x."""
        blank = np.full(len(self.inputs.y), np.nan)
        return replace(self.inputs, y=blank).latent_model(self.dependence)

    def _share_of_correlation(self, spatial: Floats) -> Floats:
        """Return the correlation of a row's two latent values, over that of the errors.

        It is under 1 if the equations spread their errors differently.
        """
        model, rows = self._unseen, np.arange(len(self.inputs.y))
        values = np.zeros(len(model.moving))
        values[: len(spatial)], values[-1] = spatial, 0.5  # any correlation will do
        inverse = model.precision.factor(values).inverse().selected
        product = inverse.diagonal.reshape(2, -1).prod(axis=0)
        return inverse.entries(rows, rows + len(rows)) / np.sqrt(product) / np.tanh(0.5)

    def given_others(self, draws: ParameterDraws) -> Iterator[Joint]:
        """Yield the distribution of each row's y* given the other rows' outcomes, draw by draw."""
        found, M, n = None, self._model.equations, self._model.units
        model: Any = self._full_rank[0]
        for theta in draws.draws:
            sites = found.state.sites if found else None
            found = conditional(model, self._on_full_rank(theta), sites)
            model, state, rows = found.model, found.state, np.arange(M * n).reshape(M, n).T
            pairs = np.broadcast_arrays(rows[:, :, None], rows[:, None])
            covariance = state.selected.entries(*map(np.ravel, pairs)).reshape(n, M, M)
            # Taking a row's own sites out of its joint distribution leaves its cavity.
            cavity = np.linalg.inv(covariance) - state.sites.tau[rows, None] * np.eye(M)
            cavity = np.linalg.inv(cavity)
            mean = state.mean[rows] + np.einsum("iab,ib->ia", cavity, state.slope[rows])
            T = model.in_own_units
            matrix = np.moveaxis(T @ cavity @ T.swapaxes(1, 2), 0, -1)[:, :, None]
            mean = np.einsum("iab,ib->ai", T, mean)[:, None]
            yield Joint(mean, np.ones_like(mean), matrix)

    def log_likelihood(self, theta: Floats) -> float:
        """Return the corrected log-likelihood of these rows' outcomes."""
        return corrected_log_likelihood(self._full_rank[0], self._on_full_rank(theta))

    @cached_property
    def _full_rank(self) -> tuple[StackedModel, Floats]:
        """The model on columns that new data cannot make collinear, and the way to their δ."""
        Q, triangle = np.linalg.qr(self._model.Z)
        return self._model.with_regressors(Q), triangle

    def _on_full_rank(self, theta: Floats) -> Floats:
        coef, rest = np.split(theta, [self.parameters.coef.stop])
        return np.append(self._full_rank[1] @ coef, rest)


@dataclass(frozen=True, eq=False)
class StackedEffects(Breakdown):
    """The effects of variables that move in every equation that has them."""

    model: StackedIndex

    @property
    def _sample(self) -> tuple[Inputs, int]:
        count = len(self.model.inputs.loadings) + isinstance(self.model.measure, Choices)
        return self.model.design.inputs, count

    def _over(self, draws: ParameterDraws, task: Task) -> Iterator[Floats]:
        changes, average, work, tol = task
        batches = self.model.batches(draws, changes, tol)
        while some := list(islice(batches, 1 if average is np.asarray else worker_count())):
            yield from thread_map(lambda x: work(StackedResponses(self.model, x, average)), some)

    def _moves_by_order(
        self, last: int
    ) -> Callable[["StackedResponses", Change], Iterator[Floats]]:
        model = self.model
        centres = model.by_equation(self.centre)[: len(model.dependence.sets)]
        orders = [NeighbourOrders(model.equation, each, self.changes, last) for each in centres]

        def moves(responses: StackedResponses, change: Change) -> Iterator[Floats]:
            own: list[Any] = [SimpleNamespace(batch=each) for each in responses.batch.equations]
            parts = [orders[m % len(orders)].moves(each, change) for m, each in enumerate(own)]
            return (np.stack(each, axis=1) for each in zip(*parts, strict=True))

        return moves


class StackedResponses:
    """Total and direct effects at a batch of draws. A move is (2, equations, draws, n)."""

    def __init__(self, model: StackedIndex, batch: StackedBatch, average: Average) -> None:
        self.batch, self._model, self._measure, self._average = batch, model, model.measure, average
        self._base: tuple[Shift, list[tuple[Joint, Floats]]] | None = None

    def to(self, change: Change) -> Floats:
        """Return the effects of the change."""
        return self.to_moves(change, self._moves(change.step))

    def to_moves(self, change: Change, moves: Floats) -> Floats:
        """Return its effects, given the total and the direct move of each row's indices."""
        moves = moves * self.batch.latent.scale
        if change.to_base is None:
            return self._average(np.einsum("kmdn,amdn->akdn", self._slopes, moves))
        pairs = zip(self._at(change.to_base), moves, strict=True)
        effects = [self._measure.expected(base.moved(x)) - before for (base, before), x in pairs]
        return self._average(np.stack(effects))

    def start(self, change: Change) -> Floats:
        """Return the predictions from which the total and the direct effect start."""
        return self._average(np.stack([before for _, before in self._at(change.to_base or ())]))

    def outgoing(self, change: Change) -> Floats:
        """Return the (outcomes, n) sum over the rows of the effects of each row's change."""
        equations, latent = self.batch.equations, self.batch.latent
        if change.to_base is None:
            slopes = (self._slopes * latent.scale).swapaxes(0, 1)
            parts = zip(equations, slopes, strict=True)
            return np.sum([each.outgoing(change.step, own) for each, own in parts], axis=0)

        equation, n = self._model.equation, latent.mean.shape[2]
        multipliers = [each.table.spillovers[0] for each in equations]  # at the one draw

        def moved(start: Joint, shift: Shift, units: Floats) -> Joint:
            right = np.zeros((len(equations), *units.shape))
            for term in shift:
                own, lag = term.own[:, None] * units, equation.weights_of(term)
                sizes = np.array([each.coefficient(term) for each in equations])
                right += sizes * (own if lag is None else lag @ own)
            return start.moved(
                np.array([B.times(x).T for B, x in zip(multipliers, right, strict=True)])
            )

        links = [equation.lag_weights, *(each.W for each in equation.dependence.lags)]
        total = np.zeros((len(self._slopes), n))
        for units, source in unit_columns(links, n, len(total) ** 2):
            base = moved(latent, change.to_base, units)
            after = self._measure.expected(moved(base, change.step, units))
            effects = after - self._measure.expected(base)
            total += [np.bincount(source.T.ravel(), each.ravel(), n) for each in effects]
        return total

    @cached_property
    def _slopes(self) -> Floats:
        return self._measure.slopes(self.batch.latent)

    def _moves(self, shift: Shift) -> Floats:
        moves = [(each.total_move(shift), each.direct_move(shift)) for each in self.batch.equations]
        return np.array(moves).swapaxes(0, 1)

    def _at(self, to_base: Shift) -> list[tuple[Joint, Floats]]:
        """Return y* and the outcomes with all units at the base, then with only each itself."""
        if self._base is None or self._base[0] is not to_base:
            latent = self.batch.latent
            bases = [latent.moved(move * latent.scale) for move in self._moves(to_base)]
            self._base = to_base, [(base, self._measure.expected(base)) for base in bases]
        return self._base[1]
