"""The solutions along a path, kept without the GIL, for which other folds would have to wait."""

import numpy as np

from cpython.time cimport perf_counter
from cython.view cimport array
from libc.string cimport memcpy

from ..memory cimport reallocate, release


cdef class FloatList:
    def __dealloc__(self):
        release(self.values)

    cdef int reserve(self, Py_ssize_t count) except -1 nogil:
        """Make room for so many more."""
        cdef Py_ssize_t room = 2 * self.size + count
        if self.size + count > self.room:
            self.values, self.room = <double*>reallocate(self.values, room * sizeof(double)), room
        return 0

    cdef int extend(self, const double* values, Py_ssize_t count) except -1 nogil:
        if count:
            self.reserve(count)
            memcpy(self.values + self.size, values, count * sizeof(double))
            self.size += count
        return 0

    def take(self):
        """Empty it into an array."""
        if self.size == 0:
            return np.empty(0)
        cdef array taken = <double[:self.size]>self.values
        taken.callback_free_data = release
        self.values, self.size, self.room = NULL, 0, 0
        return np.asarray(taken)


cdef class Recorder:
    def __init__(self, CompiledProblem problem):
        self.problem, self.history, self.certificates = problem, FloatList(), FloatList()
        self.endings, self.intercepts, self.held_out = FloatList(), FloatList(), FloatList()
        self.places, self.values = FloatList(), FloatList()

    cdef int add_round(self, Certificate* certificate, Py_ssize_t n_epochs) except -1 nogil:
        cdef double[4] row = [n_epochs, perf_counter(), certificate.objective, certificate.gap]
        return self.history.extend(row, 4)

    cpdef int add_point(self, Certificate certificate, int reason, Py_ssize_t n_epochs,
                        const Py_ssize_t[::1] rows) except -1 nogil:
        """Keep the problem's present point, with its predictor on these held-out rows."""
        cdef Py_ssize_t k, i, n_outputs = self.problem.loss.n_outputs
        if rows.shape[0] and self.problem.is_by_gram:
            self.problem.form_predictor()
        cdef Py_ssize_t count = self.problem.list_support()
        cdef double[4] ending = [reason, max(n_epochs, 1), perf_counter(), count]
        self.certificates.extend(<double*>&certificate, sizeof(Certificate) // sizeof(double))
        self.endings.extend(ending, 4)
        self.intercepts.extend(&self.problem.predictor.intercept[0], n_outputs)
        self.values.extend(self.problem.values, count)
        self.places.reserve(count)
        for k in range(count):
            self.places.values[self.places.size + k] = self.problem.pending[k]
        self.places.size += count
        self.held_out.reserve(n_outputs * rows.shape[0])
        for k in range(n_outputs):
            for i in range(rows.shape[0]):
                self.held_out.values[self.held_out.size + i] = (
                    self.problem.predictor.eta[k * self.problem.loss.n_rows + rows[i]])
            self.held_out.size += rows.shape[0]
        return 0

    def take_points(self):
        """Those added since the last call, as the fields of `Points` in `_solvers/glm/path.py`."""
        endings = self.endings.take().reshape(-1, 4)
        tables = [each.take().reshape(len(endings), -1)
                  for each in (self.certificates, self.intercepts, self.held_out)]
        return *endings.T, *tables, self.places.take(), self.values.take()

    def take_history(self):
        """A row for each round at the last point: epochs, clock, objective and gap."""
        return self.history.take().reshape(-1, 4)
