"""Half the deviance of a Tweedie family. Poisson and gamma are its two ends.

With a log link and the exponents a = 1 - power and b = 2 - power, a row's slope in eta is
mean**b - y * mean**a, and its curvature is b * mean**b - a * y * mean**a.
"""

import numpy as np

cimport cython
from libc.math cimport exp, expm1, fabs, log

from ..costs cimport CHUNK
from ..simd cimport plain_dot, simd_exp
from .chi_squared cimport chi_squared_gap
from .loss cimport LEAST_CURVATURE, LEAST_EXPECTED, Loss, Row, Scaled

# Exponentials are cut off here, so that their squares are finite too. No solution comes near it.
cdef double LARGEST_EXPONENT = 340
# Where log(mean / y) is below this, the formulas cancel, and Taylor's series takes over.
cdef double CLOSE = 0.01
# They also cancel in every row if an exponent is smaller than this, but not zero.
cdef double SMALL_EXPONENT = 0.05
# Under the identity link, the parabola begins at this share of the barrier's scale.
cdef double WALL = 1e-6


cdef class Tweedie(Loss):
    """For 1 < power < 2, and y >= 0."""

    cdef double a, b
    # log(y), which is far below any predictor where y is zero, and y**b.
    cdef const double[::1] logs, powers

    def __init__(self, y, weights, double power):
        super().__init__(y, weights)
        is_positive = y > 0
        self.a, self.b, self.has_flat_tail = 1 - power, 2 - power, not is_positive.all()
        self.logs = np.log(y, out=np.full(len(y), -1e300), where=is_positive)
        self.powers = y if power == 1 else y ** self.b

    def first_intercepts(self, offset):
        """The best, which has a closed form unless y is all zero."""
        mean = plain_dot(&self.y[0], &self.weight[0], self.n_rows) / self.weights.sum()
        if offset is None or mean == 0:
            return np.log([mean or 1])
        return np.array([_log_sum(self.a * offset + self.logs, self.weights)
                         - _log_sum(self.b * offset, self.weights)])

    def typical_distance(self) -> float:
        y = np.asarray(self.y)
        y = y[(y > 0) & (self.weights > 0)]
        return super().typical_distance(np.median(y) ** self.a if len(y) else 1.0)

    cdef void rows(self, const double* y, const double* eta, Py_ssize_t count, double* value,
                   double* slope, double* curvature) noexcept nogil:
        cdef Py_ssize_t i, first = y - &self.y[0]
        cdef const double* logs = &self.logs[first]
        cdef const double* powers = &self.powers[first]
        cdef double rising[CHUNK]
        cdef double falling[CHUNK]
        cdef double a = self.a, b = self.b, over_a = 1 / a, over_b = 1 / b, t
        for i in range(count):
            rising[i], falling[i] = _cut(b * eta[i]), _cut(logs[i] + a * eta[i])
        simd_exp(rising, count)
        simd_exp(falling, count)
        for i in range(count):
            value[i] = (rising[i] - powers[i]) * over_b - (falling[i] - powers[i]) * over_a
            slope[i], curvature[i] = rising[i] - falling[i], b * rising[i] - a * falling[i]
        for i in range(count if min(fabs(a), fabs(b)) < SMALL_EXPONENT else 0):
            if fabs(t := eta[i] - logs[i]) < 1 / SMALL_EXPONENT:
                value[i] = powers[i] * (expm1(b * t) * over_b - expm1(a * t) * over_a)
        self.mend_close_fits(first, eta, count, value, slope)

    cdef void mend_close_fits(self, Py_ssize_t first, const double* eta, Py_ssize_t count,
                              double* value, double* slope) noexcept nogil:
        """With t = log(mean / y), the slope is y**b * (exp(b * t) - exp(a * t))."""
        cdef Py_ssize_t i, k
        cdef double t, rising, falling
        for i in range(count):
            t = eta[i] - self.logs[first + i]
            if fabs(t) < CLOSE:
                rising = falling = self.powers[first + i]
                value[i] = slope[i] = 0
                for k in range(1, 8):
                    rising, falling = rising * (self.b * t / k), falling * (self.a * t / k)
                    slope[i] += rising - falling
                    value[i] += (rising - falling) * t / (k + 1)

    cdef double gap(self, const double* gradient, double value, double scale) noexcept nogil:
        return chi_squared_gap(self, _sum_chi_squared, gradient, value, scale)

    def divergence(self, eta, const double[::1] residual, const double[::1] dual) -> float:
        """As for `Squared`, but a bound. It is vast if the dual is not a possible residual."""
        cdef Py_ssize_t i
        cdef double total = 0
        for i in range(self.n_rows):
            total += self.weight[i] * _chi_squared(self.a, self.b, self.powers[i], -residual[i],
                                                   -dual[i])
        return total


