"""The multinomial model's loss, which couples the outputs of each row."""

import numpy as np

cimport cython
from libc.math cimport log1p

from ..costs cimport CHUNK
from ..data.gram import dense_gram
from ..data.storage import from_dense
from ..linalg.long_vectors cimport run_in_parts
from ..simd cimport plain_dot, simd_exp, simd_log1p
from .loss cimport LEAST_CURVATURE, Loss


cdef struct Arrays:
    # What a loop over the rows reads, and what it writes.
    void* loss
    const double* v
    const double* curvature
    double* out
    double* new_curvature


cdef inline void _indicate(const double* labels, double label, Py_ssize_t count,
                           double* out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        out[i] = 1.0 if labels[i] == label else 0.0


@cython.final
cdef class Softmax(Loss):
    """log(sum(exp(eta))) - eta[y]. It is given a mask with a row for each class, and keeps y.

    With p the probabilities, a row's Hessian is diag(p) - outer(p, p). The curvature array holds
    its weighted diagonal, and then p.
    """

    def __init__(self, const unsigned char[:, :] is_member, weights=None):
        cdef double[::1] labels = np.zeros(is_member.shape[1])
        cdef Py_ssize_t k, i
        for k in range(is_member.shape[0]):
            for i in range(labels.shape[0]):
                if is_member[k, i]:
                    labels[i] = k
        super().__init__(np.asarray(labels), weights)
        self.n_outputs, self.has_flat_tail, self.is_diagonal = is_member.shape[0], True, False

    def labels(self):
        """Each row's class."""
        return np.array(self.y, dtype=np.intp)

    def typical_distance(self) -> float:
        """No residual is above one."""
        weight = np.quantile(self.weights[self.weights > 0], 0.5, method="lower")
        return 3 * (self.n_rows * self.n_outputs * weight) ** 0.5

    def intercept_hessian(self, curvature):
        """The sum of the rows' Hessians. Its rows sum to zero, which gives an exact diagonal."""
        p = np.reshape(curvature, (2, self.n_outputs, self.n_rows))[1]
        pairs = np.empty((len(p), len(p)))
        dense_gram(from_dense(p), np.arange(len(p), dtype=np.intp), False, self.weights, 0, pairs,
                   self.n_threads)
        np.fill_diagonal(pairs, 0)
        return np.diag(pairs.sum(axis=1)) - pairs

    cdef double evaluate(self, const double* eta, double* gradient,
                         double* curvature) noexcept nogil:
        cdef Arrays job = Arrays(<void*>self, eta, NULL, gradient, curvature)
        return run_in_parts(_evaluate_part, &job, self.n_rows, 4 * self.n_rows * self.n_outputs,
                            self.n_threads)

    cdef double evaluate_chunk(self, Py_ssize_t first, Py_ssize_t count, const double* eta,
                               double* gradient, double* curvature) noexcept nogil:
        """The sum over the wrong classes is kept apart, so that a well fitted row keeps its digits.
        """
        cdef double top[CHUNK]
        cdef double margin[CHUNK]
        cdef double right[CHUNK]
        cdef double wrong[CHUNK]
        cdef double value[CHUNK]
        cdef double y[CHUNK]
        cdef Py_ssize_t k, i, at, n = self.n_rows
        cdef const double* labels = &self.y[first]
        cdef const double* weight = &self.weight[first]
        cdef double* p = curvature + n * self.n_outputs
        cdef double is_right, rest
        for i in range(count):
            top[i], margin[i], right[i], wrong[i] = eta[i], 0, 0, 0
        for k in range(1, self.n_outputs):
            for i in range(count):
                top[i] = max(top[i], eta[k * n + i])
        for k in range(self.n_outputs):
            at = k * n
            _indicate(labels, k, count, y)
            for i in range(count):
                p[at + i] = max(eta[at + i] - top[i], -700)
                margin[i] += y[i] * (top[i] - eta[at + i])
            simd_exp(p + at, count)
            for i in range(count):
                right[i] += y[i] * p[at + i]
                wrong[i] += (1 - y[i]) * p[at + i]
        for i in range(count):
            top[i] = wrong[i] - (1 - right[i])
        simd_log1p(top, value, count)
        for i in range(count):
            # The series holds only up to one.
            value[i] = margin[i] + (value[i] if top[i] <= 1 else log1p(top[i]))
        # The Hessian takes each row's own class to have at least this probability.
        cdef double least = LEAST_CURVATURE
        for i in range(count):
            top[i] = 1 / (right[i] + wrong[i])
            wrong[i] *= top[i]
            right[i] = max(right[i] * top[i], least)
            # The factor on the other classes that makes room for that.
            margin[i] = (1 - least) / max(wrong[i], 1 - least)
        for k in range(self.n_outputs):
            at = k * n
            _indicate(labels, k, count, y)
            for i in range(count):
                p[at + i] *= top[i] * (1 - y[i])
            for i in range(count):
                gradient[at + i] = weight[i] * (p[at + i] - y[i] * wrong[i])
            for i in range(count):
                p[at + i] = margin[i] * p[at + i] + y[i] * right[i]
            for i in range(count):
                is_right = y[i]
                rest = is_right * margin[i] * wrong[i] + (1 - is_right) * (1 - p[at + i])
                curvature[at + i] = weight[i] * p[at + i] * rest
        return plain_dot(value, weight, count)

    cdef double gap(self, const double* gradient, double value, double scale) noexcept nogil:
        """It is a relative entropy, which chi-squared bounds: by the odds against each label."""
        cdef Py_ssize_t k, i, n = self.n_rows
        cdef double odds = 0, wrong
        if not scale < 1:
            return 0
        for k in range(self.n_outputs):
            for i in range(n):
                wrong = -gradient[k * n + i]
                if wrong > 0:
                    odds += self.weight[i] * wrong / max(self.weight[i] - wrong, 0)
        return (1 - scale) * min((1 - scale) * odds, value)

    cdef void hessian_times(self, const double* curvature, const double* v,
                            double* out) noexcept nogil:
        cdef Arrays job = Arrays(<void*>self, v, curvature, out, NULL)
        run_in_parts(_multiply_part, &job, self.n_rows, self.n_rows * self.n_outputs,
                     self.n_threads)

    cdef void multiply_rows(self, Py_ssize_t first, Py_ssize_t last, const double* curvature,
                            const double* v, double* out) noexcept nogil:
        """v is taken less its entry in the row's own class, so that no digits cancel."""
        cdef double own[CHUNK]
        cdef double mean[CHUNK]
        cdef Py_ssize_t k, i, at, count, n = self.n_rows
        cdef const double* p = curvature + n * self.n_outputs
        cdef const double* weight
        while first < last:
            count, weight = min(<Py_ssize_t>CHUNK, last - first), &self.weight[first]
            for i in range(count):
                own[i], mean[i] = v[(<Py_ssize_t>self.y[first + i]) * n + first + i], 0
            for k in range(self.n_outputs):
                at = k * n + first
                for i in range(count):
                    mean[i] += p[at + i] * (v[at + i] - own[i])
            for k in range(self.n_outputs):
                at = k * n + first
                for i in range(count):
                    out[at + i] = weight[i] * p[at + i] * ((v[at + i] - own[i]) - mean[i])
            first += count


cdef void _evaluate_part(const void* job, Py_ssize_t first, Py_ssize_t last,
                         double* sums) noexcept nogil:
    cdef const Arrays* at = <const Arrays*>job
    cdef double lost = 0, term, added
    while first < last:
        # Kahan's sum: nearly equal totals are compared.
        term = (<Softmax>at.loss).evaluate_chunk(
            first, min(<Py_ssize_t>CHUNK, last - first), at.v + first, at.out + first,
            at.new_curvature + first) - lost
        added = sums[0] + term
        lost, sums[0] = (added - sums[0]) - term, added
        first += CHUNK


cdef void _multiply_part(const void* job, Py_ssize_t first, Py_ssize_t last,
                         double* sums) noexcept nogil:
    cdef const Arrays* at = <const Arrays*>job
    (<Softmax>at.loss).multiply_rows(first, last, at.curvature, at.v, at.out)
