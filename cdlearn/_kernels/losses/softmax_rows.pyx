"""The multinomial loss on a block of scores, which has a row for each sample."""

import numpy as np

from cython cimport floating
from cython.parallel cimport prange
from libc.math cimport fabs, log, log1p

from ..costs cimport CHUNK, DENSE_ENTRY, SCORE, padded
from ..simd cimport plain_axpy, plain_dot, simd_exp
from ..work cimport QUANTUM, share, spend, team_size


cdef enum Stage:
    # Which of the functions below is running.
    RESIDUALS, POWERS, RESCALED, RESCALED_RESIDUALS, VARIANCES


cdef struct Job:
    Stage stage
    Py_ssize_t width, n_classes
    const Py_ssize_t* labels
    const double* weights
    # The intercepts, or the factors on the powers.
    const double* levels
    const double* ones
    double* row_sums


cdef inline double _largest(const double* v, Py_ssize_t n) noexcept nogil:
    cdef double a = v[0], b = v[0], c = v[0], d = v[0]
    cdef Py_ssize_t k
    for k in range(0, n - 3, 4):
        a, b, c, d = max(a, v[k]), max(b, v[k + 1]), max(c, v[k + 2]), max(d, v[k + 3])
    for k in range(n - n % 4, n):
        a = max(a, v[k])
    return max(max(a, b), max(c, d))


cdef double _exponentiate(const floating* block, const Job* job, Py_ssize_t first,
                          Py_ssize_t last, double* powers) noexcept nogil:
    """Each row's largest power is one. It returns the loss that this takes out."""
    # Smaller probabilities would make subnormal products, which are slow.
    cdef double least = -40 if floating is float else -300, value = 0, top
    cdef Py_ssize_t i, k, n_classes = job.n_classes
    cdef const double* intercepts = job.levels
    cdef const floating* scores
    cdef double* row
    for i in range(first, last):
        row, scores = powers + (i - first) * n_classes, block + i * job.width
        for k in range(n_classes):
            row[k] = scores[k] + intercepts[k]
        top = _largest(row, n_classes)
        value += job.weights[i] * (top - row[job.labels[i]])
        for k in range(n_classes):
            row[k] = max(row[k] - top, least)
    simd_exp(powers, (last - first) * n_classes)
    return value


cdef double _chunk(floating* block, const Job* job, Py_ssize_t first, Py_ssize_t last,
                   double* scratch, double* sums) noexcept nogil:
    """The sum over the wrong classes is kept apart, so that a well fitted row keeps its digits."""
    cdef double value = 0, own = 1, right, wrong, odds, factor = 1
    cdef Py_ssize_t i, k, label, n_classes = job.n_classes
    cdef const double* factors = job.levels
    cdef floating* entries
    cdef double* row
    if job.stage == RESIDUALS or job.stage == POWERS:
        value = _exponentiate(block, job, first, last, scratch)
    for i in range(first, last):
        row, entries = scratch + (i - first) * n_classes, block + i * job.width
        label = job.labels[i]
        if job.stage == VARIANCES:
            own = 1 / job.weights[i] if job.weights[i] > 1e-300 else 0
            for k in range(n_classes):
                row[k] = fabs(entries[k] * (1 - own * fabs(entries[k])))
            job.row_sums[i] = plain_dot(row, job.ones, n_classes)
        elif job.stage != POWERS:
            if job.stage != RESIDUALS:
                own = factors[label]
                for k in range(n_classes):
                    row[k] = entries[k] * factors[k]
            right = row[label]
            row[label] = 0
            wrong = plain_dot(row, job.ones, n_classes)
            odds = (wrong - (own - right)) / own
            # log is several times as fast.
            value += job.weights[i] * (log(1 + odds) if fabs(odds) > 0.1 else log1p(odds))
            row[label], factor = -wrong, job.weights[i] / (right + wrong)
        plain_axpy(row, factor, sums, n_classes)
        if job.stage != RESCALED:
            for k in range(n_classes):
                entries[k] = factor * row[k]
    return value


cdef class SoftmaxRows:
    """The samples' classes and weights. Its methods leave a block's columns past the classes."""

    cdef const Py_ssize_t[::1] labels
    cdef const double[::1] weights, ones
    cdef double[::1] row_sums
    cdef int n_threads

    def __init__(self, labels, weights, n_classes: int, int n_threads):
        self.labels, self.weights, self.n_threads = labels, weights, n_threads
        self.ones, self.row_sums = np.ones(n_classes), np.empty(len(labels))

    def residuals(self, scores, intercepts):
        """The loss of scores + intercepts, and its gradient in the intercepts.

        The scores become the gradient in them.
        """
        return self.run(scores, RESIDUALS, intercepts)

    def powers(self, scores, intercepts) -> float:
        """Turn them into exponentials, and return the part of the loss that `rescaled` omits."""
        return self.run(scores, POWERS, intercepts)[0]

    def rescaled(self, powers, shifts, bint overwrites=False):
        """As `residuals`, from the powers, once the intercepts have moved by these shifts."""
        with np.errstate(over="ignore"):
            factors = np.exp(shifts)
        return self.run(powers, RESCALED_RESIDUALS if overwrites else RESCALED, factors)

    def variances(self, residuals):
        """Turn them into weight * p * (1 - p), and return the sums of rows and of columns."""
        column_sums = self.run(residuals, VARIANCES, self.ones)[1]
        return np.array(self.row_sums), column_sums

    cdef run(self, block, Stage stage, const double[::1] levels):
        cdef unsigned char[:, ::1] raw = block.view(np.uint8)
        cdef bint is_single = block.itemsize == 4
        cdef Py_ssize_t n = len(block), n_classes = len(self.ones), first = 0, spent = 0, count
        cdef Py_ssize_t height = <Py_ssize_t>CHUNK // n_classes + 1
        cdef Py_ssize_t n_chunks = (n - 1) // height + 1, c, last
        cdef Py_ssize_t cost = <Py_ssize_t>(height * n_classes * SCORE / DENSE_ENTRY)
        cdef int part, team = team_size(n_chunks * cost, self.n_threads)
        cdef Job job = Job(stage, block.shape[1], n_classes, &self.labels[0], &self.weights[0],
                           &levels[0], &self.ones[0], &self.row_sums[0])
        totals, values = np.zeros((team, padded(n_classes))), np.empty(n_chunks)
        cdef double[:, ::1] sums = totals, scratch = np.empty((team, padded(height * n_classes)))
        cdef double[::1] value = values
        with nogil:
            while first < n_chunks:
                count = min(n_chunks - first, team * (<Py_ssize_t>QUANTUM // cost + 1))
                for part in prange(team, num_threads=team):
                    for c in range(first + share(count, part, team),
                                   first + share(count, part + 1, team)):
                        last = min((c + 1) * height, n)
                        if is_single:
                            value[c] = _chunk(<float*>&raw[0, 0], &job, c * height, last,
                                              &scratch[part, 0], &sums[part, 0])
                        else:
                            value[c] = _chunk(<double*>&raw[0, 0], &job, c * height, last,
                                              &scratch[part, 0], &sums[part, 0])
                spend(&spent, count * cost)
                first += count
        return float(values.sum()), totals[:, :n_classes].sum(axis=0)
