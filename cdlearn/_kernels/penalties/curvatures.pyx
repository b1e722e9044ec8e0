"""A penalty's second derivatives, for solvers in Python."""

import numpy as np

from .penalty cimport Penalty


def curvatures(Penalty penalty, const Py_ssize_t[::1] coordinates):
    """Those just above zero, in each of these coordinates."""
    result = np.empty(len(coordinates))
    cdef double[::1] out = result
    cdef Py_ssize_t k
    for k in range(out.shape[0]):
        out[k] = penalty.piece(coordinates[k], 0, True).curvature
    return result
