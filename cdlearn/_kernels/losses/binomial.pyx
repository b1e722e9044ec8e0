"""Half the deviance of the binomial family under three links, and of the negative binomial.

Each is successes * -log(p) + failures * -log(1 - p), less its least value, where the link gives
the probability p. Both logarithms are convex in eta, and are computed without forming p, which
would round to 0 or 1 in the tails.
"""

import numpy as np
from scipy.special import logsumexp, ndtri

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, copysign, erfc, exp, expm1, fabs, log, log1p, sqrt

from ..costs cimport CHUNK
from ..simd cimport simd_exp, simd_log1p
from .chi_squared cimport chi_squared_gap
from .loss cimport LEAST_EXPECTED, Loss, Row, Scaled

# Exponentials are cut off here: squares must be finite, and products must not be subnormal.
cdef double LARGEST_EXPONENT = 340, SMALLEST_EXPONENT = -510
# This near to a row's best predictor the formulas cancel, and the curvature is integrated instead.
cdef double CLOSE = 0.01
cdef double ROOT_HALF = sqrt(0.5), LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2
# From here on, a continued fraction gives the normal tail to rounding.
cdef double FAR_TAIL = 12


cdef enum:
    N_NODES = 5


# Gauss and Legendre's rule, on [0, 1].
cdef double[N_NODES] NODES = (np.polynomial.legendre.leggauss(N_NODES)[0] + 1) / 2
cdef double[N_NODES] NODE_WEIGHTS = np.polynomial.legendre.leggauss(N_NODES)[1] / 2


cdef struct Outcomes:
    # -log(p) and -log(1 - p), with their derivatives in eta.
    Row success, failure


