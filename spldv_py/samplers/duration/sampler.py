"""The duration model's sampler: the quadratics that guide its moves, and its chains.

A larger frailty variance stretches the coefficients and the baseline with it, so no one quadratic
can stand in for the likelihood. We fit one at each node of a grid in log σ, and the kernel
interpolates. Each expands the likelihood where the *mean* hazard lies, exp(mean + variance / 2):
the joint mode of coefficients and frailties is far from the bulk of their posterior.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.special import polygamma

from spldv_py._kernels import hazard
from spldv_py.arrays import Floats
from spldv_py.errors import EstimationError
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.memory import require_memory
from spldv_py.runtime.progress import tick
from spldv_py.samplers.duration.model import HazardModel, hazard_of
from spldv_py.samplers.duration.vecchia import Neighbourhoods
from spldv_py.samplers.prior import whiten

# The quadratics only guide the moves: these choices affect the mixing, and never the posterior.
_SMALLEST_SD, _LARGEST_SD = 0.2, 6.4  # the ends of the grid in σ
_MANY_LOCATIONS = 2000  # past this the grid is coarser, and each node gets fewer Newton rounds
_PROBES = 48  # random vectors that estimate the variances of sparse frailties
_NEIGHBOUR = 2  # the locations' spacing is the typical distance to the second-nearest
_FIRST_ROUNDS = 25  # Newton rounds at the first node, which has no earlier one to start from
_MAX_STEP = 1.5  # the largest rise of a log hazard in one round
_TOLERANCE = 0.02  # in log hazards
# Each round of a chain begins with a factorisation, so it should hold a few iterations at least.
_MAX_ITERATION_COST = 0.05


@dataclass(frozen=True, eq=False)
class QuadraticGrid:
    """A packed quadratic for each log σ in ``nodes``, fitted at the range ``pivot``."""

    quadratics: Floats
    nodes: Floats
    pivot: float = 1.0
    spacing: float = 1.0  # how far apart the locations are that share their information


def fit_quadratics(model: HazardModel) -> QuadraticGrid:
    """Fit each node's quadratic, starting from the one before."""
    frailties, pivot, spacing = model.frailties, 1.0, 1.0
    if frailties and frailties.distance is not None and frailties.phi_prior:
        pivot = frailties.phi_prior.shape * frailties.phi_prior.scale
        spacing = _spacing(frailties.distance)
    costly = model.distance is not None and model.sites > _MANY_LOCATIONS
    count = 1 if frailties is None else 6 if costly else 11
    nodes = np.linspace(math.log(_SMALLEST_SD), math.log(_LARGEST_SD), count)
    solver = _QuadraticSolver(model, pivot)
    rounds = [_FIRST_ROUNDS] + [3 if costly else 8] * (count - 1)
    quadratics = [solver.solve(sd, most) for sd, most in zip(np.exp(nodes), rounds, strict=True)]
    return QuadraticGrid(np.array(quadratics), nodes, pivot, spacing)


def _spacing(distance: Floats | Neighbourhoods) -> float:
    if isinstance(distance, Neighbourhoods):
        return distance.spacing
    rank = min(_NEIGHBOUR, len(distance) - 1)
    typical = np.median(np.partition(distance, rank, axis=1)[:, rank])
    return float(max(typical, 1e-9 * distance.max()))


