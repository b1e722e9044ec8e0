"""A loss of X @ w and its gradient in w, in one pass over X.

The rows are taken in runs, each of which is still in the cache when it is read the second time.
"""

import numpy as np

from cython.parallel cimport prange

from ..costs cimport CHUNK, FIRST_CACHE, padded
from ..data.scans cimport TOGETHER, VALUES, add_vectors, simd_dots, simd_sums, sum_vectors
from ..data.storage cimport Storage, Vectors, address, advance, mean_cost
from ..linalg.long_vectors cimport long_fill, long_sum
from ..simd cimport plain_axpy
from ..work cimport QUANTUM, share, spend, team_size
from .loss cimport Loss

# The rows in a run, if X is stored by columns. Shorter pieces of those are slow to fetch.
COLUMN_RUN = 1024


cdef struct Job:
    bint by_columns
    Py_ssize_t n_runs
    const double* w
    double intercept
    const double* offset
    double* eta
    double* slopes
    double* curvatures


cdef void _add_run(Storage A, Loss loss, const Job* job, Py_ssize_t run, double* totals,
                   double* scratch) noexcept nogil:
    """Add its terms to the loss, to the sum of the slopes, and to the gradient that follows."""
    cdef Py_ssize_t first = share(loss.n_rows, run, job.n_runs), i
    cdef Py_ssize_t last = share(loss.n_rows, run + 1, job.n_runs), count = last - first
    cdef const char* columns = A.any_values + first * A.value_size
    cdef const double* shifts = advance(A.position_shift, first)
    if job.by_columns:
        long_fill(0, job.eta + first, count, 1)
        simd_sums(count, columns, A.value_type, shifts, A.vector_shift, A.start, A.n_vectors,
                  job.w, job.eta + first, NULL)
    else:
        sum_vectors(A, first, last, VALUES, job.w, job.eta)
    for i in range(first, last):
        job.eta[i] += job.intercept + (job.offset[i] if job.offset else 0)
    totals[0] += loss.evaluate_range(first, last, job.eta, job.slopes, job.curvatures)
    totals[1] += long_sum(job.slopes + first, count, 1)
    if job.by_columns:
        simd_dots(count, columns, A.value_type, shifts, A.vector_shift, A.start, A.n_vectors,
                  job.slopes + first, scratch)
        plain_axpy(scratch, 1, totals + 2, A.n_vectors)
    else:
        add_vectors(A, first, last, VALUES, job.slopes, totals + 2)


cdef Py_ssize_t _run_height(Vectors A, bint by_columns):
    if by_columns:
        return COLUMN_RUN
    return min(max(4 * <Py_ssize_t>FIRST_CACHE // mean_cost(A), 2 * TOGETHER), <Py_ssize_t>CHUNK)


def gradient_pass(Storage A, bint by_columns, Loss loss, const double[::1] w, double intercept,
                  const double[::1] offset, double[:, ::1] rows, int n_threads):
    """The loss at X @ w + intercept + offset, and its gradients in the intercept and in w.

    A holds the rows of X, or else dense columns of at least two entries. The three `rows` receive
    the predictor, and the loss's slopes and curvatures in it.
    """
    cdef Py_ssize_t size = len(w), n_runs = (loss.n_rows - 1) // _run_height(A, by_columns) + 1
    cdef Job job = Job(by_columns, n_runs, &w[0], intercept, address(offset), &rows[0, 0],
                       &rows[1, 0], &rows[2, 0])
    cdef Py_ssize_t work = A.n_vectors * mean_cost(A), cost = 2 * work // n_runs + 1
    cdef Py_ssize_t first = 0, spent = 0, count, run
    # A thread must be woken, and has a gradient of its own to clear and to add.
    cdef int part, team = team_size(work // 8, <int>min(n_threads, n_runs, work // (4 * size)))
    partial = np.zeros((team, padded(size + 2)))
    cdef double[:, ::1] totals = partial, scratch = np.empty((team, padded(size * by_columns)))
    with nogil:
        while first < n_runs:
            count = min(n_runs - first, team * (<Py_ssize_t>QUANTUM // cost + 1))
            for part in prange(team, num_threads=team):
                for run in range(share(count, part, team), share(count, part + 1, team)):
                    _add_run(A, loss, &job, first + run, &totals[part, 0], &scratch[part, 0])
            spend(&spent, count * cost)
            first += count
        for part in range(1, team):
            plain_axpy(&totals[part, 0], 1, &totals[0, 0], size + 2)
    return totals[0, 0], totals[0, 1], partial[0, 2 : size + 2]
