"""A fit with latent dynamics, as impacts and predictions see it.

Each value of the parameters would cost a factor of the space-time precision. So the distribution of
y* is exact at the estimate, and elsewhere its index and its log deviation follow their tangents.
What a change does to y*, where the long run has its pole, is computed at each draw.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.errors import EstimationError, InputError
from spldv_py.model.dependence import Dependence
from spldv_py.model.outcomes import BINARY
from spldv_py.model.terms.dynamics import Rates, Timeline, period_slices
from spldv_py.postestimation.dynamic.variances import SharedErrors, variance_shares
from spldv_py.postestimation.single.effects import DRAWS_AT_ONCE, incidence
from spldv_py.postestimation.single.model import IndexModel, LatentMoments
from spldv_py.postestimation.uncertainty import ParameterDraws
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.progress import tick
from spldv_py.spatial.periods import content

# A forward difference of this relative size loses as many digits to rounding as to curvature.
_STEP = 1e-6
# A count's σ may be zero, where there is no precision. This share of the start-up's stands for it.
_LEAST_SIGMA = 1e-3
# A diagonal is exact in a period of up to so many units. In a larger one, units that lie far apart
# share a column of the identity, with random signs, so what they do to each other averages out.
_COLUMNS = 2048
# So many tell how the diagonal moves from the estimate to a draw of the parameters.
_COLUMNS_AT_DRAW = 32
_COLUMNS_AT_ONCE = 256
# Up to here a dense factor takes less time than setting up a sparse one.
_FEW_UNITS = 150


class _Tangent(NamedTuple):
    """Derivatives in θ, each of shape (p, n)."""

    of_index: Floats
    log_sd: Floats
    log_total_sd: Floats


@dataclass(frozen=True, eq=False)
class DynamicModel(IndexModel):
    """Moves are in units of y*, at one ``horizon``. ``theta`` is the estimate."""

    theta: Floats = field(kw_only=True)
    horizon: float = 0

    def __post_init__(self) -> None:
        if self.pw is not None:
            raise InputError("R's power series has no dynamics. Leave approximation out.")

    def at_horizon(self, horizon: float) -> "DynamicModel":
        """Return this model at another horizon, where y* is distributed just the same."""
        model = replace(self, horizon=horizon)
        vars(model)["_latent"] = self._latent
        return model

    @property
    def columns(self) -> Floats:
        """None: `moments` has the mean."""
        return self.Z[:, :0]

    def coefficients(self, draws: ParameterDraws) -> Floats:
        """Return none."""
        return draws.draws[:, :0]

    def drawn_effects(self, draws: ParameterDraws) -> None:
        """Leave those to `moments` too."""

    def nodes(self, thetas: Floats) -> Floats:
        """Return the parameters of the multiplier, which has no use for the others, and then γ."""
        last = self.parameters.spatial.start + len(self.dependence.lags)
        used = np.arange(len(self.theta)) < last
        used[self.parameters["dynamics"]], used[self.parameters["scale"]] = self.horizon > 0, True
        at = np.r_[self.parameters.spatial, self.parameters["dynamics"], self.parameters["scale"]]
        return np.where(used, thetas, self.theta)[..., at]

    def spillovers(self, node: Floats) -> Any:
        """Return the multiplier of a lasting change."""
        return self._multipliers.at(self._split(node)[0])

    def scaled_errors(self, node: Floats) -> Any:
        """Return what a change in the scale does. The scale itself is left to `moments`."""
        return SharedErrors(lambda: self._shares, self._split(node)[1])

    def variance(self, B: Any, errors: Any) -> float:
        """Leave moves as they are."""
        return 1.0

    def moments(self, index: Floats, deviation: Floats, draws: ParameterDraws) -> LatentMoments:
        """Return the distribution of y* at these draws."""
        return self._latent.at(draws)

    def require_admissible(self, draws: ParameterDraws, remedy: str) -> None:
        """Also refuse a process that these weights make unstable."""
        super().require_admissible(draws, remedy)
        if rule := self.inputs.parameters(self.dependence).objection(self.theta):
            raise EstimationError(f"On these weights the model does not exist. {rule}. {remedy}")

    def _split(self, node: Floats) -> list[Floats]:
        return np.split(node, [len(node) - len(self.parameters.named("scale"))])

    @cached_property
    def _shares(self) -> Sparse:
        if not self.het:
            return sparse.eye_array(len(self.inputs.y), format="csr")
        B = self.at_horizon(0).spillovers(self.nodes(self.theta)).times
        return variance_shares(self, self.theta, B, self._latent.over_sigma, self.horizon)

    @cached_property
    def _multipliers(self) -> "Multipliers":
        assert self.inputs.timeline is not None
        estimate = self._split(self.nodes(self.theta))[0]
        return Multipliers(self.inputs.timeline, self.dependence, self.horizon, estimate)

    @cached_property
    def _latent(self) -> "_Unfolded":
        assert self.inputs.timeline is not None
        return _Unfolded(self, self.inputs.timeline)


class _Unfolded:
    """The distribution of y* given the regressors, from the start-up on."""

    def __init__(self, model: DynamicModel, line: Timeline) -> None:
        self._model, self._line, self._n = model, line, len(line.period)
        theta, parts, effects = model.theta, model.parameters, model.effects
        self._rates = Rates(*theta[parts["dynamics"]])
        self._start_Z = line.start_Z
        if model.atmeans:
            self._start_Z = np.broadcast_to(line.start_Z.mean(axis=0), line.start_Z.shape)
        right = model.Z @ theta[parts.coef], self._start_Z @ theta[parts["start"]][:-2]
        self._regression, self._sd = np.concatenate(right), self._deviation(theta)
        self._from_effects, self._spread = np.zeros(len(self._regression)), np.zeros(self._n)
        if effects is not None:
            self._from_effects = self._of_effects(effects.mean_terms[:1])[:, 0]
            for some in np.split(effects.deviations, len(effects.deviations) // DRAWS_AT_ONCE):
                moved = self._unfold(self._of_effects(some))[: self._n]
                self._spread += np.square(moved).sum(axis=1) / len(effects.deviations)
        self._whole = self._unfold(self._regression + self._from_effects)

    def at(self, draws: ParameterDraws) -> LatentMoments:
        """Return it at these draws. Any that bring their own effects are at the estimate."""
        model, thetas = self._model, draws.draws
        values, ones = thetas[:, model.parameters.outcome], np.ones((len(thetas), 1))
        mean, sd = ones * self._whole[: self._n], ones * self._sd
        if draws.effects is not None:
            right = self._regression[:, None] + self._of_effects(draws.effects)
            return LatentMoments(self._unfold(right)[: self._n].T, sd, sd, values)
        total = np.sqrt(sd**2 + self._spread)
        if (thetas != model.theta).any():
            ridge, index = model.ridge(model.theta), model.outcome.index
            moves = (thetas if ridge is None else ridge.straightened(thetas)[0]) - model.theta
            moved = index(mean, sd) + moves @ self._tangent.of_index
            sd = sd * np.exp(moves @ self._tangent.log_sd)
            total = np.maximum(total * np.exp(moves @ self._tangent.log_total_sd), sd)
            mean = moved / index(ones, sd)
        return LatentMoments(mean, sd, total, values)

    @property
    def over_sigma(self) -> Floats:
        """The deviation of y* at the estimate, given the effects, in units of σ."""
        return self._sd / self._sigma(self._model.theta)

    def _unfold(self, right: Floats) -> Floats:
        model, parts = self._model, self._model.parameters
        lags = model.dependence.lag_matrix(model.theta[parts.spatial])
        return self._line.unfolded(lags, self._rates, model.theta[parts["start"]][-2], right)

    def _of_effects(self, by_level: Floats) -> Floats:
        """Return what (k, levels) effects add to the equations of the rows and the start-up."""
        inputs, line = self._model.inputs, self._line
        lasts = [[line.is_lasting(each.level)] * len(each.labels) for each in inputs.groupings]
        D = incidence(inputs)
        start = D[line.heads] @ (by_level * np.concatenate(lasts)).T / (1 - self._rates.persistence)
        parts = D @ by_level.T, start
        if self._model.atmeans:
            return np.vstack([np.broadcast_to(x.mean(axis=0), x.shape) for x in parts])
        return np.vstack(parts)

    @cached_property
    def _errors(self) -> Any:
        """The model of the errors alone, in units of σ."""
        inputs = self._model.inputs
        line = replace(self._line, start_columns=np.empty(0, int), start_Z=self._start_Z[:, :0])
        y, Z = np.zeros(self._n), np.ones((self._n, 1))
        bare = replace(inputs, y=y, Z=Z, names=("",), outcome=BINARY, effects=None, by_row=None)
        return replace(bare, timeline=line, S=self._model.S).latent_model(self._model.dependence)

    def _sigma(self, theta: Floats) -> float:
        parts, S = self._model.parameters, self._model.inputs.S
        usual = 1 if S is None else np.exp(S.mean(axis=0) @ theta[parts["scale"]])
        least = _LEAST_SIGMA * theta[parts["start"]][-1] / usual
        return float(max(self._model.outcome.scale(theta[parts.outcome])[0], least))

    def _deviation(self, theta: Floats) -> Floats:
        """Return the deviation of y* given the effects."""
        model, parts = self._model, self._model.parameters
        sigma = self._sigma(theta)
        if not model.het:
            S = np.zeros((self._n, 0)) if model.S is None else model.S
            return sigma * np.exp(S @ theta[parts["scale"]])
        own = theta[np.r_[parts.spatial, parts["dynamics"], parts["scale"]]]
        start = theta[parts["start"]][-2:] / [1, sigma]
        phi = self._errors.working(np.r_[0, own, start])
        variance = self._errors.precision.factor(phi[self._errors.moving]).inverse().diagonal
        tick()
        return sigma * np.sqrt(self._errors.latent(phi, 0.0, variance[: self._n])[1])

    @cached_property
    def _tangent(self) -> _Tangent:
        model, parts, theta = self._model, self._model.parameters, self._model.theta
        log_sd, last = np.zeros((len(theta), self._n)), parts["start"].stop
        sigma = np.r_[parts.outcome][: model.outcome.has_scale]
        moving = np.r_[parts.spatial, parts["dynamics"], sigma, parts["scale"], last - 2 : last]
        sizes = np.where(parts.marked("is_spread") & (theta > 0), theta, parts.room(theta))
        for j in moving:
            step = _STEP * (sizes[j] if model.inputs.S is None else self._size_with_scale(j, sizes))
            beside = self._deviation(theta + step * (np.arange(len(theta)) == j))
            log_sd[j] = np.log(beside / self._sd) / step
        mean, index = self._whole[: self._n], model.outcome.index
        # The index is the mean, or the mean over the deviation.
        in_deviations = index(np.ones(1), np.full(1, 2.0)) < 1
        slopes = index(self._mean_slopes() - in_deviations * mean * log_sd, self._sd)
        share = self._spread / (self._sd**2 + self._spread)
        return _Tangent(slopes, log_sd, (1 - share) * log_sd + share * self._spread_slopes())

    def _size_with_scale(self, j: int, sizes: Floats) -> float:
        """Return a change in a parameter that is large; for γ that depends on the units of S."""
        at, S = self._model.parameters["scale"], self._model.inputs.S
        assert S is not None
        return float(1 / np.abs(S[:, j - at.start]).max() if at.start <= j < at.stop else sizes[j])

    def _mean_slopes(self) -> Floats:
        model, parts, n = self._model, self._model.parameters, self._n
        right = self._through_latent(self._whole, self._from_effects)
        right[:n, parts.coef] = model.Z
        right[n:, parts["start"]][:, :-2] = self._start_Z
        if model.effects is not None:
            right += self._of_effects(model.effects.mean_terms[1:])
        return self._unfold(right)[:n].T

    def _through_latent(self, latent: Floats, from_effects: Floats) -> Floats:
        """Return the slopes of the equations' right sides in the parameters that multiply y*."""
        model, parts, line, n = self._model, self._model.parameters, self._line, self._n
        right, first = np.zeros((len(latent), len(parts))), parts["dynamics"].start
        for j, each in enumerate(model.dependence.lags, start=parts.spatial.start):
            right[:n, j] = each.W @ latent[:n]
        right[:n, first], lagged = line.back @ latent, line.lagged_back @ latent
        right[n:, first] = from_effects[n:] / (1 - self._rates.persistence)
        if line.diffusion:
            right[:n, first + 1] = lagged
        right[n:, parts["start"].stop - 2] = lagged[line.heads]
        return right

    def _spread_slopes(self) -> Floats | float:
        """Return the slopes of the log deviation that the effects add, from one draw's pattern."""
        if (effects := self._model.effects) is None:
            return 0.0
        D, some = incidence(self._model.inputs), effects.deviations[:DRAWS_AT_ONCE]
        variances = (D @ effects.variance_terms.T).T
        slopes = variances[1:] / (2 * variances[0])
        right = self._of_effects(some)
        latent, moves = self._unfold(right), 0.0
        for y, given in zip(latent.T, right.T, strict=True):
            moves += y[: self._n] * self._unfold(self._through_latent(y, given))[: self._n].T
        return slopes + moves / np.square(latent[: self._n]).sum(axis=1)


