"""An active-set Newton step on a Gram matrix, which neither correlation nor scale slows.

The free coordinates are those about which the penalty is smooth. The step heads for the minimum
over them. Where one meets a kink it is fixed there, and the rest go on. Sweeps free new ones.
The Cholesky factor is carried from step to step, and along a path.
"""

from libc.math cimport NAN, fabs, isnan
from libc.string cimport memcpy, memset

from ..costs cimport DENSE_ENTRY, GRAM_ENTRY, PRODUCT
from ..work cimport spend
from .growing_gram cimport gram_row
from .workspace cimport NEWTON, growing

# A factor may hold this much more of the penalty's curvature than there is, as it does when a
# ridge term falls along a path. Its steps are then a little short, but still descend.
cdef double STALE = 0.12
# A factor of an indefinite matrix raises the diagonal, and small pivots can make that snowball.
# It is given up at this multiple of the penalty's negative curvature.
cdef double SPOILT = 4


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
        cdef double solve = DENSE_ENTRY * n_free * n_free + 200
        cdef double afresh = n_free * n_free * (GRAM_ENTRY / 2 + PRODUCT * n_free / 4)
        cdef Py_ssize_t i, n_updates = 0
        if self.version == self.model.gram.version and not self.model.penalty.bounds:
            for i in range(self.model.size):
                n_updates += (self.model.x[i] != 0) == (i >= self.n_seen or isnan(self.factored[i]))
            afresh = min(afresh, n_updates * solve / 2)
        n_changes += max(n_free - self.model.hessian.length, 0) * (not self.model.penalty.bounds)
        return afresh + (2 + 1.5 * n_changes) * solve + 30 * self.model.size

    cdef int drop(self, Py_ssize_t at) except -1 nogil:
        cdef Py_ssize_t k
        self.factored[self.members[at]] = NAN
        self.factor.remove(at)
        for k in range(at, self.factor.size):
            self.members[k], self.right[k] = self.members[k + 1], self.right[k + 1]
        return spend(&self.model.workspace.spent, self.factor.size * (self.factor.size - at))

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

    cdef double smallest_pivot(self, bint may_be_concave) except -1 nogil:
        """Factor the free coordinates, with a concave penalty's tangent in its place if need be.

        Returns the least share of a coordinate's curvature that those before it do not explain.
        """
        cdef Py_ssize_t k, i, n_free = self.expand()
        cdef double least = 1, root
        if n_free == 0:
            return least
        for i in range(0 if may_be_concave else self.model.size):
            self.pieces[i].curvature = max(self.pieces[i].curvature, 0)
        self.update_factor(n_free)
        # A pivot that was raised while the matrix was indefinite would hide a small one.
        if not self.model.penalty.is_convex and _is_raised(self, 0):
            for i in range(self.model.size):
                self.pieces[i].curvature = max(self.pieces[i].curvature, 0)
            self.refactorise(n_free)
        for k in range(n_free):
            i, root = self.members[k], self.factor.upper.values[k * (self.factor.upper.stride + 1)]
            least = min(least, root * root / (gram_row(self.model.gram, i)[i]
                                              + max(self.factored[i], 0)))
        return least

    cdef void solve(self, const double* right, double* out) noexcept nogil:
        """Apply the factor's inverse. Only the free coordinates are read and written."""
        cdef Py_ssize_t k
        for k in range(self.factor.size):
            self.model.response[k] = right[self.members[k]]
        self.factor.solve_in_place(self.model.response)
        for k in range(self.factor.size):
            out[self.members[k]] = self.model.response[k]

    cdef int step(self, double budget) except -1 nogil:
        """Lower the model, and say whether. It stops at a kink once `budget` nanoseconds are gone.
        """
        cdef Py_ssize_t i, n_free = self.expand()
        if n_free == 0:
            return False
        self.update_factor(n_free)
        if not self.model.penalty.is_convex and not self.has_radial and _is_spoilt(self):
            # The tangent of a concave penalty lies above it, and leaves a convex problem.
            for i in range(self.model.size):
                self.pieces[i].curvature = max(self.pieces[i].curvature, 0)
            self.refactorise(n_free)
        _propose(self, budget, False)
        if not (_step_on_groups(self, n_free, budget) if self.has_radial else self.backtrack()):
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


cdef bint _is_spoilt(Newton newton) noexcept nogil:
    """Whether the factor raised its matrix's diagonal by far more than the penalty lowered it."""
    cdef Py_ssize_t k
    cdef double fall = 0
    for k in range(newton.factor.size):
        fall = max(fall, -newton.factored[newton.members[k]])
    return fall > 0 and _is_raised(newton, SPOILT * fall)


