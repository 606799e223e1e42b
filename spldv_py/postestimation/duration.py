"""A duration model over its posterior: predictions, survival, hazard ratios and frailties."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.linalg import cholesky, lapack, solve_triangular
from scipy.sparse import csr_array
from scipy.special import ndtri

from spldv_py.arrays import Floats, Ints
from spldv_py.errors import InputError, listing
from spldv_py.inputs.bundle import Inputs, Regressors
from spldv_py.inputs.panel.baseline import Baseline
from spldv_py.inputs.panel.locations import Locations
from spldv_py.inputs.tables import find_column
from spldv_py.postestimation.impacts import Average, Breakdown, Task
from spldv_py.postestimation.shifts import Change, ColumnChange
from spldv_py.postestimation.uncertainty import ParameterDraws
from spldv_py.runtime.progress import tick
from spldv_py.runtime.threads import thread_map
from spldv_py.samplers.duration.model import (
    adoption_probability,
    correlation,
    event_log_likelihood,
    hazard_of,
)

_BLOCK = 500_000
# The trapezoidal rule converges exponentially here. These are its reach and longest step in
# standard deviations, and its longest step in log hazards: the likelihood is about 1 wide.
_REACH, _NORMAL_STEP, _LOG_HAZARD_STEP = 7.0, 0.7, 0.6
Moments = tuple[Floats, Floats]
# From one draw of the sites' frailties and of the range, to means and shares of the variance.
Conditional = Callable[[Floats, float], Moments]


@dataclass(frozen=True, eq=False)
class LogHazards:
    """The log hazard of n rows at D draws, computed a block of rows at a time."""

    Z: Floats  # (n, k), the baseline's indicators included
    unit: Ints  # (n,)
    theta: Floats  # (D, k)
    frailties: Floats | None = None  # (D, units)

    def at(self, rows: slice | Ints) -> Floats:
        """Return (rows, D) values."""
        values = self.Z[rows] @ self.theta.T
        return values if self.frailties is None else values + self.frailties.T[self.unit[rows]]

    def blocks(self) -> Iterator[tuple[slice, Floats]]:
        """Yield consecutive rows and their values."""
        size = max(_BLOCK // len(self.theta), 1)
        for first in range(0, len(self.Z), size):
            rows = slice(first, first + size)
            yield rows, self.at(rows)
            tick(0)


def predictions(hazards: LogHazards, probability: bool, spread: bool) -> Floats:
    """Return each row's posterior mean; with ``spread``, its deviation and 95% interval too."""
    parts = []
    for _, values in hazards.blocks():
        values = adoption_probability(values) if probability else values
        columns = [values.mean(axis=1)]
        if spread:
            columns += [values.std(axis=1, ddof=1), *np.quantile(values, [0.025, 0.975], axis=1)]
        parts.append(np.column_stack(columns))
    return np.vstack(parts)


def mean_adoption(hazards: LogHazards, cell: Ints, cells: int) -> Floats:
    """Return the (cells, D) probability of adopting, averaged over the rows of each cell."""
    total = np.zeros((cells, len(hazards.theta)))
    for rows, values in hazards.blocks():
        _add_by(total, cell[rows], adoption_probability(values))
    return total / np.maximum(np.bincount(cell, minlength=cells), 1)[:, None]


def adoption_given_survival(hazards: LogHazards, sd: float) -> Floats:
    """Return each row's probability at one draw, over the frailties of units that last so long."""
    hazard = hazard_of(hazards.at(slice(None))[:, 0])
    before = pd.Series(hazard).groupby(hazards.unit).cumsum().to_numpy() - hazard
    nodes, weights = normal_nodes(sd)
    factors = hazard_of(np.minimum(sd * nodes, 100))[:, None]
    return -np.expm1(
        _log_mean(-factors * (before + hazard), weights) - _log_mean(-factors * before, weights)
    )


