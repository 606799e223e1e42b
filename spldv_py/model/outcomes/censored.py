"""The Tobit: numbers that are censored at limits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from spldv_py._kernels import normal
from spldv_py.arrays import Bools, Floats, Ints
from spldv_py.errors import InputError, listing
from spldv_py.model.links import PROBIT
from spldv_py.model.measurement import ScaledMeasurement
from spldv_py.model.outcomes.base import Regressions
from spldv_py.model.outcomes.bounded import BoundedOutcome, mass_between, probit_between
from spldv_py.model.parameters import Deviation
from spldv_py.model.sites import Bounds

# Rounding moves a value by less than this share of the response's standard deviation.
_ROUNDING = 0.01
_SMALLEST_HEAP = 3


@dataclass(frozen=True, eq=False)
class Censored(BoundedOutcome):
    """y is y* held between two limits, one of each for every row. They may be infinite."""

    left: Floats
    right: Floats
    title = "Tobit"
    measures = ("response", "latent", "probability")
    has_scale = True
    blocks = (Deviation("outcome", ("sigma",)),)
    measurement = ScaledMeasurement
    separation = "sets apart rows that are all censored", "Remove the term, or merge rare levels."

    def start(self, y: Floats, fits: Regressions) -> tuple[Floats, Floats]:
        """Start from least squares, as if nothing were censored."""
        coef, residuals = fits.least_squares(y)
        return coef, np.array([max(residuals.std(), 1e-6 * y.std())])

    def bounds(self, y: Floats) -> Bounds:
        """Return the bounds that these outcomes set."""
        low, high = y <= self.left, y >= self.right
        exact = ~(low | high | np.isnan(y))
        lower, upper = np.where(high | exact, 0.0, -np.inf), np.where(low | exact, 0.0, np.inf)
        held = np.clip(y, self.left, self.right)
        slopes = (np.where(np.isfinite(side), held, 0)[:, None] for side in (lower, upper))
        return Bounds(lower, upper, *slopes, exact=exact)  # type: ignore[misc]

    def observe(self, latent: Floats, values: Floats, rng: np.random.Generator) -> Floats:
        """Return the outcomes of these latent values."""
        return np.clip(latent, self.left, self.right)

    def recorded(self, y: Floats) -> Floats:
        """Take a value beyond a limit as censored at it, and one that only rounding keeps off."""
        y = np.clip(y, self.left, self.right)
        for limit in (self.left, self.right):
            y = np.where(_is_rounded_limit(y, np.broadcast_to(limit, y.shape)), limit, y)
        return y

    def check(self, y: Floats, Z: Floats, label: str, rows: Sequence[Any]) -> None:
        """Refuse a sample in which σ cannot be learnt from values seen exactly."""
        if infinite := [rows[i] for i in np.flatnonzero(np.isinf(y)).tolist()]:
            raise InputError(
                f"The response {label} is infinite in rows {listing(infinite)}. Give a finite "
                "limit on that side, at which they are censored."
            )
        between = self.bounds(y).exact
        exact = y[between]
        if not exact.size:
            raise InputError(
                f"Every row is censored: no value of {label} lies strictly between left and right. "
                "Check the limits (left is 0 by default), or for two outcomes use sbinary_ris."
            )
        if exact.min() == exact.max():
            raise InputError(
                f"The response {label} is {exact[0]:g} wherever it is not censored, so sigma "
                "cannot be estimated. Check the limits, or for two outcomes use sbinary_ris."
            )
        if _is_perfect_fit(exact, Z[between]):
            raise InputError(
                "The regressors give the response exactly wherever it is not censored, so sigma "
                "would be zero. Remove the term that is computed from the response."
            )

    def notes(self, y: Floats) -> list[tuple[str, str]]:
        """Count the rows at each limit, and beyond it."""
        sides = ("left", self.left, y <= self.left), ("right", self.right, y >= self.right)
        parts = [
            f"{at.sum():,} on the {side}, at "
            + (f"{limit[0]:g}" if (limit == limit[0]).all() else "each row's own limit")
            for side, limit, at in sides
            if np.isfinite(limit).any()
        ]
        notes = [("Censored rows", "; ".join(parts) or "none")]
        if beyond := np.count_nonzero((y < self.left) | (y > self.right)):
            notes.append(("Beyond a limit", f"{beyond:,} values, taken as censored at it"))
        return notes

    def among(self, rows: Ints) -> Self:
        """Return the limits of some of the rows."""
        return replace(self, left=self.left[rows], right=self.right[rows])

    def expected(self, mean: Floats, sd: Floats, values: Floats, on: str = "response") -> Floats:
        """Return the mean of y, the mean of y*, or the probability of lying between the limits."""
        if on == "latent":
            return mean[None]
        a, b = (self.left - mean) / sd, (self.right - mean) / sd
        inside = mass_between(a, b)
        if on == "probability":
            return inside[None]
        left, right = (np.where(np.isfinite(x), x, 0) for x in (self.left, self.right))
        at_limits = left * PROBIT.cdf(a) + right * PROBIT.cdf(-b)
        return (at_limits + mean * inside + sd * (PROBIT.pdf(a) - PROBIT.pdf(b)))[None]

    def slope(self, mean: Floats, sd: Floats, values: Floats, on: str = "response") -> Floats:
        """Return the derivative of `expected` in the mean."""
        if on == "latent":
            return np.ones_like(mean)[None]
        a, b = (self.left - mean) / sd, (self.right - mean) / sd
        if on == "probability":
            return ((PROBIT.pdf(a) - PROBIT.pdf(b)) / sd)[None]
        return mass_between(a, b)[None]

    def quantity(self, on: str = "response") -> str:
        """Say in words what `expected` is."""
        others = {"latent": "latent mean", "probability": "probability of being uncensored"}
        return others.get(on, "expected observed value")

    def score(self, mean: Floats, sd: Floats, values: Floats, on: str = "response") -> Floats:
        """Return the probit of the probability, or else `expected` itself."""
        if on == "probability":
            return probit_between((self.left - mean) / sd, (self.right - mean) / sd)[None]
        return self.expected(mean, sd, values, on)

    def from_score(self, score: Floats, on: str = "response") -> tuple[Floats, Floats]:
        """Undo `score`, and return the derivative too. The mean of y stays within the limits."""
        if on == "probability":
            return PROBIT.cdf(score), PROBIT.pdf(score)
        held = score if on == "latent" else np.clip(score, self.left, self.right)
        return held, np.ones_like(score)

    def variance(self, mean: Floats, sd: Floats, values: Floats, expected: Floats) -> Floats:
        """Return the variance of y, from its three parts: at each limit, and between them."""
        a, b = (self.left - mean) / sd, (self.right - mean) / sd
        moments = normal.truncated_moments(a.ravel(), b.ravel())
        log_mass, shift, spread = moments[:3].reshape(3, *a.shape)
        shares = np.stack([PROBIT.cdf(a), np.exp(log_mass), PROBIT.cdf(-b)])
        places = np.where(shares > 0, [a, shift, b], 0)
        places -= (shares * places).sum(axis=0)
        return sd**2 * ((shares * places**2).sum(axis=0) + shares[1] * spread)


def _is_rounded_limit(y: Floats, limit: Floats) -> Bools:
    """Mark the values that equal their limit once either is rounded, or made a float32."""
    known, found = y[np.isfinite(y)], np.zeros(len(y), bool)
    if not (known.size and np.isfinite(limit).any()):
        return found
    with np.errstate(invalid="ignore"):
        gap, spread = np.abs(y - limit), known.std()
    near = np.flatnonzero((gap > 0) & (gap < _ROUNDING * spread))
    if not near.size:
        return found
    value, bound, gap = y[near], limit[near], gap[near]
    single = gap <= _float32_error(bound, spread) + 1e-15 * spread
    rounded = gap < 0.499 * _last_place(known[:: len(known) // 1000 + 1], spread)
    # A limit that was typed with too few digits shows as a heap, with nothing on the limit itself.
    _, group, sizes = np.unique(value, return_inverse=True, return_counts=True)
    heap = (sizes[group] >= _SMALLEST_HEAP) & ~np.isin(bound, limit[y == limit])
    typed = heap & (gap < np.minimum(0.499 * _last_place(bound, spread), 0.01 * np.abs(bound)))
    found[near] = single | rounded | typed
    return found


def _float32_error(values: Floats, spread: float) -> Floats:
    """Return what single precision may have moved them by, where that is small beside σ."""
    return np.minimum(3e-7 * np.abs(values), 1e-4 * spread)


def _last_place(values: Floats, spread: float) -> float:
    """Return the unit of the last decimal that any of the values has; zero beyond ten."""
    slack = _float32_error(values, spread)
    exact = (k for k in range(11) if (np.abs(values.round(k) - values) <= slack).all())
    return 10.0 ** -next(exact, np.inf)


def _is_perfect_fit(y: Floats, Z: Floats) -> bool:
    """Say whether least squares leaves only rounding error, with rows to spare."""
    if ((np.ptp(Z, axis=0) == 0) & (Z[0] != 0)).any():
        Z = np.column_stack([np.ones(len(y)), Z - Z.mean(axis=0)])
    scaled = Z / np.abs(Z).max(axis=0).clip(1e-300)
    coef, _, rank, _ = np.linalg.lstsq(scaled, y, rcond=1e-7)
    noise = max(1e-9 * np.ptp(y), 1e-13 * np.abs(y).max())
    return bool(len(y) > rank + 1 and np.abs(y - scaled @ coef).max() <= noise)
