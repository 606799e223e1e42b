"""The duration model's Markov kernel. Row r has the log hazard z'θ + U[site[r]].

The chain does not live on U and θ, but on their standardised values w under a Gaussian
approximation (frailty.pxd). These are nearly standard normal, whatever ψ = (log σ, log φ) is:

- Hamiltonian moves on w rotate through that normal exactly, and are kicked only by the remainder.
- Metropolis moves on ψ hold w, so that coefficients and frailties follow the variance and range.

Both are corrected with the exact density, so the approximation decides the speed and nothing else.
"""

import numpy as np

from libc.math cimport INFINITY, M_PI, ceil, cos, exp, expm1, fmax, fmin, fmod, log, pow, sin, sqrt
from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memcpy, memset
from numpy.random cimport bitgen_t
from scipy.linalg.cython_blas cimport dgemv

from frailty cimport Gaussian, add_frailty_prior, colour, exponentiate, factorise, pull_back
from sparse_root cimport BATCH, NEIGHBOURS, PAIRS, WIDTH, Sparsity, inverse_root, solve
from variates cimport bit_source, exponential, gamma, normal, uniform
from vectors cimport dot

SIZES = NEIGHBOURS, BATCH
cdef int ONE = 1, MOST_STEPS = 40
cdef double PLUS = 1, ZERO = 0, HAMILTONIAN_TARGET = 0.85, METROPOLIS_TARGET = 0.35
cdef double DRIFT = 1  # radians a step; much less leaves ψ pacing along one line

# The direction of ψ's next step, then what a chain learns during the burn-in: the log of the
# Hamiltonian step, and the triangular root of ψ's proposal.
cdef enum:
    HEADING, AGE, LOG_STEP, ROOT_00, ROOT_10, ROOT_11, TUNING_SIZE

# A value of w, what it stands for, its log density, and the force beyond a standard normal's.
cdef struct Point:
    double* w
    double* x
    double* frailty
    double* force
    double density


