"""Latent dynamics: last period's y* enters through φI + θW, from one unseen start-up period.

The start-up is (I − λ₀W) y*₀ = Z₁π + α/(1 − φ) + sε₀, which stands for all that came before the
sample (Heckman 1981). F is block triangular, so only the start-up adds to its determinant.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import pairwise, product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.model.dependence import Dependence, SpatialBlock
from spldv_py.model.parameters import Block, Coefficients, Deviation
from spldv_py.model.terms.base import Expansion, Index, Shocks, Term
from spldv_py.runtime.lazy import cached_property
from spldv_py.spatial.filter import SpatialFilter
from spldv_py.spatial.periods import content, repeated_part
from spldv_py.spatial.polynomial import Monomial, Monomials, Reciprocal, Terms

PERSISTENCE, DIFFUSION, START = "persistence", "diffusion", "initial~"

# Under strong persistence, the likelihood's correction needs a unit's pairs of rows this far apart.
_CORRELATED_PERIODS = 4
if TYPE_CHECKING:
    from spldv_py.model.latent import LatentModel

LEAST_START_DEVIATION = 0.03
"""In working units. A stationary process has s ≥ σ, and at zero the precision would not exist."""

# A search starts no nearer to a random walk than this.
_MOST_FIRST_PERSISTENCE = 0.8
# Where λ₀ and s lie among the term's own parameters.
_LAG, _DEVIATION = -2, -1
# So many periods tell a spectral radius to about 0.1%. For few units, eigenvalues are quicker.
_POWERS, _FEW_UNITS = 600, 200


class Rates(NamedTuple):
    """What carries y* from one period to the next."""

    persistence: float
    diffusion: float = 0.0


@dataclass(frozen=True, eq=False)
class Timeline:
    """Which row follows which, period by period, on the block diagonal weights W.

    A *head* is a row with no period before it. Each has one unseen start-up value, y*₀. Vectors
    here hold the rows and then those values.
    """

    period: Ints
    previous: Ints  # the same unit's row a period earlier, or −1
    W: Sparse
    diffusion: bool
    start_columns: Ints  # those of Z that the start-up has; −1 is a constant
    start_Z: Floats  # their values at the heads

    @cached_property
    def heads(self) -> Ints:
        """The rows that begin a unit's unbroken run."""
        return np.flatnonzero(self.previous < 0)

    @cached_property
    def run(self) -> Ints:
        """For each row, the place of its head in `heads`."""
        run = np.cumsum(self.previous < 0) - 1
        for rows in self._periods:
            run[rows] = np.where(self.previous[rows] < 0, run[rows], run[self.previous[rows]])
        return run

    @cached_property
    def back(self) -> Sparse:
        """The matrix that gives each row its own y* of a period earlier."""
        n = len(self.period)
        earlier = np.where(self.previous < 0, n + self.run, self.previous)
        return sparse.eye_array(n + len(self.heads), format="csr")[earlier]

    @cached_property
    def lagged_back(self) -> Sparse:
        """The same for the spatial lag of y*. A head has its present neighbours in the past too."""
        n = len(self.period)
        by_row = self.W @ sparse.eye_array(n, n + len(self.heads), format="csr")
        return self.back @ sparse.vstack([by_row, self.W[self.heads] @ self.back], format="csr")

    @cached_property
    def start_W(self) -> Sparse:
        """The weights among the start-up values."""
        return self.W[self.heads][:, self.heads].sorted_indices()

    @cached_property
    def near_in_time(self) -> Sparse:
        """Mark the pairs of a run's rows that are few periods apart."""
        near = step = self.back[:, : len(self.period)]
        for _ in range(_CORRELATED_PERIODS - 1):
            near = step + step @ near
        return near

    def is_lasting(self, level: Ints) -> bool:
        """Say whether a grouping keeps each unit in one level, so that y*₀ has its effect too."""
        return bool((level == level[self.heads][self.run]).all())

    def among(self, rows: Ints) -> Timeline:
        """Return the timeline of some whole runs, without their links to the others."""
        place = np.full(len(self.period) + 1, -1)
        place[rows] = np.arange(len(rows))
        return replace(
            self,
            period=self.period[rows],
            previous=place[self.previous[rows]],
            W=self.W[rows][:, rows].sorted_indices(),
            start_Z=self.start_Z[place[self.heads] >= 0],
        )

    def unfolded(self, lags: Sparse, rates: Rates, start_lag: float, right: Floats) -> Floats:
        """Return y*, given all but y* on the right of each equation. ``lags`` is Σ λⱼWⱼ."""
        n, latent = len(self.period), np.zeros(right.shape)
        start = start_lag * self.lagged_back[self.heads]
        carried = rates.persistence * self.back + rates.diffusion * self.lagged_back
        own, first = PeriodFilters(lags), PeriodFilters(start_lag * self.start_W)
        for rows in self._periods:
            heads = slice(*self.heads.searchsorted([rows.start, rows.stop]))
            if heads.stop > heads.start:
                given = right[n:][heads] + start[heads] @ latent
                latent[n:][heads] = first[heads].solve(given)
            latent[rows] = own[rows].solve(right[rows] + carried[rows] @ latent)
        return latent

    @cached_property
    def _periods(self) -> list[slice]:
        return period_slices(self.period)


