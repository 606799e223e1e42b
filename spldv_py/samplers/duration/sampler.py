"""The duration model's sampler: where its chains start, and what they report."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import polygamma

from spldv_py._kernels import hazard
from spldv_py.arrays import Floats
from spldv_py.runtime.memory import require_memory
from spldv_py.samplers.duration.model import HazardModel
from spldv_py.samplers.duration.quadratics import QuadraticGrid, fit_quadratics
from spldv_py.samplers.duration.vecchia import Neighbourhoods
from spldv_py.samplers.prior import whiten

# Each round of a chain begins with a factorisation, so it should hold a few iterations at least.
_MAX_ITERATION_COST = 0.05


class Tuning(NamedTuple):
    """How a chain moves, in the order in which the kernel reads and adapts it."""

    heading: float  # of ψ's next step, in radians
    age: float = 0  # the iterations of tuning so far
    log_step: float = math.log(0.7)  # of the Hamiltonian move, in standard deviations
    sd_step: float = 0  # with the next two, the triangular root of ψ's proposal
    shared_step: float = 0
    range_step: float = 0


class DurationState(NamedTuple):
    """Where a chain is."""

    w: Floats  # standardised frailties and coefficients
    psi: Floats  # log σ and log φ
    tuning: Floats  # the fields of `Tuning`


@dataclass(frozen=True, eq=False)
class DurationSampler:
    """Draws θ, then σ² and φ if the model has them, and each unit's frailty."""

    model: HazardModel  # with orthogonal regressors
    back: Floats  # turns their coefficients into θ
    grid: QuadraticGrid

    @classmethod
    def prepare(cls, model: HazardModel, workers: int = 1) -> Self:
        """Do the work that every chain shares."""
        (n, k), m = model.Z.shape, model.sites
        spatial = (4 * workers + 2) * m * (m if isinstance(model.distance, np.ndarray) else 0)
        if isinstance(model.distance, Neighbourhoods):
            spatial = m * (200 + workers * (70 + 4 * k))
        require_memory(
            8 * (6 * n * (k + 2) + (22 + 4 * workers) * m * (k + 2) + spatial),
            f"A duration model with {n:,} rows at risk, {k:,} coefficients and {m:,} frailties",
            "Lower n_jobs, or use fewer breaks, regions or regressors.",
        )
        Z, prior, back = whiten(model.Z, model.prior)
        model = replace(model, Z=np.asfortranarray(Z), prior=prior)
        return cls(model, back, fit_quadratics(model))

    @property
    def cost(self) -> float:
        """A rough count of seconds per iteration."""
        return min(self._sweeps * self._sweep_cost, _MAX_ITERATION_COST)

    @property
    def widths(self) -> tuple[int, int]:
        """The numbers of parameters and of units with a frailty."""
        frailties = self.model.frailties
        if frailties is None:
            return len(self.back), 0
        return len(self.back) + len(frailties.names), len(frailties.site)

    def start(self, rng: np.random.Generator) -> DurationState:
        """Return a dispersed state, but none so far up the exponential that it cannot move."""
        centre, width = self._plausible_psi()
        psi = centre + width * rng.uniform(-1, 1, 2)
        w = np.zeros(self.model.sites + len(self.back))
        heading, (sd_step, range_step) = rng.uniform(0, 2 * math.pi), width / 2
        tuning = Tuning(heading, sd_step=sd_step, range_step=range_step)
        state = DurationState(w, psi, np.array(tuning))
        chain = self.chain(state, rng)
        lowest = chain.density()[0] - 3 * len(w)
        w[:] = rng.standard_normal(len(w))
        w[self.model.sites :] *= 2
        while not chain.density()[0] >= lowest and np.abs(w).max() > 1e-3:
            w /= 2
        return state

    def warm_up(self, state: DurationState, rng: np.random.Generator, iterations: int) -> None:
        """Advance, and tune the moves."""
        self.chain(state, rng).advance(1, iterations * self._sweeps, True)

    def sample(
        self, state: DurationState, rng: np.random.Generator, draws: int, thin: int
    ) -> tuple[Floats, Floats]:
        """Return the parameters and the units' frailties at each kept iteration."""
        theta, psi, by_site = self.chain(state, rng).advance(draws, thin * self._sweeps, False)
        theta, frailties = theta @ self.back.T, self.model.frailties
        if frailties is None:
            return theta, by_site
        covariance = np.exp(psi * (2, 1))[:, : len(frailties.names)]
        return np.hstack([theta, covariance]), by_site[:, frailties.site]

    def chain(self, state: DurationState, rng: np.random.Generator) -> hazard.HazardChain:
        """Return the kernel, which updates ``state`` in place."""
        grid = self.grid
        arrays = grid.quadratics, grid.nodes, grid.pivot, grid.spacing
        return hazard.HazardChain(self.model.compiled(), *arrays, self._hyper, *state, rng)

    @property
    def _sweep_cost(self) -> float:
        (n, k), m = self.model.Z.shape, self.model.sites
        cost = 2e-6 + n * (k + 10) * (2.5e-9 if m else 1e-9)
        if isinstance(self.model.distance, Neighbourhoods):
            return cost + m * (k + 20) * 5e-8
        return cost if self.model.distance is None else cost + 2e-11 * m**3 + 3e-8 * m**2

    @property
    def _sweeps(self) -> int:
        """Repeat the moves where that is cheap: a variance or a skewed coefficient needs it."""
        model = self.model
        if model.distance is not None:
            return 2 if model.sites <= 2500 else 1
        return 3 if len(model.y) <= 5000 else 2 if model.sites else 1

    @property
    def _hyper(self) -> Floats:
        frailties = self.model.frailties
        priors = (frailties.variance, frailties.phi_prior) if frailties else (None, None)
        return np.ravel([(p.shape, p.scale) if p else (1, 1) for p in priors]).astype(float)

    def _plausible_psi(self) -> tuple[Floats, Floats]:
        """Return the middle and half-width of a box: about σ = 0.7 unless the prior insists."""
        shape, scale, range_shape, range_scale = self._hyper
        spread = np.sqrt(polygamma(1, [shape, range_shape])) * (0.5, 1)
        mode = math.log(scale / shape) / 2
        log_sd = np.clip(math.log(0.7), mode - spread[0], mode + spread[0])
        return np.array([log_sd, math.log(range_shape * range_scale)]), np.minimum(spread, (0.6, 1))