cdef class HazardTarget:
    """The data and the prior. Without frailty ``sites`` is 0.

    Spatial frailties have a dense ``distance``, or the columns, distances and slots of a `Sparsity`
    in ``sparse``.
    """

    cdef const double[::1, :] Z
    cdef const int64_t[::1] site, events
    cdef const double[::1] prior_mean
    cdef const double[:, ::1] prior_precision, distance
    cdef Sparsity pattern
    cdef tuple sparse
    cdef int n, k, sites
    cdef Py_ssize_t packed_size
    cdef bint cloglog, spatial

    def __cinit__(
        self, Z, events, site, sites, cloglog, prior_mean, prior_precision, distance, sparse=None
    ):
        self.Z, self.events, self.site, self.sites, self.cloglog = Z, events, site, sites, cloglog
        self.prior_mean, self.prior_precision = prior_mean, prior_precision
        self.n, self.k = Z.shape
        self.distance, self.sparse = distance, sparse
        self.spatial = distance is not None or sparse is not None
        self.packed_size = sites + (sites + self.k) * (self.k + 1)
        _require(self.n > 0 and self.k > 0 and self.sites >= self.spatial)
        _require(prior_mean.shape == (self.k,) and prior_precision.shape == (self.k, self.k))
        _require(_within(events, self.n) and np.all(np.diff(events) > 0))
        _require(sites == 0 or (site.shape == (self.n,) and _within(site, sites)))
        _require(distance is None or (distance.shape == (sites, sites) and sparse is None))
        if sparse is not None:
            self.pattern = _pattern(sites, sparse[0], sparse[1], sparse[2])

    def approximate(self, const double[::1] quadratic not None, double sd, double phi):
        """Return the means of U and θ, then root, own, cross and joint; None if they fail."""
        cdef Gaussian gaussian
        cdef double[::1] x = np.zeros(self.sites + self.k), frailty = np.zeros(self.sites + 1)
        _require(quadratic.shape[0] == self.packed_size)
        root, own, cross, joint, _work = self.allocate(&gaussian)
        if not factorise(&gaussian, &quadratic[0], sd, phi):
            return None
        colour(&gaussian, &x[0], &frailty[0])
        means = np.asarray(frailty[: self.sites]), np.asarray(x[self.sites :])
        return *means, root, own, cross[:, : self.k], joint[:, : self.k]

    cdef list allocate(self, Gaussian* gaussian):
        """Point ``gaussian`` at new arrays, which the caller must keep alive."""
        square = (self.sites, self.sites if self.spatial else 1)
        crossed, spare = (self.sites, self.k + 1), 0
        gaussian.pattern = NULL
        if self.sparse is not None:
            gaussian.pattern, square, spare = &self.pattern, (WIDTH, self.sites), (*crossed, 2)
        shapes = square, square, crossed, (self.k, self.k + 1), spare
        root, own, cross, joint, work = arrays = [np.zeros(shape, order="F") for shape in shapes]
        gaussian.sites, gaussian.k = self.sites, self.k
        gaussian.distance = &self.distance[0, 0] if self.distance is not None else NULL
        gaussian.root, gaussian.own, gaussian.work = _address(root), _address(own), _address(work)
        gaussian.cross, gaussian.joint = _address(cross), _address(joint)
        return arrays

    cdef void evaluate(self, Point* point, Gaussian* gaussian, double* row) noexcept nogil:
        """Fill in all that follows from ``point.w``."""
        cdef int m = self.sites, i
        cdef double* Z = <double*> &self.Z[0, 0]
        cdef double* x = point.x
        cdef double* force = point.force
        memcpy(x, point.w, (m + self.k) * sizeof(double))
        colour(gaussian, x, point.frailty)
        dgemv("N", &self.n, &self.k, &PLUS, Z, &self.n, x + m, &ONE, &ZERO, row, &ONE)
        for i in range(self.n if m else 0):
            row[i] += point.frailty[self.site[i]]
        point.density = self.score(row) - gaussian.log_determinant
        dgemv("T", &self.n, &self.k, &PLUS, Z, &self.n, row, &ONE, &ZERO, force + m, &ONE)
        point.density += self.add_coefficient_prior(x + m, force + m)
        memset(force, 0, m * sizeof(double))
        for i in range(self.n if m else 0):
            force[self.site[i]] += row[i]
        point.density += add_frailty_prior(gaussian, x, force)
        pull_back(gaussian, force)
        for i in range(m + self.k):
            force[i] += point.w[i]

    cdef double score(self, double* row) noexcept nogil:
        """Return the log-likelihood, and replace each log hazard by the derivative in it."""
        cdef Py_ssize_t first = 0, event, e, r
        cdef double total = 0, chance
        exponentiate(row, self.n)
        for e in range(self.events.shape[0] + 1):
            event = self.events[e] if e < self.events.shape[0] else self.n
            for r in range(first, event):
                row[r] = -row[r]
                total += row[r]
            if event == self.n:
                break
            if self.cloglog:
                chance = -expm1(-row[event])
                total += log(chance)
                row[event] *= (1 - chance) / chance
            else:
                total += log(row[event]) - row[event]
                row[event] = 1 - row[event]
            first = event + 1
        return total

    cdef double add_coefficient_prior(self, const double* theta, double* gradient) noexcept nogil:
        cdef double density = 0, slope
        cdef int i, j
        for i in range(self.k):
            slope = 0
            for j in range(self.k):
                slope += self.prior_precision[i, j] * (theta[j] - self.prior_mean[j])
            gradient[i] -= slope
            density -= slope * (theta[i] - self.prior_mean[i]) / 2
        return density