cdef class Binomial(Loss):
    """y holds the successes, and `failures` is 1 - y unless given. A subclass gives the link."""

    # The curvature is taken to be at least this share of the slope, to keep Newton's steps short.
    cdef public double least_curvature
    # A row's loss is least at the predictor `best`, which is infinite if it has only one outcome.
    cdef const double[::1] failures, best, least

    def __init__(self, y, weights=None, failures=None):
        super().__init__(y, weights)
        failures = 1 - y if failures is None else failures
        is_mixed = (y > 0) & (failures > 0)
        best, least = np.full(len(y), np.inf), np.zeros(len(y))
        wins, losses = y[is_mixed], failures[is_mixed]
        best[is_mixed] = self.link(wins, losses)
        least[is_mixed] = (wins * np.log1p(losses / np.maximum(wins, 1e-280))
                           + losses * np.log1p(wins / losses))
        self.failures, self.best, self.least = failures, best, least
        self.has_flat_tail, self.least_curvature = not is_mixed.all(), LEAST_EXPECTED

    def link(self, successes, failures):
        """The predictor at which p is the share of the successes."""
        raise NotImplementedError

    cdef void outcomes(self, const double* eta, Py_ssize_t count, Outcomes* out) noexcept nogil:
        pass

    def as_logit(self):
        """The same outcomes under the logit link. No link changes whether a minimum exists."""
        return Logit(np.asarray(self.y), self.weights, np.asarray(self.failures))

    def steepest(self):
        """The limits of each row's slope, in size: far below its best predictor, and far above."""
        return np.asarray(self.y), np.asarray(self.failures)

    def reach(self, residual) -> float:
        """The largest factor, up to one, that leaves this a possible residual."""
        limits, sizes = np.where(residual > 0, *self.steepest()), np.abs(residual)
        limits *= 1 - 4 * DBL_EPSILON
        return (limits[sizes > limits] / sizes[sizes > limits]).min(initial=1)

    def first_intercepts(self, offset):
        """Without an offset it is the best."""
        totals = np.sum(self.weights * self.y), np.sum(self.weights * self.failures)
        if not all(totals):
            return np.zeros(1)
        return np.ravel(self.link(*totals) - (0 if offset is None else self.typical(offset)))

    def typical(self, offset) -> float:
        return np.average(offset, weights=self.weights)

    def information(self, const double[::1] eta):
        """The expected curvature of one trial, p'**2 / (p * (1 - p)), at each predictor."""
        cdef double[::1] each = np.empty(len(eta))
        cdef Py_ssize_t i
        cdef Outcomes at
        for i in range(len(eta)):
            self.outcomes(&eta[i], 1, &at)
            each[i] = -at.success.slope * at.failure.slope
        return np.asarray(each)

    cdef void rows(self, const double* y, const double* eta, Py_ssize_t count, double* value,
                   double* slope, double* curvature) noexcept nogil:
        cdef Py_ssize_t i, first = y - &self.y[0]
        cdef Outcomes at[CHUNK]
        cdef Row row
        self.outcomes(eta, count, at)
        for i in range(count):
            row = _mixed(&at[i], y[i], self.failures[first + i])
            value[i], slope[i] = row.value - self.least[first + i], row.slope
            curvature[i] = max(row.curvature, self.least_curvature * fabs(row.slope))
            if fabs(eta[i] - self.best[first + i]) < CLOSE:
                self.mend_close_fit(first + i, eta[i], &value[i], &slope[i])

    cdef void mend_close_fit(self, Py_ssize_t i, double eta, double* value,
                             double* slope) noexcept nogil:
        """Both are zero at the best predictor, so they are integrals of the curvature."""
        cdef double distance = eta - self.best[i], part
        cdef double points[N_NODES]
        cdef Outcomes at[N_NODES]
        cdef int k
        for k in range(N_NODES):
            points[k] = eta - NODES[k] * distance
        self.outcomes(points, N_NODES, at)
        value[0] = slope[0] = 0
        for k in range(N_NODES):
            part = _mixed(&at[k], self.y[i], self.failures[i]).curvature * NODE_WEIGHTS[k]
            slope[0] += part * distance
            value[0] += part * distance * distance * NODES[k]

    cdef Row row_at(self, Py_ssize_t i, double eta) noexcept nogil:
        cdef Row row
        self.rows(&self.y[i], &eta, 1, &row.value, &row.slope, &row.curvature)
        return row

    def divergence(self, const double[::1] eta, residual, const double[::1] dual) -> float:
        """As for `Squared`, but a bound. It is infinite if the dual is not a possible residual."""
        cdef Py_ssize_t i
        cdef double total = 0
        with nogil:
            for i in range(self.n_rows):
                if self.weight[i] != 0 and total < INFINITY:
                    total += self.weight[i] * self.row_gap(i, eta[i], -dual[i])
        return total

    cdef double row_gap(self, Py_ssize_t i, double eta, double dual) noexcept nogil:
        """A bound on f(eta) + f*(dual) - dual * eta, for a conjugate f* with no closed form.

        That is convex in the dual, and zero at f'(eta). So it is at most
        (dual - f'(eta)) * step, for any step from eta over which the slope passes the dual. If the
        dual lies between the slope and zero, the bound of `Loss.gap` holds too.
        """
        cdef Row row = self.row_at(i, eta)
        cdef double change = dual - row.slope, bound = INFINITY, step
        if change == 0:
            return 0
        if row.slope != 0 and 0 <= dual / row.slope < 1:
            bound = -change / row.slope * row.value
        step = max(min(1.1 * fabs(change) / row.curvature, 1), DBL_EPSILON * (1 + fabs(eta)))
        while step < 1 / DBL_EPSILON and fabs(change) * step < bound:
            if copysign(1, change) * (self.row_at(i, eta + copysign(step, change)).slope
                                      - dual) >= 0:
                return fabs(change) * step
            step *= 2
        return bound


cdef class Logit(Binomial):
    """p = 1 / (1 + exp(shift - eta)), where only the negative binomial has a shift."""

    cdef double shift

    def link(self, successes, failures):
        return np.log(successes) - np.log(failures) + self.shift

    cdef void outcomes(self, const double* eta, Py_ssize_t count, Outcomes* out) noexcept nogil:
        cdef double odds[CHUNK]
        cdef double logs[CHUNK]
        cdef double t, likely, bend
        cdef Py_ssize_t i
        for i in range(count):
            odds[i] = max(-fabs(eta[i] - self.shift), SMALLEST_EXPONENT)
        simd_exp(odds, count)
        simd_log1p(odds, logs, count)
        for i in range(count):
            t, likely = eta[i] - self.shift, 1 / (1 + odds[i])
            bend = odds[i] * likely * likely
            out[i].success = Row(logs[i] + max(-t, 0), -likely * (odds[i] if t > 0 else 1), bend)
            out[i].failure = Row(logs[i] + max(t, 0), likely * (1 if t > 0 else odds[i]), bend)

    cdef double gap(self, const double* gradient, double value, double scale) noexcept nogil:
        return chi_squared_gap(self, _sum_chi_squared, gradient, value, scale)


