"""Markov kernels of the spatial probit: without unit effects, and with them in either model.

    lag model:    z = lam W z + X coef + effect + e
    error model:  z = X coef + effect + u,  u = lam W u + e

A pass moves the latent values, then the scale of everything, then the parameters. An iteration
starts with a pass of fresh draws. Its other passes mirror each quantity in its conditional, which
carries the chain on in the direction that it was going, where fresh draws would make it wander.
"""

import numpy as np

from checks cimport indices, shaped
from latent cimport (
    SparseColumns, add_column, filtered_residual, find_batches, spatial_lag, sweep_batch
)
from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t
from numpy.random cimport bitgen_t
from regression cimport Regression, regress
from scaling cimport Scaling, UnitGroups, draw_factor, move_variance
from slicing cimport LogDetTable
from variates cimport bit_source, normal_step, relax_normal
from vectors cimport add_multiple, combine, dot, multiply

# The correlation of an over-relaxed normal with its last value.
cdef double MIRROR = -0.98


cdef class Gibbs:
    """One chain's working memory. It updates the state that it was given, in place."""

    cdef object state
    cdef bitgen_t* bits
    cdef int n, k, units
    cdef double lam, variance, keep
    cdef bint rescales
    cdef SparseColumns W
    cdef Regression fit
    cdef const int64_t[::1] start
    cdef const int32_t[::1] row, batch_ends
    cdef const double[::1] weight, squares, sign, table, prior_shift
    cdef const double[:, ::1] X, WX, prior_precision
    cdef const double[:, :, ::1] design_products
    cdef double[::1] z, coef, effects, e, lag, own, lagged, offset, lagged_offset, score
    cdef double[:, :, ::1] products

    def __init__(self, design, state):
        n, k = len(design.sign), len(design.X)
        if not (n and k):
            raise ValueError("The design needs a row and a regressor.")
        self.n, self.k, self.sign, self.rescales = n, k, design.sign, design.rescales
        self.X = shaped(design.X, (k, n))
        self.WX = shaped(design.WX, (k if len(design.WX) else 0, n))
        self.offset, self.lagged_offset = shaped(design.offsets, (2, n)).copy()
        self.design_products = shaped(design.products, (3, k, k))
        self.prior_precision = shaped(design.prior_precision, (k, k))
        self.prior_shift = shaped(design.prior_shift, (k,))
        self.state, self.lam, self.variance = state, state.lam, state.variance
        self.z, self.coef = shaped(state.latent, (n,)), shaped(state.coef, (k,))
        self.effects, self.units = state.effects, len(state.effects)
        self.e, self.lag, self.own, self.lagged = np.empty((4, n))
        self._bind_weights(design.weights)
        self._bind_regression(design.support)

    cdef _bind_weights(self, weights):
        cdef int32_t[:, ::1] work = np.empty((2, self.n), np.int32)
        n, size = self.n, len(weights.row)
        self.start = indices(weights.start, n + 1, size + 1)
        # A spare entry gives weights without links something to point at.
        self.row = indices(weights.row, size, n) if size else np.zeros(1, np.int32)
        self.weight = shaped(weights.weight, (size,)) if size else np.zeros(1)
        self.squares = shaped(weights.squares, (n,))
        self.W = SparseColumns(n, &self.start[0], &self.row[0], &self.weight[0], &self.squares[0])
        self.batch_ends = work[0, :find_batches(&self.W, &work[0, 0], &work[1, 0])]

    cdef _bind_regression(self, support):
        cdef LogDetTable table = LogDetTable(NULL, 0, 0, 0, 0)
        if support is not None:
            self.table = shaped(support.values, (max(len(support.values), 4),))
            table = LogDetTable(
                &self.table[0], len(self.table), support.low, support.high, support.reach
            )
        self.products, self.score = np.zeros((4, self.k + 1, self.k + 1)), np.empty(self.k)
        self.fit = Regression(
            self.k, &self.products[0, 0, 0], &self.products[1, 0, 0], &self.products[2, 0, 0],
            &self.products[3, 0, 0], &self.score[0], len(self.WX) > 0, table,
        )

    def run(self, rng, Py_ssize_t draws, Py_ssize_t thin, int passes):
        """Return ``draws`` rows of (coef, lam, variance), and as many of the unit effects."""
        cdef double[:, ::1] parameters = np.empty((draws, self.k + 2))
        cdef double[:, ::1] effects = np.empty((draws, self.units))
        cdef Py_ssize_t draw, step, j
        self.bits = bit_source(rng)
        with nogil:
            spatial_lag(&self.W, &self.z[0], &self.lag[0])
            self.remove_offsets()
            for draw in range(draws):
                for step in range(thin * passes):
                    self.make_pass(step % passes > 0)
                for j in range(self.k):
                    parameters[draw, j] = self.coef[j]
                parameters[draw, self.k], parameters[draw, self.k + 1] = self.lam, self.variance
                for j in range(self.units):
                    effects[draw, j] = self.effects[j]
        self.state.lam, self.state.variance = self.lam, self.variance
        return np.asarray(parameters), np.asarray(effects)

    cdef void make_pass(self, bint reflect) noexcept nogil:
        cdef Py_ssize_t batch, first = 0
        self.keep = MIRROR if reflect else 0
        self.find_residuals()
        self.lag[:] = 0
        for batch in range(self.batch_ends.shape[0]):
            sweep_batch(
                self.bits, &self.W, first, self.batch_ends[batch] - first, self.lam, &self.sign[0],
                &self.z[0], &self.e[0], &self.lag[0], self.keep,
            )
            first = self.batch_ends[batch]
        if self.rescales:
            self.rescale()
        self.move_parameters()

    cdef void remove_offsets(self) noexcept nogil:
        combine(self.n, &self.z[0], -1, &self.offset[0], &self.own[0])
        combine(self.n, &self.lag[0], -1, &self.lagged_offset[0], &self.lagged[0])

    cdef void find_residuals(self) noexcept nogil:
        cdef int j
        cdef double lam = self.lam
        combine(self.n, &self.own[0], -lam, &self.lagged[0], &self.e[0])
        for j in range(self.k):
            add_multiple(self.n, -self.coef[j], &self.X[j, 0], &self.e[0])
        for j in range(self.WX.shape[0]):
            add_multiple(self.n, lam * self.coef[j], &self.WX[j, 0], &self.e[0])

    cdef void rescale(self) noexcept nogil:
        """The outcomes see only signs, so they say nothing about a common factor."""
        cdef Scaling terms = self.scaling()
        self.apply_factor(draw_factor(self.bits, &terms, self.keep < 0))

    cdef Scaling scaling(self) noexcept nogil:
        cdef double* coef = &self.coef[0]
        cdef double squares = dot(self.n, &self.e[0], &self.e[0])
        cdef int j
        for j in range(self.k):
            squares += coef[j] * dot(self.k, &self.prior_precision[j, 0], coef)
        return Scaling(self.n + self.k, dot(self.k, &self.prior_shift[0], coef), squares, 0)

    cdef void apply_factor(self, double g) noexcept nogil:
        multiply(self.n, g, &self.z[0])
        multiply(self.n, g, &self.lag[0])
        multiply(self.k, g, &self.coef[0])

    cdef void move_parameters(self) noexcept nogil:
        self.remove_offsets()
        self.find_products()
        self.lam = regress(self.bits, &self.fit, self.lam, &self.coef[0], self.keep)

    cdef void find_products(self) noexcept nogil:
        cdef int i, j, part, n = self.n, k = self.k
        cdef double* own = &self.own[0]
        cdef double* lagged = &self.lagged[0]
        for i in range(k):
            for j in range(i + 1):
                for part in range(3):
                    self.products[part, i, j] = self.design_products[part, i, j]
                self.products[0, i, j] += self.prior_precision[i, j]
            self.products[0, k, i] = dot(n, &self.X[i, 0], own) + self.prior_shift[i]
            self.products[1, k, i] = dot(n, &self.X[i, 0], lagged)
            self.products[2, k, i] = 0
            if self.fit.filters_regressors:
                self.products[1, k, i] += dot(n, &self.WX[i, 0], own)
                self.products[2, k, i] = dot(n, &self.WX[i, 0], lagged)
        self.products[0, k, k] = dot(n, own, own)
        self.products[1, k, k] = 2 * dot(n, own, lagged)
        self.products[2, k, k] = dot(n, lagged, lagged)


