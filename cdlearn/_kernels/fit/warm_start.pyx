"""What a path's earlier strengths say about the next one's solution."""

import numpy as np

from ..costs cimport GRADUAL


cdef double screening_cutoff(double strength, double following) noexcept nogil:
    """Blocks at rest under this strength should stay so at the `following` one.

    This is the sequential strong rule. After a long fall it would screen out nothing.
    """
    return min(max(2 * following - strength, GRADUAL * following), strength)


cdef class WarmStart:
    def __init__(self):
        self.previous = None

    def reserve(self, Py_ssize_t size) -> None:
        """Make room for a solution of so many coordinates. A single fit needs none."""
        if size and self.previous is None:
            self.previous, self.support = np.zeros(size), np.empty(size, dtype=np.intp)

    cdef void move_to(self, double strength) noexcept nogil:
        cdef double fall = self.last_strength - strength
        self.is_near = GRADUAL * self.last_strength < strength < self.last_strength
        # Between its kinks, the Lasso's solution is linear in the strength.
        self.momentum = min(fall / self.last_fall, 2) if self.is_near and self.last_fall else 0
        self.last_strength, self.last_fall = strength, fall if self.is_near else 0

    cdef bint extrapolate(self, Model model, double* guess) noexcept nogil:
        """Hear of each step's model. True if the first at a strength has been given a guess."""
        cdef Py_ssize_t i
        cdef const Py_ssize_t* coordinates = model.working_set.coordinates
        if not self.is_near:
            return False
        self.is_near = False
        if self.previous is None:
            return False
        for i in range(model.size):
            guess[i] = model.x[i] + self.momentum * (model.x[i] - self.previous[coordinates[i]])
        for i in range(self.n_support):
            self.previous[self.support[i]] = 0
        self.n_support = model.size
        for i in range(model.size):
            self.support[i], self.previous[coordinates[i]] = coordinates[i], model.x[i]
        return self.momentum != 0