@cython.final
cdef class NegativeBinomial(Logit):
    """For counts of mean exp(eta) and variance mean + mean**2 / theta.

    The likelihood is that of y successes and theta failures, with p = mean / (mean + theta).
    """

    cdef double theta

    def __init__(self, y, weights, double theta):
        self.theta, self.shift = theta, log(theta)
        super().__init__(y, weights, np.full(len(y), theta))

    def typical(self, offset) -> float:
        """The logarithm of the mean exposure."""
        has_weight = self.weights > 0
        return logsumexp(offset[has_weight], b=self.weights[has_weight] / self.weights.sum())

    def typical_distance(self) -> float:
        y = np.asarray(self.y)[self.weights > 0]
        return super().typical_distance(self.theta / (self.theta + np.median(y)))


@cython.final
cdef class Probit(Binomial):
    """p is the standard normal distribution function of eta."""

    @property
    def tail_rate(self) -> float:
        return 20.0

    def link(self, successes, failures):
        smaller = np.minimum(successes, failures) / (successes + failures)
        return np.copysign(ndtri(smaller), successes - failures)

    def steepest(self):
        return np.where(np.greater(super().steepest(), 0), np.inf, 0)

    cdef void outcomes(self, const double* eta, Py_ssize_t count, Outcomes* out) noexcept nogil:
        cdef Py_ssize_t i
        cdef int k
        cdef double t, density, tail, hazard, excess, log_tail
        cdef Row likely, unlikely
        for i in range(count):
            t = fabs(eta[i])
            density = exp(max(-t * t / 2, SMALLEST_EXPONENT) - LOG_ROOT_TWO_PI)
            if t < FAR_TAIL:
                tail = erfc(t * ROOT_HALF) / 2
                excess, log_tail = density / tail - t, log(tail)
            else:
                # Laplace's continued fraction for density / tail - t.
                excess = 0
                for k in range(14, 0, -1):
                    excess = k / (t + excess)
                tail = density / (t + excess)
                log_tail = -t * t / 2 - LOG_ROOT_TWO_PI - log(t + excess)
            hazard = density / (1 - tail)
            likely = Row(-log1p(-tail), -copysign(hazard, eta[i]), hazard * (hazard + t))
            unlikely = Row(-log_tail, copysign(t + excess, eta[i]), (t + excess) * excess)
            if copysign(1, eta[i]) > 0:
                out[i] = Outcomes(likely, unlikely)
            else:
                out[i] = Outcomes(unlikely, likely)


@cython.final
cdef class Cloglog(Binomial):
    """p = 1 - exp(-rate), the chance of any event at the rate exp(eta)."""

    @property
    def tail_rate(self) -> float:
        return 200.0

    def link(self, successes, failures):
        return np.log(np.log1p(successes / failures))

    def steepest(self):
        return np.asarray(self.y), np.where(np.asarray(self.failures) > 0, np.inf, 0)

    cdef void outcomes(self, const double* eta, Py_ssize_t count, Outcomes* out) noexcept nogil:
        cdef Py_ssize_t i
        cdef double rate, value, odds, hazard, excess
        for i in range(count):
            rate = exp(min(max(eta[i], SMALLEST_EXPONENT), LARGEST_EXPONENT))
            out[i].failure = Row(rate, rate, rate)
            if rate < 0.01:
                # The series of rate / expm1(rate) - 1 + rate, which would cancel.
                excess = rate / 2 + rate * rate / 12 * (1 - rate * rate / 60 * (1 - rate**2 / 42))
                hazard, value = 1 - rate + excess, -eta[i] + log1p(excess)
            else:
                rate = min(rate, -SMALLEST_EXPONENT)
                odds = 1 / expm1(rate)
                hazard, value = rate * odds, log1p(odds)
                excess = hazard - 1 + rate
            out[i].success = Row(value, -hazard, hazard * excess)


cdef inline Row _mixed(const Outcomes* at, double successes, double failures) noexcept nogil:
    return Row(successes * at.success.value + failures * at.failure.value,
               successes * at.success.slope + failures * at.failure.slope,
               successes * at.success.curvature + failures * at.failure.curvature)


cdef void _sum_chi_squared(const void* job, Py_ssize_t first, Py_ssize_t last,
                           double* sums) noexcept nogil:
    """Each squared slope over its curvature, which is expected successes * failures / trials."""
    cdef const double* gradient = (<const Scaled*>job).gradient
    cdef const double* weight = &(<Logit>(<const Scaled*>job).loss).weight[0]
    cdef const double* y = &(<Logit>(<const Scaled*>job).loss).y[0]
    cdef const double* failures = &(<Logit>(<const Scaled*>job).loss).failures[0]
    cdef double g, total = 0
    cdef Py_ssize_t i
    for i in range(first, last):
        g = gradient[i]
        total += g * (g / (fabs(weight[i] * y[i] + g) + 1e-300)
                      + g / (fabs(weight[i] * failures[i] - g) + 1e-300))
    sums[0] = total
