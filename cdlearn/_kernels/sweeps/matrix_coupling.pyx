"""L1 rows and constraints of any sparse matrix, as the coupling term of the primal-dual sweep."""

import numpy as np

cimport cython

from .primal_dual cimport Coupling


@cython.final
cdef class ClippedRows(Coupling):
    """h(Mx) for some `Hinges`, with sigma_j = dual_step * steps[j].

    The proximal map of h* clips each row's multiplier. The copies lie as M's entries do in CSC.
    """

    cdef object hinges, matrix
    cdef const Py_ssize_t[::1] first, row
    cdef const double[::1] entry, low, high, steps, counts
    cdef double[::1] image, mean, copies

    def __init__(self, hinges, steps):
        self.matrix = matrix = hinges.matrix.tocsc()
        self.hinges, self.low, self.high, self.steps = hinges, hinges.low, hinges.high, steps
        self.first, self.row = matrix.indptr.astype(np.intp), matrix.indices.astype(np.intp)
        self.entry, self.dual_step, self.mean = matrix.data, 1, np.zeros(len(steps))
        self.counts = hinges.matrix.getnnz(axis=1).astype(float)

    cdef double exchange(self, Py_ssize_t i, const double* x, double relaxation) noexcept nogil:
        cdef Py_ssize_t k, j
        cdef double new, old, slope = 0
        for k in range(self.first[i], self.first[i + 1]):
            j = self.row[k]
            old = self.mean[j] if self.has_one_copy else self.copies[k]
            new = self.mean[j] + self.dual_step * self.steps[j] * self.image[j]
            new = min(max(new, self.low[j]), self.high[j])
            slope += self.entry[k] * (2 * new - old)
            self.copies[k] += relaxation * (new - old)
            self.mean[j] += relaxation * (new - old) / self.counts[j]
        return slope

    cdef void follow(self, Py_ssize_t i, double change) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.first[i], self.first[i + 1]):
            self.image[self.row[k]] += change * self.entry[k]

    def rebase(self, x):
        self.image = self.hinges.at(x)

    def loads(self):
        counts = np.asarray(self.counts)
        copies = 2 * counts - 1 if self.has_one_copy else counts
        return copies * self.steps @ self.matrix.power(2)

    def dual(self):
        return np.array(self.mean)

    def reset(self, x, z):
        self.mean, self.copies = z.copy(), z[self.matrix.indices]
        self.rebase(x)
