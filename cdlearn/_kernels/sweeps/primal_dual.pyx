"""The coordinate primal-dual sweep for |Ax - b|**2 / 2 + sum(g_i(x_i)) + h(Mx).

The method with duplicated dual variables of Fercoq and Bianchi, "A Coordinate Descent
Primal-Dual Algorithm with Large Step Size and Possibly Non Separable Functions". Row j of M
has a dual copy y_ji for each of its m_j non-zeros, and z_j is their mean. With `has_one_copy`
z_j stands for them all, and m_j becomes 2 m_j - 1 in the step condition.
"""

import numpy as np

cimport cython

from .batches cimport gradients
from ..penalties.penalty cimport Penalty
from .samplers cimport Sampler
from ..data.storage cimport Storage, gradient_before, move, prefetch
from ..work cimport VISIT, spend


cdef class Coupling:
    """The term h(Mx) and its dual variables. A new one overrides the methods it needs.

    The dual steps sigma_j are proportional to `dual_step`.
    """

    cdef double exchange(self, Py_ssize_t i, const double* x, double relaxation) noexcept nogil:
        """Move coordinate i's copies to v = prox_{sigma h*}(z + sigma Mx).

        Returns sum_j M_ji (2 v_j - y_ji), with the copies as they were.
        """
        return 0

    cdef void follow(self, Py_ssize_t i, double change) noexcept nogil:
        """Hear that x[i] has changed, for a coupling that keeps Mx."""

    cdef void prepare(self, Py_ssize_t i, Py_ssize_t distance) noexcept nogil:
        """Hear that coordinate i is one, two or three draws away, in time to request memory."""

    def rebase(self, x):
        """Hear that all of x has changed."""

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
        cdef double old = self.mean if self.has_one_copy else self.copies[i]
        cdef double size = self.copies.shape[0]
        cdef double new = self.mean + self.dual_step * self.total / size
        self.copies[i] += relaxation * (new - old)
        self.mean += relaxation * (new - old) / size
        return 2 * new - old

    cdef void follow(self, Py_ssize_t i, double change) noexcept nogil:
        self.total += change

    def rebase(self, x):
        self.total = x.sum()

    def loads(self):
        size = self.copies.shape[0]
        return np.full(size, 2 - 1 / <double>size if self.has_one_copy else 1.0)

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
    double[::1] residual, double relaxation, Py_ssize_t n_epochs, int n_threads,
    double[::1] last_slopes=None,
):
    """Update x, the residual and the coupling in place, for some epochs.

    Vector k of A, with step[k], belongs to x[coordinates[k]]. A batch takes its partial
    gradients at one point, and then meets the coupling one coordinate after another.
    `model` receives the proximal points: unlike a relaxed x, they keep their constraints and
    their zeros. Returns the last epoch's movement, sum(change**2 / step).

    Given the `last_slopes` seen, single draws do not read the vector of a coordinate at zero
    that would stay there under its last slope.
    """
    cdef Py_ssize_t _epoch, batch, first, last, n_drawn, draw, k, i, spent = 0
    cdef double term, new, change, movement = 0
    cdef bint is_lazy = last_slopes is not None and sampler.largest_batch == 1
    cdef bint is_whole
    cdef Py_ssize_t upcoming = -1
    cdef double[::1] slopes = np.empty(sampler.largest_batch)
    cdef const Py_ssize_t* drawn = &sampler.drawn[0]
    with nogil:
        for _epoch in range(n_epochs):
            sampler.draw_epoch()
            n_drawn, movement = sampler.bounds[sampler.n_batches], 0
            for batch in range(sampler.n_batches):
                first, last = sampler.bounds[batch], sampler.bounds[batch + 1]
                if not is_lazy:
                    gradients(A, drawn + first, last - first, &residual[0], &slopes[0], n_threads)
                for draw in range(first, last):
                    if draw + 3 < n_drawn:
                        prefetch(A, drawn[draw + 2])
                        upcoming = drawn[draw + 1] if x[coordinates[drawn[draw + 1]]] else -1
                        for k in range(1, 4):
                            coupling.prepare(coordinates[drawn[draw + k]], k)
                    k = drawn[draw]
                    i = coordinates[k]
                    term = coupling.exchange(i, &x[0], relaxation)
                    if is_lazy:
                        if x[i] or penalty.prox(i, -step[k] * (last_slopes[k] + term), step[k]):
                            last_slopes[k] = gradient_before(A, k, upcoming, &residual[0])
                        slopes[0] = last_slopes[k]
                    new = penalty.prox(i, x[i] - step[k] * (slopes[draw - first] + term), step[k])
                    # A relaxed step would overshoot zero for ever.
                    is_whole = relaxation == 1 or (is_lazy and new == 0)
                    change = (1 if is_whole else relaxation) * (new - x[i])
                    model[i] = new
                    if change != 0:
                        x[i] = new if is_whole else x[i] + change
                        move(A, k, change, &residual[0])
                        coupling.follow(i, change)
                        movement += change * change / step[k]
                    spend(&spent, A.stop[k] - A.start[k] + 8 * <Py_ssize_t>VISIT)
            spend(&spent, VISIT)
    return movement
