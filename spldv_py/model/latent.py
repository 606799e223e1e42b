"""One sample under one model: the Gaussian density of its unknown latent values, and their sites.

The errors e = R(Ay* − Zδ − Dα)/σ are standard normal. The unknown vector x holds y*/σ in the rows
not seen exactly, and then any standardised effects. So e is linear in x, through the filter F, and
x has the precision P = F′F. Everything here is a function of the working parameters φ.
"""

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import sparse

from spldv_py.arrays import Bools, Floats, Ints
from spldv_py.model.dependence import Dependence
from spldv_py.model.filter import Filter, Innovations, Varying
from spldv_py.model.measurement import Measurement
from spldv_py.model.outcomes import BINARY, Outcome
from spldv_py.model.parameters import UNIT_VARIANCE, Coefficients, Parameters
from spldv_py.model.partition import SMALL_BLOCK, Partition, close_circles, pairs_within
from spldv_py.model.sites import Sites
from spldv_py.model.terms.base import Expansion, Index, Part, Shocks, Term
from spldv_py.model.terms.deviation import ErrorDeviation
from spldv_py.model.terms.dynamics import Dynamics
from spldv_py.model.terms.effects import Effects
from spldv_py.model.terms.scale import Scale
from spldv_py.model.terms.spatial import spatial_terms
from spldv_py.runtime.lazy import cached_property
from spldv_py.spatial.polynomial import enlarged
from spldv_py.spatial.precision import Factor, Precision
from spldv_py.spatial.weighted import DeviationPrecision, WeightedPrecision

# A move of this share of the way to the edge changes a standard error by about as much.
_SHORT_MOVE = 0.02


@dataclass(frozen=True, eq=False)
class Target:
    """The density exp(−x′Px/2 + h′x), times the sites."""

    factor: Callable[[Floats], Factor]
    """Factors P + diag(τ)."""
    linear: Floats
    sites: Sites
    levels: Sequence[Partition] = ()
    """The values that share an effect, most of whose pairs may lie off the pattern of P."""