cdef class HazardChain:
    """One chain's workspace. ``w``, ``psi`` and ``tuning`` are its state, and are updated in place.

    ``quadratics`` has a row for each log σ in the even grid ``nodes``, at the range ``pivot``. At
    another range the row is that of the σ with the same variogram at the distance ``spacing``.
    ``hyper`` is the shape and scale of the variance's prior, then of the range's.
    """

    cdef HazardTarget model
    cdef Gaussian gaussian, proposed
    cdef Point current, trial
    cdef const double[:, ::1] quadratics
    cdef const double[::1] nodes, hyper
    cdef double[::1] w, psi, tuning, row, momentum, blend
    cdef double pivot, spacing
    cdef int size
    cdef object owned
    cdef bitgen_t* bits

    def __cinit__(
        self, HazardTarget model not None, quadratics, nodes, pivot, spacing, hyper,
        w, psi, tuning, rng,
    ):
        self.model, self.size = model, model.sites + model.k
        self.quadratics, self.nodes, self.pivot, self.spacing = quadratics, nodes, pivot, spacing
        self.hyper, self.w, self.psi, self.tuning = hyper, w, psi, tuning
        _require(len(nodes) > 0 and quadratics.shape == (len(nodes), model.packed_size))
        _require((len(hyper), len(w), len(psi), len(tuning)) == (4, self.size, 2, TUNING_SIZE))
        points = np.zeros((2, 4, self.size))
        self.owned = rng, points, model.allocate(&self.gaussian), model.allocate(&self.proposed)
        self.current, self.trial, self.bits = _point(points[0]), _point(points[1]), bit_source(rng)
        self.row, self.momentum = np.empty(model.n), np.empty(self.size)
        self.blend = np.empty(model.packed_size)
        with nogil:
            self.approximate(&self.gaussian, self.psi[0], self.psi[1])

    def density(self):
        """Return the log density at the state's ``w``, less ψ's prior, and its gradient."""
        memcpy(self.current.w, &self.w[0], self.size * sizeof(double))
        self.model.evaluate(&self.current, &self.gaussian, &self.row[0])
        return self.current.density, np.subtract(<double[:self.size]> self.current.force, self.w)

    def advance(self, Py_ssize_t draws, Py_ssize_t sweeps, bint adapt):
        """Keep θ, ψ and the frailties after every ``sweeps`` sweeps, ``draws`` times."""
        cdef int m = self.model.sites, k = self.model.k
        cdef double[:, ::1] kept = np.empty((draws, k + 2 + m))
        cdef Py_ssize_t draw, _sweep
        self.density()
        with nogil:
            for draw in range(draws):
                for _sweep in range(sweeps):
                    self.sweep(adapt)
                memcpy(&kept[draw, 0], self.current.x + m, k * sizeof(double))
                kept[draw, k], kept[draw, k + 1] = self.psi[0], self.psi[1]
                memcpy(&kept[draw, k] + 2, self.current.frailty, m * sizeof(double))
        memcpy(&self.w[0], self.current.w, self.size * sizeof(double))
        return np.split(np.asarray(kept), [k, k + 2], axis=1)

    cdef void sweep(self, bint adapt) noexcept nogil:
        cdef double rate = 0
        if adapt:
            self.tuning[AGE] += 1
            rate = 2 * pow(self.tuning[AGE] + 3, -0.6)
        self.move_latent(rate)
        if self.model.sites:
            self.move_covariance(rate)
        if self.model.spatial and self.hyper[2] < 1 and uniform(self.bits) < 0.5:
            self.redraw_range()

    cdef void move_latent(self, double rate) noexcept nogil:
        """Travel about a quarter turn, which leaves a normal independent of where it started."""
        cdef double* p = &self.momentum[0]
        # The likelihood's walls steepen, in units of w, as the frailties spread.
        cdef double spread = exp(2 * self.level(self.psi[0], self.psi[1])) * (self.model.sites > 0)
        cdef double step = exp(self.tuning[LOG_STEP]) / sqrt(1 + fmin(spread, 400) / 3)
        cdef int steps = <int> fmin(ceil(M_PI / 2 / step), MOST_STEPS), i
        cdef double gain
        step = fmin(step, M_PI / 2 / steps) * (0.75 + 0.5 * uniform(self.bits))
        if uniform(self.bits) < 0.04:
            step /= 5  # frees a chain that stands against a wall
        for i in range(self.size):
            p[i] = normal(self.bits)
        gain = dot(self.size, p, p) / 2 - self.current.density
        self.leapfrog(step, steps)
        gain += self.trial.density - dot(self.size, p, p) / 2
        if gain > -exponential(self.bits):
            self.current, self.trial = self.trial, self.current
        self.tuning[LOG_STEP] += rate * (_chance(gain) - HAMILTONIAN_TARGET)
        self.tuning[LOG_STEP] = fmin(self.tuning[LOG_STEP], 1)

    cdef void leapfrog(self, double step, int steps) noexcept nogil:
        cdef double* p = &self.momentum[0]
        cdef double* w = self.trial.w
        cdef double* force = self.current.force
        cdef double along = cos(step), across = sin(step), kicked
        cdef int i, _step
        memcpy(w, self.current.w, self.size * sizeof(double))
        for _step in range(steps):
            for i in range(self.size):
                kicked = p[i] + step / 2 * force[i]
                p[i] = along * kicked - across * w[i]
                w[i] = along * w[i] + across * kicked
            self.model.evaluate(&self.trial, &self.gaussian, &self.row[0])
            if not self.trial.density > -INFINITY:
                return
            force = self.trial.force
            for i in range(self.size):
                p[i] += step / 2 * force[i]

    cdef void move_covariance(self, double rate) noexcept nogil:
        """Keep roughly to a heading, and turn back when a step is refused (Gustafson 1998).

        That crosses the posterior in fewer factorisations than a random walk does.
        """
        # Tuning needs every direction tried in turn, or it shrinks the one that it dwells on.
        cdef double turn = 2 * M_PI * uniform(self.bits) if rate else DRIFT * normal(self.bits)
        self.tuning[HEADING] = fmod(self.tuning[HEADING] + turn, 2 * M_PI)
        cdef double u = cos(self.tuning[HEADING]), v = sin(self.tuning[HEADING])
        cdef double length = 0.6 + 0.8 * uniform(self.bits)
        if not self.model.spatial:
            u, v = (1 if u > 0 else -1), 0
        cdef double first = self.tuning[ROOT_00] * u
        cdef double second = self.tuning[ROOT_10] * u + self.tuning[ROOT_11] * v
        cdef double log_sd = self.psi[0] + length * first, log_phi = self.psi[1] + length * second
        cdef double gain = self.log_ratio(log_sd, log_phi) + self.log_prior(log_sd, log_phi)
        gain -= self.log_prior(self.psi[0], self.psi[1])
        if not self.accept(gain, log_sd, log_phi):
            self.tuning[HEADING] += M_PI
        if rate:
            rate = fmin(1.5 * rate, 1)
            self.adapt_proposal(first, second, rate * (_chance(gain) - METROPOLIS_TARGET))

    cdef void redraw_range(self) noexcept nogil:
        """Propose from a prior of shape below 1, whose tail in log φ is too long to walk."""
        cdef double log_phi = log(self.hyper[3] * gamma(self.bits, self.hyper[2]))
        self.accept(self.log_ratio(self.psi[0], log_phi), self.psi[0], log_phi)

    cdef double log_ratio(self, double log_sd, double log_phi) noexcept nogil:
        """Return the gain in log density, but for ψ's prior, of moving there with the same w."""
        if not self.approximate(&self.proposed, log_sd, log_phi):
            return -INFINITY
        memcpy(self.trial.w, self.current.w, self.size * sizeof(double))
        self.model.evaluate(&self.trial, &self.proposed, &self.row[0])
        return self.trial.density - self.current.density

    cdef bint accept(self, double gain, double log_sd, double log_phi) noexcept nogil:
        """Accept or refuse the ψ that `log_ratio` tried last."""
        if not gain > -exponential(self.bits):
            return False
        self.psi[0], self.psi[1] = log_sd, log_phi
        self.current, self.trial = self.trial, self.current
        self.gaussian, self.proposed = self.proposed, self.gaussian
        return True

    cdef void adapt_proposal(self, double first, double second, double amount) noexcept nogil:
        """Add to the proposal's covariance along the last step (Vihola 2012)."""
        cdef double* t = &self.tuning[0]
        cdef double own = t[ROOT_00] * t[ROOT_00] + amount * first * first
        cdef double shared = t[ROOT_00] * t[ROOT_10] + amount * first * second
        cdef double other = t[ROOT_10] * t[ROOT_10] + t[ROOT_11] * t[ROOT_11]
        t[ROOT_00] = sqrt(own)
        t[ROOT_10] = shared / t[ROOT_00]
        t[ROOT_11] = sqrt(fmax(other + amount * second * second - t[ROOT_10] * t[ROOT_10], 0))

    cdef double log_prior(self, double log_sd, double log_phi) noexcept nogil:
        cdef double density = -2 * self.hyper[0] * log_sd - self.hyper[1] * exp(-2 * log_sd)
        return density + self.hyper[2] * log_phi - exp(log_phi) / self.hyper[3]

    cdef double level(self, double log_sd, double log_phi) noexcept nogil:
        if not self.model.spatial:
            return log_sd
        cdef double variogram = expm1(-self.spacing * exp(-log_phi))
        return log_sd + log(variogram / expm1(-self.spacing / self.pivot)) / 2

    cdef bint approximate(self, Gaussian* gaussian, double log_sd, double log_phi) noexcept nogil:
        cdef Py_ssize_t last = self.nodes.shape[0] - 1, low = 0, high = 0, i
        cdef double place = 0
        if last:
            place = self.level(log_sd, log_phi) - self.nodes[0]
            place = fmin(fmax(place / (self.nodes[1] - self.nodes[0]), 0), last)
            low = <Py_ssize_t> place
            high, place = min(low + 1, last), place - low
        for i in range(self.blend.shape[0]):
            self.blend[i] = (1 - place) * self.quadratics[low, i] + place * self.quadratics[high, i]
        return factorise(gaussian, &self.blend[0], exp(log_sd), exp(log_phi))