cdef bint _is_raised(Newton newton, double margin) noexcept nogil:
    """Whether the factor's diagonal exceeds its matrix's by more than this and rounding."""
    cdef Py_ssize_t k, j, i, size = newton.factor.size
    cdef double* diagonal = newton.direction
    cdef const double* row
    memset(diagonal, 0, size * sizeof(double))
    for k in range(size):
        i, row = newton.members[k], newton.factor.upper.values + k * newton.factor.upper.stride
        for j in range(k, size):
            diagonal[j] += row[j] * row[j]
        if diagonal[k] - newton.factored[i] > (
                (1 + 1e-9) * gram_row(newton.model.gram, i)[i] + margin):
            return True
    return False


cdef int _step_on_groups(Newton newton, Py_ssize_t n_free, double budget) except -1 nogil:
    """Offer the proposal, and then two that are more careful.

    It zeroes at once all groups that turn round, which is too rough on correlated columns. The
    second stops them one by one. The third bounds each norm by a quadratic, so it cannot
    overshoot where a group's coefficients differ greatly in size.
    """
    if newton.model.accepts(newton.proposal):
        return True
    if newton.factor.size < n_free:
        newton.refactorise(n_free)
    _propose(newton, budget, True)
    if newton.model.accepts(newton.proposal):
        return True
    memset(newton.radial, 0, newton.model.size * sizeof(double))
    newton.refactorise(n_free)
    _propose(newton, budget, False)
    return newton.backtrack()


cdef int _propose(Newton newton, double budget, bint stops_groups) except -1 nogil:
    """Head for the expansion's minimum, and fix whatever meets a kink on the way."""
    cdef Py_ssize_t k, i, n_free, group, blocker = 0
    cdef double length, edge, wall = 0
    memcpy(newton.proposal, newton.model.x, newton.model.size * sizeof(double))
    for k in range(newton.factor.size):
        i = newton.members[k]
        newton.right[k] = -newton.model.slopes[i] - newton.pieces[i].slope
    while blocker >= 0 and budget > 0:
        n_free, length, blocker, group = newton.factor.size, 1, -1, -1
        memcpy(newton.direction, newton.right, n_free * sizeof(double))
        newton.factor.solve_in_place(newton.direction)
        for k in range(n_free):
            i = newton.members[k]
            edge = newton.pieces[i].upper if newton.direction[k] > 0 else newton.pieces[i].lower
            if fabs(edge - newton.proposal[i]) < length * fabs(newton.direction[k]):
                length = fabs((edge - newton.proposal[i]) / newton.direction[k])
                blocker, wall = k, edge
        if stops_groups:
            group = _first_to_vanish(newton, &length)
        for k in range(n_free):
            newton.proposal[newton.members[k]] += length * newton.direction[k]
            newton.right[k] *= 1 - length
        if group >= 0:
            blocker = 0
            _drop_group(newton, group)
        elif blocker >= 0:
            newton.proposal[newton.members[blocker]] = wall
            newton.drop(blocker)
        budget -= (1 + (n_free - newton.factor.size) / 2.0) * DENSE_ENTRY * n_free * n_free
        spend(&newton.model.workspace.spent, n_free * n_free)
    return 0


cdef Py_ssize_t _first_to_vanish(Newton newton, double* length) noexcept nogil:
    """The group whose norm, to first order, is the first to reach zero within `length`, or -1.

    `length` is cut to that point. With groups, the factor's members are in order.
    """
    cdef Py_ssize_t b, i, k = 0, first = -1
    cdef double norm, fall
    for b in range(newton.model.working_set.n_blocks):
        norm = fall = 0
        while k < newton.factor.size and (
                (i := newton.members[k]) < newton.model.working_set.offsets[b + 1]):
            norm += newton.radial[i] * newton.proposal[i]
            fall -= newton.radial[i] * newton.direction[k]
            k += 1
        if 0 <= norm < length[0] * fall:
            first, length[0] = b, norm / fall
    return first


cdef int _drop_group(Newton newton, Py_ssize_t b) except -1 nogil:
    """Set what is left of a group to zero. The other coordinates' next move makes up for that."""
    cdef Py_ssize_t k, i, other
    cdef const Py_ssize_t* offsets = newton.model.working_set.offsets
    for k in range(newton.factor.size - 1, -1, -1):
        i = newton.members[k]
        if offsets[b] <= i < offsets[b + 1]:
            newton.drop(k)
            for other in range(newton.factor.size):
                newton.right[other] += (
                    gram_row(newton.model.gram, i)[newton.members[other]] * newton.proposal[i])
            newton.proposal[i] = 0
    return 0
