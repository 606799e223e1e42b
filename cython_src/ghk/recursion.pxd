# One block of draws through the GHK recursion: forward, and its derivatives in either direction.
#
# Units are visited from last to first in the order of a Cholesky factor L. For unit j and a draw,
#     s = sum over k > j of L[k, j] e[k],   t = offset + gain * s,   z = sign * (margin + t),
#     x = quantile(u * cdf(z)),             e[j] = scale * (t - sign * x),
# and the draw's log weight grows by log cdf(z) + (t^2 - s^2) / 2. For a unit with two bounds, x
# lies between z - width and z, and the mass of that interval stands for cdf(z).
#
# Each unit has one row of LANES draws in every work array, so all inner loops are contiguous and
# of fixed length. Lane l + PAIRS is the antithetic twin of lane l.

from libc.math cimport INFINITY
from libc.stdint cimport int64_t

from lanes cimport LANES, PAIRS, gather, lane_total, scatter, store
from tail_loops cimport exp_each, log_each, mills_each, tail_point_each, tail_ratio_each


cdef struct Unit:
    double sign, offset, gain, margin, scale, width

cdef struct FactorSlopes:
    # One unit's derivatives in one of the parameters that move the factor.
    double gain, log_scale

cdef struct Column:
    # The entries below the diagonal: where their values and row numbers start, and how many.
    int64_t values, rows, count

cdef struct Plan:
    const Column* columns
    const int* rows
    const double* values
    const Unit* units
    # Units by parameters.
    const double* offset_slopes
    const double* margin_slopes
    const double* width_slopes
    Py_ssize_t parameters
    # The parameters that move the factor: their positions, a row of value_slopes for each, and
    # factor_slopes by unit and then by parameter.
    const int* moving
    const double* value_slopes
    const FactorSlopes* factor_slopes
    Py_ssize_t moving_count, value_count
    # Units whose row of A was left out of L. Its other entries are column first_hub + i.
    const int* hubs
    Py_ssize_t hub_count, first_hub

cdef struct Block:
    # The units first <= j < end, which depend on no others. Work rows count from `first`.
    Py_ssize_t first, end
    double* error
    double* sums  # s
    double* mass_by_z  # the derivative of the log mass
    double* x_by_z
    double* scratch
    double* mass_by_width
    double* x_by_width


cdef inline void column_sum(
    const Plan* plan, const Block* block, Py_ssize_t j, const double* values,
    const double* work, double* out,
) noexcept nogil:
    cdef Column column = plan.columns[j]
    gather(values + column.values, plan.rows + column.rows, column.count, block.first, work, out)


cdef inline void column_spread(
    const Plan* plan, const Block* block, Py_ssize_t j, const double* amounts, double* work
) noexcept nogil:
    cdef Column column = plan.columns[j]
    cdef const double* values = plan.values + column.values
    scatter(values, plan.rows + column.rows, column.count, block.first, amounts, work)


cdef inline void truncated_draws(
    const double* z, const double* u, double* x, double* log_mass, double* mills, double* x_by_z
) noexcept nogil:
    """Draw standard normals below z. Short loops let the processor overlap their iterations."""
    cdef double[LANES] ratio, bell, mass, side
    cdef double tail, body, below, above, smaller
    cdef Py_ssize_t i
    tail_ratio_each(z, ratio, LANES)
    for i in range(LANES):
        bell[i] = -0.5 * z[i] * z[i]
    exp_each(bell, bell, LANES)
    for i in range(LANES):
        # On the left, the factor exp(-z^2 / 2) stays out until logarithms have been taken.
        tail = ratio[i] * bell[i]
        body = ratio[i] if z[i] < 0 else 1 - tail
        mills[i] = 0.3989422804014327 * (1 if z[i] < 0 else bell[i]) / body
        below, above = u[i] * body, (1 - u[i]) + u[i] * tail
        side[i] = -1.0 if below < 0.5 else 1.0
        smaller = below if below < 0.5 else above
        mass[i] = smaller if smaller > 1e-300 else 1e-300
        ratio[i] = body
        bell[i] = -0.5 * z[i] * z[i] if z[i] < 0 else 0
    log_each(ratio, log_mass, LANES)
    log_each(mass, mass, LANES)
    for i in range(LANES):
        log_mass[i] += bell[i]
        mass[i] += bell[i]
    tail_point_each(mass, x, LANES)
    for i in range(LANES):
        x[i] *= side[i]
        x_by_z[i] = 0.5 * (x[i] - z[i]) * (x[i] + z[i])
    exp_each(x_by_z, x_by_z, LANES)
    for i in range(LANES):
        x_by_z[i] *= u[i]