@cython.final
cdef class Poisson(Tweedie):
    """mean - y - y * log(mean / y), for y >= 0."""

    def __init__(self, y, weights=None):
        super().__init__(y, weights, 1)

    cdef void rows(self, const double* y, const double* eta, Py_ssize_t count, double* value,
                   double* slope, double* curvature) noexcept nogil:
        cdef Py_ssize_t i, first = y - &self.y[0]
        cdef const double* logs = &self.logs[first]
        cdef double mean[CHUNK]
        cdef double least = LEAST_EXPECTED
        for i in range(count):
            mean[i] = _cut(eta[i])
        simd_exp(mean, count)
        for i in range(count):
            value[i] = mean[i] - y[i] - y[i] * (eta[i] - logs[i])
            slope[i], curvature[i] = mean[i] - y[i], max(mean[i], least * y[i])
        self.mend_close_fits(first, eta, count, value, slope)


@cython.final
cdef class Gamma(Tweedie):
    """y / mean - 1 - log(y / mean), for y > 0."""

    def __init__(self, y, weights=None):
        super().__init__(y, weights, 2)

    cdef void rows(self, const double* y, const double* eta, Py_ssize_t count, double* value,
                   double* slope, double* curvature) noexcept nogil:
        cdef Py_ssize_t i, first = y - &self.y[0]
        cdef const double* logs = &self.logs[first]
        cdef double ratio[CHUNK]
        cdef double least = LEAST_EXPECTED
        for i in range(count):
            ratio[i] = _cut(logs[i] - eta[i])
        simd_exp(ratio, count)
        for i in range(count):
            value[i] = ratio[i] - 1 - (logs[i] - eta[i])
            slope[i], curvature[i] = 1 - ratio[i], max(ratio[i], least)
        self.mend_close_fits(first, eta, count, value, slope)


@cython.final
cdef class NonconvexTweedie(Tweedie):
    """For a power outside [1, 2]. y is positive if it is above 2, and has any sign up to 0.

    A share of the expected curvature, mean**b, stands in where the true one is less. The gap is
    that of a convex loss with the same slopes, so it only shows a point to be stationary.
    """

    cdef const double[::1] negative_parts

    def __init__(self, y, weights, double power):
        super().__init__(np.maximum(y, 0), weights, power)
        self.negative_parts = np.maximum(-y, 0)

    cdef void rows(self, const double* y, const double* eta, Py_ssize_t count, double* value,
                   double* slope, double* curvature) noexcept nogil:
        cdef Py_ssize_t i, first = y - &self.y[0]
        cdef double expected[CHUNK]
        cdef double pull
        Tweedie.rows(self, y, eta, count, value, slope, curvature)
        for i in range(count):
            expected[i] = _cut(self.b * eta[i])
        simd_exp(expected, count)
        for i in range(count):
            if self.negative_parts[first + i]:
                pull = self.negative_parts[first + i] * exp(_cut(self.a * eta[i]))
                value[i] += pull / self.a
                slope[i] += pull
                curvature[i] += self.a * pull
            curvature[i] = max(curvature[i], LEAST_CURVATURE * expected[i])

    cdef double gap(self, const double* gradient, double value, double scale) noexcept nogil:
        return Loss.gap(self, gradient, value, scale)