def unit_log_likelihoods(
    hazards: LogHazards, y: Floats, cloglog: bool, frailty: tuple[Floats, Floats] | None
) -> Floats:
    """Return the (D, units) log-likelihood of each unit's history.

    ``hazards`` leave the frailty out. It is integrated over a normal, of which ``frailty`` gives
    the (D, units) mean and standard deviation.
    """
    survived = np.zeros((hazards.unit.max() + 1, len(hazards.theta)))
    for rows, values in hazards.blocks():
        _add_by(survived, hazards.unit[rows], hazard_of(values) * (1 - y[rows, None]))
    events = np.flatnonzero(y)
    adopters, last = hazards.unit[events], hazards.at(events)

    def given(draw: int, shifts: Floats) -> Floats:
        values = -survived[:, draw] * hazard_of(np.minimum(shifts, 100))
        values[:, adopters] += event_log_likelihood(last[:, draw] + shifts[:, adopters], cloglog)
        return values

    def integrated(draw: int) -> Floats:
        if frailty is None:
            return given(draw, np.zeros((1, len(survived))))[0]
        mean, sd = frailty[0][draw], frailty[1][draw]
        z, weights = normal_nodes(sd.max())
        tick(0)
        return _log_mean(given(draw, mean + sd * z[:, None]), weights)

    return np.array([integrated(draw) for draw in range(len(hazards.theta))])


def _log_mean(logs: Floats, weights: Floats) -> Floats:
    """Return the log of each column's weighted mean. SciPy's logsumexp is slow on small arrays."""
    largest = logs.max(axis=0)
    return largest + np.log(weights @ np.exp(logs - largest) / weights.sum())


def normal_nodes(sd: float) -> tuple[Floats, Floats]:
    """Return standard normal nodes and their unscaled weights, for a frailty of this deviation."""
    step = _LOG_HAZARD_STEP / np.clip(sd, _LOG_HAZARD_STEP / _NORMAL_STEP, 30)
    half = np.ceil(_REACH / step)
    nodes = step * np.arange(-half, half + 1)
    return nodes, np.exp(-(nodes**2) / 2)


def _add_by(total: Floats, group: Ints, values: Floats) -> None:
    present, codes = np.unique(group, return_inverse=True)
    members = csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
    total[present] += np.asarray(members @ values)


@dataclass(frozen=True, eq=False)
class RatioEffects(Breakdown):
    """The effects on the log hazard. It is linear in Z, so one draw serves as the ``centre``."""

    inputs: Inputs

    @property
    def _sample(self) -> tuple[Inputs, int]:
        return self.inputs, 1

    def _over(self, draws: ParameterDraws, task: Task) -> Iterator[Floats]:
        yield task.work(_LogRatios(draws.draws, task.average, self.inputs.regressors))

    def _moves_by_order(self, last: int) -> Callable[["_LogRatios", Change], Iterator[Floats]]:
        """Within a period, own columns travel no link, lagged ones one, and nothing two."""
        return lambda ratios, change: (
            ratios.of([term for term in change.step if term.lagged == order])
            for order in range(last + 1)
        )


@dataclass(frozen=True)
class _LogRatios:
    coefficients: Floats  # (D, k)
    average: Average
    regressors: Regressors

    def to(self, change: Change) -> Floats:
        return self.of(change.step)

    def to_moves(self, change: Change, moves: Floats) -> Floats:
        return moves

    def outgoing(self, change: Change) -> Floats:
        sample = self.regressors.sample
        reach = np.ones(len(sample)), self.regressors.lag_weights.sum(axis=0)[sample]
        parts = [term.own * reach[term.lagged] for term in change.step]
        sizes = self.coefficients[:, [term.column for term in change.step]]
        return (sizes @ np.reshape(parts, (-1, len(sample)))).sum(axis=0, keepdims=True)

    def of(self, terms: Sequence[ColumnChange]) -> Floats:
        """Average the changes in the columns before they meet the draws, which are many."""
        spreads = self.average(
            np.reshape([term.spread for term in terms], (-1, len(self.regressors.sample)))
        )
        sizes = self.coefficients[:, [term.column for term in terms]]
        own = np.array([not term.lagged for term in terms])
        return np.stack([sizes @ spreads, (sizes * own) @ spreads])[:, None]


