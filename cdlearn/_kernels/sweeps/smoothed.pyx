"""Coordinate descent on a smooth stand-in for a composite objective.

From Chorobura and Necoara, "Coordinate descent methods beyond smoothness and separability".
A state is one array: the coordinates x, followed by an affine image of x that makes a partial
derivative cheap. Accelerated descent holds its points as base + t * lead, so that an update
costs no more than a plain one.
"""

import numpy as np

from libc.math cimport asinh, copysign, exp, fabs, sinh, sqrt
from libc.string cimport memcpy

from ..penalties.penalty cimport Penalty, Piece, clip
from .momentum cimport fold, loses_digits
from .samplers cimport Sampler
from ..simd cimport plain_axpy, plain_dot
from ..data.storage cimport Vectors, mean_cost
from ..work cimport spend


cdef class Smooth:
    """A smooth function of `size` coordinates; a partial derivative reads `cost` entries."""

    cdef Py_ssize_t size, cost

    cdef double partial(self, Py_ssize_t i, const double* base, const double* lead,
                        double t) except? -1 nogil:
        return 0

    cdef void move(self, Py_ssize_t i, double change, double* state) noexcept nogil:
        """x[i] += change, where i is the coordinate of the last `partial`."""

    def gradient(self, const double[::1] state):
        return np.array([self.partial(i, &state[0], &state[0], 0) for i in range(self.size)])


cdef class Envelope(Smooth):
    """The gradient is M @ (anchor - prox(m)) / gamma, with the image m = M.T @ x + constant.

    The anchor is x + share * (m - x): a share of 0 gives the forward-backward envelope, of 1/2
    Douglas-Rachford's, and of 1 Moreau's.
    """

    cdef const double[:, ::1] matrix
    cdef Penalty penalty
    cdef double share
    cdef double[::1] steps, mapped

    def __init__(self, matrix, Penalty penalty, gamma, share):
        self.matrix, self.penalty, self.share = matrix, penalty, share
        self.size, self.cost = len(matrix), 20 * len(matrix)
        self.steps, self.mapped = np.full(self.size, gamma), np.empty(self.size)

    cdef double partial(self, Py_ssize_t i, const double* base, const double* lead,
                        double t) except? -1 nogil:
        cdef Py_ssize_t j, p = self.size
        cdef double share = self.share
        cdef double* u = &self.mapped[0]
        for j in range(p):
            u[j] = base[p + j] + t * lead[p + j]
        self.penalty.prox_vector(u, &self.steps[0], p)
        for j in range(p):
            u[j] = ((1 - share) * (base[j] + t * lead[j]) + share * (base[p + j] + t * lead[p + j])
                    - u[j])
        return plain_dot(&self.matrix[i, 0], u, p) / self.steps[i]

    cdef void move(self, Py_ssize_t i, double change, double* state) noexcept nogil:
        state[i] += change
        plain_axpy(&self.matrix[i, 0], change, state + self.size, self.size)


cdef class ProximalResidual(Envelope):
    """In place of a gradient, (x - prox(m)) / gamma, with a gamma for each coordinate.

    Only for plain epochs, whose t is zero.
    """

    cdef double partial(self, Py_ssize_t i, const double* base, const double* lead,
                        double t) except? -1 nogil:
        memcpy(&self.mapped[0], base + self.size, self.size * sizeof(double))
        self.penalty.prox_vector(&self.mapped[0], &self.steps[0], self.size)
        return (base[i] - self.mapped[i]) / self.steps[i]


