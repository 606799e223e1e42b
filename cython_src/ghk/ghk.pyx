"""The GHK simulator over a supernodal factor, a block of draws at a time."""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY
from libc.stdint cimport int64_t
from libc.string cimport memset

from lanes cimport LANES, PAIRS, lane_total
from recursion cimport (
    Block, Column, FactorSlopes, Plan, Unit, pull_back, pull_back_hubs, push_forward, visit,
    weigh_hubs,
)
from tail_loops cimport exp_each
from tails cimport plain_exp
from vectorised cimport widest_level


cdef extern from *:
    """
    SPLDV_VECTORISED(spldv_weigh)
    SPLDV_VECTORISED(spldv_average)
    """
    void weigh_on "spldv_weigh_on"(int level, void* job) noexcept nogil
    void average_on "spldv_average_on"(int level, void* job) noexcept nogil


cdef enum:
    # The columns of a group's sums. Sums of weights are relative to exp(TOP), the largest so far.
    TOP, WEIGHTS, SQUARES, PAIR_SQUARES, GRADIENT

PAIRS_PER_BLOCK = PAIRS
SUMS_HEAD = GRADIENT

cdef struct Job:
    const Plan* plan
    Block block
    const double* uniforms
    Py_ssize_t unit_stride, pairs
    double* out


cdef inline void weigh "spldv_weigh"(void* pointer) noexcept nogil:
    """Add one block of draws to the sums of one independent group of units."""
    cdef Job job = (<Job*> pointer)[0]
    cdef double[LANES] step, weights
    cdef Py_ssize_t i, j
    for i in range(LANES):
        weights[i] = 0 if i % PAIRS < job.pairs else -INFINITY
    for j in range(job.block.end - 1, job.block.first - 1, -1):
        visit(job.plan, &job.block, j, job.uniforms + j * job.unit_stride, step)
        for i in range(LANES):
            weights[i] += step[i]
    weigh_hubs(job.plan, &job.block, weights)
    add_weights(weights, job.out, job.plan.parameters)
    memset(job.block.scratch, 0, (job.block.end - job.block.first) * LANES * sizeof(double))
    pull_back_hubs(job.plan, &job.block, weights, job.out + GRADIENT)
    for j in range(job.block.first, job.block.end):
        pull_back(job.plan, &job.block, j, weights, job.out + GRADIENT)


cdef inline void add_weights(double* weights, double* out, Py_ssize_t parameters) noexcept nogil:
    """Turn log weights into weights, in place, and add them to the sums."""
    cdef double top = out[TOP], shrink
    cdef Py_ssize_t i
    for i in range(LANES):
        top = max(top, weights[i])
    shrink, out[TOP] = plain_exp(out[TOP] - top), top
    for i in range(parameters):
        out[GRADIENT + i] *= shrink
    for i in range(LANES):
        weights[i] = plain_exp(weights[i] - top)
    out[WEIGHTS] = shrink * out[WEIGHTS] + lane_total(weights)
    out[SQUARES] *= shrink * shrink
    out[PAIR_SQUARES] *= shrink * shrink
    for i in range(PAIRS):
        out[SQUARES] += weights[i] * weights[i] + weights[i + PAIRS] * weights[i + PAIRS]
        out[PAIR_SQUARES] += (weights[i] + weights[i + PAIRS]) * (weights[i] + weights[i + PAIRS])


cdef inline void average "spldv_average"(void* pointer) noexcept nogil:
    """Add one block of draws to each unit's own sum of probabilities, and to its derivatives."""
    cdef Job job = (<Job*> pointer)[0]
    cdef double[LANES] step, floored
    cdef Py_ssize_t i, j, parameter, width = job.plan.parameters + 1
    # The derivatives of the floored probabilities need them again. No unit has a width here.
    cdef double* chances = job.block.mass_by_width
    cdef double* row
    for j in range(job.block.end - 1, job.block.first - 1, -1):
        visit(job.plan, &job.block, j, job.uniforms + j * job.unit_stride, step)
        row = chances + (j - job.block.first) * LANES
        exp_each(step, step, LANES)
        for i in range(LANES):
            floored[i] = max(step[i], DBL_EPSILON) if i % PAIRS < job.pairs else 0
            row[i] = floored[i] if step[i] > DBL_EPSILON else 0
        job.out[j * width] += lane_total(floored)
    for parameter in range(job.plan.parameters):
        for j in range(job.block.end - 1, job.block.first - 1, -1):
            row = chances + (j - job.block.first) * LANES
            job.out[j * width + 1 + parameter] += push_forward(
                job.plan, &job.block, j, parameter, row
            )


