"""Block coordinate descent for least squares on several targets, which share their features.

With a row of A for each feature, and w_j that feature's coefficients in all targets, it minimises

    |Y - W.T A|**2 / 2 + strength * sum(threshold_j * |w_j| + ridge_j * |w_j|**2 / 2).

A sweep keeps the errors E = Y - W.T A up to date, and a feature's slopes are E @ A_j. Or it works
on the Gram matrix, with A A.T in place of A and Y A.T in place of Y; then E holds the slopes.
Features go in panels, with a matrix product before and one after. In between, their inner products
keep their slopes up to date. Y and E are held times the rows' weights.
"""

import numpy as np

cimport cython
from cpython.time cimport perf_counter
from libc.math cimport INFINITY, NAN, fabs, sqrt
from libc.string cimport memcpy, memset

from ..certificate cimport Certificate
from ..costs cimport LINE_ENTRIES
from ..data.any_storage cimport any_axpy
from ..data.products cimport panel_dots, panel_sums
from ..data.storage cimport Vectors
from ..linalg.anderson cimport N_MIXED, mix_iterates
from ..penalties.groups cimport SparseGroup
from ..simd cimport FLOAT64, simd_moments
from ..stopping cimport allowed_by
from ..work cimport spend

from ... import _types
from ..data.block_products import empty_block
from ..data.storage import from_dense

cdef double ROUNDING = _types.ROUNDING


cdef enum:
    # The columns of a table that has a row for each feature.
    SQUARED_NORM, NORM, THRESHOLD, RIDGE
    # The most features in a panel.
    WIDEST = 12


def feature_table(squared_norms, SparseGroup penalty):
    """For a penalty whose blocks are the features, and that has no L1 term."""
    scales = np.asarray(penalty.scales)[::penalty.bounds[1]]
    factors = penalty.weights * scales
    return np.stack([squared_norms, np.sqrt(squared_norms), penalty.group * factors,
                     penalty.ridge * factors * scales], axis=1)


cdef inline double _noise(double baseline) noexcept nogil:
    """A slope within this times a feature's norm of its threshold does not free it from zero."""
    return ROUNDING * sqrt(2 * baseline)


cpdef Certificate certify(const double[:, ::1] coefs, const double[:, ::1] slopes,
                          const double[:, ::1] table, double strength, double loss,
                          double baseline) noexcept nogil:
    """The dual point is the errors, whole or shrunk to be feasible. Nothing is averaged."""
    cdef Py_ssize_t j, k, size = coefs.shape[0]
    cdef double penalty = 0, conjugate = 0, overlap = 0, reach = 0, scale = 1
    cdef double square, slope, threshold, ridge, noise = _noise(baseline)
    for j in range(size):
        if table[j, <int>SQUARED_NORM] == 0:
            continue
        threshold, ridge = strength * table[j, <int>THRESHOLD], strength * table[j, <int>RIDGE]
        square = slope = 0
        for k in range(coefs.shape[1]):
            square, slope = square + coefs[j, k] * coefs[j, k], slope + slopes[j, k] * slopes[j, k]
            overlap += coefs[j, k] * slopes[j, k]
        penalty += threshold * sqrt(square) + ridge * square / 2
        reach += table[j, <int>SQUARED_NORM] * square
        slope = sqrt(slope) - (0 if square else noise * table[j, <int>NORM])
        if slope > threshold:
            scale = min(scale, threshold / slope)
            conjugate += (slope - threshold) ** 2 / (2 * ridge) if ridge else INFINITY
    cdef double gap = penalty + min(conjugate - overlap, (1 - scale) ** 2 * loss - scale * overlap)
    cdef double floor = ROUNDING * sqrt(reach) * (sqrt(baseline) + sqrt(size * reach))
    return Certificate(loss + penalty, fabs(gap), floor, NAN, baseline, NAN)


cpdef bint meets(Certificate certificate, double tol) noexcept nogil:
    cdef double allowed = allowed_by(certificate, tol)
    return certificate.gap <= allowed and certificate.floor <= allowed


