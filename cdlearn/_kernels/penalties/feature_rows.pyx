"""A symmetric, convex penalty on a matrix with a column for each output.

The matrix has a row for each of some `features`. A block of the penalty is one entry, or one row.
"""

import numpy as np

from ..data.block_products import empty_block

from libc.string cimport memset

from ..costs cimport DEPTH
from ..data.simd_blocks cimport simd_add_product
from ..work cimport spend
from .penalty cimport Penalty


cdef enum:
    # The rows whose gradients one matrix product brings up to date.
    HEIGHT = 24


def total_penalty(Penalty penalty, const Py_ssize_t[::1] features, const double[:, ::1] w):
    cdef Py_ssize_t j, k, n_outputs = w.shape[1]
    cdef double[::1] zeros = np.zeros(n_outputs)
    cdef double total = 0, row
    with nogil:
        for j in range(w.shape[0]):
            row = penalty.change_block(features[j], &zeros[0], &w[j, 0]) if penalty.bounds else 0
            for k in range(0 if penalty.bounds else n_outputs):
                if w[j, k]:
                    row += penalty.change(features[j] * n_outputs + k, 0, w[j, k])
            total += row
    return total


def total_conjugate(Penalty penalty, const Py_ssize_t[::1] features, const double[:, ::1] v):
    """The largest sum(v * w) - penalty(w), which may be infinite."""
    cdef Py_ssize_t j, k, n_blocks = 1 if penalty.bounds else v.shape[1]
    cdef double total = 0
    with nogil:
        for j in range(v.shape[0]):
            for k in range(n_blocks):
                total += penalty.conjugate(features[j] * n_blocks + k, &v[j, k])
    return total


def dual_norms(Penalty penalty, const Py_ssize_t[::1] features, const double[:, ::1] gradient):
    """For each row, the least strength that holds it at zero."""
    cdef Py_ssize_t j, k, n_blocks = 1 if penalty.bounds else gradient.shape[1]
    result = np.zeros(gradient.shape[0])
    cdef double[::1] out = result
    with nogil:
        for j in range(out.shape[0]):
            for k in range(n_blocks):
                out[j] = max(out[j], penalty.dual_norm(features[j] * n_blocks + k, &gradient[j, k]))
    return result


cdef inline void _prox_row(Penalty penalty, Py_ssize_t feature, double* z, const double* steps,
                           Py_ssize_t n_outputs) noexcept nogil:
    cdef Py_ssize_t k
    if penalty.bounds:
        penalty.prox_block(feature, z, steps)
    else:
        for k in range(n_outputs):
            z[k] = penalty.prox(feature * n_outputs + k, z[k], steps[k])


def proximal_map(Penalty penalty, const Py_ssize_t[::1] features, double[:, ::1] z,
                 const double[:, ::1] steps):
    """In place, each entry with a step of its own."""
    cdef Py_ssize_t j
    with nogil:
        for j in range(z.shape[0]):
            _prox_row(penalty, features[j], &z[j, 0], &steps[j, 0], z.shape[1])


def proximal_sweeps(Penalty penalty, const Py_ssize_t[::1] features, double[:, ::1] w,
                    const double[:, ::1] steps, const double[:, ::1] gradient,
                    const float[:, ::1] correlations, const double[::1] shift, int n_sweeps):
    """Coordinate descent in place, a row at a time, on the penalty plus a quadratic.

    That has this gradient at the first w. In units of sqrt(steps), its Hessian is the Kronecker
    product of the `correlations` with I - outer(shift, shift).
    """
    cdef Py_ssize_t n_rows = w.shape[0], n_outputs = w.shape[1], spent = 0
    cdef Py_ssize_t _sweep, first, height, left, i, j, k
    cdef float[:, ::1] moves = empty_block(n_rows, n_outputs, np.float32)
    cdef float[:, ::1] effects = empty_block(HEIGHT, n_outputs, np.float32)
    cdef float[:, ::1] latest = empty_block(HEIGHT, n_outputs, np.float32)
    cdef Py_ssize_t width = moves.shape[1]
    cdef const double[:, ::1] units = 1 / np.sqrt(steps)
    cdef double[::1] z = np.empty(n_outputs)
    cdef double common
    moves[:, :], latest[:, :] = 0, 0
    with nogil:
        for _sweep in range(n_sweeps):
            first = 0
            while first < n_rows:
                height = min(<Py_ssize_t>HEIGHT, n_rows - first)
                memset(&effects[0, 0], 0, height * width * sizeof(float))
                left = 0
                while left < n_rows:
                    simd_add_product(True, &correlations[first, left], n_rows, 1, height,
                                     min(<Py_ssize_t>DEPTH, n_rows - left), &moves[left, 0],
                                     &effects[0, 0], width)
                    left += DEPTH
                for i in range(height):
                    j, common = first + i, 0
                    simd_add_product(True, &correlations[j, first], 0, 1, 1, i, &latest[0, 0],
                                     &effects[i, 0], width)
                    for k in range(n_outputs):
                        common += shift[k] * effects[i, k]
                    for k in range(n_outputs):
                        z[k] = w[j, k] - steps[j, k] * (
                            gradient[j, k] + units[j, k] * (effects[i, k] - shift[k] * common))
                    _prox_row(penalty, features[j], &z[0], &steps[j, 0], n_outputs)
                    for k in range(n_outputs):
                        latest[i, k] = units[j, k] * (z[k] - w[j, k])
                        moves[j, k] += latest[i, k]
                        w[j, k] = z[k]
                spend(&spent, height * width * (n_rows // 16 + 16))
                first += height