cdef class Layout:
    """The columns of a supernodal factor, and the groups of units that it leaves independent.

    ``hubs`` lists, for each unit whose links were left out of the factor, that unit and then its
    neighbours. The links' values follow the factor's own, in the same order.
    """

    cdef int64_t[:, ::1] columns
    cdef int[::1] rows, hubs
    cdef int64_t[::1] cuts
    cdef readonly Py_ssize_t units, size, groups, largest

    def __cinit__(self, first, row_start, rows, value_start, hubs=()):
        rows = np.array(rows, np.intc)
        columns, reach = _columns(first, row_start, rows, value_start)
        self.units, self.size = len(columns), value_start[len(first) - 1]
        hubs = [np.array(members, np.intc) for members in hubs]
        parts, row_count = [columns], len(rows)
        for members in hubs:
            if len(members) < 2 or members.min() < 0 or members.max() >= self.units:
                raise ValueError("a hub needs neighbours, all inside the factor")
            reach[members.min()] = max(reach[members.min()], members.max())
            parts.append([[self.size, row_count, len(members) - 1]])
            self.size, row_count = self.size + len(members) - 1, row_count + len(members) - 1
        self.columns = np.concatenate(parts)
        self.rows = np.concatenate([rows] + [members[1:] for members in hubs])
        self.hubs = np.array([members[0] for members in hubs], np.intc)
        ends = np.flatnonzero(np.maximum.accumulate(reach) == np.arange(self.units)) + 1
        self.cuts = np.append(0, ends).astype(np.int64)
        self.groups, self.largest = len(ends), np.diff(self.cuts).max()

    @property
    def diagonal(self):
        """Where each column's diagonal lies among the values."""
        return np.asarray(self.columns)[:self.units, 0] - 1


def _columns(first, row_start, rows, value_start):
    """Check the supernodes; return each column's Column, and its last row."""
    first, row_start, value_start = [
        np.array(offsets, np.int64, ndmin=1) for offsets in (first, row_start, value_start)
    ]
    widths, heights = np.diff(first), np.diff(row_start)
    if not (
        len(first) == len(row_start) == len(value_start) > 1
        and first[0] == row_start[0] == value_start[0] == 0
        and row_start[len(widths)] == len(rows)
        and ((0 < widths) & (widths <= heights) & (heights <= len(rows))).all()
        and (np.diff(value_start) == widths * heights).all()
    ):
        raise ValueError("the offsets do not describe supernodes")
    node = np.repeat(np.arange(len(widths)), widths)
    place = np.arange(len(node)) - first[node]
    rising = np.diff(rows.astype(np.int64), prepend=-1) > 0
    rising[row_start[:len(widths)]] = True
    if not rising.all() or (rows[row_start[node] + place] != first[node] + place).any():
        raise ValueError("each supernode's rows must ascend from its own columns")
    if rows.max() >= len(node):
        raise ValueError("a row lies outside the factor")
    below = value_start[node] + place * (heights[node] + 1) + 1
    columns = np.column_stack([below, row_start[node] + place + 1, heights[node] - place - 1])
    return columns, rows[row_start[node + 1] - 1]


