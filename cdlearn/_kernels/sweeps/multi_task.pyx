"""Least squares on several targets along a path, by block coordinate descent on the Gram matrix.

A block is one feature's coefficients in all targets. With the errors' correlations C = A.T @ Y -
G @ W kept up to date, neither a sweep nor a duality gap reads the data. Sweeps have momentum, as
in O'Donoghue and Candes, "Adaptive Restart for Accelerated Gradient Schemes".
"""

import numpy as np

from libc.math cimport INFINITY, NAN, fabs, sqrt

from ..certificate cimport Certificate
from ..penalties.penalty cimport Penalty
from ..simd cimport plain_axpy, plain_dot
from ..stopping cimport allowed_by
from ..work cimport spend

from ... import _types

cdef double ROUNDING = _types.ROUNDING


cdef class GramSweeps:
    """`rights` is A.T @ Y, with a row for each target, and `baseline` is |Y|**2 / 2."""

    cdef Penalty penalty
    cdef const double[:, ::1] gram, rights
    cdef double[::1] zeros, row, slopes, steps
    # Each of these holds W and then C: now, before the last sweep, and at the last solution.
    cdef double[:, :, ::1] state, earlier, solved
    cdef double baseline
    cdef Py_ssize_t n_rows, n_targets, n_features, spent
    cdef readonly Certificate certificate

    def __init__(self, gram, rights, double baseline, Py_ssize_t n_rows, Penalty penalty):
        self.gram, self.rights, self.baseline, self.penalty = gram, rights, baseline, penalty
        self.n_rows, (self.n_targets, self.n_features) = n_rows, rights.shape
        self.zeros, self.row, self.slopes, self.steps = np.zeros((4, self.n_targets))
        self.state = np.array([np.zeros_like(rights), rights])
        self.earlier, self.solved = self.state.copy(), self.state.copy()

    @property
    def coefs(self):
        return np.array(self.state[0])

    cpdef Py_ssize_t solve(self, double strength, double tol, Py_ssize_t max_epochs) except -1:
        """Returns the epochs that met `tol`, or zero if `max_epochs` did not."""
        cdef Py_ssize_t epoch, since_restart = 0
        cdef double previous = INFINITY
        self.penalty.strength = strength
        with nogil:
            # The path is nearly straight from one strength to the next.
            self.extrapolate(&self.solved[0, 0, 0], 1)
            for epoch in range(1, max_epochs + 1):
                self.sweep()
                if self.meets(tol):
                    self.refresh()
                    if self.meets(tol):
                        return epoch
                if epoch == 1 or self.certificate.objective > previous:
                    since_restart = 0
                self.extrapolate(&self.earlier[0, 0, 0], since_restart / (since_restart + 4.0))
                previous, since_restart = self.certificate.objective, since_restart + 1
        return 0

    cdef void extrapolate(self, double* before, double share) noexcept nogil:
        """Go on by a share of the move from `before`, which becomes the present state."""
        cdef Py_ssize_t i
        cdef double* state = &self.state[0, 0, 0]
        for i in range(2 * self.n_targets * self.n_features):
            state[i], before[i] = state[i] + share * (state[i] - before[i]), state[i]

    cdef int refresh(self) except -1 nogil:
        """Compute C again, without the rounding that its updates have gathered."""
        cdef Py_ssize_t j, k
        for j in range(self.n_features):
            for k in range(self.n_targets):
                self.state[1, k, j] = self.rights[k, j] - plain_dot(
                    &self.gram[j, 0], &self.state[0, k, 0], self.n_features)
            spend(&self.spent, self.n_targets * self.n_features)
        return 0

    cdef int sweep(self) except -1 nogil:
        cdef Py_ssize_t j, k
        cdef double step, change
        for j in range(self.n_features):
            step = 1 / self.gram[j, j] if self.gram[j, j] > 0 else 0
            for k in range(self.n_targets):
                self.row[k] = self.state[0, k, j] + step * self.state[1, k, j] if step else 0
                self.steps[k] = step
            self.penalty.prox_block(j, &self.row[0], &self.steps[0])
            for k in range(self.n_targets):
                change, self.state[0, k, j] = self.row[k] - self.state[0, k, j], self.row[k]
                if change:
                    plain_axpy(&self.gram[j, 0], -change, &self.state[1, k, 0], self.n_features)
            spend(&self.spent, self.n_targets * self.n_features)
        return 0

    cdef bint meets(self, double tol) noexcept nogil:
        """Set the certificate. The dual point is the errors, whole or shrunk to be feasible."""
        cdef Py_ssize_t j, k, size = self.n_targets * self.n_features
        cdef double penalty = 0, conjugate = 0, largest = 0, reach = 0, scale, gap, floor
        cdef double overlap = plain_dot(&self.state[0, 0, 0], &self.state[1, 0, 0], size)
        cdef double explained = plain_dot(&self.state[0, 0, 0], &self.rights[0, 0], size)
        cdef double loss = self.baseline - (explained + overlap) / 2, n = self.n_rows
        for j in range(self.n_features):
            for k in range(self.n_targets):
                self.row[k], self.slopes[k] = self.state[0, k, j], self.state[1, k, j]
                reach += self.gram[j, j] * self.row[k] * self.row[k]
            penalty += self.penalty.change_block(j, &self.zeros[0], &self.row[0])
            largest = max(largest, self.penalty.dual_norm(j, &self.slopes[0]))
            if conjugate < INFINITY:
                conjugate += self.penalty.conjugate(j, &self.slopes[0])
        scale = self.penalty.strength / largest if largest > self.penalty.strength else 1
        gap = penalty + min(conjugate - overlap, (1 - scale) ** 2 * loss - scale * overlap)
        floor = ROUNDING * sqrt(reach) * (sqrt(self.baseline) + sqrt(self.n_features * reach))
        self.certificate = Certificate(
            (loss + penalty) / n, fabs(gap) / n, floor / n, NAN, self.baseline / n, NAN)
        return gap == gap and max(fabs(gap), floor) / n <= allowed_by(self.certificate, tol)
