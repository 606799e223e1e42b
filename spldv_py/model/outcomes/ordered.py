"""The ordered probit."""

import math
from collections.abc import Callable, Hashable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import ndtri

from spldv_py.arrays import Floats, Ints
from spldv_py.errors import InputError, listing
from spldv_py.model.links import PROBIT
from spldv_py.model.measurement import CentredMeasurement, Measurement
from spldv_py.model.outcomes.base import Pulls, Regressions
from spldv_py.model.outcomes.bounded import Classes, mass_between, probit_between
from spldv_py.model.parameters import Block, Cuts
from spldv_py.model.sites import Bounds
from spldv_py.runtime.lazy import cached_property

# A few categories hide how much of y* the regressors explain, so a start leaves it at least this.
_LEAST_UNEXPLAINED = 0.15


class FreeCuts(Block):
    """All the cuts between ordered categories, in a model without an intercept."""

    rule = "The cuts must rise"
    follows_mean = True

    def admits(self, values: Floats) -> bool:
        """Say whether they rise."""
        return bool((np.diff(values[~np.isnan(values)]) > 0).all())

    def completed(self, given: Floats, usual: Floats) -> Floats:
        """Move the usual cuts along with those that were given."""
        if not (known := ~np.isnan(given)).any():
            return usual
        shift = np.interp(usual, usual[known], (given - usual)[known])
        return np.where(known, given, usual + shift)


class Ordered(Classes):
    """y is k where y* lies between cuts k − 1 and k. The first cut is zero, unless it is free."""

    title = "ordered probit"
    categories: tuple[Hashable, ...]
    free = False
    separation = (
        "tells higher categories from lower ones perfectly, in all rows or some",
        "Remove the term, or merge rare levels of it or categories of the response.",
    )

    def __init__(self, categories: tuple[Hashable, ...], free: bool = False) -> None:
        self.categories, self.free = categories, free

    @cached_property
    def blocks(self) -> tuple[Block, ...]:  # type: ignore[override]
        """The cuts."""
        names = tuple(f"cut[{low},{high}]" for low, high in pairwise(self.categories))
        return (FreeCuts("outcome", names) if self.free else Cuts("outcome", names[1:]),)

    @property
    def measurement(self) -> Callable[..., Measurement]:  # type: ignore[override]
        """How the likelihood sees y*: from its mean, if the cuts are free."""
        return CentredMeasurement.where_possible if self.free else Measurement

    def start(self, y: Floats, fits: Regressions) -> tuple[Floats, Floats]:
        """Regress the mean of a standard normal within each row's share of it."""
        if not self.names:
            return fits.probit(y), np.empty(0)
        shares = self._counts(y) / len(y)
        cuts = ndtri(np.cumsum(shares)[:-1])
        means = (-np.diff(PROBIT.pdf(cuts), prepend=0, append=0) / shares)[y.astype(int)]
        latent = means / means.var() - cuts[0]  # undoes the shrinkage of a conditional mean
        coef, residuals = fits.least_squares(latent)
        level = 0.0
        if self.free:  # the cuts take the place of an intercept
            on_ones, rest = fits.least_squares(np.ones(len(y)))
            level = float(rest @ residuals / (rest @ rest))
            coef, residuals = coef - level * on_ones, residuals - level * rest
        sigma = np.sqrt(max(1 - latent.var() + residuals.var(), _LEAST_UNEXPLAINED))
        return coef / sigma, (cuts - cuts[0] - level)[self._first :] / sigma

    def bounds(self, y: Floats) -> Bounds:
        """Return the bounds that these outcomes set."""
        category = np.arange(self._first, len(self.categories) - 1)  # with a free upper cut
        lower = np.where(y > 0, 0.0, -np.inf)
        upper = np.where(y < len(self.categories) - 1, 0.0, np.inf)
        slopes = (1.0 * (y[:, None] == category + shift) for shift in (1, 0))
        return Bounds(lower, upper, *slopes, exact=np.zeros(len(y), bool))  # type: ignore[misc]

    def observe(self, latent: Floats, values: Floats, rng: np.random.Generator) -> Floats:
        """Return the categories' numbers, from 0."""
        return np.searchsorted(np.append([0] * self._first, values), latent).astype(float)

    def expected(self, mean: Floats, sd: Floats, values: Floats, on: str = "response") -> Floats:
        """Return the probability of each category."""
        edges = self._edges(mean, sd, values)
        return mass_between(edges[:-1], edges[1:])

    def slope(self, mean: Floats, sd: Floats, values: Floats, on: str = "response") -> Floats:
        """Return the derivatives of the probabilities, which sum to zero."""
        return -np.diff(PROBIT.pdf(self._edges(mean, sd, values)), axis=0) / sd

    def score(self, mean: Floats, sd: Floats, values: Floats, on: str = "response") -> Floats:
        """Return the probit of each category's probability."""
        edges = self._edges(mean, sd, values)
        return probit_between(edges[:-1], edges[1:])

    def pulls(self, y: Floats, Z: Floats) -> Pulls:
        """Give each bound a row of its own, with its cut as a regressor: cuts run away too."""
        if self.free:  # Z then comes with a constant, which stands for the first cut
            return Ordered(self.categories).pulls(y, Z)
        bounds, (_, up, down) = self.bounds(y), super().pulls(y, Z)
        sides = (up, bounds.lower_slopes), (down, bounds.upper_slopes)
        stacked = np.vstack([np.hstack([Z[rows], -slopes[rows]]) for rows, slopes in sides])
        is_lower = np.arange(len(stacked)) < up.sum()
        return Pulls(stacked, is_lower, ~is_lower)

    def check(self, y: Floats, Z: Floats, label: str, rows: Sequence[Any]) -> None:
        """Refuse an empty category, whose cuts would meet."""
        super().check(y, Z, label, rows)
        if empty := [self.categories[k] for k in np.flatnonzero(self._counts(y) == 0)]:
            raise InputError(
                f"The response {label} has an empty category: no row used is "
                f"{listing(map(repr, empty))}, so its cuts cannot be estimated. Merge it with a "
                f"neighbour, or drop it with .cat.remove_categories({empty})."
            )

    def shown(self, value: float) -> str:
        """Write a category's label."""
        return repr(self.categories[int(value)])

    def as_regressors(self, y: Floats) -> dict[str, Floats]:
        """Return a dummy for each category but the first."""
        later = enumerate(self.categories[1:], start=1)
        return {f"[T.{name}]": np.where(np.isnan(y), np.nan, y == k) for k, name in later}

    def notes(self, y: Floats) -> list[tuple[str, str]]:
        """Count the rows in each category."""
        pairs = zip(self.categories, self._counts(y[~np.isnan(y)]), strict=True)
        return [("Categories", " < ".join(f"{name} ({count:,})" for name, count in pairs))]

    @property
    def _first(self) -> int:
        """The number of the first cut that is a parameter."""
        return 0 if self.free else 1

    def _counts(self, y: Floats) -> Ints:
        return np.bincount(y.astype(int), minlength=len(self.categories))

    def _edges(self, mean: Floats, sd: Floats, values: Floats) -> Floats:
        cuts = [-math.inf, *[0.0] * self._first, *np.moveaxis(values, -1, 0)[..., None], math.inf]
        return np.stack([(cut - mean) / sd for cut in cuts])
