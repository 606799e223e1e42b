"""Models with several latent values for each unit: a choice among alternatives, and selection.

The equations' rows are stacked one after another, so F = (L⁻¹ ⊗ I) blockdiag(RₘAₘ). The sites are
those of the probit, and only the filter is new.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from spldv_py.arrays import Bools, Floats, Ints, Sparse
from spldv_py.model.dependence import Dependence, SpatialBlock
from spldv_py.model.filter import Varying
from spldv_py.model.latent import LatentModel
from spldv_py.model.measurement import Measurement
from spldv_py.model.outcomes import Binary, Outcome
from spldv_py.model.partition import Partition, close_circles
from spldv_py.model.sites import Bounds
from spldv_py.model.terms.base import Expansion
from spldv_py.model.terms.equations import ErrorCovariance, OnEquations
from spldv_py.model.terms.spatial import spatial_terms
from spldv_py.runtime.lazy import cached_property
from spldv_py.spatial.correlated import CorrelatedPrecision
from spldv_py.spatial.polynomial import Monomial, Terms, filtered, renumbered
from spldv_py.spatial.precision import Precision

INDEPENDENT = 0.5
"""The correlation of two utilities less the base's, if all the errors are independent and alike."""


class StackedDependence(Dependence):
    """The terms of a ``single`` equation, with a set of parameters under each of the prefixes.

    There is one set for each equation, or else one for all.
    """

    def __init__(self, single: Dependence, prefixes: Sequence[str] = ("",)) -> None:
        self.single, self.prefixes = single, tuple(prefixes)
        self.sets = [
            Dependence(tuple(prefix + name for name in single.names), single.lags, single.error)
            for prefix in prefixes
        ]
        super().__init__(sum((each.names for each in self.sets), ()), single.lags, single.error)
        self.filters = single.filters * len(prefixes)

    def __reduce__(self) -> tuple[type, tuple]:
        return type(self), (self.single, self.prefixes)

    def by_set(self, values: Floats) -> list[Floats]:
        """Split the last axis among the sets."""
        return np.split(values, len(self.sets), axis=-1)

    @cached_property
    def blocks(self) -> tuple[SpatialBlock, ...]:
        """Those of each set in turn."""
        return tuple(block for each in self.sets for block in each.blocks)

    def admits(self, values: Floats) -> bool:
        """Say whether every equation exists at these values."""
        return all(map(self.single.admits, self.by_set(values)))

    def describe(self, values: Floats, digits: str = ".4f") -> tuple[str, str]:
        """Describe a set that is inadmissible, or else the one with the largest value."""
        each, own = max(
            zip(self.sets, self.by_set(values), strict=True),
            key=lambda pair: (not pair[0].admits(pair[1]), np.abs(pair[1] / pair[0].scales).max()),
        )
        return each.describe(own, digits)

    def among(self, rows: Ints) -> "StackedDependence":
        """Return these terms on some of the units."""
        return StackedDependence(self.single.among(rows), self.prefixes)