cdef class OfResidual(Smooth):
    """A function whose image is the residual. A coordinate past the columns is the intercept."""

    cdef Vectors columns
    cdef const double[::1] weights
    # The entries of the column in hand.
    cdef Py_ssize_t count
    cdef Py_ssize_t[::1] rows
    cdef double[::1] values

    def __init__(self, Vectors columns, size, weights):
        self.columns, self.size, self.weights = columns, size, weights
        self.rows, self.values = np.empty(columns.length, np.intp), np.empty(columns.length)
        self.cost = 4 * mean_cost(columns)

    cdef void load(self, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t k
        if i < self.columns.n_vectors:
            self.count = self.columns.unpack(i, &self.rows[0], &self.values[0])
            return
        self.count = self.columns.length
        for k in range(self.count):
            self.rows[k], self.values[k] = k, 1

    cdef void move(self, Py_ssize_t i, double change, double* state) noexcept nogil:
        cdef Py_ssize_t k
        state[i] += change
        for k in range(self.count):
            state[self.size + self.rows[k]] -= change * self.values[k]

    def peaks(self):
        """The largest absolute entry of each column, among the rows that have a weight."""
        cdef double[::1] peaks = np.zeros(self.size)
        cdef Py_ssize_t i, k
        for i in range(self.size):
            self.load(i)
            for k in range(self.count):
                if self.weights[self.rows[k]]:
                    peaks[i] = max(peaks[i], fabs(self.values[k]))
        return np.asarray(peaks)


cdef class Huber(OfResidual):
    """A loss with slopes clip(r / width, low, high), and a penalty smoothed by `step`.

    To that it adds tv * |x[j + 1] - x[j]| for each j, each smoothed on its own.
    """

    cdef Penalty penalty
    cdef public double width, step
    cdef double low, high, tv
    cdef bint is_separable
    cdef double[::1] steps, mapped

    def __init__(self, Vectors columns, size, weights, Penalty penalty, tv, low, high):
        super().__init__(columns, size, weights)
        self.penalty, self.tv, self.low, self.high = penalty, tv, low, high
        self.steps, self.mapped = np.zeros((2, columns.n_vectors))
        self.is_separable = penalty.is_separable
        self.cost += 4 * columns.n_vectors

    cdef double penalty_slope(self, Py_ssize_t i, const double* base, const double* lead,
                              double t) except? -1 nogil:
        cdef Py_ssize_t j, p = self.columns.n_vectors
        cdef double x = base[i] + t * lead[i], step = self.step, total = 0, u
        cdef Piece piece
        if not self.is_separable:
            if self.steps[0] != step:
                self.steps[:] = step
            for j in range(p):
                self.mapped[j] = base[j] + t * lead[j]
            self.penalty.prox_vector(&self.mapped[0], &self.steps[0], p)
            return (x - self.mapped[i]) / step
        if self.tv:
            for j in range(max(i - 1, 0), min(i + 2, p)):
                total += clip((x - (base[j] + t * lead[j])) / step, -self.tv, self.tv)
        u = self.penalty.prox(i, x, step)
        piece = self.penalty.piece(i, u, False)
        # Under a short step x - u has few digits.
        return total + (piece.slope if piece.lower < u < piece.upper else (x - u) / step)

    cdef double correlation(self, const double* base, const double* lead, double t) noexcept nogil:
        """The column in hand times the loss's slopes at the residual base + t * lead."""
        cdef Py_ssize_t k, row
        cdef double total = 0, inverse = 1 / self.width
        for k in range(self.count):
            row = self.rows[k]
            total += self.values[k] * self.weights[row] * clip(
                (base[row] + t * lead[row]) * inverse, self.low, self.high)
        return total

    cdef double partial(self, Py_ssize_t i, const double* base, const double* lead,
                        double t) except? -1 nogil:
        self.load(i)
        cdef double correlation = self.correlation(base + self.size, lead + self.size, t)
        if i < self.columns.n_vectors:
            return self.penalty_slope(i, base, lead, t) - correlation
        return -correlation


cdef class SoftMaximum(Huber):
    """The same for the loss high * width * log(mean(cosh(r / width))), a smooth max(|r|)."""

    cdef double[::1] slopes

    def __init__(self, Vectors columns, *arguments):
        super().__init__(columns, *arguments)
        self.slopes = np.zeros(columns.length)
        self.cost += 40 * columns.length

    cdef double correlation(self, const double* base, const double* lead, double t) noexcept nogil:
        cdef Py_ssize_t k
        cdef double top = 0, mass = 0, total = 0, r, up, down
        for k in range(self.slopes.shape[0]):
            top = max(top, self.weights[k] * fabs(base[k] + t * lead[k]))
        for k in range(self.slopes.shape[0]):
            if self.weights[k]:
                r = base[k] + t * lead[k]
                up, down = _decay((top - r) / self.width), _decay((top + r) / self.width)
                self.slopes[k] = up - down
                mass += up + down
        for k in range(self.count):
            total += self.values[k] * self.slopes[self.rows[k]]
        return self.high * total / mass


cdef inline double _decay(double x) noexcept nogil:
    """exp(-x), or zero where that is lost beside one."""
    return exp(-x) if x < 45 else 0


def plain_epochs(Smooth f, Sampler sampler, const double[::1] step, double[::1] state,
                 Py_ssize_t n_epochs):
    """Algorithm 1."""
    cdef Py_ssize_t _epoch, k, i, spent = 0
    with nogil:
        for _epoch in range(n_epochs):
            sampler.draw_epoch()
            for k in range(sampler.bounds[sampler.n_batches]):
                i = sampler.drawn[k]
                f.move(i, -step[i] * f.partial(i, &state[0], &state[0], 0), &state[0])
                spend(&spent, f.cost)


def accelerated_epochs(Smooth f, Sampler sampler, const double[::1] step,
                       const double[::1] chance, double[::1] state, double[::1] lead,
                       double weight, double sigma, Py_ssize_t n_epochs):
    """Algorithm 2, on the state of x and its `lead` v - x. Returns the next weight.

    `weight` is the paper's A / B, and starts at zero. `sigma` is a modulus of strong convexity
    in the norm sum(x**2 / (step * chance**2)).
    """
    cdef Py_ssize_t _epoch, k, i, spent = 0
    cdef double t = 0, s = 1, b, c, alpha, beta, mix, change, ahead
    with nogil:
        for _epoch in range(n_epochs):
            sampler.draw_epoch()
            for k in range(sampler.bounds[sampler.n_batches]):
                b = 1 + sigma * weight
                c = (b + sqrt(b * b + 4 * (1 - sigma) * weight)) / (2 * (1 - sigma))
                alpha, beta = c / (weight + c), sigma * c / (1 + sigma * c)
                weight = (weight + c) * (1 - beta)
                mix = alpha * (1 - beta) / (1 - alpha * beta)
                t, s = t + mix * s, s * (1 - mix) * (1 - beta)
                if loses_digits(s):
                    fold(state, lead, t, s)
                    t, s = 0, 1
                i = sampler.drawn[k]
                change = -step[i] * f.partial(i, &state[0], &lead[0], t)
                ahead = change * (c * (1 - beta) * chance[i] - 1) / s
                f.move(i, change - t * ahead, &state[0])
                f.move(i, ahead, &lead[0])
                spend(&spent, f.cost)
        fold(state, lead, t, s)
    return weight


cdef inline double _cubic_root(double p, double c) noexcept nogil:
    """The real root of u**3 + p * u = c, for p > 0."""
    return 2 * sqrt(p / 3) * sinh(asinh(1.5 * c * sqrt(3 / p) / p) / 3)


def cubic_roots(double p, const double[::1] c):
    result = np.empty(len(c))
    cdef double[::1] roots = result
    cdef Py_ssize_t k
    for k in range(c.shape[0]):
        roots[k] = _cubic_root(p, c[k])
    return result


def relative_epochs(OfResidual f, Sampler sampler, const double[::1] bound, double[::1] state,
                    const double[::1] centre, const double[::1] scales, double l1, double l2,
                    Py_ssize_t n_epochs):
    """Algorithm 4 on sum(weights * r**4) / 4 + l1 * |w|_1 + l2 * |w|**2 / 2.

    The kernel is |u|**4 / 4 + |u|**2 / 2 with u = (x - centre) / scales, and `bound` holds the
    loss's constants relative to it. The penalty is minimised exactly with each step.
    """
    cdef Py_ssize_t _epoch, k, i, j, spent = 0
    cdef double square = 0, u, c, p, r, unit, lasso, at_zero, new, scale
    for i in range(f.size):
        square += ((state[i] - centre[i]) / scales[i]) ** 2
    with nogil:
        for _epoch in range(n_epochs):
            sampler.draw_epoch()
            for k in range(sampler.bounds[sampler.n_batches]):
                i = sampler.drawn[k]
                if bound[i] == 0:
                    continue
                f.load(i)
                scale = scales[i]
                c, u, unit = 0, (state[i] - centre[i]) / scale, scale / bound[i]
                for j in range(f.count):
                    r = state[f.size + f.rows[j]]
                    c += f.values[j] * f.weights[f.rows[j]] * r * r * r
                square = max(square - u * u, 0)
                c, p, lasso = unit * c + (1 + square + u * u) * u, 1 + square, 0
                if i < f.columns.n_vectors:
                    c, p, lasso = c - unit * l2 * centre[i], p + unit * l2 * scale, unit * l1
                u = -centre[i] / scale
                at_zero, new = c - u * (u * u + p), 0
                if fabs(at_zero) > lasso:
                    u = _cubic_root(p, c - copysign(lasso, at_zero))
                    new = centre[i] + scale * u
                f.move(i, new - state[i], &state[0])
                square += u * u
                spend(&spent, f.cost)