class _Kind(NamedTuple):
    """The periods that have the same weights."""

    rows: Ints  # (units, periods)
    identity: Any  # this and the weights are arrays if the units are few
    W: Any
    lags: list[Any]
    place: Ints  # each unit's, in an order that keeps neighbours close
    signs: Floats


class Multipliers:
    """What a lasting change does to y* at one horizon, if each period's weights last too.

    With C = φI + θW, that is Σ (BC)ᵏB over k up to the horizon, and (A − C)⁻¹ in the long run.
    """

    def __init__(
        self, timeline: Timeline, dependence: Dependence, horizon: float, estimate: Floats
    ) -> None:
        self.horizon, self.spatial, self._estimate = horizon, len(dependence.names), estimate
        matrices = [timeline.W, *(each.W for each in dependence.lags)]
        alike: dict[tuple, list[slice]] = {}
        for rows in period_slices(timeline.period):
            key = tuple(content(W, rows.start, rows.stop) for W in matrices)
            alike.setdefault(key, []).append(rows)
        self.kinds, rng = [], np.random.default_rng(0)  # so that a call always gives one result
        for periods in alike.values():
            W, *lags = (each[periods[0], periods[0]] for each in matrices)
            place, signs = np.argsort(reverse_cuthill_mckee(W)), rng.choice([-1.0, 1], W.shape[0])
            forms: list[Any] = [sparse.eye_array(len(place), format="csr"), W, *lags]
            identity, W, *lags = [x.toarray() for x in forms] if len(place) <= _FEW_UNITS else forms
            members = np.transpose([np.r_[x] for x in periods])
            self.kinds.append(_Kind(members, identity, W, lags, place, signs))
        self._corrections: dict[int, Floats] = {}

    def at(self, node: Floats) -> "Multiplier":
        """Return the multiplier at these values."""
        return Multiplier(self, node)

    def correction(self, other: Sparse | None) -> Floats:
        """Return what a few columns miss of the diagonal, at the estimate."""
        if id(other) not in self._corrections:
            own = self.at(self._estimate)
            many, few = (own.probed(other, count) for count in (_COLUMNS, _COLUMNS_AT_DRAW))
            self._corrections[id(other)] = many - few
        return self._corrections[id(other)]