cdef inline void interval_draws(
    const double* z, double width, const double* u, double* x, double* log_mass,
    double* mass_by_z, double* x_by_z, double* mass_by_width, double* x_by_width,
) noexcept nogil:
    """Draw standard normals between z - width and z.

    An interval that leans right is mirrored, so that its far end is always in the left tail. It is
    then a draw below the near end, from a uniform that starts at the far end's share of the mass.
    """
    cdef double[LANES] side, near, far, own, share, rest, stretched, mills, x_by_near, fall
    cdef double body, at_near, at_far, by_near, by_far
    cdef Py_ssize_t i
    for i in range(LANES):
        side[i] = 1.0 if 2 * z[i] < width else -1.0
        near[i] = z[i] if side[i] > 0 else width - z[i]
        far[i] = near[i] - width
        own[i] = u[i] if side[i] > 0 else 1 - u[i]
        fall[i] = 0.5 * width * (near[i] + far[i])
    exp_each(fall, fall, LANES)  # pdf(far) / pdf(near)
    mills_each(near, share, LANES)
    tail_ratio_each(far, far, LANES)
    for i in range(LANES):
        body = share[i] * fall[i] * far[i] * 2.5066282746310002
        share[i] = body if body < 1 - 1e-15 else 1 - 1e-15
        rest[i] = 1 - share[i]
        stretched[i] = share[i] + own[i] * rest[i]
    truncated_draws(near, stretched, x, log_mass, mills, x_by_near)
    log_each(rest, rest, LANES)
    for i in range(LANES):
        log_mass[i] += rest[i]
        at_near = mills[i] / (1 - share[i])
        at_far = at_near * fall[i]
        body = x_by_near[i] / (stretched[i] if stretched[i] > 1e-300 else 1e-300)
        by_near, by_far = own[i] * body, (1 - own[i]) * body * fall[i]
        x[i] *= side[i]
        mass_by_z[i], x_by_z[i] = side[i] * (at_near - at_far), by_near + by_far
        mass_by_width[i] = at_far if side[i] > 0 else at_near
        x_by_width[i] = -by_far if side[i] > 0 else -by_near


cdef inline void visit(
    const Plan* plan, const Block* block, Py_ssize_t j, const double* uniforms, double* log_step
) noexcept nogil:
    """Draw unit j, and give each draw's change in log weight."""
    cdef Unit unit = plan.units[j]
    cdef double[LANES] s, t, z, u, x, log_mass, mass_by_z, x_by_z, mass_by_width, x_by_width
    cdef Py_ssize_t i, at = (j - block.first) * LANES
    column_sum(plan, block, j, plan.values, block.error, s)
    for i in range(LANES):
        t[i] = unit.offset + unit.gain * s[i]
        z[i] = unit.sign * (unit.margin + t[i])
    for i in range(PAIRS):
        u[i] = uniforms[i]
        u[i + PAIRS] = 1 - uniforms[i]
    if unit.width < INFINITY:
        interval_draws(z, unit.width, u, x, log_mass, mass_by_z, x_by_z, mass_by_width, x_by_width)
        store(mass_by_width, block.mass_by_width + at)
        store(x_by_width, block.x_by_width + at)
    else:
        truncated_draws(z, u, x, log_mass, mass_by_z, x_by_z)
    for i in range(LANES):
        x[i] = unit.scale * (t[i] - unit.sign * x[i])
        log_step[i] = log_mass[i] + 0.5 * (t[i] - s[i]) * (t[i] + s[i])
    store(x, block.error + at)
    store(s, block.sums + at)
    store(mass_by_z, block.mass_by_z + at)
    store(x_by_z, block.x_by_z + at)


cdef inline void weigh_hubs(
    const Plan* plan, const Block* block, double* log_weights
) noexcept nogil:
    """Give each hub its whole term of the density, (e + v)^2 / 2, where L had only e^2 / 2."""
    cdef double[LANES] v
    cdef Py_ssize_t hub, i, at
    for hub in range(plan.hub_count):
        if block.first <= plan.hubs[hub] < block.end:
            at = (plan.hubs[hub] - block.first) * LANES
            column_sum(plan, block, plan.first_hub + hub, plan.values, block.error, v)
            for i in range(LANES):
                log_weights[i] -= v[i] * (block.error[at + i] + 0.5 * v[i])