class StackedModel(LatentModel, ABC):
    """``y`` and ``Z`` have a row for each equation and unit. It takes no effects and no scale."""

    dependence: StackedDependence

    def __init__(
        self,
        y: Floats,
        Z: Floats,
        dependence: StackedDependence,
        covariance: ErrorCovariance,
        names: Sequence[str],
        outcome: Outcome,
    ) -> None:
        super().__init__(y, Z, dependence, outcome, (), names)
        self.covariance, self.units, self.equations = covariance, covariance.n, covariance.size
        self._set_of = np.arange(self.equations) % len(dependence.sets)
        self._spatial = [
            OnEquations(term, self._set_of == number)
            for number, each in enumerate(dependence.sets)
            for term in spatial_terms(each)
        ] + [covariance]
        self._lay_out(Z, (), tuple(names))
        self.free = np.ones(len(self.parameters), bool)

    @abstractmethod
    def observe(self, latent: Floats) -> Floats:
        """Return the y of (equations, units) latent values. Unseen units stay unseen."""

    def _directions(self) -> tuple[Floats, Ints]:
        """Return the ways in which a value of x can move its unit's y*, and each row's way."""
        return np.eye(self.equations), np.arange(self.n) // self.units

    @property
    def is_plain(self) -> bool:
        """False: spldv has no such model."""
        return False

    @property
    def bent(self) -> Bools:
        """Mark the errors' covariance, unless the outcome is seen exactly and so has no sites."""
        names = () if self.outcome.has_scale else self.parameters.named("covariance")
        return np.isin(self.parameters.names, names)

    @property
    def in_own_units(self) -> Floats:
        """For each unit, the matrix from its part of x to its y* in the response's units."""
        directions, kind = self._directions()
        units = np.append(np.ones(self.equations - 1), self.covariance.deviations.unit)
        return directions[:, kind.reshape(self.equations, -1).T].swapaxes(0, 1) * units[:, None]

    def among(self, rows: Ints) -> Self:
        """Return this model on some of the units, without their links to the others."""
        at = (self.units * np.arange(self.equations)[:, None] + rows).ravel()
        dependence = self.dependence.among(rows)
        return self._rebuilt(self.y[at], self.Z[at], dependence, self.coefficients.names)

    def extended(self, single: Dependence, columns: Floats, names: Sequence[str]) -> Self:
        """Return this model with other spatial terms in each equation, and more columns of Z."""
        dependence = StackedDependence(single, self.dependence.prefixes)
        Z = np.hstack([self.Z, columns])
        return self._rebuilt(self.y, Z, dependence, (*self.coefficients.names, *names))

    def _rebuilt(
        self, y: Floats, Z: Floats, dependence: StackedDependence, names: Sequence[str]
    ) -> Self:
        model, covariance = object.__new__(type(self)), copy(self.covariance)
        covariance.n = len(y) // self.equations
        StackedModel.__init__(model, y, Z, dependence, covariance, names, self.outcome)
        return model

    @cached_property
    def _analysed(self) -> Precision:
        rows, single = np.flatnonzero(~self.measurement.exact), self.dependence.single
        (equation, unit), count = np.divmod(rows, self.units), len(single.names)
        error: Terms = {} if single.error is None else {(count - 1,): -single.error.W}
        terms: dict[Monomial, Sparse] = {}
        for number in range(len(self.dependence.sets)):
            numbers = range(number * count, (number + 1) * count)
            own = np.flatnonzero(self._set_of[equation] == number)
            place = sparse.csr_array((np.ones(len(own)), (unit[own], own)), (self.units, len(rows)))
            for key, term in filtered(error, single._lag_terms).items():
                key, term = renumbered(key, numbers), term @ place
                terms[key] = terms[key] + term if key in terms else term
        directions, kind = self._directions()
        total = len(self.dependence.names)
        return CorrelatedPrecision(terms, total, directions, kind[rows], self.covariance.inverse)

    @cached_property
    def levels(self) -> list[Partition]:
        """A unit's values, which the correction takes whole."""
        return [Partition(self.precision.pattern, self._labels(np.arange(self.n) % self.units))]

    @cached_property
    def circles(self) -> Partition:
        """The values of one equation that are each other's main neighbours."""
        label = close_circles([each.W for each in self.dependence.single.filters])
        apart = np.where(label < 0, -1, label + self.units * np.arange(self.equations)[:, None])
        return Partition(self.precision.pattern, self._labels(apart.ravel()))

    def drawn_latent(self, theta: Floats, rng: np.random.Generator) -> Floats:
        """Draw the (equations, units) y*."""
        parts, shape = self.parameters, (self.equations, self.units)
        whitening = self.covariance.whitening(self.working(theta)[parts["covariance"]])[0]
        noise = np.linalg.solve(whitening, rng.standard_normal(shape))
        index = (self.Z @ theta[parts.coef]).reshape(shape)
        values, single = self.dependence.by_set(theta[parts.spatial]), self.dependence.single
        own = zip(self._set_of, index, noise, strict=True)
        return np.array([single.spread(values[number], *rest) for number, *rest in own])

    def draw(self, theta: Floats, rng: np.random.Generator) -> Self:
        """Return this model on a sample drawn from it."""
        return self.with_outcomes(self.observe(self.drawn_latent(theta, rng)))


@dataclass(frozen=True)
class _Stacked(Binary):
    """Probit sites on the rows of several equations."""

    def described(self, link: str) -> str:
        return self.title


@dataclass(frozen=True)
class Chosen(_Stacked):
    """Wherever a choice was seen, its utility less any other's is positive."""

    title = "multinomial probit"

    def bounds(self, y: Floats) -> Bounds:
        """Return a lower bound of zero in every row that was seen."""
        return super().bounds(np.where(np.isnan(y), np.nan, 1))