class Multiplier:
    """Does what `Spillovers` does for B."""

    def __init__(self, family: Multipliers, node: Floats) -> None:
        self._family, self._lams, self._rates = family, node, Rates(*node[family.spatial :])

    def times(self, x: Floats, trans: str = "N") -> Floats:
        """Return Mx, for x of shape (n,) or (n, k)."""
        product = np.empty(x.shape)
        for kind, apply in zip(self._family.kinds, self._products if x.size else (), strict=False):
            given = x[kind.rows]
            product[kind.rows] = apply(given.reshape(len(given), -1), trans).reshape(given.shape)
        return product

    def transposed_times(self, x: Floats) -> Floats:
        """Return M′x."""
        return self.times(x, "T")

    @property
    def diagonal(self) -> Floats:
        """diag(M)."""
        return self.diagonal_times(None)

    def diagonal_times(self, other: Sparse | None) -> Floats:
        """Return diag(MN), for an N that is alike in the periods whose W is."""
        return self.probed(other, _COLUMNS_AT_DRAW) + self._family.correction(other)

    def probed(self, other: Sparse | None, count: int) -> Floats:
        """Find that from so many signed sums of the identity's columns."""
        diagonal = np.empty(sum(kind.rows.size for kind in self._family.kinds))
        for kind, apply in zip(self._family.kinds, self._products, strict=True):
            own, column = slice(kind.rows[0, 0], kind.rows[-1, 0] + 1), kind.place % count
            found = np.zeros(len(column))
            for first in range(0, column.max() + 1, _COLUMNS_AT_ONCE):
                chosen = np.arange(first, min(first + _COLUMNS_AT_ONCE, column.max() + 1))
                probes = (column[:, None] == chosen) * kind.signs[:, None]
                moved = apply(probes if other is None else other[own, own] @ probes, "N")
                found += np.einsum("ij,ij->i", probes, moved)
                tick(0)
            diagonal[kind.rows] = found[:, None]
        return diagonal

    @cached_property
    def _products(self) -> list[Callable[[Floats, str], Floats]]:
        return [self._product(kind) for kind in self._family.kinds]

    def _product(self, kind: _Kind) -> Callable[[Floats, str], Floats]:
        identity, horizon = kind.identity, self._family.horizon
        A = identity - sum(lam * W for lam, W in zip(self._lams, kind.lags, strict=False))
        C = self._rates.persistence * identity + self._rates.diffusion * kind.W
        is_long = math.isinf(horizon)
        solve = _solver(A - C if is_long else A)

        def product(x: Floats, trans: str) -> Floats:
            moved, carried = solve(x, trans), C.T if trans == "T" else C
            for _ in range(0 if is_long else int(horizon)):
                moved = solve(x + carried @ moved, trans)
            return moved

        return product


def _solver(matrix: Sparse | Floats) -> Callable[..., Floats]:
    if isinstance(matrix, np.ndarray):
        factor = linalg.lu_factor(matrix, check_finite=False)
        return lambda x, trans: linalg.lu_solve(factor, x, 1 if trans == "T" else 0)
    return splu(sparse.csc_array(matrix), permc_spec="MMD_AT_PLUS_A").solve