@cython.final
cdef class IdentityTweedie(Loss):
    """For any power, where eta is the mean itself. The gap is as for `NonconvexTweedie`.

    The deviance needs a positive mean, and yet may be least at zero. Where it can, a logarithmic
    barrier is added: a gamma deviance between the mean and a typical y, times the small `barrier`.
    Far below any mean that this allows, the loss goes on as a steep parabola, so that a solver may
    start and step anywhere.
    """

    cdef double power, barrier, typical, unit

    def __init__(self, y, weights, double power, double barrier):
        super().__init__(y, weights)
        self.typical = np.average(np.abs(y), weights=weights) or 1
        self.power, self.barrier, self.unit = power, barrier, self.typical ** (2 - power)

    def with_barrier(self, double barrier):
        weights = self.weights if self.is_weighted else None
        return IdentityTweedie(np.asarray(self.y), weights, self.power, barrier)

    def first_intercepts(self, offset):
        return np.array([self.typical])

    def typical_distance(self) -> float:
        return super().typical_distance(self.typical ** -self.power)

    cdef Row row(self, double y, double eta) noexcept nogil:
        cdef double a = 1 - self.power, b = 2 - self.power
        cdef double small = self.barrier * self.typical, push = self.barrier * self.unit
        cdef double mean = max(eta, WALL * (y if 0 < y < small else small)), below = eta - mean
        cdef double t, expected = mean ** -self.power, share = mean / self.typical
        cdef Row row
        if y == 0 and a < 0:
            # Its pull towards zero would outgrow the barrier, but a positive y is its own barrier.
            y = small
        if y > 0:
            t = log(mean / y)
            row.value = y ** b * ((expm1(b * t) / b if b else t) - (expm1(a * t) / a if a else t))
        else:
            row.value = expected * mean * (mean / b - (y / a if y else 0))
        row.slope = expected * (mean - y)
        row.curvature = expected * max(a + self.power * y / mean, LEAST_CURVATURE)
        if y <= 0 or a > 0:
            row.value += push * (share - 1 - log(share))
            row.slope += push * (share - 1) / mean
            row.curvature += push / (mean * mean)
        row.value += below * (row.slope + below * row.curvature / 2)
        row.slope += below * row.curvature
        return row


cdef void _sum_chi_squared(const void* job, Py_ssize_t first, Py_ssize_t last,
                           double* sums) noexcept nogil:
    """`_chi_squared` at the dual scale * gradient, over (1 - scale)**2, and with no branch."""
    cdef Scaled dual = (<const Scaled*>job)[0]
    cdef Py_ssize_t i, count
    cdef double ratios[CHUNK]
    cdef double a = (<Tweedie>dual.loss).a, b = (<Tweedie>dual.loss).b, g, tilt
    cdef const double* weight = &(<Tweedie>dual.loss).weight[0]
    cdef const double* powers = &(<Tweedie>dual.loss).powers[0]
    while first < last:
        count = min(<Py_ssize_t>CHUNK, last - first)
        for i in range(first, first + count):
            g, tilt = dual.gradient[i], (a + b) * dual.gradient[i]
            ratios[i - first] = g / max(
                2 * weight[i] * powers[i] + tilt + min(tilt, dual.scale * tilt),
                (1 + dual.scale) * max(a * g, b * g) + 1e-300)
        sums[0] += plain_dot(ratios, dual.gradient + first, count)
        first += count


cdef inline double _chi_squared(double a, double b, double power, double slope,
                                double dual) noexcept nogil:
    """A bound on a row's part of the gap, as chi-squared is on a relative entropy.

    The conjugate's curvature is one over the loss's. At a slope g that is at least a * g and
    b * g, and by the inequality of the means at least `power` + (a + b) * g, where `power` is
    y**b. Any of these lines serves if it is not negative between `slope` and `dual`.
    """
    return (dual - slope) ** 2 / max(
        max(_ends(power + (a + b) * slope, power + (a + b) * dual), 1e-300),
        max(_ends(a * slope, a * dual), _ends(b * slope, b * dual)))


cdef inline double _ends(double first, double last) noexcept nogil:
    return first + min(first, last) if last >= 0 else 0


cdef inline double _cut(double exponent) noexcept nogil:
    # At the lower end, products with the data must not be subnormal, which is slow.
    return min(max(exponent, -1.5 * LARGEST_EXPONENT), LARGEST_EXPONENT)


def _log_sum(exponents, weights) -> float:
    """log(sum(weights * exp(exponents))), with no overflow."""
    largest = exponents.max(where=weights > 0, initial=-np.inf)
    return largest + np.log(np.sum(weights * np.exp(np.minimum(exponents - largest, 0))))
