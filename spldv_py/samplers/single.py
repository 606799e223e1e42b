"""The Gibbs sampler of the spatial probit, for a cross-section or a panel."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from spldv_py._kernels import gibbs
from spldv_py._kernels.system import colour_columns
from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.samplers.prior import CoefficientPrior, LogPrior, VariancePrior, whiten
from spldv_py.samplers.support import Support

# The latent values and residuals of this many neighbouring rows fit in the fastest cache.
_TILE = 1024
_NO_VARIATION = 1e-10
_REVIEW_AFTER = 150  # iterations of burn-in: enough to measure an autocorrelation to about 0.1
_SLUGGISH = 0.6  # an autocorrelation that leaves only one effective draw in four
_MOST_PASSES = 14  # which bounds the time of a hard fit at seven times that of an easy one


@dataclass(frozen=True)
class EffectsPrior:
    """Normal unit effects. ``variance`` is the prior on their variance, or its fixed value."""

    unit: Ints  # (n,) codes from 0, each of them used
    variance: VariancePrior | float
    tie: Floats  # (k,) if not all zero, tie′δ has the effects' variance a priori


@dataclass(frozen=True)
class ProbitModel:
    """The posterior to sample. ``lam`` is the spatial parameter's support, or its fixed value."""

    y: Floats  # NaN where it was not seen
    Z: Floats  # the regressors whose coefficients are free
    offset: Floats  # what the others add to the index
    W: Sparse
    kind: str
    prior: CoefficientPrior
    lam: Support | float
    effects: EffectsPrior | None

    def log_prior(self, draws: Floats) -> LogPrior:
        """Evaluate the prior at draws of the free parameters, of which a variance is the last."""
        coef, effects = draws[:, : self.Z.shape[1]], self.effects
        normal, spread = self.prior.log_density(coef), np.zeros(len(draws))
        if effects is not None:
            variance: Floats | float
            if isinstance(effects.variance, VariancePrior):
                variance, spread = draws[:, -1], effects.variance.log_density(draws[:, -1])
            else:
                variance = effects.variance
            if effects.tie.any():
                normal -= ((coef @ effects.tie) ** 2 / variance + np.log(variance)) / 2
        return LogPrior(normal, spread)


@dataclass(frozen=True)
class WeightColumns:
    """W by columns, as ``latent.pxd`` reads it."""

    start: Ints
    row: Ints
    weight: Floats
    squares: Floats


@dataclass(frozen=True)
class UnitLayout:
    """Which rows make up each of N units, and the regressors' sums over them."""

    code: Ints  # (n,)
    prior: VariancePrior | None
    tie: Floats
    rows: Ints  # (n,) unit by unit
    first_row: Ints  # (N + 1,) positions in `rows`
    X_sums: Floats  # (k, N)
    group: Ints  # (N,) the units of a group have equally many rows
    group_rows: Floats
    group_products: Floats  # (groups, k, k) cross products of the units' sums
    directions: Floats  # (c, k) combinations of the regressors that are constant within units
    levels: Floats  # (c, N) their values


@dataclass(frozen=True)
class GibbsDesign:
    """Rows are in the order of the sweep, and the regressors are orthogonal."""

    order: Ints  # the model's row at each place in the sweep
    back: Floats  # turns coefficients on X into those on Z
    sign: Floats  # of each latent value; zero where the outcome was not seen
    X: Floats  # (k, n)
    WX: Floats  # (k, n) in the error model, which filters its regressors; else (0, n)
    offsets: Floats  # (2, n) the offset, and in the error model its lag
    products: Floats  # (3, k, k) X′X, X′WX + (WX)′X and (WX)′WX
    prior_precision: Floats
    prior_shift: Floats  # the precision times the mean
    weights: WeightColumns
    support: Support | None
    units: UnitLayout | None
    rescales: bool  # a fixed coefficient or variance pins the scale


def lay_out(model: ProbitModel) -> GibbsDesign:
    """Reorder the rows, whiten the regressors, and form the sums that never change."""
    # With λ held at zero the links play no part.
    linked = model.W if model.lam != 0 else sparse.csr_array(model.W.shape)
    order = sweep_order(linked)
    W, offset = linked[order][:, order], model.offset[order]
    X, prior, back = whiten(model.Z[order], model.prior)
    filtered = model.kind == "SEM"
    WX = W @ X if filtered else np.zeros_like(X)
    units = None if model.effects is None else _units(model.effects, order, X, back)
    return GibbsDesign(
        order=order,
        back=back,
        sign=np.nan_to_num(2.0 * model.y[order] - 1),
        X=np.ascontiguousarray(X.T),
        WX=np.ascontiguousarray(WX.T) if filtered else np.empty((0, len(X))),
        offsets=np.array([offset, filtered * (W @ offset)]),
        products=np.array([X.T @ X, X.T @ WX + WX.T @ X, WX.T @ WX]),
        prior_precision=prior.precision,
        prior_shift=prior.precision @ prior.mean,
        weights=by_columns(W),
        support=model.lam if isinstance(model.lam, Support) else None,
        units=units,
        rescales=not offset.any() and (units is None or units.prior is not None),
    )


