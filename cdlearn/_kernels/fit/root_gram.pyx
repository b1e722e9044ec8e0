"""X.T H X for a loss whose Hessian H has a square root R: one product, of R X with itself."""

import numpy as np

from cpython.object cimport PyObject, PyTypeObject
from libc.math cimport INFINITY
from libc.string cimport memset

from ..data.gram cimport GramTask, fill_dense_gram
from ..data.storage cimport Vectors
from ..losses.rooted cimport RootedLoss
from ..work cimport spend
from .design cimport DesignView, column_axpy

from ..data.storage import from_dense


cdef extern from "Python.h":
    bint PyObject_TypeCheck(PyObject* instance, PyTypeObject* kind) nogil


# Nanoseconds for each entry of R X, and to allocate it.
cdef double ROOT_ENTRY = 4, OVERHEAD = 20_000


cdef double root_gram_cost(WorkingSet working_set, Py_ssize_t known) noexcept nogil:
    """The nanoseconds for the rows from `known` on. Infinite if there is no root, or no room."""
    cdef double size = working_set.size, length = working_set.problem.predictor.length
    cdef double capacity = working_set.problem.workspace.gram_capacity
    if (not PyObject_TypeCheck(<PyObject*>working_set.problem.loss, <PyTypeObject*>RootedLoss)
            or working_set.problem.predictor.hessian.has_intercept
            or size * (size + length) > capacity * capacity):
        return INFINITY
    return OVERHEAD + length * (ROOT_ENTRY * size + (size * size - known * known) / 2
                                * working_set.problem.workspace.costs.product)


cdef int fill_root_gram(WorkingSet working_set, Hessian hessian, Py_ssize_t known, double* out,
                        Py_ssize_t stride) except -1 nogil:
    """The rows of the lower triangle from `known` on."""
    with gil:
        return _fill(working_set, working_set.problem.design, hessian.loss, &hessian.curvature[0],
                     known, out, stride)


cdef int _fill(WorkingSet working_set, DesignView design, RootedLoss loss, const double* curvature,
               Py_ssize_t known, double* out, Py_ssize_t stride) except -1:
    cdef Py_ssize_t i, size = working_set.size, length = loss.root_length
    cdef double[::1] column = np.empty(loss.n_rows * loss.n_outputs)
    cdef double[:, ::1] roots = np.empty((size, length))
    cdef Vectors vectors = from_dense(roots.base)
    cdef const Py_ssize_t[::1] every = np.arange(max(size, length), dtype=np.intp)
    cdef GramTask task = GramTask(&every[0], size, known, &every[0], length, NULL, out, stride,
                                  False, False)
    with nogil:
        loss.prepare_root(curvature)
        for i in range(size):
            memset(&column[0], 0, column.shape[0] * sizeof(double))
            column_axpy(design, working_set.coordinates[i], 1, NULL, &column[0])
            loss.root_times(&column[0], &roots[i, 0])
            spend(&design.workspace.spent, 4 * length)
        return fill_dense_gram(vectors, &task, design.workspace.n_threads)