cdef class Recursion:
    """A factor, the coefficients of each unit (see recursion.pxd), and their derivatives."""

    cdef readonly Layout layout
    cdef object arrays
    cdef Plan plan

    def __cinit__(
        self,
        Layout layout not None,
        const double[::1] values not None,
        const double[:, ::1] value_slopes not None,
        const double[:, ::1] units not None,
        const double[:, ::1] offset_slopes not None,
        const double[:, ::1] margin_slopes not None,
        const double[:, ::1] width_slopes not None,
        const int[::1] moving not None,
        const double[:, :, ::1] factor_slopes not None,
    ):
        cdef Py_ssize_t n = layout.units, p = offset_slopes.shape[1], m = moving.shape[0]
        if not (
            values.shape[0] == value_slopes.shape[1] == layout.size
            and units.shape[0] == offset_slopes.shape[0] == margin_slopes.shape[0] == n
            and units.shape[1] * sizeof(double) == sizeof(Unit)
            and margin_slopes.shape[1] == width_slopes.shape[1] == p > 0
            and value_slopes.shape[0] == factor_slopes.shape[1] == m > 0
            and (factor_slopes.shape[0], factor_slopes.shape[2]) == (n, 2)
            and 0 <= np.min(moving) <= np.max(moving) < p
            and (width_slopes.shape[0] == n or np.isinf(units[:, 5]).all())
        ):
            raise ValueError("the arrays do not fit the layout")
        self.layout = layout
        self.arrays = (
            values, value_slopes, units, offset_slopes, margin_slopes, width_slopes, moving,
            factor_slopes,
        )
        self.plan = Plan(
            <const Column*> &layout.columns[0, 0], &layout.rows[0], &values[0],
            <const Unit*> &units[0, 0], &offset_slopes[0, 0], &margin_slopes[0, 0], NULL, p,
            &moving[0], &value_slopes[0, 0], <const FactorSlopes*> &factor_slopes[0, 0, 0], m,
            layout.size, NULL, layout.hubs.shape[0], n,
        )
        if width_slopes.shape[0]:
            self.plan.width_slopes = &width_slopes[0, 0]
        if self.plan.hub_count:
            self.plan.hubs = &layout.hubs[0]

    @property
    def shape(self):
        """The numbers of units and of parameters."""
        return self.layout.units, self.plan.parameters

    def weigh(self, uniforms, Py_ssize_t pairs, work, double[:, ::1] out not None, int level=2):
        """Add draws to ``out``, a row of sums per group that starts with -inf and then zeros.

        ``uniforms`` is blocks by units (or one row for all) by PAIRS_PER_BLOCK, of which the
        first ``pairs`` pairs count. ``work`` has the shape (7, largest group, lanes).
        """
        if out.shape[0] != self.layout.groups or out.shape[1] != GRADIENT + self.plan.parameters:
            raise ValueError("out needs a row of sums for each group")
        self.run(True, uniforms, pairs, work, out, level)

    def average(self, uniforms, Py_ssize_t pairs, work, double[:, ::1] out not None, int level=2):
        """Add each unit's factors of the weights, and their derivatives, to its row of ``out``.

        For textbook draws with one bound, where that factor is a probability.
        """
        if out.shape[0] != self.shape[0] or out.shape[1] != 1 + self.plan.parameters:
            raise ValueError("out needs a row for each unit")
        self.run(False, uniforms, pairs, work, out, level)

    cdef run(
        self, bint weighted, const double[:, :, ::1] uniforms, Py_ssize_t pairs,
        double[:, :, ::1] work, double[:, ::1] out, int level,
    ):
        if uniforms is None or uniforms.shape[1] not in (1, self.shape[0]):
            raise ValueError("uniforms need one row, or one for each unit")
        if uniforms.shape[2] != PAIRS or not 0 < pairs <= uniforms.shape[0] * PAIRS:
            raise ValueError("there are too few uniforms")
        if work is None or work.shape[0] < 7 or work.shape[2] != LANES:
            raise ValueError("the work array has the wrong shape")
        if work.shape[1] < self.layout.largest:
            raise ValueError("the work array is too small")
        cdef Job job
        cdef Py_ssize_t group, block
        job.plan, job.unit_stride = &self.plan, PAIRS if uniforms.shape[1] > 1 else 0
        job.block = Block(
            0, 0, &work[0, 0, 0], &work[1, 0, 0], &work[2, 0, 0], &work[3, 0, 0], &work[4, 0, 0],
            &work[5, 0, 0], &work[6, 0, 0],
        )
        level = min(level, widest_level())
        with nogil:
            for group in range(self.layout.groups):
                job.block.first = self.layout.cuts[group]
                job.block.end = self.layout.cuts[group + 1]
                job.out = &out[group if weighted else 0, 0]
                for block in range((pairs + PAIRS - 1) // PAIRS):
                    job.uniforms, job.pairs = &uniforms[block, 0, 0], pairs - block * PAIRS
                    if weighted:
                        weigh_on(level, &job)
                    else:
                        average_on(level, &job)