def profile_designs(inputs: Inputs, baseline: Baseline, profiles: pd.DataFrame) -> Iterator[Floats]:
    """Yield each profile's regressors in every period, with the baseline's indicators last.

    A profile has values of the variables, which a unit and its neighbours keep throughout.
    A column named like a lagged regressor, or ``lag_adopted``, sets it.
    """
    assert inputs.panel is not None
    regressors, panel, time = inputs.regressors, inputs.panel, inputs.origin.options.time
    _check_profiles(inputs, baseline, profiles)
    X, first = regressors.evaluate(profiles.reset_index(drop=True)), panel.offsets[:-1]
    usual = np.add.reduceat(inputs.Z, first) / np.diff(panel.offsets)[:, None]
    row_sum = regressors.lag_weights.sum(axis=1).mean()
    calendar = pd.DataFrame({time: find_column(inputs.data, time).array[inputs.rows[first]]})
    each_period = replace(panel, unit=panel.unit[first], period=panel.period[first])
    for k, own in enumerate(X):
        Z = usual.copy()
        Z[:, : regressors.columns] = np.append(
            own[: regressors.width], row_sum * own[regressors.lagged]
        )
        for column in range(regressors.width, len(inputs.names)):
            if inputs.names[column] in profiles:
                Z[:, column] = pd.to_numeric(profiles[inputs.names[column]], "coerce").iloc[k]
        if not np.isfinite(Z).all():
            raise InputError(
                f"The profile {profiles.index[k]} has a missing value, or one at which the formula "
                "is not finite. Give each variable a value."
            )
        if baseline.region is not None:
            calendar[baseline.region] = profiles[baseline.region].iloc[k]
        rows = replace(inputs, data=calendar, rows=np.arange(len(first)), panel=each_period)
        yield np.hstack([Z, baseline.indicators(rows)])


def _check_profiles(inputs: Inputs, baseline: Baseline, profiles: pd.DataFrame) -> None:
    needed = [*inputs.regressors.variables, *([] if baseline.region is None else [baseline.region])]
    if (missing := [name for name in needed if name not in profiles]) or not len(profiles):
        raise InputError(
            f"newdata has no {listing(missing) or 'rows'}. Give a row for each profile, with a "
            f"value of {listing(needed, 30)}."
        )
    unit, time = inputs.origin.options.unit, inputs.origin.options.time
    if unit in profiles and time in profiles and profiles[unit].duplicated().any():
        raise InputError(
            "newdata is a panel, and survival() takes one row for each profile, whose values last "
            f"through every period. Leave out the column {time}, or use predict() for a panel."
        )


def profile_survival(Z: Floats, theta: Floats, sd: Floats) -> Floats:
    """Return the (periods, draws) chance of not having adopted, over a normal frailty."""
    nodes, weights = normal_nodes(sd.max())
    cumulative = np.cumsum(hazard_of(Z @ theta.T), axis=0)
    survival = np.zeros_like(cumulative)
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        survival += weight * np.exp(-cumulative * hazard_of(np.minimum(sd * node, 100)))
    tick()
    return survival


