"""The sampler of the spatial probit, for a cross-section or a panel."""

import math
from dataclasses import dataclass

import numpy as np

from spldv_py._kernels import gibbs
from spldv_py.arrays import Floats
from spldv_py.samplers.prior import VariancePrior
from spldv_py.samplers.single.design import ProbitModel, lay_out
from spldv_py.samplers.support import Support

_REVIEW_AFTER = 150  # iterations of burn-in: enough to measure an autocorrelation to about 0.1
_SLUGGISH = 0.6  # an autocorrelation that leaves only one effective draw in four
_MOST_PASSES = 14  # which bounds the time of a hard fit at seven times that of an easy one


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
        self.kernel = _kernel(model)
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


def _kernel(model: ProbitModel) -> type[gibbs.Gibbs]:
    if model.effects is None:
        return gibbs.Gibbs
    return gibbs.LagPanelGibbs if model.kind == "SAR" else gibbs.ErrorPanelGibbs
