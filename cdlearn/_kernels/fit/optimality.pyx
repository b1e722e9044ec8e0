"""How far coefficients w are from optimal, given the gradient g of a smooth loss f(Xw).

For any scale s, the dual point s * f'(Xw) gives the Fenchel duality gap

    (f(Xw) + f*(s f') - s g @ w) + sum(h(w) + h*(-s g) + s g @ w),

where a star marks the conjugate and the sum runs over the penalty's blocks. The first part is
`Loss.gap` and the second `Optimality.gap`. Neither is ever negative, so no digits cancel. The
intercepts and the unpenalised blocks must be optimal, or the conjugates would be infinite.
"""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, sqrt
from libc.string cimport memset

from ..costs cimport CHUNK
from ..linalg.long_vectors cimport FIRST_MAXIMUM, MOST_SUMS, Loop, run_in_parts
from ..penalties.penalty cimport block_size, block_start, soft
from ..work cimport VISIT

from ... import _types

cdef double ROUNDING = _types.ROUNDING


cdef struct Sums:
    # The results of `measure_part` that are added up over the parts.
    double value, movement, free_gap, n_active, n_violating


cdef struct Levels:
    # Those of which the largest is taken: dual norms of all blocks, and of those with no conjugate.
    double largest, infeasible


cdef struct Job:
    void* optimality
    # That for groups too large for a thread's stack, which are left to one thread; or NULL.
    double* scratch
    double scale


cdef void _measure(const void* job, Py_ssize_t begin, Py_ssize_t end, double* sums) noexcept nogil:
    cdef const Job* on = <const Job*>job
    cdef double own[<int>CHUNK]
    (<Optimality>on.optimality).measure_part(begin, end,
                                             on.scratch if on.scratch else &own[0], sums)


cdef void _sum_gaps(const void* job, Py_ssize_t begin, Py_ssize_t end, double* sums) noexcept nogil:
    cdef const Job* on = <const Job*>job
    cdef double own[<int>CHUNK]
    sums[0] = (<Optimality>on.optimality).gap_part(begin, end, on.scale,
                                                   on.scratch if on.scratch else &own[0])


cdef double _run(Optimality optimality, Loop loop, double scale, double* sums) noexcept nogil:
    """Run a loop over the candidates."""
    cdef Job job = Job(<void*>optimality, NULL, scale)
    if optimality.scratch.shape[0] > CHUNK:
        job.scratch = &optimality.scratch[0]
    return run_in_parts(loop, &job, optimality.n_candidates, optimality.n_candidates * VISIT,
                        1 if job.scratch else optimality.n_threads, sums)


cpdef (double, double) stationarity(double slopes, double noise, double norm, double first_norm,
                                    double decay_share) noexcept nogil:
    """A scale-free measure of optimality for problems with no gap, and what rounding leaves of it.

    It is the cosine between the columns and a residual of this `norm`. If the model explains less
    than it leaves, that length takes the residual's place. The fall of the residual from
    `decay_share * first_norm` serves if it is the smaller, as in an exact fit.
    """
    if norm == 0:
        return slopes > noise, 0
    cdef double length = norm
    if first_norm > 0:
        length = min(norm, max(sqrt(max(first_norm ** 2 - norm ** 2, 0)), noise))
    length = max(length, decay_share * first_norm * slopes / norm) or norm
    return slopes / length, noise / length


cdef double working_residual_norm(Optimality terms, LossSums sums) noexcept nogil:
    """Where the loss is sharply curved, a gradient stands for a shorter distance in eta."""
    return (sums.residual_norm + terms.noise) / max(sums.noise_growth / ROUNDING, 1)


cpdef Certificate certify_by_gap(Optimality terms, LossSums sums, double gap) noexcept nogil:
    """The certificate of a point with this duality gap, and what rounding leaves of the gap."""
    cdef double objective = sums.value + terms.value, n = sums.n_rows
    cdef double floor = (terms.noise * (2 * terms.size + working_residual_norm(terms, sums))
                         + ROUNDING * fabs(objective))
    # Unpenalised features may separate the classes. The infimum, zero, is then not attained.
    if terms.n_free and not sums.is_quadratic:
        floor += DBL_EPSILON ** 2 * sums.baseline
    return Certificate(objective / n, gap / n, floor / n, NAN, sums.baseline / n, NAN)


cpdef Certificate certify_by_stationarity(Optimality terms, LossSums sums) noexcept nogil:
    """The certificate of a point that has no gap."""
    cdef double objective = sums.value + terms.value, n = sums.n_rows, measure, floor
    cdef double left = objective - sums.lower_bound, norm = sums.residual_norm
    cdef double first_norm = sums.first_residual_norm
    # Beyond least squares, a model can gain although its residual grows.
    if left > 0:
        first_norm = max(first_norm, norm * sqrt((sums.baseline - sums.lower_bound) / left))
    measure, floor = stationarity(
        sqrt(terms.movement), terms.noise * sqrt(terms.n_candidates + 1.0), norm, first_norm,
        sums.exact_fit_norm / first_norm if first_norm > 0 else 0)
    return Certificate(objective / n, NAN, floor, measure, sums.baseline / n, NAN)