@dataclass(frozen=True, eq=False)
class FrailtyDraws:
    """D draws of the units' frailties, and of the parameters of their covariance."""

    values: Floats  # (D, units)
    site: Ints  # (units,) which frailty each has
    variance: Floats  # (D,)
    phi: Floats | None = None  # (D,), with `locations` if the frailties are spatial
    locations: Locations | None = None

    def given_the_others(self) -> Moments:
        """Return the (D, units) mean and deviation of each frailty, given every other unit's."""
        if self.locations is None:
            mean, sd = self._unconditional(len(self.site))
        else:
            leave_out = _sparse_leave_out if self.locations.sparse else _dense_leave_out
            mean, sd = (part[:, self.site] for part in self._by_draw(leave_out(self.locations)))
        # The others give away the frailty of a unit that shares it with one of them.
        shared = np.bincount(self.site)[self.site] > 1
        return np.where(shared, self.values, mean), np.where(shared, 0, sd)

    def of_units(self, places: Ints, points: Floats | None) -> Floats:
        """Return draws for the units at ``places`` among the fit's; -1 is a new unit.

        ``points`` locate the units, if the frailties are spatial.
        """
        values, unseen = self.values[:, places], places < 0
        if unseen.any():
            if self.locations is None or points is None:
                mean, sd = self._unconditional(1)
            else:
                krige = _sparse_kriging if self.locations.sparse else _dense_kriging
                mean, sd = self._by_draw(krige(self.locations, points[unseen]))
            values[:, unseen] = mean + sd * _even_normals(len(values))[:, None]
        return values

    def _unconditional(self, units: int) -> Moments:
        sd = np.broadcast_to(np.sqrt(self.variance)[:, None], (len(self.variance), units))
        return np.zeros(sd.shape), sd

    def _by_draw(self, conditional: Conditional) -> Moments:
        assert self.phi is not None
        by_site, phi = self.values[:, np.unique(self.site, return_index=True)[1]], self.phi

        def at(draw: int) -> Moments:
            return conditional(by_site[draw], phi[draw])

        # Threads that share small matrices only queue for the interpreter.
        apply = thread_map if by_site.shape[1] > 150 else map
        mean, share = np.swapaxes(list(apply(at, range(len(phi)))), 0, 1)
        return mean, np.sqrt(share * self.variance[:, None])


def _dense_leave_out(locations: Locations) -> Conditional:
    distance = locations.distances()

    def conditional(values: Floats, phi: float) -> Moments:
        inverse = lapack.dtrtri(_root(distance, phi), lower=True, overwrite_c=True)[0]
        precision = np.einsum("ij,ij->j", inverse, inverse)
        return values - inverse.T @ (inverse @ values) / precision, 1 / precision

    return conditional


def _sparse_leave_out(locations: Locations) -> Conditional:
    pattern = locations.neighbourhoods()
    columns = pattern.columns.astype(np.intp)

    def conditional(values: Floats, phi: float) -> Moments:
        rows = pattern.root(phi)
        residuals = np.einsum("ij,ij->i", rows, values[columns])
        precision = np.bincount(columns.ravel(), rows.ravel() ** 2)
        slope = np.bincount(columns.ravel(), (rows * residuals[:, None]).ravel())
        return values - slope / precision, 1 / precision

    return conditional


def _dense_kriging(locations: Locations, points: Floats) -> Conditional:
    distance, apart = locations.distances(), locations.distances(points)

    def conditional(values: Floats, phi: float) -> Moments:
        root = _root(distance, phi)
        loadings = solve_triangular(root, np.exp(-apart / phi), lower=True)
        left = np.maximum(1 - np.einsum("ij,ij->j", loadings, loadings), 0)
        return loadings.T @ solve_triangular(root, values, lower=True), left

    return conditional


def _sparse_kriging(locations: Locations, points: Floats) -> Conditional:
    pattern = locations.neighbourhoods(points)

    def conditional(values: Floats, phi: float) -> Moments:
        rows = pattern.root(phi)
        weighted = np.einsum("ij,ij->i", rows[:, :-1], values[pattern.columns[:, :-1]])
        return -weighted / rows[:, -1], rows[:, -1] ** -2

    return conditional


def _root(distance: Floats, phi: float) -> Floats:
    return cholesky(correlation(distance, phi).T, lower=True, overwrite_a=True, check_finite=False)


def _even_normals(count: int) -> Floats:
    """Return the normal's quantiles in a fixed scrambled order: no noise, and no seed to give."""
    return ndtri((np.random.default_rng(0).permutation(count) + 0.5) / count)
