"""The Markov kernel of a system of spatial probits."""

from checks cimport indices, shaped
from libc.stdint cimport int32_t, uint64_t
from slicing cimport LogDetTable
from system_chain cimport Chain, fill
from system_covariance cimport draw_correlations, draw_covariances
from system_lags cimport factorised_log_det
from system_latent cimport draw_latent
from system_regression cimport draw_regression, find_errors
from system_scale cimport draw_scale
from variates cimport bit_source

from functools import partial

import numpy as np

# The lags are updated step by step and rescaled, which would let rounding error build up.
cdef enum:
    REFRESH_EVERY = 32


def advance(problem, state, rng, Py_ssize_t draws, Py_ssize_t thin):
    """Run ``draws * thin`` iterations of ``state.passes`` passes each, changing ``state``.

    Returns the kept rows of (coef, lam, correlation, covariance), those of the effects, and the
    share of the joint moves of correlations and scale that was accepted.
    """
    cdef Chain c
    cdef list held = []
    _read_problem(&c, problem, held)
    _read_restrictions(&c, problem, held)
    _read_units(&c, problem.units, held)
    _read_lags(&c, problem.lags, held)
    _read_state(&c, state, held)
    _make_room(&c, held)
    c.bits = bit_source(rng)
    c.factorised = NULL
    if problem.lags.factorised is not None:
        held.append(partial(problem.lags.factorised, state.lam))
        c.factorised = <void*> held[len(held) - 1]
        c.log_det = factorised_log_det(&c)
    parameters, effects = np.empty((draws, c.K + 3 * c.M * c.M)), np.empty((draws, c.M * c.N))
    cdef double[:, ::1] parameters_out = parameters, effects_out = effects
    cdef bint plain = state.plain_correlations
    cdef Py_ssize_t passes = max(state.passes, 1), gap = thin * passes, step, accepted = 0
    with nogil:
        for step in range(draws * gap):
            if step % REFRESH_EVERY == 0:
                _refresh(&c)
            c.lags_move = c.factorised == NULL or step % passes == 0
            accepted += _one_pass(&c, plain)
            if (step + 1) % gap == 0:
                _record(&c, parameters_out, effects_out, step // gap)
    return parameters, effects, accepted / <double> max(draws * gap * c.M, 1)


def colour_columns(columns):
    """Colour the rows of the data so that two of one colour are in no equation together.

    ``columns`` has several n x n weights side by side. The colouring is greedy; a row for which
    none of the 64 colours is left gets -1.
    """
    cdef Py_ssize_t n = columns.shape[0], width = columns.shape[1], i, j, at, colour
    cdef const Py_ssize_t[::1] start = indices(
        columns.indptr, width + 1, len(columns.indices) + 1
    ).astype(np.intp, copy=False)
    cdef const int32_t[::1] row = indices(columns.indices, len(columns.indices), n).astype(
        np.int32, copy=False
    )
    cdef uint64_t[::1] present = np.zeros(n, dtype=np.uint64)  # a bit for each colour
    cdef uint64_t taken, lowest
    colours = np.empty(n, dtype=np.intp)
    cdef Py_ssize_t[::1] out = colours
    with nogil:
        for i in range(n):
            taken = present[i]
            for j in range(width // n):
                for at in range(start[j * n + i], start[j * n + i + 1]):
                    taken |= present[row[at]]
            lowest = ~taken & (taken + 1)
            present[i] |= lowest
            for j in range(width // n):
                for at in range(start[j * n + i], start[j * n + i + 1]):
                    present[row[at]] |= lowest
            colour = -1
            while lowest:
                colour, lowest = colour + 1, lowest >> 1
            out[i] = colour
    return colours


cdef Py_ssize_t _one_pass(Chain* c, bint plain) except -1 nogil:
    cdef Py_ssize_t m, accepted = 0
    for m in range(c.M):
        draw_latent(c, m)
        draw_regression(c, m)
        accepted += draw_scale(c, m)
    if plain:
        draw_correlations(c)
    if c.N:
        draw_covariances(c)
    return accepted


cdef void _refresh(Chain* c) noexcept nogil:
    cdef Py_ssize_t n = c.n, a, turn, at
    cdef double value
    fill(c.lagged, 0, c.M * c.channels * n)
    for a in range(c.M * c.channels):
        for turn in range(n):
            value = c.z[a // c.channels * n + c.visit[turn]]
            for at in range(c.start[a * n + turn], c.start[a * n + turn + 1]):
                c.lagged[a * n + c.row[at]] += c.weight[at] * value
    for a in range(c.M):
        find_errors(c, a)


cdef void _record(
    const Chain* c, double[:, ::1] parameters, double[:, ::1] effects, Py_ssize_t draw
) noexcept nogil:
    cdef Py_ssize_t square = c.M * c.M, j
    for j in range(c.K):
        parameters[draw, j] = c.coef[j]
    for j in range(square):
        parameters[draw, c.K + j] = c.lam[j]
        parameters[draw, c.K + square + j] = c.correlation[j]
        parameters[draw, c.K + 2 * square + j] = c.covariance[j]
    for j in range(c.M * c.N):
        effects[draw, j] = c.effect[j]


cdef _read_problem(Chain* c, problem, list held):
    c.M, c.n = problem.sign.shape
    c.K, c.cross = len(problem.Z), problem.lags.cross
    if c.M < 2 or not 0 < c.n < 2**31:
        raise ValueError("a system needs two equations, and from 1 to 2^31 rows")
    c.sign = _floats(problem.sign, (c.M, c.n), held)
    c.Z = _floats(problem.Z, (c.K, c.n), held)
    c.first = _offsets(problem.first, c.M + 1, c.K, held)
    c.gram = _floats(problem.gram, (c.K, c.K), held)
    c.prior_mean = _floats(problem.prior_mean, (c.K,), held)
    c.prior_precision = _floats(problem.prior_precision, (c.K, c.K), held)
    c.correlation_shape = problem.correlation_shape
    c.wishart_df, c.wishart_scale = problem.wishart_df, problem.wishart_scale


cdef _read_restrictions(Chain* c, problem, list held):
    fixed = problem.restrictions
    c.offset = NULL
    if problem.offset is not None:
        c.offset = _floats(problem.offset, (c.M, c.n), held)
    c.fixed_lam = _floats(fixed.lam, (c.M, c.M), held)
    c.fixed_correlation = _floats(fixed.correlation, (c.M, c.M), held)
    c.fixed_covariance = _floats(fixed.covariance, (c.M, c.M), held)
    c.scalable = _indices(fixed.scalable.astype(np.intp), c.M, 2, held)


cdef _read_units(Chain* c, units, list held):
    c.N, c.classes = len(units.size_class), len(units.sizes)
    if not c.classes <= c.N <= c.n:
        raise ValueError("more sizes than units, or more units than rows")
    c.unit = _indices(units.of_row, c.n if c.N else 0, c.N, held)
    c.unit_class = _indices(units.size_class, c.N, c.classes, held)
    c.class_size = _floats(units.sizes, (c.classes,), held)
    c.Z_means = _floats(units.Z_means, (c.K, c.N), held)


cdef _read_lags(Chain* c, lags, list held):
    columns = lags.columns
    c.channels, c.roots = lags.overlap.shape[1], len(lags.spectrum)
    if c.channels not in (1, c.M):
        raise ValueError("an outcome has one channel, or one for each equation")
    c.start = _offsets(columns.indptr, c.M * c.channels * c.n + 1, len(columns.data), held)
    rows = indices(columns.indices, len(columns.data), c.n).astype(np.int32, copy=False)
    c.row = <const int32_t*> _address(rows, rows.shape, held)
    c.weight = _floats(columns.data, columns.data.shape, held)
    c.overlap = _floats(lags.overlap, (c.M, c.channels, c.channels, c.n), held)
    c.blocks = len(lags.block_start) - 1
    c.block_start = _offsets(lags.block_start, c.blocks + 1, c.n, held)
    c.visit = _indices(lags.visit, c.n, c.n, held)
    c.radius = _floats(lags.region.radius, (c.M, c.M), held)
    c.bounded = lags.region.bounds is not None
    c.lowest_lag, c.highest_lag = lags.region.bounds or (0, 0)
    c.spectrum = _floats(lags.spectrum, (c.roots, 3), held)
    c.tables = <LogDetTable*> _room(c.M * sizeof(LogDetTable) // sizeof(double) + 1, held)
    if c.roots and not c.cross:
        raise ValueError("a spectrum serves only cross lags")
    for m in range(0 if c.roots else c.M):
        support = lags.supports[m]
        size = max(len(support.values), 4)
        c.tables[m] = LogDetTable(
            _floats(support.values, (size,), held), size, support.low, support.high, support.reach
        )


cdef _read_state(Chain* c, state, list held):
    c.z = _writable(state.z, (c.M, c.n), held)
    c.coef = _writable(state.coef, (c.K,), held)
    c.lam = _writable(state.lam, (c.M, c.M), held)
    c.correlation = _writable(state.correlation, (c.M, c.M), held)
    c.effect = _writable(state.effect, (c.M, c.N), held)
    c.covariance = _writable(state.covariance, (c.M, c.M), held)
    c.log_det_slope = _floats(state.log_det_slope, (c.M, c.M), held)
    c.relaxed = state.relaxed


cdef _make_room(Chain* c, list held):
    cdef Py_ssize_t widest = c.K + 2 * c.M + 1
    c.e = _room(c.M * c.n, held)
    c.lagged = _room(c.M * c.channels * c.n, held)
    c.rows = _room((c.channels + 3) * c.n, held)
    c.chosen = <Py_ssize_t*> _room(2 * c.n, held)
    c.units = _room((widest + 4) * c.N, held)
    c.determinants = _room(4 * c.roots, held)
    c.small = _room(2 * (widest + 1) * (widest + 1), held)


cdef double* _room(Py_ssize_t size, list held) except NULL:
    return _writable(np.zeros(size), (size,), held)


cdef double* _writable(array, tuple shape, list held) except NULL:
    if array.dtype != np.float64 or not (array.flags.c_contiguous and array.flags.writeable):
        raise ValueError("the state's arrays must be writable, contiguous and of float64")
    return <double*> _address(array, shape, held)


cdef const double* _floats(array, tuple shape, list held) except NULL:
    return <const double*> _address(np.asarray(array, dtype=np.float64), shape, held)


cdef const Py_ssize_t* _indices(array, Py_ssize_t size, Py_ssize_t end, list held) except NULL:
    array = indices(array, size, end).astype(np.intp, copy=False)
    return <const Py_ssize_t*> _address(array, (size,), held)


cdef const Py_ssize_t* _offsets(array, Py_ssize_t size, Py_ssize_t last, list held) except NULL:
    if (np.diff(array) < 0).any():
        raise ValueError("offsets must not decrease")
    return _indices(array, size, last + 1, held)


cdef void* _address(array, tuple shape, list held) except NULL:
    """Where the array's values lie, for as long as ``held`` lives."""
    held.append(np.ascontiguousarray(shaped(array, shape)))
    return <void*> <size_t> held[len(held) - 1].__array_interface__["data"][0]
