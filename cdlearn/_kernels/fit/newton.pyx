"""An active-set Newton step on a Gram matrix, which neither correlation nor scale slows.

The free coordinates are those about which the penalty is smooth. The step heads for the minimum
over them. Where one meets a kink it is fixed there, and the rest go on. Sweeps free new ones.
The Cholesky factor is carried from step to step, and along a path.
"""

from libc.math cimport NAN, fabs, isnan
from libc.string cimport memcpy

from ..work cimport spend
from .growing_gram cimport gram_row
from .workspace cimport NEWTON, growing

# A factor may hold this much more of the penalty's curvature than there is, as it does when a
# ridge term falls along a path. Its steps are then a little short, but still descend.
cdef double STALE = 0.12


cdef class Newton:
    def __init__(self, Model model):
        self.model, self.factor = model, Cholesky(0)
        growing(model.workspace, &self.pieces, sizeof(Piece) // 8)
        growing(model.workspace, &self.radial)
        growing(model.workspace, &self.proposal)
        growing(model.workspace, &self.direction)
        growing(model.workspace, &self.right)
        growing(model.workspace, &self.members)
        growing(model.workspace, &self.factored)

    cdef Py_ssize_t expand(self) noexcept nogil:
        """Expand the penalty about x, and count the free coordinates."""
        cdef Py_ssize_t k, i, n_free = 0
        for k in range(self.model.working_set.n_blocks):
            i = self.model.working_set.offsets[k]
            self.model.penalty.expand_block(self.model.working_set.blocks[k], self.model.x + i,
                                            self.pieces + i, self.radial + i)
        self.has_radial = False
        for i in range(self.model.size):
            n_free += is_free(self, i)
            self.has_radial |= self.radial[i] != 0
        return n_free

    cdef double cost(self, Py_ssize_t n_free, Py_ssize_t n_changes) noexcept nogil:
        """The nanoseconds of a step, if so many coordinates are expected to meet a kink."""
        cdef double solve = self.model.workspace.costs.dense_entry * n_free * n_free + 200
        cdef double afresh = n_free * n_free * (self.model.workspace.costs.gram_entry / 2
                                                + self.model.workspace.costs.product * n_free / 4)
        cdef Py_ssize_t i, n_updates = 0
        if self.version == self.model.gram.version and not self.model.penalty.bounds:
            for i in range(self.model.size):
                n_updates += (self.model.x[i] != 0) == (i >= self.n_seen or isnan(self.factored[i]))
            afresh = min(afresh, n_updates * solve / 2)
        n_changes += max(n_free - self.model.hessian.length, 0) * (not self.model.penalty.bounds)
        return afresh + (2 + 1.5 * n_changes) * solve + 30 * self.model.size

    cdef void drop(self, Py_ssize_t at) noexcept nogil:
        cdef Py_ssize_t k
        self.factored[self.members[at]] = NAN
        self.factor.remove(at)
        for k in range(at, self.factor.size):
            self.members[k], self.right[k] = self.members[k + 1], self.right[k + 1]

    cdef int update_factor(self, Py_ssize_t n_free) except -1 nogil:
        """Make the factor that of the free coordinates, by updates or afresh."""
        cdef Py_ssize_t i, k, n_kept = 0
        if self.version != self.model.gram.version or self.model.penalty.bounds:
            self.factor.size = self.n_seen = 0
        for i in range(self.n_seen, self.model.size):
            self.factored[i] = NAN
        self.version, self.n_seen = self.model.gram.version, self.model.size
        for k in range(self.factor.size):
            n_kept += _still_serves(self, self.members[k])
        # A blocked factorisation does about as much as this many updates.
        if self.has_radial or n_free + self.factor.size - 2 * n_kept > 24 + n_free // 6:
            return self.refactorise(n_free)
        for k in range(self.factor.size - 1, -1, -1):
            if not _still_serves(self, self.members[k]):
                self.drop(k)
        self.factor.upper.reserve(n_free, self.factor.size, self.model.workspace.gram_capacity)
        for i in range(self.model.size):
            if is_free(self, i) and isnan(self.factored[i]):
                for k in range(self.factor.size):
                    self.direction[k] = gram_row(self.model.gram, i)[self.members[k]]
                self.members[self.factor.size], self.factored[i] = i, self.pieces[i].curvature
                self.factor.append(self.direction,
                                   gram_row(self.model.gram, i)[i] + self.factored[i])
                spend(&self.model.workspace.spent, n_free * n_free // 2)
        return 0

    cdef int refactorise(self, Py_ssize_t n_free) except -1 nogil:
        cdef Py_ssize_t k, i, j, first, count = 0
        cdef const double* products
        cdef double* row
        self.factor.upper.reserve(n_free, 0, self.model.workspace.gram_capacity)
        for k in range(self.model.working_set.n_blocks):
            first = count
            for i in range(self.model.working_set.offsets[k],
                           self.model.working_set.offsets[k + 1]):
                self.factored[i] = self.pieces[i].curvature if is_free(self, i) else NAN
                if not is_free(self, i):
                    continue
                self.members[count], products = i, gram_row(self.model.gram, i)
                row = self.factor.upper.values + count * self.factor.upper.stride
                for j in range(count + 1):
                    row[j] = products[self.members[j]]
                for j in range(first, count + 1):
                    row[j] += (j == count) * self.factored[i] - (
                        self.radial[i] * self.radial[self.members[j]])
                count += 1
        return self.factor.restart(n_free, self.model.workspace.n_threads)

    cdef int step(self, double budget) except -1 nogil:
        """Lower the model, and say whether. It stops at a kink once `budget` nanoseconds are gone.
        """
        cdef Py_ssize_t k, i, blocker = 0, n_free = self.expand()
        cdef double length, edge, wall = 0
        if n_free == 0:
            return False
        self.update_factor(n_free)
        memcpy(self.proposal, self.model.x, self.model.size * sizeof(double))
        for k in range(n_free):
            i = self.members[k]
            self.right[k] = -self.model.slopes[i] - self.pieces[i].slope
        while blocker >= 0 and budget > 0:
            n_free, length, blocker = self.factor.size, 1, -1
            memcpy(self.direction, self.right, n_free * sizeof(double))
            self.factor.solve_in_place(self.direction)
            for k in range(n_free):
                i = self.members[k]
                edge = self.pieces[i].upper if self.direction[k] > 0 else self.pieces[i].lower
                if fabs(edge - self.proposal[i]) < length * fabs(self.direction[k]):
                    length = fabs((edge - self.proposal[i]) / self.direction[k])
                    blocker, wall = k, edge
            for k in range(n_free):
                self.proposal[self.members[k]] += length * self.direction[k]
                self.right[k] *= 1 - length
            if blocker >= 0:
                self.proposal[self.members[blocker]] = wall
                self.drop(blocker)
            budget -= 1.5 * self.model.workspace.costs.dense_entry * n_free * n_free
            spend(&self.model.workspace.spent, n_free * n_free)
        if not self.backtrack():
            return False
        self.model.workspace.note(NEWTON)
        return True

    cdef int backtrack(self) except -1 nogil:
        """Offer the proposal, then shorter ones: a curved penalty departs from its expansion."""
        cdef Py_ssize_t i, _trial
        cdef double* x = self.model.x
        for i in range(self.model.size):
            self.direction[i] = self.proposal[i] - x[i]
        for _trial in range(8 if self.has_radial or not self.model.has_gram else 2):
            if self.model.accepts(self.proposal):
                return True
            for i in range(self.model.size):
                self.direction[i] /= 3
                self.proposal[i] = x[i] + self.direction[i]
        return False


cdef inline bint _still_serves(Newton newton, Py_ssize_t i) noexcept nogil:
    cdef double excess = newton.factored[i] - newton.pieces[i].curvature
    return is_free(newton, i) and 0 <= excess <= STALE * fabs(newton.factored[i])