class ChoiceModel(StackedModel):
    """y* holds each alternative's utility less the base's, and ``y`` the choice, in each equation.

    A choice is its equation's number, or −1 for the base. x holds the chosen utility less each of
    the others: x = Ty*. T is its own inverse.
    """

    def __init__(
        self,
        choices: Floats,
        Z: Floats,
        dependence: StackedDependence,
        names: Sequence[str],
        others: Sequence[str],
        free: bool,
    ) -> None:
        pairs = [f"corr({a},{b})" for j, a in enumerate(others) for b in others[j + 1 :]]
        sigmas, pairs = ([f"{name}~sigma" for name in others[1:]], pairs) if free else ([], [])
        covariance = ErrorCovariance(len(choices), len(others), sigmas, pairs, INDEPENDENT)
        y = np.tile(choices, len(others))
        super().__init__(y, Z, dependence, covariance, names, Chosen())

    def observe(self, latent: Floats) -> Floats:
        """Choose the highest utility."""
        best = np.where(latent.max(axis=0) > 0, latent.argmax(axis=0), -1)
        return np.where(np.isnan(self.y), np.nan, np.tile(best, self.equations))

    def with_outcomes(self, y: Floats) -> Self:
        """Return this model on other choices, which change the meaning of x."""
        model = super().with_outcomes(y)
        model._forget_analysis()
        vars(model).pop("T", None)
        return model

    def _directions(self) -> tuple[Floats, Ints]:
        """Raise all utilities with the chosen one's value, and lower just one with any other."""
        M, equation = self.equations, np.arange(self.n) // self.units
        return np.column_stack([-np.eye(M), np.ones(M)]), np.where(self.y == equation, M, equation)

    @cached_property
    def T(self) -> Sparse:
        """The map between x and y*."""
        directions, kind = self._directions()
        equation, column = np.nonzero(values := directions[:, kind])
        places = equation * self.units + column % self.units, column
        return sparse.csr_array((values[equation, column], places), (self.n, self.n))

    def _in_rows(self, x: Floats) -> Floats:
        return self.T @ x

    def _in_x(self, v: Floats) -> Floats:
        return self.T.T @ v

    def from_rows(self, by_row: Floats) -> Floats:
        """Return the x that gives these utilities."""
        return self.T @ by_row

    def by_row(self, terms: Floats, errors: Floats) -> Floats:
        """Leave each of x's terms where it is, which is among its own unit's rows."""
        return terms + errors


class _SeenExactly(Measurement):
    """The second equation's y* is known wherever its outcome was seen."""

    def __init__(self, model: LatentModel, width: float = 0.0) -> None:
        assert isinstance(model, StackedModel)
        super().__init__(model, width)
        self._known = np.where(self.exact, model.y, 0)
        self._constant = math.log(model.covariance.deviations.unit * math.sqrt(math.tau))

    def known(self, phi: Floats) -> Varying:
        return Varying(self._known, np.empty((len(self._known), 0)), np.empty(0, int))

    def normaliser(self, phi: Floats) -> Expansion:
        return super().normaliser(phi)._replace(value=-self.exact.sum() * self._constant)


@dataclass(frozen=True)
class SelectedBinary(_Stacked):
    """A probit in each half of the rows."""

    title = "probit with selection"


@dataclass(frozen=True)
class SelectedNumber(_Stacked):
    """A probit in the first half of the rows, and numbers seen exactly in the second."""

    title = "selection model"
    has_scale, measurement = True, _SeenExactly

    def bounds(self, y: Floats) -> Bounds:
        """Return the bounds that these outcomes set."""
        probit, exact = super().bounds(y), (np.arange(len(y)) >= len(y) // 2) & ~np.isnan(y)
        lower, upper = (np.where(exact, y, end) for end in (probit.lower, probit.upper))
        return Bounds(lower, upper, probit.lower_slopes, probit.upper_slopes, exact)

    def scale(self, values: Floats) -> Floats:
        """Return 1: σ is among the parameters of the errors' covariance."""
        return np.ones((*values.shape[:-1], 1))


class SelectionModel(StackedModel):
    """The second of the (2, n) outcomes is seen only where the first is 1.

    A continuous one is divided by its deviation, and its regressors with it, so that no
    tolerance depends on its units.
    """

    def __init__(
        self,
        y: Floats,
        Z: Floats,
        dependence: StackedDependence,
        names: Sequence[str],
        responses: Sequence[str],
        outcome: Outcome,
    ) -> None:
        seen, continuous = y[1][~np.isnan(y[1])], outcome.has_scale
        unit = float(seen.std() or 1) if continuous and len(seen) else 1.0
        own = ["sigma"] if continuous else [], [f"corr({','.join(responses)})"]
        covariance, units = ErrorCovariance(y.shape[1], 2, *own, unit=unit), np.array([1, unit])
        y, Z = (y / units[:, None]).ravel(), Z / np.repeat(units, y.shape[1])[:, None]
        super().__init__(y, Z, dependence, covariance, names, outcome)

    def observe(self, latent: Floats) -> Floats:
        """Show the outcome where its unit is selected, unless it was missing there all the same."""
        selection, outcome = self.y.reshape(2, -1)
        selected = np.where(np.isnan(selection), np.nan, latent[0] > 0)
        hidden = (selected != 1) | ((selection == 1) & np.isnan(outcome))
        values = latent[1] if self.outcome.has_scale else latent[1] > 0
        return np.append(selected, np.where(hidden, np.nan, values))