cdef class PanelGibbs(Gibbs):
    """What the two models with unit effects share: the prior on their variance.

    Under the paper's prior the intercept, ``tie`` times coef, has that variance too.
    """

    cdef const int32_t[::1] unit
    cdef const double[::1] tie
    cdef double shape, scale
    cdef bint ties, holds_variance

    def __init__(self, design, state):
        super().__init__(design, state)
        self.unit = indices(design.units.code, self.n, self.units)
        self.tie, self.ties = shaped(design.units.tie, (self.k,)), design.units.tie.any()
        self.holds_variance = design.units.prior is None
        if not self.holds_variance:
            # The tie's own normalising constant counts as half an observation.
            self.shape = design.units.prior.shape + self.ties / 2.0
            self.scale = design.units.prior.scale

    cdef double tied_scale(self) noexcept nogil:
        return self.scale + dot(self.k, &self.tie[0], &self.coef[0]) ** 2 / 2

    cdef Scaling scaling(self) noexcept nogil:
        cdef Scaling terms = Gibbs.scaling(self)
        terms.power -= 2 * self.shape
        terms.inverse = self.scale / self.variance
        return terms

    cdef void apply_factor(self, double g) noexcept nogil:
        Gibbs.apply_factor(self, g)
        multiply(self.units, g, &self.effects[0])
        self.variance *= g * g

    cdef void find_products(self) noexcept nogil:
        cdef int i, j
        Gibbs.find_products(self)
        for i in range(self.k):
            for j in range(i + 1):
                self.products[0, i, j] += self.tie[i] * self.tie[j] / self.variance


