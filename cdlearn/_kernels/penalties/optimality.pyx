"""How far coefficients are from optimal under an elastic net penalty, in one pass."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, copysign, fabs, sqrt

# A coordinate at zero is worth a look once its pull reaches this part of its threshold.
cdef double NEARLY_ACTIVE = 0.5


cdef inline double _pull(double gradient, bint positive) noexcept nogil:
    """How hard the loss pulls a coordinate away from zero."""
    return -gradient if positive else fabs(gradient)


@cython.final
cdef class Optimality:
    """The sums that a certificate needs, from w and the gradient g of a smooth loss.

    `roots` are the norms of the vectors A_j. A pull that exceeds its threshold by less than
    root * (noise + noise_growth * size) may be rounding alone, and counts as feasible.

    Attributes
    ----------
    lasso, ridge : the two parts of the penalty's value.
    size : sum(roots * |w|), the scale of the terms that form Aw.
    alignment : g @ w.
    conjugate : sum(h_j*(-g_j)) over the coordinates with a ridge term.
    shrink : the largest factor up to one that makes g + l2 * w dual feasible on the
        penalised coordinates.
    movement : the sum of squared violations of optimality, each over its root.
    candidates : the coordinates that are non-zero, or nearly so.
    urgency : for each of those, its violation over its root; infinite if it is non-zero.
    n_active, n_violating : how many are non-zero, and how many others should be.
    """

    cdef readonly double lasso, ridge, size, noise, alignment, conjugate, shrink, movement
    cdef readonly Py_ssize_t n_active, n_violating
    cdef readonly object candidates, urgency

    def __init__(self, penalty, const double[::1] w, const double[::1] g,
                 const double[::1] roots, double noise, double noise_growth):
        cdef const double[::1] weights = penalty.weights
        cdef double l1 = penalty.l1, l2 = penalty.l2
        cdef bint positive = penalty.positive
        cdef Py_ssize_t j, k, n_near = 0
        listed = np.empty(w.shape[0], dtype=np.intp)
        cdef Py_ssize_t[::1] near = listed
        for j in range(w.shape[0]):
            near[n_near] = j
            n_near += (w[j] != 0) | (_pull(g[j], positive) > NEARLY_ACTIVE * l1 * weights[j])
        for k in range(n_near):
            self.size += roots[near[k]] * fabs(w[near[k]])
        self.noise, self.shrink = noise + noise_growth * self.size, 1

        self.candidates, self.urgency = listed[:n_near].copy(), np.empty(n_near)
        cdef double[::1] urgency = self.urgency
        for k in range(n_near):
            j = near[k]
            urgency[k] = self._add(w[j], g[j], roots[j], l1 * weights[j], l2 * weights[j], positive)

    cdef inline double _add(self, double w, double g, double root, double l1, double l2,
                            bint positive) noexcept:
        """Add one coordinate's terms, and return its urgency."""
        cdef double slope = g + l2 * w, excess = _pull(slope, positive) - l1
        cdef double beyond = _pull(g, positive) - l1, infeasible = excess - self.noise * root
        if infeasible > 0 and l1 + l2 > 0 and l1 < self.shrink * (l1 + infeasible):
            self.shrink = l1 / (l1 + infeasible)
        if l2 > 0 and beyond > 0:
            self.conjugate += beyond / l2 * beyond / 2
        if w != 0:
            self.n_active += 1
            self.lasso += l1 * fabs(w)
            self.ridge += l2 * w * w / 2
            self.alignment += g * w
            self.movement += ((slope + copysign(l1, w)) / root) ** 2 if root else 0
            return INFINITY
        if root == 0:
            return -INFINITY
        if excess > 0:
            self.n_violating += 1
            self.movement += (excess / root) ** 2
        return excess / root


def unscreened(penalty, const double[::1] w, const double[::1] g, const double[::1] roots,
               double shrink, double radius, Py_ssize_t stride=1):
    """The coordinates that are non-zero, or that a dual point within `radius` could activate.

    The Gap Safe rule of Ndiaye, Fercoq, Gramfort and Salmon, "Gap Safe Screening Rules for
    Sparsity Enforcing Penalties", about the dual point whose gradient is shrink * g.
    A stride above one looks at a sample only.
    """
    cdef const double[::1] weights = penalty.weights
    cdef double l1 = penalty.l1, l2 = penalty.l2, root
    cdef bint positive = penalty.positive
    cdef Py_ssize_t j = 0, n_kept = 0
    listed = np.empty(w.shape[0] // stride + 1, dtype=np.intp)
    cdef Py_ssize_t[::1] kept = listed
    while j < w.shape[0]:
        root = sqrt(roots[j] ** 2 + l2 * weights[j]) if l2 else roots[j]
        kept[n_kept] = j
        n_kept += (w[j] != 0) | (shrink * _pull(g[j], positive) + radius * root >= l1 * weights[j])
        j += stride
    return listed[:n_kept]