class _QuadraticSolver:
    """Newton's method, on log hazards that are raised by half their variance."""

    def __init__(self, model: HazardModel, phi: float) -> None:
        self.model, self.kernel, self.phi = model, model.compiled(), phi
        self.site, n = model.site, len(model.y)
        entries = np.ones(len(self.site)), (self.site, np.arange(len(self.site)))
        self.sum_by_site = sparse.csr_array(entries, shape=(model.sites, n))
        self.point = np.full(n, math.log((model.y.sum() + 0.5) / n))
        self.half_variance = np.zeros(n)

    def solve(self, sd: float, rounds: int) -> Floats:
        """Return the quadratic for one value of σ."""
        for _ in range(rounds):
            mean, variance = self._row_moments(self._quadratic(), sd)
            step = mean + self.half_variance - self.point
            widening = variance / 2 - self.half_variance
            self.point += np.minimum(step, _MAX_STEP)
            self.half_variance += np.minimum(widening, 1 + self.half_variance / 2)
            tick(0)
            if max(np.abs(step).max(), np.abs(widening).max()) < _TOLERANCE:
                break
        return self._quadratic()

    def _quadratic(self) -> Floats:
        Z, prior = self.model.Z, self.model.prior
        slope, curvature = _derivatives(self.model.y, self.point, self.model.cloglog)
        linear = slope + curvature * (self.point - self.half_variance)
        rows = np.column_stack([curvature[:, None] * Z, linear])
        joint = Z.T @ rows + np.column_stack([prior.precision, prior.precision @ prior.mean])
        parts = self.sum_by_site @ curvature, self.sum_by_site @ rows, joint
        return np.concatenate([np.asarray(part).ravel(order="F") for part in parts])

    def _row_moments(self, quadratic: Floats, sd: float) -> tuple[Floats, Floats]:
        """Return the mean and variance of each row's log hazard."""
        factors = self.kernel.approximate(quadratic, sd, self.phi)
        if factors is None:
            raise EstimationError(
                "The data say nothing about some combination of the coefficients, and the prior is "
                "too wide to make up for it. Use the default prior, or a smaller coef_sd."
            )
        frailty, theta, root, own, cross, joint = factors
        mean, variance, Z = self.model.Z @ theta, np.zeros(1), self.model.Z
        if self.model.sites:
            conditional, slopes = self._site_spread(root, own, cross)
            mean, variance = mean + frailty[self.site], conditional[self.site]
            Z = Z - slopes[self.site]
        spread = solve_triangular(joint, Z.T, lower=True, check_finite=False)
        return mean, variance + np.einsum("jr,jr->r", spread, spread)

    def _site_spread(self, root: Floats, own: Floats, cross: Floats) -> tuple[Floats, Floats]:
        """Return each frailty's variance given θ, and minus the slopes of its mean in θ."""
        if self.model.distance is None:
            return (root / own).ravel() ** 2, root / own * cross
        if isinstance(pattern := self.model.distance, Neighbourhoods):
            # Only the part of the variance that comes from the neighbours needs simulating.
            passed_on = pattern.solve(own.T, self.probes) - self.probes / own[-1]
            return own[-1] ** -2 + (passed_on**2).mean(axis=0), pattern.solve(own.T, cross.T).T
        loadings = solve_triangular(own, root.T, lower=True, check_finite=False)
        return np.einsum("js,js->s", loadings, loadings), loadings.T @ cross

    @cached_property
    def probes(self) -> Floats:
        """Random signs, the same in every round so that the rounds converge."""
        return np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, self.model.sites))


def _derivatives(y: Floats, log_hazard: Floats, cloglog: bool) -> tuple[Floats, Floats]:
    """Return each row's score and minus its second derivative."""
    curvature = hazard_of(log_hazard)
    slope = y - curvature
    if cloglog:
        events = np.flatnonzero(y)
        rate = np.minimum(curvature[events], 600)
        slope[events] = rate / np.expm1(rate)
        curvature[events] = slope[events] * np.maximum(slope[events] + rate - 1, 0)
    return slope, curvature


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
        (n, k), m = self.model.Z.shape, self.model.sites
        sweep = 2e-6 + n * (k + 10) * (2.5e-9 if m else 1e-9)
        if isinstance(self.model.distance, Neighbourhoods):
            sweep += m * (k + 20) * 5e-8
        elif self.model.distance is not None:
            sweep = sweep + 2e-11 * m**3 + 3e-8 * m**2
        return min(self._sweeps * sweep, _MAX_ITERATION_COST)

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