cdef class LagPanelGibbs(PanelGibbs):
    """The lag model, whose unit effects integrate out of every parameter's conditional.

    A unit with T rows whose residuals sum to s has effect N(c s, c), c = variance/(1 + T variance).
    Units are grouped by T.
    """

    cdef const int32_t[::1] group
    cdef const double[::1] group_rows, group_units
    cdef const double[:, ::1] X_sums
    cdef const double[:, :, ::1] group_products
    cdef double[::1] own_sums, lagged_sums, sums, own_shrunk, lagged_shrunk, shrink, group_squares

    def __init__(self, design, state):
        super().__init__(design, state)
        units, groups = design.units, len(design.units.group_rows)
        self.group, self.group_rows = indices(units.group, self.units, groups), units.group_rows
        self.group_units = np.bincount(units.group, minlength=groups).astype(float)
        self.X_sums = shaped(units.X_sums, (self.k, self.units))
        self.group_products = shaped(units.group_products, (groups, self.k, self.k))
        work = np.empty((5, self.units))
        self.own_sums, self.lagged_sums, self.sums, self.own_shrunk, self.lagged_shrunk = work
        self.shrink, self.group_squares = np.empty((2, groups))

    cdef void find_residuals(self) noexcept nogil:
        cdef int i
        Gibbs.find_residuals(self)
        for i in range(self.n):
            self.e[i] -= self.effects[self.unit[i]]

    cdef void move_parameters(self) noexcept nogil:
        cdef int u
        cdef double c
        self.remove_offsets()
        self.sum_by_unit()
        self.find_conditionals()
        # Until the end of this step the effects are held as scores, which no parameter informs.
        for u in range(self.units):
            c = self.shrink[self.group[u]]
            self.effects[u] = (self.effects[u] - c * self.sums[u]) / sqrt(c)
        if not self.holds_variance:
            self.update_variance()
        self.find_products()
        self.lam = regress(self.bits, &self.fit, self.lam, &self.coef[0], self.keep)
        self.find_conditionals()
        for u in range(self.units):
            c = self.shrink[self.group[u]]
            self.effects[u] = (
                c * self.sums[u] + sqrt(c) * relax_normal(self.bits, self.effects[u], self.keep)
            )

    cdef void sum_by_unit(self) noexcept nogil:
        cdef int i
        self.own_sums[:] = 0
        self.lagged_sums[:] = 0
        for i in range(self.n):
            self.own_sums[self.unit[i]] += self.own[i]
            self.lagged_sums[self.unit[i]] += self.lagged[i]

    cdef void find_conditionals(self) noexcept nogil:
        cdef int j
        self.find_shrinkage()
        combine(self.units, &self.own_sums[0], -self.lam, &self.lagged_sums[0], &self.sums[0])
        for j in range(self.k):
            add_multiple(self.units, -self.coef[j], &self.X_sums[j, 0], &self.sums[0])

    cdef void find_shrinkage(self) noexcept nogil:
        cdef Py_ssize_t g
        for g in range(self.shrink.shape[0]):
            self.shrink[g] = self.variance / (1 + self.group_rows[g] * self.variance)

    cdef void update_variance(self) noexcept nogil:
        cdef int u
        cdef UnitGroups groups = UnitGroups(
            self.group_rows.shape[0], &self.group_rows[0], &self.group_units[0],
            &self.group_squares[0], self.shape, self.tied_scale(),
        )
        self.group_squares[:] = 0
        for u in range(self.units):
            self.group_squares[self.group[u]] += self.sums[u] * self.sums[u]
        self.variance = move_variance(self.bits, &groups, self.variance, self.keep < 0)
        self.find_shrinkage()

    cdef void find_products(self) noexcept nogil:
        cdef int u, i, j, g, N = self.units, k = self.k
        PanelGibbs.find_products(self)
        for u in range(N):
            self.own_shrunk[u] = self.shrink[self.group[u]] * self.own_sums[u]
            self.lagged_shrunk[u] = self.shrink[self.group[u]] * self.lagged_sums[u]
        for i in range(k):
            for g in range(self.shrink.shape[0]):
                for j in range(i + 1):
                    self.products[0, i, j] -= self.shrink[g] * self.group_products[g, i, j]
            self.products[0, k, i] -= dot(N, &self.X_sums[i, 0], &self.own_shrunk[0])
            self.products[1, k, i] -= dot(N, &self.X_sums[i, 0], &self.lagged_shrunk[0])
        self.products[0, k, k] -= dot(N, &self.own_sums[0], &self.own_shrunk[0])
        self.products[1, k, k] -= 2 * dot(N, &self.own_sums[0], &self.lagged_shrunk[0])
        self.products[2, k, k] -= dot(N, &self.lagged_sums[0], &self.lagged_shrunk[0])


