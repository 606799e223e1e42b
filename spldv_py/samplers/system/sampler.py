"""The sampler of a system of spatial probits. Its moves are in ``cython_src/mcmc/system``."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import block_diag

from spldv_py._kernels import system as kernel
from spldv_py.arrays import Floats, Ints
from spldv_py.samplers.diagnostics import ess_bulk
from spldv_py.samplers.prior import CoefficientPrior, LogPrior, VariancePrior, whiten
from spldv_py.samplers.system.lags import SystemLags
from spldv_py.samplers.system.parameters import Restrictions, SystemParameters, restricted

_TUNE_EVERY = 50
# Strongly correlated errors and rare outcomes mix slowly, so the burn-in chooses how many passes
# over the equations make an iteration. A run shorter than the default gets no more than that does.
_SETTLING, _WINDOW = 100, 300
_WANTED_ESS, _DEFAULT_SPAN, _MOST_PASSES = 500, 4000, 12


@dataclass(frozen=True)
class SystemPrior:
    """Normal coefficients, LKJ correlations, and an inverse Wishart on the effects' covariance.

    The inverse Wishart is the one whose every variance has the inverse gamma ``variance``.
    """

    coefficients: Sequence[CoefficientPrior]
    correlation_shape: float
    variance: VariancePrior
    spatial_bounds: tuple[float, float] | None = None

    @property
    def wishart(self) -> tuple[float, float]:
        """Its degrees of freedom, and the multiple of the identity that is its scale matrix."""
        return 2 * self.variance.shape + len(self.coefficients) - 1, 2 * self.variance.scale

    def log_density(self, draws: SystemParameters) -> LogPrior:
        """Evaluate the prior at the draws. That of the lags is flat."""
        normal = sum(map(CoefficientPrior.log_density, self.coefficients, draws.coef))
        spread = (self.correlation_shape - 1) * np.linalg.slogdet(draws.correlation).logabsdet
        if draws.covariance is not None:
            df, scale = self.wishart
            values = np.linalg.eigvalsh(draws.covariance)
            spread -= (df * np.log(values) + scale / values).sum(axis=1) / 2
        return LogPrior(np.asarray(normal), spread)


@dataclass(frozen=True, eq=False)
class UnitGroups:
    """The units that have effects, grouped by their number of rows; perhaps there are none."""

    of_row: Ints
    size_class: Ints  # (N,) positions in `sizes`
    sizes: Floats
    Z_means: Floats  # (K, N)

    @classmethod
    def of(cls, unit: Ints | None, Z: Floats) -> "UnitGroups":
        """Group the rows by ``unit``; Z has a row for each regressor."""
        unit = np.empty(0, dtype=np.intp) if unit is None else unit
        rows = np.bincount(unit)
        sizes, size_class = np.unique(rows, return_inverse=True)
        sums = np.array([np.bincount(unit, column[: len(unit)]) for column in Z])
        return cls(unit, size_class, sizes.astype(float), sums / rows)


@dataclass
class SystemState:
    """One chain's place. The coefficients are those of the sampler's own regressors."""

    z: Floats  # (M, n)
    coef: Floats  # (K,)
    lam: Floats  # (M, M)
    correlation: Floats  # (M, M)
    effect: Floats  # (M, N)
    covariance: Floats  # (M, M)
    log_det_slope: Floats  # (M, M), see `SystemLags.log_det_slope`
    # Far from the posterior, over-relaxed steps would overshoot it by as much again.
    relaxed: bool = False
    plain_correlations: bool = True
    passes: int = 1
    age: int = 0  # iterations of burn-in so far
    recent: list[Floats] = field(default_factory=list)  # its draws since `passes` was chosen


class SystemSampler:
    """A draw holds the parameters of `SystemParameters.pack`, and the effects equation by equation.

    ``span`` is the number of iterations that all the chains will run after their burn-in.
    """

    def __init__(
        self,
        y: Floats,
        Z: Sequence[Floats],
        unit: Ints | None,
        lags: SystemLags,
        prior: SystemPrior,
        restrictions: Restrictions,
        span: int = _DEFAULT_SPAN,
    ) -> None:
        columns, priors, back = zip(
            *map(_whiten_free, Z, prior.coefficients, restrictions.coef), strict=True
        )
        self.restrictions = restrictions
        self.fixed_coef = [np.nan_to_num(own) for own in restrictions.coef]
        offset = np.array([block @ own for block, own in zip(Z, self.fixed_coef, strict=True)])
        self.offset = offset if offset.any() else None
        self.sign = 2.0 * y - 1
        self.Z = np.ascontiguousarray(np.hstack(columns).T)
        self.first = np.cumsum([0, *(block.shape[1] for block in columns)])
        self.gram = self.Z @ self.Z.T
        self.back = block_diag(*back)
        self.prior_mean = np.concatenate([normal.mean for normal in priors])
        self.prior_precision = block_diag(*(normal.precision for normal in priors))
        self.correlation_shape = prior.correlation_shape
        self.wishart_df, self.wishart_scale = prior.wishart
        self.units, self.lags, self.span = UnitGroups.of(unit, self.Z), lags, span

    @property
    def cost(self) -> float:
        """A rough count of seconds per iteration."""
        links, values = self.lags.columns.nnz, self.sign.size
        sweeps = 3e-9 * links + 1e-9 * values * (40 + len(self.Z)) + 1e-5
        return sweeps if self.lags.factorised is None else 20 * sweeps + 3e-4

    @property
    def widths(self) -> tuple[int, int]:
        """The numbers of parameters and of unit effects in a draw."""
        return len(self.restrictions.packed), len(self.sign) * self._N

    def start(self, rng: np.random.Generator) -> SystemState:
        """Return a state drawn at random, more dispersed than the posterior."""
        M, fixed = len(self.sign), self.restrictions
        covariance = restricted(np.diag(np.exp(rng.uniform(-2, 1, M))), fixed.covariance)
        loadings = rng.uniform(-0.8, 0.8, M)
        return SystemState(
            z=self.sign
            * (0.1 + rng.exponential(size=self.sign.shape))
            * rng.uniform(0.5, 3, (M, 1)),
            coef=rng.normal(0, 0.5, len(self.Z)) - self._offset_coef,
            lam=self.lags.draw_start(rng, fixed.lam),
            correlation=restricted(np.outer(loadings, loadings), fixed.correlation),
            effect=np.linalg.cholesky(covariance) @ rng.standard_normal((M, self._N)),
            covariance=covariance,
            log_det_slope=np.zeros((M, M)),
        )

    def warm_up(self, state: SystemState, rng: np.random.Generator, iterations: int) -> None:
        """Advance, and tune the moves at fixed ages."""
        end = state.age + iterations
        while steps := min(_TUNE_EVERY - state.age % _TUNE_EVERY, end - state.age):
            draws, _, accepted = self._advance(state, rng, steps, 1)
            state.age += steps
            state.recent += [draws] if state.age > _SETTLING else []
            if state.age % _TUNE_EVERY == 0:
                state.relaxed = True
                state.plain_correlations = accepted < 0.5 or self._rows_are_held
                state.log_det_slope = self.lags.log_det_slope(state.lam)
            if sum(map(len, state.recent)) >= _WINDOW:
                state.passes, state.recent = self._passes(state), []

    def sample(
        self, state: SystemState, rng: np.random.Generator, draws: int, thin: int
    ) -> tuple[Floats, Floats]:
        """Advance ``draws * thin`` iterations; return the kept parameters and effects."""
        # Ctrl-C is seen only between calls, so more passes mean more calls.
        counts = map(len, np.array_split(np.arange(draws), min(state.passes, draws)))
        parameters, effects, _ = zip(
            *(self._advance(state, rng, c, thin) for c in counts), strict=True
        )
        return np.vstack(parameters), np.vstack(effects)

    def _passes(self, state: SystemState) -> int:
        draws = np.vstack(state.recent)[:, np.isnan(self.restrictions.packed)]
        ess = np.nan_to_num(ess_bulk(draws[None]), nan=1.0).min()
        wanted = state.passes * len(draws) / ess * _WANTED_ESS / max(self.span, _DEFAULT_SPAN)
        # A short window that looks good may be luck, so come down by halves at most.
        return int(np.clip(round(wanted), max(state.passes // 2, 1), _MOST_PASSES))

    def _advance(
        self, state: SystemState, rng: np.random.Generator, draws: int, thin: int
    ) -> tuple[Floats, Floats, float]:
        rows, effects, accepted = kernel.advance(self, state, rng, draws, thin)
        M, K = len(self.sign), len(self.Z)
        whole = rows[:, :K] @ self.back.T + np.concatenate(self.fixed_coef)
        coef = np.split(whole, np.cumsum([len(own) for own in self.fixed_coef[:-1]]), axis=1)
        lam, correlation, covariance = rows[:, K:].reshape(-1, 3, M, M).swapaxes(0, 1)
        parameters = SystemParameters(coef, lam, correlation, covariance if self._N else None)
        return parameters.pack(self.lags.cross), effects, accepted

    @property
    def _offset_coef(self) -> Floats | float:
        """As much of the fixed coefficients' offset as the free ones can cancel."""
        if self.offset is None:
            return 0.0
        own = np.repeat(self.offset, np.diff(self.first), axis=0)
        return (self.Z * own).mean(axis=1)

    @property
    def _rows_are_held(self) -> bool:
        """Whether fixed values rule out the joint move of some equation's correlations."""
        fixed, M = self.restrictions, len(self.sign)
        return not fixed.scalable.all() or np.isnan(fixed.correlation).sum() < M * (M - 1)

    @property
    def _N(self) -> int:
        return len(self.units.size_class)


def _whiten_free(
    Z: Floats, prior: CoefficientPrior, fixed: Floats
) -> tuple[Floats, CoefficientPrior, Floats]:
    """Apply `whiten` to the free coefficients; the way back gives zeros for the others."""
    free = np.isnan(fixed)
    columns, normal, back = whiten(Z[:, free], prior.given(fixed))
    return columns, normal, np.eye(len(free))[:, free] @ back
