"""The dual of an SVM with an intercept, without Python.

`Solver.descend` improves any such dual. K is stored, or for a pair of `class_pairs.pyx` with few
support vectors it is computed on demand.

Each round takes greedy steps on a working set: the free coordinates, and the worst violators at a
bound. Those steps crawl if K is badly conditioned, as a linear kernel's is. So whenever they have
cost as much as Newton's method on the free coordinates would, that takes a turn.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs
from libc.string cimport memset

from ..data.kernel_tiles cimport Reader
from ..linalg.cholesky cimport Cholesky
from ..linalg.selection cimport kth_largest
from ..simd cimport plain_axpy, plain_dot
from .greedy cimport Quadratic, step_by_pairs

from ... import _types

cdef double ROUNDING = _types.ROUNDING, SMALLEST = 1 / _types.LARGEST
# A round cuts the worst violation in its working set to this share.
cdef double REDUCTION = 0.1
# Newton's step goes on to a bound that it misses by only this share of its length.
cdef double OVERSHOOT = 1e-9
# Nanoseconds for a coordinate in a greedy step, and for a product in a factor or a solve.
cdef double GREEDY_ENTRY = 2, FACTOR_ENTRY = 0.3
# With K on demand, a run goes on only while the share of rows that are inside the margin by this
# depth, yet not in the support, falls by this factor in each round.
cdef double CLEAR_DEPTH = 0.01, INSIDE_DECAY = 0.7

cdef enum:
    # The fewest violators that join a working set, of those that want to rise and to fall.
    LEAST_NEW = 12
    # With K on demand, a run is given up after so many rounds.
    MOST_ROUNDS = 20

globals().update(MOST_ROUNDS=MOST_ROUNDS)


cdef inline bint _is_free(Quadratic q, Py_ssize_t k) noexcept nogil:
    return q.lower[k] < q.u[k] < q.upper[k]


cdef inline void _snap(Quadratic q, Py_ssize_t k, double largest) noexcept nogil:
    """Put a coordinate on a bound that only rounding keeps it from, or it would pass for free."""
    cdef double reach = ROUNDING * min(q.upper[k] - q.lower[k], largest)
    if q.u[k] - q.lower[k] <= reach:
        q.u[k] = q.lower[k]
    elif q.upper[k] - q.u[k] <= reach:
        q.u[k] = q.upper[k]


@cython.final
cdef class Solver:
    """One thread's memory, for up to `size` coordinates.

    With a `reader`, K is not stored, and each working set holds the whole support. It is solved
    exactly, since a round's main cost is then the product that finds the next violators.
    """

    def __init__(self, Py_ssize_t size, Reader reader=None):
        cdef Py_ssize_t most = size if reader is None else reader.most_columns
        self.reader, self.is_on_demand = reader, reader is not None
        cdef double[:, ::1] v = np.empty((7, size)), box = np.empty((4, size))
        self.vectors, self.box = v, box
        self.change, self.direction, self.response = np.empty((3, size))
        self.chosen, self.moved = np.empty((2, size), np.intp)
        self.gram, self.factor = np.empty((most, most)), Cholesky(most)
        self.whole = Quadratic(0, NULL, &box[0, 0], &box[1, 0], &v[0, 0], &v[1, 0], &v[4, 0])
        self.part = Quadratic(0, &self.gram[0, 0], &box[2, 0], &box[3, 0], &v[2, 0], &v[3, 0],
                              &v[4, 0])

    def descend(self, const double[:, ::1] gram, const double[::1] lower, const double[::1] upper,
                double[::1] u, double[::1] residuals, double enough, double patience=1) -> bool:
        """As `greedy.descend_by_pairs`, in this share of the usual time. True if it finished."""
        cdef Py_ssize_t n = u.shape[0]
        cdef bint is_solved
        self.box[0, :n], self.box[1, :n] = lower, upper
        self.vectors[0, :n], self.vectors[1, :n] = u, residuals
        self.start(Blocks(n, 0, n, &gram[0, 0], &gram[0, 0], NULL))
        self.time_left *= patience
        with nogil:
            is_solved = self.run(enough)
        u[:], residuals[:] = self.vectors[0, :n], self.vectors[1, :n]
        return is_solved

    cdef void start(self, Blocks K) noexcept nogil:
        """Once the box, u and the residuals are in place."""
        cdef Py_ssize_t k, n = K.n_first + K.n_second
        self.K, self.whole.n, self.scale, self.has_used_newton = K, n, 0, False
        self.n_rounds = 0
        if not self.is_on_demand:
            for k in range(K.n_first):
                self.scale = max(self.scale, fabs(K.first[k * (K.stride + 1)]))
            for k in range(K.n_second):
                self.scale = max(self.scale, fabs(K.second[k * (K.n_second + 1)]))
        self.time_left = <double>TIME_PER_ENTRY * (min(n * n, <Py_ssize_t>WAVE) + SPARE_ENTRIES)
        self._find_extremes(self.whole)

    cdef bint run(self, double enough) noexcept nogil:
        """Until no violation is above `enough` or above rounding. False if time ran out first."""
        cdef double goal, noise
        while self.time_left > 0:
            noise = self.noise()
            # On an indefinite K and with no upper bounds, u may overflow.
            if not enough + noise < INFINITY:
                break
            goal = max(enough, noise)
            if self.highest - self.lowest <= goal:
                return True
            if not self.is_on_demand:
                self._advance(max(REDUCTION * (self.highest - self.lowest), goal / 2))
            elif not self._advance_on_demand(max(REDUCTION ** 2 * goal, noise / 2)):
                break
        return False

    cdef double noise(self) noexcept nogil:
        """The rounding of a residual. K counts as exact, so the storage of X plays no part."""
        cdef double size = 0
        cdef Py_ssize_t k
        cdef Quadratic q = self.part if self.n_rounds else self.whole
        for k in range(q.n):
            size += fabs(q.u[k])
        return ROUNDING * (self.scale * size + fabs(self.highest) + fabs(self.lowest))

    cdef void _find_extremes(self, Quadratic q) noexcept nogil:
        cdef double highest = -INFINITY, lowest = INFINITY
        cdef Py_ssize_t k
        for k in range(q.n):
            highest = max(highest, q.residuals[k] if q.u[k] < q.upper[k] else -INFINITY)
            lowest = min(lowest, q.residuals[k] if q.u[k] > q.lower[k] else INFINITY)
        self.highest, self.lowest = highest, lowest

    cdef void refresh(self) noexcept nogil:
        """Compute the residuals of a pair of classes afresh."""
        cdef Quadratic q = self.whole
        cdef Py_ssize_t k, own = self.K.n_first
        for k in range(q.n):
            q.residuals[k] = -1 if k < own else 1
        if self.is_on_demand:
            plain_axpy(self.reader.times(q.u, q.n), -1, q.residuals, q.n)
            self._find_extremes(self.whole)
        else:
            self._subtract_products(q.u)

    cdef void _subtract_products(self, const double* x) noexcept nogil:
        """residuals -= K @ x, and find their new extremes."""
        cdef Blocks K = self.K
        cdef Quadratic q = self.whole
        cdef Py_ssize_t i, k, own = K.n_first, other = K.n_second, n_moved = 0
        cdef double total
        for k in range(other):
            if x[own + k] != 0:
                plain_axpy(K.second + k * K.n_second, -x[own + k], q.residuals + own,
                           other)
                self.moved[n_moved] = k
                n_moved += 1
        for i in range(own):
            if x[i] != 0:
                plain_axpy(K.first + i * K.stride, -x[i], q.residuals, own)
                plain_axpy(K.cross + i * K.stride, -x[i], q.residuals + own, other)
            if 8 * n_moved > other:
                total = plain_dot(K.cross + i * K.stride, x + own, other)
            else:
                total = 0
                for k in range(n_moved):
                    total += K.cross[i * K.stride + self.moved[k]] * x[own + self.moved[k]]
            q.residuals[i] -= total
        self._find_extremes(self.whole)
        self.time_left -= q.n * (2 * FACTOR_ENTRY * n_moved + 5 * GREEDY_ENTRY)

    cdef void _advance(self, double enough) noexcept nogil:
        """One round, on a stored K."""
        cdef Py_ssize_t k
        self._choose()
        self._minimise(enough)
        memset(&self.change[0], 0, self.whole.n * sizeof(double))
        for k in range(self.part.n):
            self.change[self.chosen[k]] = self.part.u[k] - self.whole.u[self.chosen[k]]
            self.whole.u[self.chosen[k]] = self.part.u[k]
        self._subtract_products(&self.change[0])

    cdef bint _advance_on_demand(self, double enough) noexcept nogil:
        """One round, or False if the support looks like growing large."""
        cdef Quadratic q = self.whole
        cdef Py_ssize_t k, n_inside = 0, own = self.K.n_first
        self._choose()
        self.n_rounds += 1
        if self.n_rounds > MOST_ROUNDS or not 0 < self.part.n <= self.reader.most_columns:
            return False
        self._minimise(enough)
        for k in range(self.part.n):
            q.u[self.chosen[k]] = self.part.u[k]
        self._find_extremes(self.part)
        cdef double intercept = (self.highest + self.lowest) / 2, depth
        self.refresh()
        for k in range(q.n):
            depth = intercept - q.residuals[k] if k < own else q.residuals[k] - intercept
            n_inside += (depth > CLEAR_DEPTH) & (q.u[k] == 0)
        return n_inside <= q.n * INSIDE_DECAY ** (self.n_rounds - 1)

    cdef void _minimise(self, double enough) noexcept nogil:
        """Over the chosen coordinates, in `part`, until no violation there is above `enough`."""
        cdef Py_ssize_t k, n_steps, n_free
        cdef double cost, largest = 0
        self._gather()
        cdef Quadratic q = self.part
        while self.time_left > 0 and q.n:
            n_steps = step_by_pairs(q, enough, q.n, ROUNDING * self.scale + SMALLEST)
            self.time_left -= GREEDY_ENTRY * q.n * (n_steps + q.n)
            self.greedy_time += GREEDY_ENTRY * q.n * n_steps
            if n_steps < q.n:
                break
            n_free = 0
            for k in range(q.n):
                self.moved[n_free] = k
                n_free += _is_free(q, k)
            cost = FACTOR_ENTRY * n_free * n_free * (n_free / 6. + 10)
            if cost < min(self.greedy_time, self.time_left):
                self.time_left -= cost
                self.greedy_time, self.has_used_newton = 0, True
                self._newton(&self.moved[0], n_free)
        for k in range(q.n):
            largest = max(largest, fabs(q.u[k]))
        for k in range(q.n):
            _snap(q, k, largest)

    cdef void _choose(self) noexcept nogil:
        """Fill `chosen`, in rising order."""
        cdef Quadratic q = self.whole
        cdef Py_ssize_t k, side, n_free = 0, n_new = LEAST_NEW, n_seen = 0
        cdef Py_ssize_t counts[2]
        cdef double least[2]
        cdef double pull, highest = self.highest, lowest = self.lowest
        cdef double* pulls = &self.change[0]
        cdef Py_ssize_t* chosen = &self.chosen[0]
        if not self.is_on_demand:
            for k in range(q.n):
                n_free += _is_free(q, k)
            n_new = max(n_new, n_free // 2, q.n // 32)
        counts[0] = counts[1] = 0
        least[0] = least[1] = 0
        for k in range(q.n):
            # Side 0 has those at their lower bound, which can only rise.
            side = q.u[k] != q.lower[k]
            pull = highest - q.residuals[k] if side else q.residuals[k] - lowest
            if q.u[k] != 0 if self.is_on_demand else _is_free(q, k):
                pull = INFINITY
            elif pull > least[side]:
                q.scratch[side * q.n + counts[side]] = pull
                counts[side] += 1
                # The bar rises on the way, so that few of a long list need be ranked.
                if counts[side] == 4 * n_new:
                    least[side] = kth_largest(q.scratch + side * q.n, counts[side], n_new - 1)
                    counts[side] = n_new
            else:
                continue
            chosen[n_seen], pulls[n_seen] = k, pull
            n_seen += 1
        for side in range(2):
            if counts[side] > n_new:
                least[side] = kth_largest(q.scratch + side * q.n, counts[side], n_new - 1)
            # The room that is left for those tied with the least.
            counts[side] = n_new if least[side] else 0
            for k in range(n_new if least[side] else 0):
                counts[side] -= q.scratch[side * q.n + k] > least[side]
        self.part.n = 0
        for k in range(n_seen):
            side, chosen[self.part.n] = q.u[chosen[k]] != q.lower[chosen[k]], chosen[k]
            if pulls[k] > least[side]:
                self.part.n += 1
            elif pulls[k] == least[side] and counts[side] > 0:
                self.part.n, counts[side] = self.part.n + 1, counts[side] - 1

    cdef void _gather(self) noexcept nogil:
        """Copy the chosen coordinates to `part`."""
        cdef Blocks K = self.K
        cdef Py_ssize_t a, b, i, m = self.part.n, own = K.n_first, n_own = 0
        cdef const Py_ssize_t* chosen = &self.chosen[0]
        cdef double* gram = &self.gram[0, 0]
        for a in range(m):
            i, n_own = chosen[a], n_own + (chosen[a] < own)
            self.box[2, a], self.box[3, a] = self.box[0, i], self.box[1, i]
            self.part.u[a], self.part.residuals[a] = self.whole.u[i], self.whole.residuals[i]
        if self.is_on_demand:
            self.reader.gather(chosen, m, gram)
            for a in range(m):
                self.scale = max(self.scale, fabs(gram[a * (m + 1)]))
            return
        for a in range(n_own):
            for b in range(n_own):
                gram[a * m + b] = K.first[chosen[a] * K.stride + chosen[b]]
            for b in range(n_own, m):
                gram[a * m + b] = gram[b * m + a] = K.cross[chosen[a] * K.stride + chosen[b] - own]
        for a in range(n_own, m):
            for b in range(n_own, m):
                gram[a * m + b] = K.second[(chosen[a] - own) * K.n_second + chosen[b] - own]

    cdef void _newton(self, Py_ssize_t* free, Py_ssize_t n_free) noexcept nogil:
        """Minimise over the free coordinates of `part`, fixing each that reaches a bound."""
        cdef Quadratic q = self.part
        cdef Py_ssize_t a, b, blocker
        cdef double shift = SMALLEST
        # A constant added to K changes nothing for steps that sum to zero. It leaves the matrix
        # singular only along such steps.
        for a in range(n_free):
            shift += 2 * fabs(q.gram[free[a] * (q.n + 1)]) / n_free
        self.factor.size = 0
        for a in range(n_free):
            for b in range(a + 1):
                self.direction[b] = q.gram[free[a] * q.n + free[b]] + shift
            self.factor.append(&self.direction[0], self.direction[a])
        while n_free > 1 and self.time_left > 0:
            self.time_left -= FACTOR_ENTRY * n_free * (q.n + 3 * n_free)
            blocker = self._newton_step(free, n_free)
            if blocker < 0:
                return
            self.factor.remove(blocker)
            n_free -= 1
            for a in range(blocker, n_free):
                free[a] = free[a + 1]

    cdef Py_ssize_t _newton_step(self, const Py_ssize_t* free, Py_ssize_t n_free) noexcept nogil:
        """Return the place in `free` of the coordinate that cut the step short, or -1."""
        cdef Quadratic q = self.part
        cdef double* direction = &self.direction[0]
        cdef double* response = &self.response[0]
        cdef double level = q.residuals[free[0]], excess = 0, total = 0, slope = 0, curvature = 0
        cdef double best, length, room
        cdef Py_ssize_t a, i, blocker = -1
        for a in range(n_free):
            direction[a], response[a] = q.residuals[free[a]] - level, 1
        self.factor.solve_in_place(direction)
        self.factor.solve_in_place(response)
        for a in range(n_free):
            excess, total = excess + direction[a], total + response[a]
        plain_axpy(response, -excess / total, direction, n_free)
        direction[0] = 0
        for a in range(1, n_free):
            direction[0] -= direction[a]

        # The factor is damped and inexact along flat directions, so search the line.
        memset(response, 0, q.n * sizeof(double))
        for a in range(n_free):
            plain_axpy(q.gram + free[a] * q.n, direction[a], response, q.n)
        for a in range(n_free):
            slope += direction[a] * (q.residuals[free[a]] - level)
            curvature += direction[a] * response[free[a]]
        if not 0 < slope < INFINITY:
            return -1
        best = slope / max(curvature, slope / 2)
        length = best * (1 + OVERSHOOT)
        for a in range(n_free):
            i = free[a]
            room = q.upper[i] - q.u[i] if direction[a] > 0 else q.u[i] - q.lower[i]
            if room < length * fabs(direction[a]):
                length, blocker = room / fabs(direction[a]), a
        length = best if blocker < 0 else length
        for a in range(n_free):
            i = free[a]
            q.u[i] = min(max(q.u[i] + length * direction[a], q.lower[i]), q.upper[i])
            if a == blocker:
                q.u[i] = q.upper[i] if direction[a] > 0 else q.lower[i]
        plain_axpy(response, -length, q.residuals, q.n)
        return blocker