def sweep_order(W: Sparse) -> Ints:
    """Order the units for speed: by tiles of neighbours, then colour, then length of column.

    A tile stays in the cache, units of one colour can be drawn together, and the processor can
    predict where a loop ends if the one before was as long.
    """
    near = reverse_cuthill_mckee(sparse.csr_array(abs(W) + abs(W.T)), symmetric_mode=True)
    columns = sparse.csc_array(W[near][:, near])
    colour = colour_columns(columns).astype(np.uintp)  # so that rows without one come last
    keys = (np.diff(columns.indptr), colour, np.arange(len(near)) // _TILE)
    return near[np.lexsort(keys)]


def by_columns(W: Sparse) -> WeightColumns:
    """Lay out W for the sweep."""
    csc = sparse.csc_array(W)
    squares = np.bincount(W.indices, W.data**2, W.shape[0]).astype(float)
    return WeightColumns(
        csc.indptr.astype(np.int64), csc.indices.astype(np.int32), csc.data, squares
    )


def _units(effects: EffectsPrior, order: Ints, X: Floats, back: Floats) -> UnitLayout:
    code = effects.unit[order].astype(np.int32)
    counts = np.bincount(code)
    sums = np.array([np.bincount(code, column) for column in X.T], dtype=float)
    sizes, group = np.unique(counts, return_inverse=True)
    directions = _constant_directions(sums / np.sqrt(counts) / math.sqrt(len(X)))
    return UnitLayout(
        code=code,
        prior=effects.variance if isinstance(effects.variance, VariancePrior) else None,
        tie=effects.tie @ back,
        rows=np.argsort(code, kind="stable").astype(np.int32),
        first_row=np.append(0, np.cumsum(counts)).astype(np.int32),
        X_sums=sums,
        group=group.astype(np.int32),
        group_rows=sizes.astype(float),
        group_products=np.array([sums[:, counts == T] @ sums[:, counts == T].T for T in sizes]),
        directions=directions,
        levels=directions @ sums / counts,
    )


def _constant_directions(between: Floats) -> Floats:
    """Find the combinations whose mean square, which is one, all lies between the units."""
    shares, vectors = np.linalg.eigh(between @ between.T)
    return np.ascontiguousarray(vectors.T[shares > 1 - _NO_VARIATION])


@dataclass
class GibbsState:
    """Where a chain is. ``latent`` is in the sweep's order, and ``coef`` on whitened regressors."""

    latent: Floats
    coef: Floats
    lam: float
    effects: Floats
    variance: float
    passes: int = 2
    recent: Floats | None = None  # the burn-in's draws since `passes` was last reviewed


class ProbitSampler:
    """A draw holds the coefficients, λ and the unit effects' variance: those that are free."""

    def __init__(self, model: ProbitModel) -> None:
        self.design = lay_out(model)
        self.lam = model.lam
        self.variance = None if model.effects is None else model.effects.variance
        self.units = 0 if model.effects is None else int(model.effects.unit.max()) + 1
        with_effects = gibbs.LagPanelGibbs if model.kind == "SAR" else gibbs.ErrorPanelGibbs
        self.kernel = gibbs.Gibbs if model.effects is None else with_effects
        others = [isinstance(self.lam, Support), isinstance(self.variance, VariancePrior)]
        self.free = np.append(np.ones(model.Z.shape[1], dtype=bool), others)

    @property
    def cost(self) -> float:
        """A rough count of seconds per iteration."""
        design = self.design
        entries = len(design.weights.row) + (design.X.size + design.WX.size) / 2
        return 4e-9 * (3000 + 10 * len(design.sign) + 1.5 * entries)

    @property
    def widths(self) -> tuple[int, int]:
        """The numbers of parameters and of unit effects."""
        return int(self.free.sum()), self.units

    def start(self, rng: np.random.Generator) -> GibbsState:
        """Scatter the parameters widely, and give the latent values their signs."""
        sign, k, lam, variance = self.design.sign, len(self.design.X), self.lam, self.variance
        if isinstance(lam, Support):
            lam = lam.draw_start(rng)
        if isinstance(variance, VariancePrior) or variance is None:
            variance = rng.lognormal()
        latent = sign * rng.lognormal(sigma=0.5) * np.abs(rng.standard_normal(len(sign)))
        effects = np.sqrt(variance) * rng.standard_normal(self.units)
        # The free coefficients start by cancelling what they can of the fixed ones' offset.
        coef = rng.normal(0, k**-0.5, k) - self.design.X @ self.design.offsets[0] / len(sign)
        return GibbsState(latent, coef, lam, effects, variance)

    def warm_up(self, state: GibbsState, rng: np.random.Generator, iterations: int) -> None:
        """Advance through part of the burn-in, adding passes while successive draws are alike.

        Mirrored passes build on each other, so for a slow chain they gain more than they cost.
        """
        while iterations:
            recent = np.empty((0, len(state.coef) + 2)) if state.recent is None else state.recent
            count = min(iterations, _REVIEW_AFTER - len(recent))
            draws = self.kernel(self.design, state).run(rng, count, 1, state.passes)[0]
            state.recent, iterations = np.vstack([recent, draws]), iterations - count
            if len(state.recent) == _REVIEW_AFTER:
                if _autocorrelation(state.recent[_REVIEW_AFTER // 5 :]) > _SLUGGISH:
                    state.passes = min(2 * math.ceil(0.7 * state.passes), _MOST_PASSES)
                state.recent = None

    def sample(
        self, state: GibbsState, rng: np.random.Generator, draws: int, thin: int
    ) -> tuple[Floats, Floats]:
        """Return the kept draws of the parameters, and of the unit effects."""
        parameters, effects = self.kernel(self.design, state).run(rng, draws, thin, state.passes)
        k = len(state.coef)
        parameters[:, :k] = parameters[:, :k] @ self.design.back.T
        return parameters[:, self.free], effects


def _autocorrelation(draws: Floats) -> float:
    """Return the largest correlation between a parameter's draw and its next."""
    with np.errstate(all="ignore"):  # a fixed parameter gives 0/0, and is passed over
        moves = draws - draws[0]
        moves -= moves.mean(axis=0)
        each = (moves[1:] * moves[:-1]).sum(axis=0) / (moves**2).sum(axis=0)
    return float(np.fmax.reduce(each, initial=0))