def with_constant(Z: Floats) -> Floats:
    """Return the columns among which `Timeline.start_columns` choose."""
    return np.column_stack([Z, np.ones(len(Z))])


def period_slices(period: Ints) -> list[slice]:
    """Return the rows of each period."""
    ends = [0, *(np.flatnonzero(np.diff(period)) + 1).tolist(), len(period)]
    return [slice(*pair) for pair in pairwise(ends)]


class PeriodFilters:
    """I less a block diagonal matrix, factored once for each distinct block that is asked for."""

    def __init__(self, lags: Sparse) -> None:
        self._lags = lags
        self._known: dict[tuple[bytes, ...], SuperLU] = {}

    def __getitem__(self, rows: slice) -> SuperLU:
        if (key := content(self._lags, rows.start, rows.stop)) not in self._known:
            A = sparse.eye_array(rows.stop - rows.start) - self._lags[rows, rows]
            self._known[key] = splu(sparse.csc_array(A), permc_spec="MMD_AT_PLUS_A")
        return self._known[key]


@dataclass(frozen=True, eq=False)
class Stable(Block):
    """φ and any θ, which must keep the spectral radius of A⁻¹(φI + θW) under 1.

    At a real eigenvalue w of W that is |φ + θw| < 1 − λw, which is linear in the parameters. It
    binds at the extreme w. Further lags count at whichever of their own extremes is the worse. What
    complex eigenvalues add to those `edges` is left to `reach`.
    """

    dependence: Dependence
    rule = "The process must be stable: with row-standardised weights, keep the sum of the sizes "
    rule += "of lambda, persistence and diffusion under 1"

    @cached_property
    def edges(self) -> Sequence[Mapping[str, float]]:
        """One for each sign, and each choice of extreme eigenvalues."""
        names = self.dependence.names[: len(self.dependence.lags)]
        extremes = [1 / np.array(each.bounds) for each in self._filters]
        return [
            {PERSISTENCE: sign, DIFFUSION: sign * ends[0], **dict(zip(names, ends, strict=False))}
            for sign, *ends in product((1, -1), *extremes)
        ]

    def reach(self, values: Mapping[str, float]) -> float:
        """Return the spectral radius, or zero if the edges alone decide whether it is under 1."""
        lams = [values[name] for name in self.dependence.names[: len(self.dependence.lags)]]
        own, lagged, lam = values[PERSISTENCE], values.get(DIFFUSION, 0.0), sum(lams[:1])
        # |1 − λw|² − |φ + θw|² has the term (λ² − θ²)|w|². If that is positive, an imaginary part
        # only helps. If not, the worst w in a disc around zero is at one of its real ends.
        first = self._radii[0]
        if any(lams[1:]):
            settled = abs(own) + abs(lagged) * first + float(np.abs(lams) @ self._radii) < 1
        else:
            in_disc = all(abs(own + lagged * w) < 1 - lam * w for w in (first, -first))
            settled = abs(lagged) <= abs(lam) or in_disc
        return 0.0 if settled else self._radius(own, lagged, *lams)

    @property
    def _filters(self) -> Sequence[SpatialFilter]:
        return self.dependence.lags or self.dependence.filters

    @cached_property
    def _radii(self) -> list[float]:
        """Bounds on the moduli of each matrix's eigenvalues; exact if no weight is negative."""
        return [
            1 / (each.upper_bound if each.W.data.min(initial=0) >= 0 else each.safe_bounds[1])
            for each in self._filters
        ]

    @cached_property
    def _radius(self) -> Callable[..., float]:
        return lru_cache(partial(_spectral_radius, repeated_part([x.W for x in self._filters])[0]))

    def room(self, phi: Floats) -> Floats:
        """Return about the distance to a random walk."""
        return np.full(len(phi), max(1 - abs(phi[0]), 0.05))