class LatentModel:
    """A response, its regressors, its dependence, and any further ``parts``, such as effects.

    Nothing is computed until it is needed, so a model that only lays out θ costs nothing.
    """

    _paired: float = SMALL_BLOCK
    """The most rows that may share an effect, and still have their pairs on the pattern."""

    def __init__(
        self,
        y: Floats,
        Z: Floats,
        dependence: Dependence,
        outcome: Outcome = BINARY,
        parts: Sequence[Part] = (),
        names: Sequence[str] = (),
    ) -> None:
        self.y, self.n, self.dependence, self.outcome = y, len(y), dependence, outcome
        self._spatial = spatial_terms(dependence)
        self._lay_out(Z, parts, tuple(names or map(str, range(Z.shape[1]))))
        self.free: Bools = np.ones(len(self.parameters), bool)

    def _lay_out(self, Z: Floats, parts: Sequence[Part], names: tuple[str, ...]) -> None:
        self.Z, self.parts, self.coefficients = Z, tuple(parts), Coefficients("coef", names, Z)
        own = [block for part in (*self._spatial, *parts) for block in part.blocks]
        self.parameters = Parameters([self.coefficients, *self.outcome.blocks, *own])

    # Related models.

    def with_outcomes(self, y: Floats) -> Self:
        """Return this model on other outcomes."""
        return self._remeasured(y=y)

    def with_regressors(self, Z: Floats) -> Self:
        """Return this model on other values of the regressors."""
        model = copy(self)
        model._lay_out(Z, [part.with_regressors(Z) for part in self.parts], self.coefficients.names)
        return model._remeasured()

    def holding(self, free: Bools) -> Self:
        """Return this model for a search in which only these parameters move."""
        return self if np.array_equal(free, self.free) else self._remeasured(free=free)

    def with_intervals(self, width: float) -> Self:
        """Return this model with every row in x: those seen exactly get intervals this wide."""
        return self._remeasured(width) if self.measurement.exact.any() else self

    def _remeasured(self, width: float = 0.0, **changes: Any) -> Self:
        """Return a changed copy. It keeps the precision's analysis if the same rows are exact."""
        model = copy(self)
        vars(model).update(changes)
        for name in ("_placed", "_unknown", "_within", "filter"):
            vars(model).pop(name, None)
        vars(model)["measurement"] = model.outcome.measurement(model, width)
        if not np.array_equal(model.measurement.exact, self.measurement.exact):
            model._forget_analysis()
        return model

    def with_every_pair(self) -> Self:
        """Return this model with all pairs of a unit's periods on the pattern, however many.

        They decide the order of the factor, which seeded draws follow.
        """
        if all(np.bincount(each.level).max() <= self._paired for each in self._unit_effects):
            return self
        model = copy(self)
        model._paired = np.inf
        model._forget_analysis()
        return model

    def _forget_analysis(self) -> None:
        for name in ("_analysed", "levels", "circles"):
            vars(self).pop(name, None)

    def with_parts(self, parts: Sequence[Part]) -> "LatentModel":
        """Return this model with these further parts, in place of its own."""
        names = self.coefficients.names
        return LatentModel(self.y, self.Z, self.dependence, self.outcome, parts, names)

    def without(self, zero: Bools) -> tuple["LatentModel", Bools]:
        """Drop the parts whose parameters are all zero, and mark the parameters that are left."""
        parts = [p for p in self.parts if not zero[self.parameters.positions(p.blocks)].all()]
        model = self if len(parts) == len(self.parts) else self.with_parts(parts)
        return model, np.isin(self.parameters.names, model.parameters.names)

    def among(self, rows: Ints) -> "LatentModel":
        """Return this model on some of the rows, without their links to the others."""
        dependence, outcome = self.dependence.among(rows), self.outcome.among(rows)
        parts, names = [part.among(rows) for part in self.parts], self.coefficients.names
        return LatentModel(self.y[rows], self.Z[rows], dependence, outcome, parts, names)

    # What it is made of.

    @cached_property
    def filter(self) -> Filter:
        """F, on all the rows and effects."""
        terms = [part for part in self._within if isinstance(part, Term)]
        return Filter(self.n, [*self._spatial, *terms], self.parameters)

    @cached_property
    def measurement(self) -> Measurement:
        """How x stands for y*."""
        return self.outcome.measurement(self)

    @cached_property
    def _within(self) -> list[Part]:
        return [part.within(self) for part in (*self.parts, *self.outcome.terms)]

    @cached_property
    def _placed(self) -> list[tuple[Part, Ints]]:
        parts = *self._spatial, *self._within, self.measurement
        return [(part, self.parameters.positions(part.blocks)) for part in parts]

    @property
    def effects(self) -> tuple[Effects, ...]:
        """The effects of each grouping, in the order of their variances."""
        return tuple(part for part in self.parts if isinstance(part, Effects))

    @property
    def dynamics(self) -> Dynamics | None:
        """The term that ties the periods together, if there is one."""
        return next((part for part in self._within if isinstance(part, Dynamics)), None)

    @property
    def _unit_effects(self) -> list[Effects]:
        return [each for each in self.effects if each.name == UNIT_VARIANCE]

    @property
    def size(self) -> int:
        """The length of x."""
        return self.measurement.size

    @cached_property
    def moving(self) -> Ints:
        """The positions of the parameters that move the precision."""
        own = self.parameters.positions(x for term in self.outcome.terms for x in term.blocks)
        return np.r_[self.filter.linear, self.parameters["scale"], own]

    @property
    def is_plain(self) -> bool:
        """Whether this is spldv's model: binary, all seen, one spatial parameter, and no more."""
        return len(self.parameters) == self.Z.shape[1] + 1 and not np.isnan(self.y).any()

    @property
    def bent(self) -> Bools:
        """Mark the parameters that correlate a unit's own sites, in which EP alone misleads."""
        return np.zeros(len(self.parameters), bool)

    def idle(self, theta: Floats, free: Bools) -> Bools:
        """Mark the free parameters that lose their bearing if σ is zero."""
        parts, idle = self.parameters, np.zeros(len(theta), bool)
        if self.outcome.scale(theta[parts.outcome]) == 0:
            idle[parts.spatial][len(self.dependence.lags) :] = idle[parts["scale"]] = True
            if not (self.effects or self.dynamics):
                # A lag then acts on the mean alone, and adds nothing to a mere intercept.
                own = free[parts.coef]
                general = np.sqrt(np.arange(len(own)) + 2.1) / np.abs(self.Z).max(axis=0)
                index = self.Z @ np.where(own, general, theta[parts.coef])
                lagged, at = self.filter.equation_slopes(index)
                left = self.coefficients.absorbing(lagged, own)[1]
                idle[at] = np.abs(left).max(axis=0) <= 1e-9 * np.abs(lagged).max(axis=0)
        return idle & free

    def vanished(self, theta: Floats, free: Bools) -> Bools:
        """Mark the parameters that are zero, and that no search could move from there."""
        return (self.parameters.marked("may_vanish") | self.idle(theta, free)) & (theta == 0)

    # Between θ and φ.

    def working(self, theta: Floats) -> Floats:
        """Return φ."""
        phi = self.parameters.working(theta)
        for part, at in self._placed[len(self._spatial) :]:
            phi = part.working(phi, at)
        return phi

    def reported(self, phi: Floats) -> tuple[Floats, Floats]:
        """Return θ, and its Jacobian in φ."""
        jacobian = np.eye(len(phi))
        for part, at in reversed(self._placed[len(self._spatial) :]):
            phi, step = part.reported(phi, at)
            jacobian = step @ jacobian
        theta, step = self.parameters.reported(phi)
        return theta, step @ jacobian

    def latent(self, phi: Floats, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """Turn the mean and variance of x in each row into those of y*."""
        unit = math.prod(part.unit(phi[at]) for part, at in self._placed)
        mean, variance = self.measurement.latent(phi, mean, variance)
        return unit * mean, unit**2 * variance

    def free_directions(self, phi: Floats) -> Floats:
        """Return orthonormal columns along which φ can move while the rest of θ stays fixed.

        They are the same at every φ, because fixing a part of θ is a linear restriction on φ.
        """
        if self.free.all():
            return np.eye(len(phi))
        directions = self.measurement.directions(phi, self.parameters.directions())[:, self.free]
        return np.linalg.qr(directions / np.linalg.norm(directions, axis=0))[0]

    def is_short(self, phi: Floats, move: Floats) -> bool:
        """Say whether a move leaves the precision nearly as it was.

        A small share of a standard error need not: dense weights determine λ poorly at any n.
        """
        return bool((np.abs(move) <= _SHORT_MOVE * self.parameters.room(phi))[self.moving].all())

    def difference_steps(self, phi: Floats, share: float) -> Floats:
        """Return a step for a finite difference in each of the `moving` parameters."""
        return self.parameters.difference_steps(phi, share)[self.moving]

    # The density.

    @property
    def precision(self) -> Precision | WeightedPrecision:
        """P, as a function of the `moving` parameters."""
        scale = next((part for part in self._within if isinstance(part, Scale)), None)
        S = scale.columns if scale else np.empty((self.n, 0))
        if sigma := next((x for x in self._within if isinstance(x, ErrorDeviation)), None):
            return DeviationPrecision(self._analysed, S, sigma.floor)
        return WeightedPrecision(self._analysed, S) if scale else self._analysed

    @cached_property
    def _analysed(self) -> Precision:
        rows = np.flatnonzero(~self.measurement.exact)
        alone = len(self.moving) == 1 + len(self.outcome.terms) and len(rows) == self.n
        if self.dependence.only is not None and alone:
            return self.dependence.only.precision
        terms, outer = self.filter.polynomials()
        if len(rows) < self.n:
            columns = np.arange(self.filter.width)[self._unknown]
            terms = {key: term[:, columns] for key, term in terms.items()}
        # What follows the rows in x is standard normal, which takes a further row of F for each.
        height = self.filter.height + self._plain
        own = sparse.eye_array(self._plain, self.size, k=self.size - self._plain, format="csr")
        terms = {key: enlarged(term, height, self.size) for key, term in terms.items()}
        terms[()] = sparse.vstack([terms[()][: self.filter.height], own], format="csr")
        outer = {key: enlarged(term, height, height) for key, term in outer.items()}
        units = self._unit_effects
        pairs = [
            pairs_within(self._labels(each.level), self._paired if each in units else SMALL_BLOCK)
            for each in self.effects
        ]
        places = None
        # With many periods of few units, and no pairs to tie them, the map of units is no guide.
        if (
            len(self.effects) == len(units) == 1
            and self.filter.height == self.n
            and (self.n <= units[0].count ** 2 / 4 or pairs[0].nnz > self.n)
        ):
            places = np.append(units[0].level[rows], np.arange(units[0].count))
        if self.dynamics:
            near = self.dynamics.timeline.near_in_time[rows][:, rows]
            pairs.append(enlarged(near, self.size, self.size))
        also = sum(pairs[1:], pairs[0]) if pairs else None
        return Precision(terms, len(self.filter.linear), also, places, outer)

    @cached_property
    def levels(self) -> list[Partition]:
        """For each grouping, the values in x that share an effect."""
        places = self.by_level(np.arange(self.size, dtype=float)) if self.effects else []
        return [
            Partition(self.precision.pattern, self._labels(effects.level), at.astype(int))
            for effects, at in zip(self.effects, places, strict=True)
        ]

    @cached_property
    def circles(self) -> Partition:
        """The values in x that are each other's main neighbours."""
        label = close_circles([each.W for each in self.dependence.filters])
        return Partition(self.precision.pattern, self._labels(label))

    def _labels(self, by_row: Ints) -> Ints:
        """Return the labels of the rows in x, and −1 for the rest of it."""
        return np.pad(by_row[~self.measurement.exact], (0, self._extra), constant_values=-1)

    def target(self, phi: Floats) -> Target:
        """Return the density of x, with the sites that the outcomes give it."""
        at_zero = self._latent(phi, np.zeros(self.size)).value
        errors = self.filter.times(phi, at_zero, self.index(phi).value)
        linear = -self._in_x(self.filter.transposed(phi, errors))
        factor = partial(self.precision.factor, phi[self.moving])
        return Target(factor, linear, self.measurement.sites(phi), self.levels)

    def index(self, phi: Floats) -> Index:
        """Return Zδ/σ, as the parts have changed it."""
        Q, coef = self.coefficients.basis[0], self.parameters.coef
        jacobian = np.zeros((self.n, len(phi)))
        jacobian[:, coef] = Q
        index = Index(Q @ phi[coef], jacobian, lambda weights: 0.0)
        # A square term comes last, since it adds rows to the index.
        for part, at in sorted(self._placed, key=lambda each: each[0].is_square):
            index = part.index(phi, at, index)
        return index

    def started(self, usual: Floats, given: Floats) -> Floats:
        """Let the parts adjust starting values that were found without them."""
        for part in self._within:
            usual = part.started(usual, given)
        return usual

    def normaliser(self, phi: Floats) -> Expansion:
        """Return the log-likelihood's terms that x does not enter, such as log|F|."""
        total, gradient, hessian = 0.0, np.zeros(len(phi)), np.zeros((len(phi),) * 2)
        for part, at in self._placed:
            value, gradient[at], hessian[at[:, None], at] = part.normaliser(phi[at])
            total += value
        return Expansion(total, gradient, hessian)

    def normaliser_by_row(self, phi: Floats) -> Floats:
        """Return each row's term of that gradient, shape (n, p)."""
        terms = np.zeros((self.n, len(phi)))
        for part, at in self._placed:
            terms[:, at] = part.normaliser_by_row(phi[at])
        return terms

    def offset(self, phi: Floats) -> float:
        """Return the part of the log-likelihood that belongs to other equations."""
        return sum(part.offset(phi[at]) for part, at in self._placed)

    def filtered(self, phi: Floats, x: Floats) -> Floats:
        """Return Fx, and then x's standardised effects, for x of shape (size,) or (size, k)."""
        return self._with_effects(self.filter.times(phi, self._in_rows(x)), x)

    def transposed_filter(self, phi: Floats, errors: Floats) -> Floats:
        """Apply the transpose of `filtered`."""
        product = self._in_x(self.filter.transposed(phi, errors[: self.filter.height]))
        product[self.size - self._plain :] += errors[self.filter.height :]
        return product

    def innovations(self, phi: Floats, x: Floats) -> Innovations:
        """Return the standard normals behind x: e, with its derivatives, and then any effects."""
        errors = self.filter.innovations(phi, self._latent(phi, x), self.index(phi))
        return errors._replace(values=self._with_effects(errors.values, x))

    def second_derivatives(self, phi: Floats, errors: Innovations) -> tuple[Floats, Floats]:
        """Return the Hessian of e′e/2 in φ, and the derivatives of the log density's slope in x."""
        curvature, mixed = self.filter.second_derivatives(phi, errors)
        return curvature, -self._in_x(mixed)

    # Between x and the rows.

    @cached_property
    def _unknown(self) -> Ints | slice:
        """Where x lies among the rows and effects."""
        exact = np.pad(self.measurement.exact, (0, self.filter.width - self.n))
        return np.flatnonzero(~exact) if exact.any() else slice(None)

    @property
    def _plain(self) -> int:
        """The number of values at the end of x that F has no row for: they are standard normal."""
        return self._extra - (self.filter.height - self.n)

    @property
    def _extra(self) -> int:
        """The number of values in x that belong to no row: the effects, or else an idle one."""
        return self.filter.width - self.n or int(self.measurement.exact.all())

    def _in_x(self, v: Floats) -> Floats:
        x = v[self._unknown]
        return x if len(x) else np.zeros((1, *v.shape[1:]))

    def _in_rows(self, x: Floats) -> Floats:
        if isinstance(self._unknown, slice):
            return x
        v = np.zeros((self.filter.width, *x.shape[1:]))
        v[self._unknown] = x[: len(self._unknown)]
        return v

    def _with_effects(self, errors: Floats, x: Floats) -> Floats:
        return np.concatenate([errors, x[-self._plain :]]) if self._plain else errors

    def _latent(self, phi: Floats, x: Floats) -> Varying:
        v, known = self._in_rows(x), self.measurement.known(phi)
        if known is None:
            return Varying(v, np.empty((len(v), 0)), np.empty(0, int))
        v[: self.n] += known.value
        return Varying(v, np.pad(known.jacobian, ((0, len(v) - self.n), (0, 0))), known.at)

    def from_rows(self, by_row: Floats) -> Floats:
        """Return the x that has these values in its rows, and no effects."""
        return self._in_x(np.pad(by_row, (0, self.filter.width - self.n)))

    def by_level(self, x: Floats) -> list[Floats]:
        """Return each grouping's part of x, or of any array with the same first axis."""
        v = self._in_rows(x)
        return [v[columns] for term, _, columns, _ in self.filter.terms if term in self.effects]

    def by_row(self, terms: Floats, errors: Floats) -> Floats:
        """Add up terms of x and of the rows of F. Those of no row are shared among the rows."""
        v = self._in_rows(terms).copy()
        v[: len(errors)] += errors
        owners = (each for each in self.filter.terms if each.term.count)
        return sum((term.shares(v[columns]) for term, _, columns, _ in owners), v[: self.n])

    # Simulation.

    def draw(self, theta: Floats, rng: np.random.Generator) -> Self:
        """Return this model on a sample drawn from it."""
        shocks = self.shocks(theta, rng)
        model = self if shocks.Z is self.Z else self.with_regressors(shocks.Z)
        return model.with_outcomes(self.realised(theta, shocks, rng)[1])

    def shocks(self, theta: Floats, rng: np.random.Generator) -> Shocks:
        """Draw the effects, then σε, and then whatever else the parts leave to chance."""
        shocks = self._disturbed(self.effects, theta, Shocks(self.Z, *np.zeros((2, self.n))), rng)
        sigma = self.outcome.scale(theta[self.parameters.outcome])
        noise = sigma * self.outcome.link.noise(rng, self.n)
        others = [part for part in self.parts if part not in self.effects]
        return self._disturbed(others, theta, shocks._replace(noise=noise), rng)

    def _disturbed(
        self, parts: Sequence[Part], theta: Floats, shocks: Shocks, rng: np.random.Generator
    ) -> Shocks:
        for part in parts:
            shocks = part.disturbed(theta[self.parameters.positions(part.blocks)], shocks, rng)
        return shocks

    def realised(
        self, theta: Floats, shocks: Shocks, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Return the y* and the y that follow from these shocks. Unseen rows stay unseen."""
        parts = self.parameters
        if self.dynamics:
            latent = self.dynamics.latent(theta, shocks, rng)
        else:
            index = shocks.Z @ theta[parts.coef] + shocks.effects
            latent = self.dependence.spread(theta[parts.spatial], index, shocks.noise)
        y = self.outcome.observe(latent, theta[parts.outcome], rng)
        return latent, np.where(np.isnan(self.y), np.nan, y)

    def history(
        self,
        theta: Floats,
        shocks: Shocks,
        rng: np.random.Generator,
        period: Ints,
        Z: Callable[[Floats], Floats],
    ) -> tuple[Floats, Floats]:
        """Do the same period by period, where ``Z`` makes the regressors from the y's so far."""
        latent, y = np.empty(self.n), self.y.copy()
        for rows in (np.flatnonzero(period == each) for each in np.unique(period)):
            own = Shocks(*(part[rows] for part in shocks._replace(Z=Z(y))))
            latent[rows], y[rows] = self.among(rows).realised(theta, own, rng)
        return latent, y