cdef inline void pull_back_hubs(
    const Plan* plan, const Block* block, const double* weights, double* gradient
) noexcept nogil:
    """Reverse `weigh_hubs`."""
    cdef double[LANES] v, by_v, moved
    cdef Py_ssize_t hub, i, at
    for hub in range(plan.hub_count):
        if block.first <= plan.hubs[hub] < block.end:
            at = (plan.hubs[hub] - block.first) * LANES
            column_sum(plan, block, plan.first_hub + hub, plan.values, block.error, v)
            column_sum(plan, block, plan.first_hub + hub, plan.value_slopes, block.error, moved)
            for i in range(LANES):
                by_v[i] = -weights[i] * (block.error[at + i] + v[i])
                moved[i] *= by_v[i]
                block.scratch[at + i] -= weights[i] * v[i]
            column_spread(plan, block, plan.first_hub + hub, by_v, block.scratch)
            gradient[plan.moving[0]] += lane_total(moved)


cdef inline void pull_back(
    const Plan* plan, const Block* block, Py_ssize_t j, const double* weights, double* gradient
) noexcept nogil:
    """Reverse `visit`: add unit j's share of the weighted derivatives of the log weights.

    `scratch` holds the adjoints of e, and is complete for j once all earlier units are done.
    """
    cdef Unit unit = plan.units[j]
    cdef double[LANES] moved, by_margin, by_t, by_s, by_other
    cdef double by_error, s, offset_total, margin_total, width_total
    cdef FactorSlopes slopes
    cdef Py_ssize_t i, k, at = (j - block.first) * LANES, p = plan.parameters
    for i in range(LANES):
        s, by_error = block.sums[at + i], block.scratch[at + i]
        by_margin[i] = (
            unit.sign * weights[i] * block.mass_by_z[at + i]
            - unit.scale * by_error * block.x_by_z[at + i]
        )
        by_t[i] = weights[i] * (unit.offset + unit.gain * s) + unit.scale * by_error + by_margin[i]
        by_s[i] = unit.gain * by_t[i] - weights[i] * s
    column_spread(plan, block, j, by_s, block.scratch)
    offset_total, margin_total = lane_total(by_t), lane_total(by_margin)
    for i in range(p):
        gradient[i] += (
            offset_total * plan.offset_slopes[j * p + i]
            + margin_total * plan.margin_slopes[j * p + i]
        )
    for k in range(plan.moving_count):
        slopes = plan.factor_slopes[j * plan.moving_count + k]
        column_sum(plan, block, j, plan.value_slopes + k * plan.value_count, block.error, moved)
        for i in range(LANES):
            by_other[i] = (
                by_s[i] * moved[i]
                + slopes.gain * by_t[i] * block.sums[at + i]
                + slopes.log_scale * block.scratch[at + i] * block.error[at + i]
            )
        gradient[plan.moving[k]] += lane_total(by_other)
    if unit.width < INFINITY:
        for i in range(LANES):
            by_other[i] = (
                weights[i] * block.mass_by_width[at + i]
                - unit.sign * unit.scale * block.scratch[at + i] * block.x_by_width[at + i]
            )
        width_total = lane_total(by_other)
        for i in range(p):
            gradient[i] += width_total * plan.width_slopes[j * p + i]


cdef inline double push_forward(
    const Plan* plan, const Block* block, Py_ssize_t j, Py_ssize_t parameter, const double* weights
) noexcept nogil:
    """Differentiate `visit` in one parameter; return the weighted derivatives of log cdf(z).

    `scratch` holds the derivatives of e, and must be complete for all later units. The unit has
    one bound.
    """
    cdef Unit unit = plan.units[j]
    cdef double[LANES] ds, moved, terms
    cdef FactorSlopes slopes = FactorSlopes(0, 0)
    cdef Py_ssize_t i, k, at = (j - block.first) * LANES, place = j * plan.parameters + parameter
    cdef double dt, dz, offset = plan.offset_slopes[place], margin = plan.margin_slopes[place]
    column_sum(plan, block, j, plan.values, block.scratch, ds)
    for k in range(plan.moving_count):
        if parameter == plan.moving[k]:
            slopes = plan.factor_slopes[j * plan.moving_count + k]
            column_sum(plan, block, j, plan.value_slopes + k * plan.value_count, block.error, moved)
            for i in range(LANES):
                ds[i] += moved[i]
    for i in range(LANES):
        dt = offset + unit.gain * ds[i] + slopes.gain * block.sums[at + i]
        dz = unit.sign * (margin + dt)
        terms[i] = weights[i] * block.mass_by_z[at + i] * dz
        moved[i] = (
            unit.scale * (dt - unit.sign * block.x_by_z[at + i] * dz)
            + slopes.log_scale * block.error[at + i]
        )
    store(moved, block.scratch + at)
    return lane_total(terms)
