"""From uncertainty about the parameters to uncertainty about any function of them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spldv_py.arrays import Floats, Ints
from spldv_py.errors import EstimateWarning, EstimationError, InputError, warn
from spldv_py.spatial.filter import SpatialFilter

# Near the cube root of machine precision, where a central difference is most accurate.
_RELATIVE_STEP = 1e-5
_MANY_DISCARDED = 0.1


@dataclass(frozen=True)
class Estimate:
    """A point estimate of θ = (δ, λ), and its covariance. Fixed parameters have zero variance."""

    theta: Floats
    vcov: Floats


@dataclass(frozen=True)
class ParameterDraws:
    """Values of the parameters, one set a row: posterior draws, or any others.

    Attributes
    ----------
    draws : (D, k + 1)
        θ = (δ, λ).
    unit_effects : (D, N), optional
        Deviations from the intercept, in the order of the panel's units.
    unit_variance : (D,), optional
        The variance of the unit effects.
    """

    draws: Floats
    unit_effects: Floats | None = None
    unit_variance: Floats | None = None

    def mean(self) -> "ParameterDraws":
        """Return the mean as a single draw."""
        return self._map(lambda values: values.mean(axis=0, keepdims=True))

    def take(self, rows: slice | Ints) -> "ParameterDraws":
        """Return some of the draws."""
        return self._map(lambda values: values[rows])

    def _map(self, change: Callable[[Floats], Floats]) -> "ParameterDraws":
        optional = (self.unit_effects, self.unit_variance)
        return ParameterDraws(
            change(self.draws), *(None if part is None else change(part) for part in optional)
        )


@dataclass(frozen=True)
class Stencil:
    """The parameter vectors at which the delta method evaluates a function.

    The estimate comes first, then a step up and a step down along each column of a root of the
    covariance. Steps in one parameter at a time would leave errors that do not cancel when the
    regressors are nearly collinear, as a year and its square are.
    """

    points: Floats
    steps: Floats

    @classmethod
    def around(
        cls, estimate: Estimate, Z: Floats, spatial: SpatialFilter, step: float = _RELATIVE_STEP
    ) -> "Stencil":
        """Choose steps that move the index alike, whatever the units of Z and W."""
        theta, root = estimate.theta, _covariance_root(estimate.vcov)
        in_lambda = np.abs(root[-1]) / _lambda_step(spatial, theta[-1], step)
        steps = 1 / np.maximum(column_sizes(Z @ root[:-1]) / step, in_lambda)
        moves = (root * steps).T
        return cls(np.vstack([theta, theta + moves, theta - moves]), steps)

    def std_error(self, values: Floats) -> Floats:
        """Return the standard errors of m quantities, given their (points, m) values."""
        up, down = np.split(values[1:], 2)
        return np.linalg.norm((up - down) / (2 * self.steps[:, None]), axis=0)


def _covariance_root(vcov: Floats) -> Floats:
    """Return R with RR′ = vcov. Only one column moves λ, since a new λ costs a factorisation."""
    free = np.flatnonzero(np.diag(vcov))
    values, vectors = correlation_spectrum(vcov)
    root = np.zeros((len(vcov), len(free)))
    root[free] = np.sqrt(np.diag(vcov)[free, None]) * vectors * np.sqrt(np.maximum(values, 0))
    return np.linalg.qr(root[::-1].T).R.T[::-1]


def column_sizes(Z: Floats) -> Floats:
    """Return the root mean square of each column, or 1 where that is zero."""
    sizes = np.sqrt(np.einsum("ij,ij->j", Z, Z) / len(Z))
    return np.where(sizes > 0, sizes, 1.0)


def _lambda_step(spatial: SpatialFilter, lam: float, relative: float) -> float:
    """Keep the step small beside the distance to the boundary, where B has a pole."""
    reach = spatial.safe_bounds[1]
    reach = reach if np.isfinite(reach) else 1.0
    room = 0.01 * reach
    while not (spatial.admits(lam - room) and spatial.admits(lam + room)):
        room /= 4
    return 100 * room * relative


def correlation_spectrum(vcov: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues and vectors of the free parameters' correlation matrix."""
    free = np.flatnonzero(np.diag(vcov))
    sd = np.sqrt(np.diag(vcov)[free])
    return np.linalg.eigh(vcov[np.ix_(free, free)] / np.outer(sd, sd))


def normal_draws(
    estimate: Estimate, count: int, empirical: bool, rng: np.random.Generator
) -> Floats:
    """Draw θ from its normal approximation; with ``empirical``, match its moments exactly."""
    free = np.flatnonzero(np.diag(estimate.vcov))
    values, vectors = correlation_spectrum(estimate.vcov)
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    noise = rng.standard_normal((count, len(free)))
    draws = np.tile(estimate.theta, (count, 1))
    sd = np.sqrt(np.diag(estimate.vcov)[free])
    draws[:, free] += (_whitened(noise) if empirical else noise) @ root * sd
    return draws


def _whitened(noise: Floats) -> Floats:
    count, free = noise.shape
    if count <= free:
        raise InputError(
            f"empirical=True needs more draws than the {free} free parameters, and R is {count}. "
            "Raise R."
        )
    left, _, right = np.linalg.svd(noise - noise.mean(axis=0), full_matrices=False)
    return np.sqrt(count - 1) * left @ right


def admissible_draws(draws: Floats, spatial: SpatialFilter) -> Floats:
    """Discard the draws whose spatial parameter is inadmissible, and warn if many are."""
    kept = draws[[spatial.admits(lam) for lam in draws[:, -1]]]
    lost = len(draws) - len(kept)
    found = f"{lost:,} of {len(draws):,} draws of the spatial parameter are inadmissible"
    if len(kept) < 2:
        raise EstimationError(f'{found}, which leaves too few. Raise R, or use type="delta".')
    if lost > _MANY_DISCARDED * len(draws):
        warn(
            f"{found} and were discarded, so the normal approximation behind these standard "
            "errors is poor. sbinary_bayes gives intervals that respect the boundary.",
            EstimateWarning,
        )
    return kept