def lengthened(array, Py_ssize_t size):
    """The new entries are unset, and so take no memory until they are written."""
    longer = np.empty_like(array, shape=size)
    longer[:len(array)] = array
    return longer


def level_blocks(Penalty penalty, const double[::1] w):
    """The non-zero blocks that could grow at no cost, as they can where a concave penalty is flat.
    """
    cdef const double[::1] doubled = np.multiply(w, 2)
    cdef const Py_ssize_t[::1] starts = (
        np.arange(len(w), dtype=np.intp) if penalty.edges is None else np.delete(penalty.edges, -1))
    cdef Py_ssize_t g
    return np.array([
        g for g in np.flatnonzero(np.add.reduceat(np.abs(w), starts))
        if penalty.change_block(g, &w[starts[g]], &doubled[starts[g]]) == 0
    ], dtype=np.intp)


cdef class Optimality:
    """The penalty's part of a certificate. It reads `w` and `gradient` where they lie.

    Attributes
    ----------
    curvature : about that of the loss, over that of least squares. The caller sets it.
    value : the penalty at w.
    size : sum(norms * |w|), the scale of the terms that form Xw.
    noise : a gradient within this times its column's norm may be rounding alone.
    movement : the sum of the blocks' violations.
    scales : two dual scales worth trying: the largest with a finite conjugate, and the largest
        at which the zero blocks have none.
    candidates, scores : the first `n_candidates` are the blocks that are non-zero or nearly so,
        and their claims to a place in a working set.
    n_active, n_violating : how many blocks are non-zero, and how many others should be.
    """

    def __init__(self, Penalty penalty, w, gradient, squared_norms, norms, int n_threads=1):
        self.penalty, self.w, self.gradient, self.n_threads = penalty, w, gradient, n_threads
        self.radii = radii = penalty.radii()
        self.squared_norms, self.norms, self.n_blocks = squared_norms, norms, len(self.radii)
        self.is_free = is_free = np.zeros(self.n_blocks, dtype=np.uint8)
        is_free[penalty.unpenalised()] = True
        self.n_free = np.count_nonzero(is_free)
        room = self.n_blocks if self.n_blocks < BATCH or not radii.any() else BATCH
        self.candidates, self.scores = np.empty(room, np.intp), np.empty(room)
        self.scratch = np.empty(3 * np.diff(penalty.edges).max() if penalty.bounds else 3)
        self.curvature = 1

    def update(self, double noise, double noise_growth):
        """Measure all blocks. The noise grows in proportion to `size`."""
        cdef const Py_ssize_t[::1] every = np.arange(self.n_blocks, dtype=np.intp)
        self.select(&every[0], self.n_blocks, NULL)
        self.measure(noise + noise_growth * self.size)

    cdef int reserve(self, Py_ssize_t size) except -1 nogil:
        """Lengthen `candidates` and `scores`. They keep their entries, but move."""
        if size > self.candidates.shape[0]:
            with gil:
                self.candidates = lengthened(self.candidates, min(2 * size, self.n_blocks))
                self.scores = lengthened(self.scores, len(self.candidates))
        return 0

    cdef int select(self, const Py_ssize_t* blocks, Py_ssize_t count,
                    double* bounds) except -1 nogil:
        """Find the candidates among these blocks, and `size`. All other blocks must be at rest.

        `bounds` receives the norm of each one's gradient, or infinity if it is non-zero.
        """
        cdef Py_ssize_t k, g, c, n = 0, first = 0, last
        cdef double threshold = nearly_active() * self.penalty.strength, norm, size = 0
        cdef bint is_active
        # Local pointers, or each store would make the compiler load every attribute again.
        cdef const Py_ssize_t* edges = self.penalty.bounds
        cdef const double* w = &self.w[0]
        cdef const double* gradient = &self.gradient[0]
        cdef const double* radii = &self.radii[0]
        cdef Py_ssize_t stride = self.radii.strides[0] // sizeof(double)
        cdef Py_ssize_t* candidates
        cdef double* scores
        while first < count:
            self.reserve(n + 1)
            candidates, scores = &self.candidates[0], &self.scores[0]
            last = min(count, first + self.candidates.shape[0] - n)
            for k in range(first, last):
                g = blocks[k]
                if edges:
                    norm, is_active = 0, False
                    for c in range(edges[g], edges[g + 1]):
                        norm += gradient[c] * gradient[c]
                        is_active |= w[c] != 0
                        size += self.norms[c] * fabs(w[c])
                    norm = INFINITY if is_active else sqrt(norm)
                elif w[g] != 0:
                    norm, size = INFINITY, size + self.norms[g] * fabs(w[g])
                else:
                    norm = fabs(gradient[g])
                if bounds:
                    bounds[g] = norm
                candidates[n], scores[n] = g, norm
                n += norm > threshold * radii[g * stride]
            first = last
        self.n_candidates, self.size = n, size
        return 0

    cdef double violation(self, Py_ssize_t g, double* scratch) noexcept nogil:
        """In the squared units of the loss's slope. Its trial step must suit the `curvature`."""
        cdef Py_ssize_t j, first = block_start(self.penalty, g), size = block_size(self.penalty, g)
        cdef double* diagonal = scratch + 2 * size
        for j in range(size):
            diagonal[j] = self.curvature * self.squared_norms[first + j]
        return self.curvature * self.penalty.violation(g, &self.w[first], &self.gradient[first],
                                                       diagonal, scratch)

    cdef double* correlations(self, Py_ssize_t g, double scale, double* scratch) noexcept nogil:
        """Minus the scaled gradient of a block, less what may be rounding."""
        cdef Py_ssize_t j, first = block_start(self.penalty, g)
        for j in range(block_size(self.penalty, g)):
            scratch[j] = -scale * soft(self.gradient[first + j], self.noise * self.norms[first + j])
        return scratch

    cdef void measure(self, double noise) noexcept nogil:
        """Set the other attributes, after `select`."""
        cdef double sums[MOST_SUMS]
        cdef double strength = self.penalty.strength
        self.noise = noise
        _run(self, _measure, 1, sums)
        cdef Sums total = (<Sums*>sums)[0]
        cdef Levels levels = (<Levels*>&sums[<int>FIRST_MAXIMUM])[0]
        self.value, self.movement, self.free_gap = total.value, total.movement, total.free_gap
        self.n_active, self.n_violating = <Py_ssize_t>total.n_active, <Py_ssize_t>total.n_violating
        self.scales = (strength / levels.infeasible,
                       strength / max(levels.largest, levels.infeasible))

    cdef void measure_part(self, Py_ssize_t begin, Py_ssize_t end, double* scratch,
                           double* sums) noexcept nogil:
        cdef Py_ssize_t k, g, first
        cdef double strength = self.penalty.strength, infeasible = strength, largest = strength
        cdef double norm, violation, level
        cdef Sums* total = <Sums*>sums
        for k in range(begin, end):
            g, norm = self.candidates[k], self.scores[k]
            first = block_start(self.penalty, g)
            violation = self.violation(g, scratch) if norm > strength * self.radii[g] else 0
            total.movement += violation
            if norm == INFINITY:
                total.n_active += 1
                memset(scratch, 0, block_size(self.penalty, g) * sizeof(double))
                total.value += self.penalty.change_block(g, scratch, &self.w[first])
            elif violation > 0:
                total.n_violating += 1
                self.scores[k] = violation
            else:
                self.scores[k] = -fabs(strength * self.radii[g] - norm) / self.norms[first]
                continue
            if self.is_free[g]:
                total.free_gap += violation / (2 * self.curvature) + (
                    sqrt(violation) * self.norms[first] * fabs(self.w[first]))
                continue
            level = self.penalty.dual_norm(g, self.correlations(g, 1, scratch))
            if level > infeasible and self.penalty.conjugate(g, scratch) == INFINITY:
                infeasible = level
            if level < INFINITY:
                largest = max(largest, level)
        (<Levels*>&sums[<int>FIRST_MAXIMUM])[0] = Levels(largest, infeasible)

    cpdef double gap(self, double scale) noexcept nogil:
        """The penalty's part of the gap at this dual scale, after `measure`."""
        return fabs(self.value + _run(self, _sum_gaps, scale, NULL)) + self.free_gap

    cdef double gap_part(self, Py_ssize_t begin, Py_ssize_t end, double scale,
                         double* scratch) noexcept nogil:
        cdef Py_ssize_t k, g, c
        cdef double total = 0, conjugate, size
        for k in range(begin, end):
            g = self.candidates[k]
            if self.is_free[g] or not self.scores[k] > 0:
                continue
            size = 0
            if self.scores[k] == INFINITY:
                for c in range(block_start(self.penalty, g), block_start(self.penalty, g + 1)):
                    total += scale * self.gradient[c] * self.w[c]
                    size += self.norms[c] * fabs(self.w[c])
            elif scale == self.scales[1] and self.radii[g] > 0:
                continue
            conjugate = self.penalty.conjugate(g, self.correlations(g, scale, scratch))
            # Forgiving the gradient its noise lowers a curved conjugate, so that is put back.
            total += conjugate + min(fabs(conjugate), scale * self.noise * size)
        return total