cdef class ErrorPanelGibbs(PanelGibbs):
    """The error model. The filter couples its unit effects, so they move one by one.

    Other moves trade them against their variance and against coef, and then they are an offset.
    """

    cdef const int32_t[::1] rows, first_row
    cdef const double[:, ::1] directions, levels, fixed_offsets
    cdef double[::1] spread, lagged_spread

    def __init__(self, design, state):
        super().__init__(design, state)
        units = design.units
        self.rows = indices(units.rows, self.n, self.n)
        self.first_row = indices(units.first_row, self.units + 1, self.n + 1)
        self.directions = shaped(units.directions, (len(units.levels), self.k))
        self.levels = shaped(units.levels, (len(units.levels), self.units))
        self.fixed_offsets = design.offsets
        self.spread, self.lagged_spread = np.empty((2, self.n))
        self.set_offsets()

    cdef void spread_effects(self) noexcept nogil:
        cdef int i
        for i in range(self.n):
            self.spread[i] = self.effects[self.unit[i]]
        spatial_lag(&self.W, &self.spread[0], &self.lagged_spread[0])

    cdef void set_offsets(self) noexcept nogil:
        cdef int i
        self.spread_effects()
        for i in range(self.n):
            self.offset[i] = self.fixed_offsets[0, i] + self.spread[i]
            self.lagged_offset[i] = self.fixed_offsets[1, i] + self.lagged_spread[i]

    cdef void apply_factor(self, double g) noexcept nogil:
        PanelGibbs.apply_factor(self, g)
        multiply(self.n, g, &self.e[0])

    cdef void move_parameters(self) noexcept nogil:
        cdef int u, j
        for u in range(self.units):
            self.move_effect(u)
        if not self.holds_variance:
            self.stretch_effects()
            self.update_variance()
        for j in range(self.levels.shape[0]):
            self.trade(&self.directions[j, 0], &self.levels[j, 0])
        self.set_offsets()
        Gibbs.move_parameters(self)

    cdef void move_effect(self, int u) noexcept nogil:
        # A unit's rows lie in different periods, so their columns of the filter are orthogonal.
        cdef double precision = 1 / self.variance, slope = -self.effects[u] / self.variance, step
        cdef int at
        for at in range(self.first_row[u], self.first_row[u + 1]):
            precision += 1 + self.lam * self.lam * self.W.squares[self.rows[at]]
            slope += filtered_residual(&self.W, self.rows[at], self.lam, &self.e[0])
        step = normal_step(self.bits, slope, precision, self.keep)
        self.effects[u] += step
        for at in range(self.first_row[u], self.first_row[u + 1]):
            self.e[self.rows[at]] -= step
            add_column(&self.W, self.rows[at], self.lam * step, &self.e[0])

    cdef void stretch_effects(self) noexcept nogil:
        """Scale the effects together with their deviation, which frees a variance near zero."""
        cdef double* filtered = &self.spread[0]
        self.spread_effects()
        add_multiple(self.n, -self.lam, &self.lagged_spread[0], filtered)
        cdef double squares = dot(self.n, filtered, filtered)
        cdef Scaling terms = Scaling(
            -2 * self.shape, squares + dot(self.n, filtered, &self.e[0]), squares,
            self.tied_scale() / self.variance,
        )
        cdef double g = draw_factor(self.bits, &terms, self.keep < 0)
        multiply(self.units, g, &self.effects[0])
        self.variance *= g * g

    cdef void update_variance(self) noexcept nogil:
        cdef double squares = dot(self.units, &self.effects[0], &self.effects[0])
        cdef Scaling terms = Scaling(
            -2 * self.shape - self.units, 0, 0, (self.tied_scale() + squares / 2) / self.variance
        )
        self.variance *= draw_factor(self.bits, &terms, self.keep < 0) ** 2

    cdef void trade(self, const double* direction, const double* level) noexcept nogil:
        """Move coef along a regressor that is constant within units, and the effects against it."""
        cdef int j, k = self.k
        cdef double tied = dot(k, &self.tie[0], direction)
        cdef double precision = (dot(self.units, level, level) + tied * tied) / self.variance
        cdef double slope = dot(self.units, level, &self.effects[0])
        slope = (slope - tied * dot(k, &self.tie[0], &self.coef[0])) / self.variance
        for j in range(k):
            precision += direction[j] * dot(k, &self.prior_precision[j, 0], direction)
            slope += direction[j] * (
                self.prior_shift[j] - dot(k, &self.prior_precision[j, 0], &self.coef[0])
            )
        cdef double step = normal_step(self.bits, slope, precision, self.keep)
        add_multiple(k, step, direction, &self.coef[0])
        add_multiple(self.units, -step, level, &self.effects[0])