@cython.final
cdef class TaskSweeps:
    """`vectors` is A, with the weights as its metric, or an array for the Gram form.

    `baseline` is |Y|**2 / 2. Call `start_at` first.
    """

    cdef Vectors vectors
    cdef const Py_ssize_t[::1] every
    cdef const double[::1] inverse_weights
    cdef const double[:, ::1] gram, targets, table
    cdef double[:, ::1] w, errors, before, overlaps, weighted, metric
    # The features of a panel that have moved, and by how much their coefficients have fallen.
    cdef Py_ssize_t moved[<int>WIDEST]
    cdef double[:, ::1] falls
    # Each row holds W and then E: of the iterates to be mixed, the present, and the last solution.
    cdef double[:, ::1] states
    cdef double* state
    cdef double baseline, strength
    cdef Py_ssize_t size, n_targets, stride, width, n_panels, n_overlaps, spent
    # Whether the `certificate` and the `slopes` are those of the present W.
    cdef readonly bint is_checked
    cdef readonly Certificate certificate
    cdef readonly double[:, ::1] slopes
    cdef readonly bint has_extrapolated

    def __init__(self, vectors, targets, table, double baseline, inverse_weights=None):
        self.gram = None if isinstance(vectors, Vectors) else vectors
        self.vectors = vectors if self.gram is None else from_dense(vectors)
        self.targets, self.table, self.baseline = targets, table, baseline
        self.inverse_weights = inverse_weights
        self.size, self.n_targets = shape = len(table), len(targets)
        self.every = np.arange(self.size, dtype=np.intp)
        # Wider panels read E less often, but have more inner products.
        self.width = WIDEST // 2 if self.n_targets < 8 else WIDEST
        self.n_panels = (self.size - 1) // self.width + 1
        # Each row of E begins at a line of the cache.
        self.stride, middle = _in_lines(self.vectors.length), _in_lines(self.size * self.n_targets)
        length = middle + self.n_targets * self.stride
        self.states = states = empty_block(N_MIXED + 3, length, np.float64)
        self.state = &self.states[N_MIXED + 1, 0]
        memset(self.state, 0, length * sizeof(double))
        self.w = states[N_MIXED + 1, :self.size * self.n_targets].reshape(shape)
        self.errors = states[N_MIXED + 1, middle:].reshape(-1, self.stride)
        self.before, self.slopes = np.empty((2, *shape))
        self.falls = np.empty((WIDEST, self.n_targets))
        self.metric = np.repeat(table[:, :1], self.n_targets, axis=1)
        if self.gram is None:
            self.overlaps = np.empty((self.n_panels, self.width * self.width))
            self.weighted = empty_block(self.width, self.stride, np.float64)

    @property
    def coefs(self):
        """A view of W."""
        return np.asarray(self.w)

    @property
    def residual(self):
        """A view of E."""
        return np.asarray(self.errors)[:, :self.vectors.length]

    def start_at(self, coefs, residual=None) -> None:
        """It spares a pass if it is told E."""
        self.coefs[:], self.is_checked = coefs, False
        if residual is None:
            with nogil:
                self.refresh()
        else:
            self.residual[:] = residual
        self.save(N_MIXED + 2)

    def follow(self, const double[::1] strengths, double tol, Py_ssize_t max_epochs):
        """Solve at each strength, up to the first that falls short of `tol`.

        Returns the coefficients, and rows of epochs, clocks and certificates.
        """
        cdef Py_ssize_t k, i, count = 0
        cdef double[:, :, ::1] coefs = np.empty((len(strengths), self.size, self.n_targets))
        cdef double[:, ::1] rows = np.empty((len(strengths), 8))
        cdef double* state = self.state
        cdef double* solved = &self.states[N_MIXED + 2, 0]
        with nogil:
            for k in range(strengths.shape[0]):
                # The path is nearly straight from one strength to the next.
                for i in range(self.states.shape[1]):
                    state[i], solved[i] = 2 * state[i] - solved[i], state[i]
                rows[k, 0] = self.solve(strengths[k], tol, 0, max_epochs)
                rows[k, 1], count = perf_counter(), k + 1
                (<Certificate*>&rows[k, 2])[0] = self.certificate
                memcpy(&coefs[k, 0, 0], state, self.size * self.n_targets * sizeof(double))
                if not meets(self.certificate, tol):
                    break
        return np.asarray(coefs)[:count], np.asarray(rows)[:count]

    def descend(self, double strength, double tol, double enough, Py_ssize_t max_epochs) -> int:
        """`solve`, for Python."""
        with nogil:
            max_epochs = self.solve(strength, tol, enough, max_epochs)
        return max_epochs

    cdef Py_ssize_t solve(self, double strength, double tol, double enough,
                          Py_ssize_t max_epochs) except -1 nogil:
        """Sweep until the gap meets `tol`, or seems small `enough`, and return the epochs."""
        cdef Py_ssize_t epoch, turn
        cdef double gap, last_gap = 0
        cdef bint is_over
        cdef Certificate rough
        self.strength = strength
        for epoch in range(1, max_epochs + 1):
            turn = (epoch - 1) % <Py_ssize_t>N_MIXED
            self.save(turn)
            self.sweep(&rough)
            # That gap is a sweep old, and should have fallen since as it did before.
            gap = rough.gap * (rough.gap / last_gap if rough.gap < last_gap else 1)
            # Below its rounding the gap says no more, but the coefficients may still gain digits.
            is_over = epoch == max_epochs or (not gap > rough.floor and self.is_still())
            last_gap = rough.gap
            if is_over or rough.floor <= allowed_by(rough, tol) >= gap:
                self.check()
                if is_over or meets(self.certificate, tol):
                    return epoch
            elif gap < enough:
                # A mix may have magnified the rounding in E.
                if self.has_extrapolated:
                    self.refresh()
                return epoch
            if turn == N_MIXED - 1 and self.extrapolate():
                last_gap = 0
        return self.check()

    cdef bint is_still(self) noexcept nogil:
        """Whether rounding explains all that the last sweep moved."""
        cdef Py_ssize_t j, k
        cdef double movement = 0, size = self.baseline
        for j in range(self.size):
            for k in range(self.n_targets):
                movement += self.metric[j, k] * (self.w[j, k] - self.before[j, k]) ** 2
                size += self.metric[j, k] * self.w[j, k] ** 2
        return not movement > ROUNDING * ROUNDING * self.size * size

    cdef int sweep(self, Certificate* rough) except -1 nogil:
        """It gives a rough certificate, from the slopes that it met on the way."""
        cdef Py_ssize_t panel
        memcpy(&self.before[0, 0], self.state, self.size * self.n_targets * sizeof(double))
        for panel in range(self.n_panels):
            self.read_slopes(panel)
            self.apply_falls(self.update(panel))
        self.is_checked = False
        rough[0] = certify(self.before, self.slopes, self.table, self.strength,
                           self.loss(self.state), self.baseline)
        return 0

    cdef Py_ssize_t update(self, Py_ssize_t panel) noexcept nogil:
        """Minimise over each feature in turn. Lists those that have `moved`, and counts them."""
        cdef Py_ssize_t i, j, k, count = 0, first = panel * self.width, K = self.n_targets
        cdef double curvature, norm, threshold, share, noise = _noise(self.baseline)
        cdef double factors[<int>WIDEST]
        cdef const double* overlaps
        cdef double* slopes
        cdef double* w
        cdef double* z
        cdef bint has_moved
        for j in range(first, min(first + self.width, self.size)):
            w, slopes, z = &self.w[j, 0], &self.slopes[j, 0], &self.falls[count, 0]
            overlaps = self.overlaps_of(panel, j)
            for i in range(count):
                factors[i] = overlaps[self.moved[i] - first]
            _add_rows(&self.falls[0, 0], factors, count, K, slopes)
            curvature, norm = self.table[j, <int>SQUARED_NORM], 0
            for k in range(K):
                z[k] = curvature * w[k] + slopes[k]
                norm += z[k] * z[k]
            norm, threshold, share = sqrt(norm), self.strength * self.table[j, <int>THRESHOLD], 0
            if curvature > 0 and norm > threshold + noise * self.table[j, <int>NORM]:
                share = (norm - threshold) / norm * (
                    1 / (curvature + self.strength * self.table[j, <int>RIDGE]))
            has_moved = share != 0 or _is_nonzero(w, K)
            for k in range(K * has_moved):
                w[k], z[k] = share * z[k], w[k] - share * z[k]
            self.moved[count], count = j, count + has_moved
        return count

    cdef inline const double* overlaps_of(self, Py_ssize_t panel, Py_ssize_t j) noexcept nogil:
        """Feature j's inner products with those before it in its panel."""
        cdef Py_ssize_t i, first = panel * self.width, n = self.vectors.length
        cdef Py_ssize_t count = min(self.width, self.size - first) - 1
        if self.gram is not None:
            return &self.gram[j, first]
        if panel == self.n_overlaps:
            for i in range(count):
                memset(&self.weighted[i, 0], 0, n * sizeof(double))
                any_axpy(self.vectors, first + i, 1, self.vectors.metric, &self.weighted[i, 0],
                         0, n)
            panel_dots(self.vectors, &self.every[first], count + 1, &self.weighted[0, 0],
                       self.stride, count, &self.overlaps[panel, 0])
            self.n_overlaps += 1
        return &self.overlaps[panel, (j - first) * count]

    cdef int read_slopes(self, Py_ssize_t panel) except -1 nogil:
        cdef Py_ssize_t j, k, first = panel * self.width, width = min(self.width, self.size - first)
        if self.gram is None:
            panel_dots(self.vectors, &self.every[first], width, &self.errors[0, 0], self.stride,
                       self.n_targets, &self.slopes[first, 0])
            return spend(&self.spent, width * self.stride * (self.n_targets + 4) // 4)
        for j in range(first, first + width):
            for k in range(self.n_targets):
                self.slopes[j, k] = self.errors[k, j]
        return spend(&self.spent, 8 * width * self.n_targets)

    cdef int apply_falls(self, Py_ssize_t count) except -1 nogil:
        """E += falls.T @ A[moved]"""
        if count:
            panel_sums(self.vectors, self.moved, count, &self.falls[0, 0], self.n_targets,
                       self.vectors.metric, &self.errors[0, 0], self.stride, 0, self.vectors.length)
        return spend(&self.spent, count * self.stride * self.n_targets // 4)

    cdef int refresh(self) except -1 nogil:
        """Compute E again, without the rounding that its updates have gathered."""
        cdef Py_ssize_t j, k, count = 0
        for k in range(self.n_targets):
            memcpy(&self.errors[k, 0], &self.targets[k, 0], self.vectors.length * sizeof(double))
        for j in range(self.size):
            for k in range(self.n_targets):
                self.falls[count, k] = -self.w[j, k]
            self.moved[count], count = j, count + _is_nonzero(&self.w[j, 0], self.n_targets)
            if count == WIDEST:
                self.apply_falls(count)
                count = 0
        return self.apply_falls(count)

    cdef int check(self) except -1 nogil:
        """Set the certificate."""
        cdef Py_ssize_t panel
        self.refresh()
        for panel in range(self.n_panels):
            self.read_slopes(panel)
        self.is_checked, self.certificate = True, certify(
            self.w, self.slopes, self.table, self.strength, self.loss(self.state), self.baseline)
        return 0

    cdef inline void save(self, Py_ssize_t row) noexcept nogil:
        memcpy(&self.states[row, 0], self.state, self.states.shape[1] * sizeof(double))

    cdef int extrapolate(self) except -1 nogil:
        """Move to the mix of the last iterates, unless that is worse, and say whether."""
        cdef double* mix = &self.states[<int>N_MIXED, 0]
        self.save(N_MIXED)
        if not mix_iterates(&self.states[0, 0], self.states.shape[1], &self.metric[0, 0],
                            self.size * self.n_targets, &self.before[0, 0]):
            return False
        if not self.objective(mix) <= self.objective(self.state) + ROUNDING * self.baseline:
            return False
        memcpy(self.state, mix, self.states.shape[1] * sizeof(double))
        self.has_extrapolated = True
        return True

    cdef double loss(self, const double* state) noexcept nogil:
        cdef Py_ssize_t j, k
        cdef const double* errors = state + (&self.errors[0, 0] - self.state)
        cdef const double* inverse = &self.inverse_weights[0] if self.vectors.metric else NULL
        cdef double total = 0
        cdef double moments[2]
        for k in range(self.n_targets):
            if self.gram is None:
                simd_moments(errors, FLOAT64, 0, NULL, inverse, moments,
                             self.vectors.length)
                total += moments[1]
            else:
                for j in range(self.size):
                    total -= state[j * self.n_targets + k] * (self.targets[k, j] + errors[j])
            errors += self.stride
        return total / 2 + (0 if self.gram is None else self.baseline)

    cdef double objective(self, const double* state) noexcept nogil:
        cdef Py_ssize_t j, k
        cdef double penalty = 0, square
        for j in range(self.size):
            square = 0
            for k in range(j * self.n_targets, (j + 1) * self.n_targets):
                square += state[k] * state[k]
            penalty += (self.table[j, <int>THRESHOLD] * sqrt(square)
                        + self.table[j, <int>RIDGE] * square / 2)
        return self.loss(state) + self.strength * penalty

    def present_loss(self) -> float:
        return self.loss(self.state)


cdef inline Py_ssize_t _in_lines(Py_ssize_t n) noexcept:
    """The entries of the whole lines of the cache that hold so many."""
    return (n + LINE_ENTRIES - 1) // LINE_ENTRIES * LINE_ENTRIES


cdef inline bint _is_nonzero(const double* v, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(n):
        if v[k] != 0:
            return True
    return False


cdef inline void _add_rows(const double* rows, const double* factors, Py_ssize_t count,
                           Py_ssize_t n, double* out) noexcept nogil:
    """out += factors @ rows, four entries at a time so that their sums stay in registers."""
    cdef Py_ssize_t i, j, k = 0
    cdef double sums[4]
    while k + 4 <= n:
        memcpy(sums, out + k, sizeof(sums))
        for i in range(count):
            for j in range(4):
                sums[j] += factors[i] * rows[i * n + k + j]
        memcpy(out + k, sums, sizeof(sums))
        k += 4
    for j in range(k, n):
        sums[0] = out[j]
        for i in range(count):
            sums[0] += factors[i] * rows[i * n + j]
        out[j] = sums[0]