def _spectral_radius(weights: Sequence[Sparse], own: float, lagged: float, *lams: float) -> float:
    """Measure how fast A⁻¹C makes a vector grow. Ties, which stall Arnoldi's method, do no harm."""
    identity = sparse.eye_array(weights[0].shape[0], format="csr")
    A = sum((-lam * W for lam, W in zip(lams, weights, strict=False)), identity)
    factor = splu(sparse.csc_array(A), permc_spec="MMD_AT_PLUS_A")
    C, growth = own * identity + lagged * weights[0], np.zeros(_POWERS)
    if A.shape[0] <= _FEW_UNITS:
        return float(np.abs(np.linalg.eigvals(factor.solve(C.toarray()))).max())
    x = np.random.default_rng(0).standard_normal(A.shape[0])
    for k in range(_POWERS):
        x = factor.solve(C @ x)
        growth[k] = np.linalg.norm(x).clip(1e-300)
        x /= growth[k]
    return float(np.exp(np.log(growth[_POWERS // 2 :]).mean()))


class _StartDeviation(Deviation):
    """s, which a search moves in units of σ."""

    rule = f"{START}sigma must be positive"
    scales_with_y = True

    def limited(self, phi: Floats, move: Floats) -> Floats:
        return move.clip(np.maximum(-phi / 2, np.minimum(LEAST_START_DEVIATION - phi, 0)), phi)


class Dynamics(Term):
    """The term that ties the periods together. It brings the start-up values, after any effects."""

    is_square = True
    _model: LatentModel

    def __init__(self, timeline: Timeline, dependence: Dependence, names: Sequence[str]) -> None:
        self.timeline, self.count, self._names = timeline, len(timeline.heads), names
        self._first = SpatialFilter(timeline.start_W, simulated=False)
        labels = tuple(START + (*names, "Intercept")[j] for j in timeline.start_columns)
        self._rates = Stable(
            "dynamics", (PERSISTENCE, DIFFUSION)[: 1 + timeline.diffusion], dependence
        )
        self._pi = Coefficients("start", labels, timeline.start_Z)
        self._lag = SpatialBlock("start", (f"{START}lambda",), (self._first,))
        self._deviation = _StartDeviation("start", (f"{START}sigma",))
        self.blocks = self._rates, self._pi, self._lag, self._deviation

    def within(self, model: LatentModel) -> Dynamics:
        """Return the term on this model's effects and origin."""
        term = copy(self)
        term._model = model
        return term

    def among(self, rows: Ints) -> Dynamics:
        """Return the term on some whole runs."""
        return Dynamics(self.timeline.among(rows), self._rates.dependence.among(rows), self._names)

    def shares(self, by_column: Floats) -> Floats:
        """Give each start-up value's part to its head."""
        shares = np.zeros((len(self.timeline.period), *by_column.shape[1:]))
        shares[self.timeline.heads] = by_column[-self.count :]
        return shares

    # Its part of the filter.

    @cached_property
    def arguments(self) -> Sequence[Block]:
        """s, λ₀, φ and any θ, and then the variances of the effects that y*₀ has too."""
        lasting = (x.blocks[0] for x in self._model.effects if self.timeline.is_lasting(x.level))
        return [self._deviation, self._lag, self._rates, *lasting]

    @cached_property
    def polynomial(self) -> Terms:
        """N. In the start-up's rows, I − N is its equation over s."""
        line, n, effects = self.timeline, self._model.n, self._model.effects
        firsts = np.cumsum([n, *(each.count for each in effects)])
        identity = sparse.eye_array(firsts[-1] + self.count, format="csr")
        rows, starts = identity[:n], identity[firsts[-1] :]
        values, over_s = sparse.vstack([rows, starts], format="csr"), Reciprocal(0)
        terms: dict[Monomial, Sparse | sparse.csc_array] = {
            (): starts.T @ starts,
            (over_s,): -starts.T @ starts,
            (over_s, 1): starts.T @ line.lagged_back[line.heads] @ values,
            (2,): rows.T @ line.back @ values,
        }
        if line.diffusion:
            terms[3,] = rows.T @ line.lagged_back @ values
        lasting = [x for x in zip(effects, firsts, strict=False) if line.is_lasting(x[0].level)]
        for j, (each, first) in enumerate(lasting, start=3 + line.diffusion):
            terms[over_s, Reciprocal(2, 1), j] = (
                -starts.T @ identity[first + each.level[line.heads]]
            )
        return {key: sparse.csr_array(term).sorted_indices() for key, term in terms.items()}

    @cached_property
    def operators(self) -> list[Sparse]:
        """The polynomial's matrices."""
        return list(self.polynomial.values())

    @cached_property
    def _monomials(self) -> Monomials:
        return Monomials(self.polynomial, sum(len(block.names) for block in self.arguments))

    def times(self, phi: Floats, v: Floats, transposed: bool = False) -> Floats:
        """Return Nv or N′v."""
        return super().times(self._monomials.at(phi), v, transposed)

    def slopes(self, phi: Floats, v: Floats, transposed: bool = False) -> Floats:
        """Return the derivatives of that."""
        return super().slopes(phi, v, transposed) @ self._monomials.slopes(phi).T

    def bend(self, phi: Floats, weights: Floats, v: Floats) -> Floats:
        """Return the Hessian of weights′Nv."""
        return self._monomials.bend(phi, weights @ super().slopes(phi, v))

    def normaliser(self, phi: Floats) -> Expansion:
        """Return log|I − λ₀W| less the logarithm of s for each start-up value."""
        gradient, hessian, s = np.zeros(len(phi)), np.zeros((len(phi),) * 2), phi[_DEVIATION]
        value, slope, bend = self._first.determinant.expansion(phi[_LAG])
        gradient[_LAG:] = slope.item(), -self.count / s
        hessian[_LAG:, _LAG:] = np.diag([bend.item(), self.count / s**2])
        return Expansion(value - self.count * math.log(s), gradient, hessian)

    def normaliser_by_row(self, phi: Floats) -> Floats:
        """Return each head's term of its gradient."""
        terms = np.zeros((self.count, len(phi)))
        terms[:, _LAG] = -self._first.at(phi[_LAG]).lag_diagonal
        terms[:, _DEVIATION] = -1 / phi[_DEVIATION]
        return self.shares(terms)

    # The start-up's mean. Like the rows, it is measured from the response's origin c.

    @cached_property
    def _origin(self) -> tuple[Floats, Floats]:
        """What the free π absorb of c(I − λ₀W)1 and what they leave, at zero and by λ₀."""
        line, model = self.timeline, self._model
        sums = line.lagged_back[line.heads].sum(axis=1)
        columns = model.measurement.origin * np.column_stack([np.ones(self.count), -sums])
        return self._pi.absorbing(columns, model.free[model.parameters.blocks[self._pi]])

    def working(self, phi: Floats, at: Ints) -> Floats:
        """Centre π."""
        phi, pi = phi.copy(), self._model.parameters.blocks[self._pi]
        phi[pi] -= self._origin[0] @ [1, phi[at[_LAG]]]
        return phi

    def reported(self, phi: Floats, at: Ints) -> tuple[Floats, Floats]:
        """Undo `working`, and return the Jacobian too."""
        values, jacobian, pi = phi.copy(), np.eye(len(phi)), self._model.parameters.blocks[self._pi]
        values[pi] += self._origin[0] @ [1, phi[at[_LAG]]]
        jacobian[pi, at[_LAG]] = self._origin[0][:, 1]
        return values, jacobian

    @cached_property
    def _start_index(self) -> tuple[Monomials, Floats]:
        """The start-up's index over s, as monomials in all of φ and a column for each."""
        parts, Q = self._model.parameters, self._pi.basis[0]
        *pi, lag, s = parts.positions(self.blocks[1:]).tolist()
        keys: list[Monomial] = [(Reciprocal(s), j) for j in pi]
        if self._model.measurement.origin:
            over_both = Reciprocal(s), parts.outcome.start  # which is 1/σ
            keys, Q = [*keys, over_both, (*over_both, lag)], np.hstack([Q, -self._origin[1]])
        return Monomials(keys, len(parts)), Q

    def index(self, phi: Floats, at: Ints, inner: Index) -> Index:
        """Add the start-up's rows, after those of the effects."""
        (monomials, columns), n = self._start_index, self._model.n
        effects = np.zeros((self._model.filter.width - n - self.count, len(phi)))
        value = np.concatenate([inner.value, effects[:, 0], columns @ monomials.at(phi)])
        jacobian = np.vstack([inner.jacobian, effects, columns @ monomials.slopes(phi).T])

        def curvature(weights: Floats) -> Floats:
            own = monomials.bend(phi, weights[-self.count :] @ columns)
            return own + inner.curvature(weights[:n])

        return Index(value, jacobian, curvature)

    # Starting values and samples.

    def started(self, usual: Floats, given: Floats) -> Floats:
        """Take a fit without dynamics for the steady state, and spread it over the periods."""
        model, line, parts, theta = self._model, self.timeline, self._model.parameters, usual.copy()
        at, lags = parts["dynamics"].start, np.r_[parts.spatial][: len(model.dependence.lags)]
        persistence = self._autocorrelation() if np.isnan(given[at]) else given[at]
        gain, sigma = (1 - persistence**2) ** -0.5, model.outcome.scale(usual[parts.outcome])[0]
        if model.outcome.has_scale:
            theta[parts.outcome.start] /= gain
        else:
            theta[np.r_[parts.coef, parts.outcome]] *= gain
        # π makes the best guess at last period's index from this period's regressors.
        later = np.flatnonzero(line.previous >= 0)
        Q, triangle = np.linalg.qr(with_constant(model.Z[later])[:, line.start_columns])
        pi = np.linalg.lstsq(triangle, Q.T @ model.Z[line.previous[later]] @ theta[parts.coef])[0]
        lag, s = usual[lags[:1]].sum(), sigma if model.outcome.has_scale else gain
        theta[parts["start"]] = *pi, lag if self._first.admits(1.1 * lag) else 0, s
        theta[at] = persistence
        theta[np.r_[parts.coef, lags]] *= 1 - persistence
        theta[parts.variances] *= (1 - persistence) ** 2
        return theta

    def _autocorrelation(self) -> float:
        """Guess φ from the residuals of a linear regression. Effects explain some of them."""
        model, previous = self._model, self.timeline.previous
        Q, y = model.coefficients.basis[0], np.nan_to_num(model.y - np.nanmean(model.y))
        residuals = y - Q @ (y @ Q) / model.n
        now, before = residuals[previous >= 0], residuals[previous[previous >= 0]]
        found = now @ before / (np.linalg.norm(now) * np.linalg.norm(before) or 1)
        return float(np.clip(found / (2 if model.effects else 1), 0, _MOST_FIRST_PERSISTENCE))

    def latent(self, theta: Floats, shocks: Shocks, rng: np.random.Generator) -> Floats:
        """Draw the start-up with its own effects, and return the y* that follows."""
        parts, line, dependence = self._model.parameters, self.timeline, self._model.dependence
        rates, (*pi, lag, s) = Rates(*theta[parts.blocks[self._rates]]), theta[parts["start"]]
        start = line.start_Z @ pi + s * rng.standard_normal(self.count)
        effects = np.zeros(self._model.n)
        for each, variance in zip(self._model.effects, theta[parts.variances], strict=True):
            own = math.sqrt(variance) * rng.standard_normal(each.count)[each.level]
            start += own[line.heads] * line.is_lasting(each.level) / (1 - rates.persistence)
            effects += own
        spatial = theta[parts.spatial]
        rows = shocks.Z @ theta[parts.coef] + effects + dependence.errors(spatial, shocks.noise)
        right = np.append(rows, start)
        return line.unfolded(dependence.lag_matrix(spatial), rates, lag, right)[: self._model.n]
