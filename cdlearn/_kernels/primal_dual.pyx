"""The coordinate primal-dual sweep for |Ax - b|**2 / 2 + sum(g_i(x_i)) + h(Mx).

The method with duplicated dual variables of Fercoq and Bianchi, "A Coordinate Descent
Primal-Dual Algorithm with Large Step Size and Possibly Non Separable Functions". Row j of M
has a dual copy y_ji for each of its m_j non-zeros, and z_j is their mean.
"""

import numpy as np

cimport cython

from .penalties cimport Penalty
from .samplers cimport Sampler
from .storage cimport Storage, gradient, move, prefetch
from .work cimport VISIT, spend


cdef class Coupling:
    """The term h(Mx) and its dual variables. A new one overrides all of these methods.

    The dual steps sigma_j are proportional to `dual_step`.
    """

    cdef double exchange(self, Py_ssize_t i, const double* x, double relaxation) noexcept nogil:
        """Move coordinate i's copies to v = prox_{sigma h*}(z + sigma Mx).

        Returns sum_j M_ji (2 v_j - y_ji), with the copies as they were.
        """
        return 0

    cdef void follow(self, Py_ssize_t i, double change) noexcept nogil:
        """Hear that x[i] has changed, for a coupling that keeps Mx."""

    def loads(self):
        """For each coordinate, sum_j m_j sigma_j M_ji**2 at a dual step of one."""
        raise NotImplementedError

    def dual(self):
        """A copy of z."""
        raise NotImplementedError

    def dual_norm(self, z):
        """sqrt(sum_j m_j z_j**2 / sigma_j) at a dual step of one."""
        raise NotImplementedError

    def reset(self, x, z):
        """Start from x, with all the copies equal to z."""
        raise NotImplementedError


@cython.final
cdef class ZeroSum(Coupling):
    """The constraint sum(x) = 0: M is a row of ones, and sigma is dual_step / len(x).

    Its one dual variable is added to every partial gradient. In a dual SVM it is the intercept.
    """

    cdef double total, mean
    cdef double[::1] copies

    def __init__(self, Py_ssize_t size, double dual_step):
        self.copies, self.dual_step = np.zeros(size), dual_step

    cdef double exchange(self, Py_ssize_t i, const double* x, double relaxation) noexcept nogil:
        cdef double old = self.copies[i], size = self.copies.shape[0]
        cdef double new = self.mean + self.dual_step * self.total / size
        self.copies[i] += relaxation * (new - old)
        self.mean += relaxation * (new - old) / size
        return 2 * new - old

    cdef void follow(self, Py_ssize_t i, double change) noexcept nogil:
        self.total += change

    def loads(self):
        return np.ones(self.copies.shape[0])

    def dual(self):
        return np.array([self.mean])

    def dual_norm(self, z):
        return self.copies.shape[0] * abs(z[0])

    def reset(self, x, z):
        self.total, self.mean = x.sum(), z[0]
        self.copies[:] = self.mean


def primal_dual_sweep(
    Storage A, Penalty penalty, Coupling coupling, Sampler sampler,
    const Py_ssize_t[::1] coordinates, const double[::1] step, double[::1] x, double[::1] model,
    double[::1] residual, double relaxation, Py_ssize_t n_epochs,
):
    """Update x, the residual and the coupling in place, for some epochs.

    Vector k of A, with step[k], belongs to x[coordinates[k]]. `model` receives the proximal
    points: unlike a relaxed x, they keep their constraints and their zeros. Returns the last
    epoch's movement, sum(change**2 / step).
    """
    cdef Py_ssize_t _epoch, n_drawn, draw, k, i, spent = 0
    cdef double slope, new, change, movement = 0
    with nogil:
        for _epoch in range(n_epochs):
            sampler.draw_epoch()
            n_drawn, movement = sampler.bounds[sampler.n_batches], 0
            for draw in range(n_drawn):
                if draw + 2 < n_drawn:
                    prefetch(A, sampler.drawn[draw + 2])
                k = sampler.drawn[draw]
                i = coordinates[k]
                slope = coupling.exchange(i, &x[0], relaxation) + gradient(A, k, &residual[0])
                new = penalty.prox(i, x[i] - step[k] * slope, step[k])
                change = relaxation * (new - x[i])
                model[i] = new
                if change != 0:
                    x[i] = new if relaxation == 1 else x[i] + change
                    move(A, k, change, &residual[0])
                    coupling.follow(i, change)
                    movement += change * change / step[k]
                spend(&spent, A.stop[k] - A.start[k] + 8 * <Py_ssize_t>VISIT)
            spend(&spent, VISIT)
    return movement
