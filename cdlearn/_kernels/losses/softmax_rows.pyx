"""The multinomial loss on a block of scores, which has a row for each sample."""

import numpy as np

from cython cimport floating
from cython.parallel cimport prange
from libc.math cimport INFINITY, fabs, log
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from ..costs cimport CHUNK, DENSE_ENTRY, FIRST_CACHE, SCORE, padded
from ..simd cimport plain_dot, simd_exp, simd_log1p
from ..work cimport QUANTUM, share, spend, team_size


cdef extern from "losses/simd_softmax.h" nogil:
    double simd_softmax(float* block, Py_ssize_t count, Py_ssize_t width, const float* levels,
                        const ptrdiff_t* labels, const double* weights, double* odds, float* sums)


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


cdef double _sum_logs(double* odds, const double* weights, Py_ssize_t count) noexcept nogil:
    """weights @ log1p(odds). A power of two takes each into the range of the vector loop."""
    cdef double logs[CHUNK]
    cdef double scale, exponents = 0
    cdef int64_t bits = 0
    cdef Py_ssize_t i
    for i in range(count):
        scale = 1.5 * (1 + odds[i])
        memcpy(&bits, &scale, sizeof(bits))
        bits = bits >> 52 & 2047
        exponents += weights[i] * (bits - 1023)
        bits = max(2046 - bits, 0) << 52
        memcpy(&scale, &bits, sizeof(bits))
        odds[i] = odds[i] * scale + (scale - 1)
    simd_log1p(odds, logs, count)
    return plain_dot(logs, weights, count) + log(2) * exponents


cdef inline double _sum(const double* v, Py_ssize_t n) noexcept nogil:
    """Rows are too short to repay the call of a vector loop."""
    cdef double a = 0, b = 0, c = 0, d = 0
    cdef Py_ssize_t k
    for k in range(n // 4):
        a, b, c, d = a + v[4 * k], b + v[4 * k + 1], c + v[4 * k + 2], d + v[4 * k + 3]
    for k in range(n - n % 4, n):
        a += v[k]
    return (a + b) + (c + d)


cdef double _compare(const Job* job, Py_ssize_t first, Py_ssize_t count, double* powers,
                     double* factors) noexcept nogil:
    """Turn powers into residuals, but for a factor on each row. It returns the rest of the loss.

    The sum over the wrong classes is kept apart, so that a well fitted row keeps its digits.
    """
    cdef double odds[CHUNK]
    cdef double own, right, wrong
    cdef Py_ssize_t i, n_classes = job.n_classes
    cdef const Py_ssize_t* labels = job.labels + first
    # In a loop of its own, since a wide load stalls on a narrow store just before it.
    for i in range(count):
        factors[i] = powers[i * n_classes + labels[i]]
        powers[i * n_classes + labels[i]] = 0
    for i in range(count):
        own = 1 if job.stage == RESIDUALS else job.levels[labels[i]]
        right, wrong = factors[i], _sum(powers + i * n_classes, n_classes)
        odds[i] = (wrong - (own - right)) / own
        factors[i] = job.weights[first + i] / (right + wrong)
        powers[i * n_classes + labels[i]] = -wrong
    return _sum_logs(odds, job.weights + first, count)


cdef double _chunk(floating* block, const Job* job, Py_ssize_t first, Py_ssize_t last,
                   double* scratch, double* sums) noexcept nogil:
    """Run the job's stage on some rows. It returns their loss, and adds them to `sums`."""
    cdef double factors[CHUNK]
    cdef double value = 0, factor
    cdef Py_ssize_t i, k, n_classes = job.n_classes
    cdef const double* levels = job.levels
    cdef floating* entries
    cdef double* row
    if job.stage == RESIDUALS or job.stage == POWERS:
        value = _exponentiate(block, job, first, last, scratch)
    else:
        for i in range(first, last):
            row, entries = scratch + (i - first) * n_classes, block + i * job.width
            if job.stage == VARIANCES:
                factor = 1 / job.weights[i] if job.weights[i] > 1e-300 else 0
                for k in range(n_classes):
                    row[k] = fabs(entries[k] * (1 - factor * fabs(entries[k])))
                job.row_sums[i] = _sum(row, n_classes)
            else:
                for k in range(n_classes):
                    row[k] = entries[k] * levels[k]
    cdef bint compares = job.stage != POWERS and job.stage != VARIANCES
    if compares:
        value += _compare(job, first, last - first, scratch, factors)
    for i in range(first, last):
        row, entries = scratch + (i - first) * n_classes, block + i * job.width
        factor = factors[i - first] if compares else 1
        for k in range(n_classes):
            sums[k] += factor * row[k]
        if job.stage != RESCALED:
            for k in range(n_classes):
                entries[k] = factor * row[k]
    return value


cdef double _single_residuals(float* block, const Job* job, Py_ssize_t first, Py_ssize_t last,
                              double* scratch, double* sums) noexcept nogil:
    """`_chunk` for the stage that most iterations need, with float32 arithmetic too."""
    cdef double odds[CHUNK]
    cdef float* levels = <float*>scratch
    cdef float* totals = levels + job.width
    cdef Py_ssize_t k
    for k in range(job.width):
        levels[k] = job.levels[k] if k < job.n_classes else -INFINITY
    cdef double value = simd_softmax(block + first * job.width, last - first, job.width, levels,
                                     <const ptrdiff_t*>job.labels + first, job.weights + first,
                                     odds, totals)
    for k in range(job.n_classes):
        sums[k] += totals[k]
    return value + _sum_logs(odds, job.weights + first, last - first)


cdef class SoftmaxRows:
    """The samples' classes and weights. A block's columns past the classes stay about zero."""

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
        cdef Py_ssize_t height = min(FIRST_CACHE // 4 // n_classes + 1, <Py_ssize_t>CHUNK)
        cdef Py_ssize_t n_chunks = (n - 1) // height + 1, c, last
        cdef Py_ssize_t cost = <Py_ssize_t>(height * n_classes * SCORE / DENSE_ENTRY)
        cdef int part, team = team_size(n_chunks * cost, self.n_threads)
        cdef Job job = Job(stage, block.shape[1], n_classes, &self.labels[0], &self.weights[0],
                           &levels[0], &self.row_sums[0])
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
                        if is_single and stage == RESIDUALS:
                            value[c] = _single_residuals(<float*>&raw[0, 0], &job, c * height, last,
                                                         &scratch[part, 0], &sums[part, 0])
                        elif is_single:
                            value[c] = _chunk(<float*>&raw[0, 0], &job, c * height, last,
                                              &scratch[part, 0], &sums[part, 0])
                        else:
                            value[c] = _chunk(<double*>&raw[0, 0], &job, c * height, last,
                                              &scratch[part, 0], &sums[part, 0])
                spend(&spent, count * cost)
                first += count
        return float(values.sum()), totals[:, :n_classes].sum(axis=0)
