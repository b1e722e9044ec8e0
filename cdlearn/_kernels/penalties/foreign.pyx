"""A user's penalty in Python, known only through its `value` and `prox`."""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport sqrt

from .jacobian import Differences

from .coupled cimport SingleBlock


cdef class Foreign(SingleBlock):
    """strength * penalty.value(w). The penalty gets copies, and what it returns is checked."""

    cdef object penalty

    has_gap = False
    takes_unequal_steps = False

    def __init__(self, size, strength, penalty):
        super().__init__(size, strength)
        self.penalty = penalty

    cdef int prox_vector(self, double* z, const double* step, Py_ssize_t size) except -1 nogil:
        with gil:
            v = np.asarray(<double[:size]>z)
            v[:] = self.proximal(v, step[0])
        return 0

    def value(self, w):
        value = np.asarray(self.penalty.value(w.copy()))
        if value.shape or value.dtype.kind not in "iuf" or not np.isfinite(value):
            raise ValueError(
                f"penalty.value must return one finite number at a point that penalty.prox "
                f"returned; got {value}. The indicator of a set must allow for rounding."
            )
        return self.strength * float(value)

    def proximal(self, v, step):
        w = np.asarray(self.penalty.prox(v.copy(), float(step * self.strength)))
        if w.shape != v.shape or w.dtype.kind not in "iuf":
            raise ValueError(
                f"penalty.prox must return real numbers of shape {v.shape}; got shape {w.shape} "
                f"and type {w.dtype}."
            )
        if not np.isfinite(w).all():
            raise ValueError("penalty.prox returned NaN or infinity.")
        return w.astype(np.float64)

    def jacobian(self, v, step, w):
        # This length balances the rounding of a finite difference against its truncation.
        distance = sqrt(DBL_EPSILON) * (np.abs(v).max() or 1.0)

        def derivative(direction):
            length = distance / (np.abs(direction).max() or 1.0)
            return (self.proximal(v + length * direction, step) - w) / length

        return Differences(np.zeros(len(v)), derivative=derivative)