def root_rows(const double[:, :, ::1] distance not None, double phi):
    """Return a row of Vecchia's T for each site of each batch, at variance 1 and range ``phi``."""
    _require((distance.shape[1], distance.shape[2]) == (PAIRS, BATCH) and distance.shape[0] > 0)
    cdef double[:, ::1] rows = np.empty((distance.shape[0] * BATCH, WIDTH))
    with nogil:
        inverse_root(&distance[0, 0, 0], rows.shape[0], 1, phi, &rows[0, 0])
    return np.asarray(rows)


def solve_rows(
    const int[:, ::1] columns not None, const double[:, ::1] rows not None, double[:, ::1] x
):
    """Multiply each row of ``x``, in place, by the inverse of a matrix on the pattern."""
    cdef Sparsity pattern = Sparsity(columns.shape[0], &columns[0, 0], NULL, NULL)
    cdef Py_ssize_t i
    _require(np.shape(columns) == np.shape(rows) == (x.shape[1], WIDTH))
    with nogil:
        for i in range(x.shape[0]):
            solve(&pattern, &rows[0, 0], &x[i, 0])


cdef inline double _chance(double gain) noexcept nogil:
    """The probability of acceptance; none if the proposal overflowed into a NaN."""
    return exp(fmin(gain, 0)) if gain == gain else 0


cdef double* _address(array) except? NULL:
    cdef double[::1] flat = array.reshape(-1, order="F")
    return &flat[0] if flat.shape[0] else NULL


cdef Point _point(double[:, ::1] rows):
    return Point(&rows[0, 0], &rows[1, 0], &rows[2, 0], &rows[3, 0], 0)


cdef Sparsity _pattern(
    Py_ssize_t sites,
    const int[:, ::1] columns,
    const double[:, :, ::1] distance,
    const uint8_t[:, ::1] slots,
):
    _require(np.shape(columns) == (sites, WIDTH) and np.shape(slots) == (sites, PAIRS))
    _require(np.shape(distance) == ((sites + BATCH - 1) // BATCH, PAIRS, BATCH))
    _require(_within(np.asarray(columns), sites) and _within(np.asarray(slots), WIDTH))
    return Sparsity(sites, &columns[0, 0], &distance[0, 0, 0], &slots[0, 0])


def _within(indices, stop):
    return indices.size == 0 or (0 <= indices.min() and indices.max() < stop)


def _require(condition):
    if not condition:
        raise ValueError("The duration kernel was given arrays that do not fit together.")
