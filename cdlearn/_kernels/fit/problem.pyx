"""A design, a loss and a penalty, with the present coefficients and their certificate.

A certificate needs the gradient only where it might free a block from zero. Each block keeps a
bound on the norm of its gradient. When the gradient in eta moves from r to c * r + e, the
Cauchy-Schwarz inequality takes that bound to c * bound + |e| * (the norm of its columns). Blocks
whose bound stays small are not read. This screening is safe under any loss and penalty.
"""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy, memmove, memset

from ..costs cimport CHUNK
from ..data.storage cimport mean_cost
from ..linalg.long_vectors cimport MOST_SUMS, long_axpy, long_copy, long_fill, run_in_parts
from ..penalties.penalty cimport block_start
from ..simd cimport plain_axpy, plain_dot
from ..work cimport QUANTUM, spend
from .design cimport column_dot, output_of
from .optimality cimport (
    BATCH, LossSums, certify_by_gap, certify_by_stationarity, nearly_active, working_residual_norm,
)
from .workspace cimport SCREENING, fixed

from ... import _types

cdef double ROUNDING = _types.ROUNDING
# Violations are measured with the steps of least squares, but within this factor of the right ones.
cdef double STEP_RANGE = 30


cdef enum:
    # The sums over the rows that `measure_gradient` takes.
    TOTAL, SQUARE, OVERLAP, CURVATURE, SQUARED_CURVATURE, SIZE


cdef struct Output:
    # One output's part of each array.
    const double* gradient
    const double* curvature
    const double* eta
    const double* reference
    const double* inverse_weights


cdef void _measure_rows(const void* job, Py_ssize_t first, Py_ssize_t last,
                        double* sums) noexcept nogil:
    cdef Output rows = (<const Output*>job)[0]
    cdef double total = 0, square = 0, overlap = 0, curvature = 0, squared_curvature = 0, size = 0
    cdef double scaled
    cdef Py_ssize_t i
    for i in range(first, last):
        scaled = rows.inverse_weights[i] * rows.gradient[i]
        total, square = total + rows.gradient[i], square + scaled * rows.gradient[i]
        overlap += scaled * rows.reference[i]
        scaled = rows.inverse_weights[i] * rows.curvature[i] * rows.curvature[i]
        curvature, squared_curvature = curvature + rows.curvature[i], squared_curvature + scaled
        size += scaled * rows.eta[i] * rows.eta[i]
    sums[TOTAL], sums[SQUARE], sums[OVERLAP], sums[SIZE] = total, square, overlap, size
    sums[CURVATURE], sums[SQUARED_CURVATURE] = curvature, squared_curvature


cdef class CompiledProblem:
    """loss(Xw + intercept + offset) + penalty(w), with the intercept always at its best.

    Given the `gram` matrix of all columns, least squares needs no pass over X after the first.
    Given also the `first_gradient`, that at zero, it needs none.
    """

    def __init__(self, DesignView design, Loss loss, Penalty penalty, bint has_intercept,
                 offset=None, gram=None, first_gradient=None):
        self.design, self.loss, self.penalty, self.offset = design, loss, penalty, offset
        loss.n_threads = design.workspace.n_threads
        self.workspace, self.predictor = design.workspace, Predictor(loss, has_intercept)
        self.w, self.gradient = np.zeros(design.size), np.empty(design.size)
        self.optimality = Optimality(penalty, self.w, self.gradient, design.squared_norms,
                                     design.norms, self.workspace.n_threads)
        self.block_norms, self.inverse_weights, self.gram = design.norms, loss.weights, None
        if penalty.bounds:
            starts = np.delete(penalty.edges, -1)
            self.block_norms = np.sqrt(np.add.reduceat(design.squared_norms, starts))
        if loss.is_weighted:
            self.inverse_weights = 1 / np.where(loss.weights > 1e-300, loss.weights, np.inf)
        fixed(self.workspace, &self.bounds, self.optimality.n_blocks)
        fixed(self.workspace, &self.listed, self.optimality.n_blocks)
        fixed(self.workspace, &self.is_fresh, self.optimality.n_blocks // 8 + 1)
        self.room = max(min(design.size, <Py_ssize_t>BATCH), loss.n_outputs)
        fixed(self.workspace, &self.pending, self.room)
        fixed(self.workspace, &self.values, self.room)
        # If no block can be screened out, no bound is ever used, and no old gradient is kept.
        self.reference = &self.predictor.gradient[0]
        if np.asarray(self.optimality.radii).any():
            fixed(self.workspace, &self.reference, self.predictor.length)
            long_fill(0, self.reference, self.predictor.length, loss.n_threads)
        self.first_intercept = (loss.first_intercepts(offset) if has_intercept
                                else np.zeros(loss.n_outputs))
        self.start_at(None)
        self.measure_gradient()
        self.first_intercept = np.array(self.predictor.intercept)
        self.first_value, self.first_residual_norm = self.predictor.value, self.residual_norm
        if self.list_support():
            # Bounds exclude zero. Such penalties are proportional to their strength.
            strength, penalty.strength = penalty.strength, 1
            self.first_penalty = penalty.total_change(np.zeros(design.size), self.w)
            penalty.strength = strength
        self.mean_curvature = np.asarray(self.predictor.hessian.curvature)[
            :self.predictor.length].sum() / self.predictor.length
        if gram is not None and not self.list_support():
            if first_gradient is None:
                with nogil:
                    self.scan(0)
                self.gram, self.first_gradient = gram, np.array(self.gradient)
            else:
                self.gram, self.first_gradient = gram, first_gradient
                self.evaluate_by_gram()

    def start_at(self, guess) -> None:
        """Move to the feasible point nearest to a guess, or to zero if that is None."""
        cdef Py_ssize_t g, c
        if guess is not None:
            np.multiply(guess, np.asarray(self.design.norms) > 0, out=np.asarray(self.w))
        else:
            self.w[:] = 0
        self.n_listed = 0
        if guess is not None or self.penalty.has_constraints:
            self.penalty.project(self.w)
            self.n_listed = self.optimality.n_blocks
        self.predictor.intercept[:] = self.first_intercept
        with nogil:
            for g in range(self.n_listed):
                self.listed[g] = g
            long_fill(INFINITY, self.bounds, self.optimality.n_blocks, self.loss.n_threads)
            for g in range(self.list_support() if self.predictor.hessian.has_intercept else 0):
                c = self.pending[g]
                plain_axpy(&self.design.means[c], -self.w[c],
                           &self.predictor.intercept[output_of(self.design, c)], 1)
            self.evaluate()

    def objective(self) -> float:
        """That of the present point, not divided by the number of rows."""
        return self.predictor.value + self.penalty.total_change(np.zeros(len(self.w)), self.w)

    @property
    def loss_value(self):
        return self.predictor.value

    @property
    def has_thresholds(self):
        """Whether the penalty can hold a block at zero."""
        return self.penalty.strength > 0 and np.asarray(self.optimality.radii).any()

    def loss_gradient(self):
        """A copy of the loss's gradient in eta."""
        return np.array(self.predictor.gradient)

    def model(self):
        """Copies of the coefficients and the intercepts."""
        return np.array(self.w), np.array(self.predictor.intercept)

    cdef double curvature_share(self) except -1 nogil:
        """The loss's mean curvature here, over that of least squares."""
        self.predictor.hessian.prepare()
        return self.predictor.hessian.totals[0] / self.loss.n_rows

    cdef bint is_unpenalised(self) noexcept nogil:
        return self.penalty.strength == 0 or self.optimality.n_free == self.optimality.n_blocks

    cdef bint has_gap(self) noexcept nogil:
        return (self.penalty.is_convex and not (self.is_unpenalised() or self.forgoes_gap)
                and self.optimality.n_free <= self.workspace.gram_capacity)

    cdef void invalidate(self, const Py_ssize_t* blocks, Py_ssize_t count) noexcept nogil:
        """Hear that these blocks of w have changed."""
        cdef Py_ssize_t k
        if count and self.n_listed < self.optimality.n_blocks:
            # An idle member of a working set may have been screened out, and have moved since.
            memset(self.is_fresh, 0, self.optimality.n_blocks)
            for k in range(self.n_listed):
                self.is_fresh[self.listed[k]] = True
            for k in range(count):
                if not self.is_fresh[blocks[k]]:
                    self.listed[self.n_listed] = blocks[k]
                    self.n_listed += 1
        for k in range(count):
            self.bounds[blocks[k]] = INFINITY
        memset(self.is_fresh, 0, self.optimality.n_blocks)
        self.is_measured = self.is_scanned = False

    cdef int reserve(self, Py_ssize_t size) except -1 nogil:
        """Lengthen `pending` and `values`. They keep their entries, but may move."""
        if size > self.room:
            size = max(size, min(2 * self.room, self.design.size))
            self.workspace.resize(&self.pending, size)
            self.workspace.resize(&self.values, size)
            self.room = size
        return 0

    cdef Py_ssize_t list_support(self) except -1 nogil:
        """Put the non-zero coordinates in `pending` and `values`, and count them."""
        cdef Py_ssize_t k, g, c, count = 0
        # Local pointers, or each store would make the compiler load every attribute again.
        cdef const Py_ssize_t* edges = self.penalty.bounds
        cdef const Py_ssize_t* listed = self.listed
        cdef const double* w = &self.w[0]
        for k in range(self.n_listed):
            g = listed[k]
            if not edges and w[g] == 0:
                continue
            for c in range(block_start(self.penalty, g), block_start(self.penalty, g + 1)):
                if w[c] != 0:
                    self.reserve(count + 1)
                    self.pending[count], self.values[count] = c, w[c]
                    count += 1
        return count

    cdef int form_predictor(self) except -1 nogil:
        """Form eta afresh from w, so that no rounding has accumulated."""
        cdef Py_ssize_t count = self.list_support()
        cdef double* eta = &self.predictor.eta[0]
        cdef bint is_by_rows = self.design.suits_rows(self.pending, count)
        if self.loss.is_quadratic and not self.design.measures_by_rows:
            # Dense columns that a Gram matrix has stood in for may never be needed.
            is_by_rows = (self.design.has_matrix_products and self.design.n_outputs == 1
                          and self.design.prefers_rows(self.pending, count))
        if is_by_rows:
            self.design.combine_by_rows(self.pending, count, self.values, eta)
        else:
            long_fill(0, eta, self.predictor.length, self.loss.n_threads)
            self.design.fetch(self.pending, count)
            self.design.combine(self.pending, count, self.values, eta)
        if self.offset is not None:
            long_axpy(&self.offset[0], 1, eta, self.predictor.length, self.loss.n_threads)
        memcpy(self.values, &self.predictor.intercept[0], self.loss.n_outputs * sizeof(double))
        memset(&self.predictor.intercept[0], 0, self.loss.n_outputs * sizeof(double))
        self.predictor.shift_intercepts(self.values, 1)
        return 0

    cdef int evaluate(self) except -1 nogil:
        self.form_predictor()
        self.predictor.evaluate()
        self.predictor.fit_intercepts()
        self.invalidate(NULL, 0)
        if self.is_by_gram:
            self.invalidate(self.listed, self.n_listed)
        self.update_size, self.is_by_gram = 0, False
        return 0

    cdef int evaluate_by_gram(self) except -1 nogil:
        """The loss and all of its gradient, from the Gram matrix. eta is left out of date."""
        cdef Py_ssize_t k, size = self.design.size
        cdef double* gradient = &self.gradient[0]
        memcpy(gradient, &self.first_gradient[0], size * sizeof(double))
        for k in range(self.list_support()):
            plain_axpy(&self.gram[self.pending[k], 0], self.values[k], gradient, size)
        self.predictor.value = max(0, self.first_value + (
            plain_dot(&self.w[0], gradient, size)
            + plain_dot(&self.w[0], &self.first_gradient[0], size)) / 2)
        self.residual_norm = sqrt(2 * self.predictor.value)
        self.noise = ROUNDING * self.first_residual_norm
        self.n_listed = self.optimality.n_blocks
        for k in range(self.n_listed):
            self.listed[k], self.is_fresh[k] = k, True
        self.is_measured = self.is_scanned = self.is_by_gram = True
        self.cutoff = 0
        return 0

    cdef void measure_gradient(self) noexcept nogil:
        """Its norm, its overlap with the reference, and the rounding that eta passes on to it."""
        cdef Py_ssize_t k, n = self.loss.n_rows
        cdef double square = 0, overlap = 0, size = 0, intercepts = 0, imbalance = 0
        cdef double curvature = 0, squared_curvature = 0
        cdef double sums[MOST_SUMS]
        cdef Output rows
        if self.is_measured:
            return
        for k in range(self.loss.n_outputs):
            rows = Output(&self.predictor.gradient[k * n], &self.predictor.hessian.curvature[k * n],
                          &self.predictor.eta[k * n], self.reference + k * n,
                          &self.inverse_weights[0])
            run_in_parts(_measure_rows, &rows, n, n, self.loss.n_threads, sums)
            square, overlap = square + sums[SQUARE], overlap + sums[OVERLAP]
            curvature, size = curvature + sums[CURVATURE], size + sums[SIZE]
            squared_curvature += sums[SQUARED_CURVATURE]
            intercepts += fabs(self.predictor.intercept[k])
            imbalance += fabs(sums[TOTAL]) * self.predictor.hessian.has_intercept
        self.residual_norm, self.overlap, self.is_measured = sqrt(square), overlap, True
        curvature = max(curvature / self.predictor.length, 1e-150)
        self.optimality.curvature = min(max(curvature / STEP_RANGE, 1), curvature * STEP_RANGE)
        self.noise_growth = ROUNDING * sqrt(squared_curvature / self.predictor.length)
        # Where rounding skips over a narrow bend in the loss, no intercept balances the slopes.
        self.noise = max(imbalance / sqrt(<double>n), ROUNDING * (self.residual_norm + sqrt(size))
                         + self.noise_growth * intercepts * sqrt(<double>n))

    cdef int read(self, const Py_ssize_t* blocks, Py_ssize_t count) except -1 nogil:
        """Bring the gradient of these blocks up to date."""
        cdef Py_ssize_t k = 0, g, c, n_pending
        # Dense rows are preferred once a share of all the columns is wanted.
        cdef Py_ssize_t batch = max(<Py_ssize_t>BATCH, self.design.size // 8 * (
            self.design.copy is not None))
        while k < count:
            n_pending = 0
            while k < count and n_pending < batch:
                g, k = blocks[k], k + 1
                if not self.is_fresh[g]:
                    self.is_fresh[g] = True
                    for c in range(block_start(self.penalty, g), block_start(self.penalty, g + 1)):
                        if n_pending == self.room:
                            self.reserve(n_pending + 1)
                        self.pending[n_pending], self.gradient[c] = c, 0
                        n_pending += self.design.norms[c] > 0
            if self.design.prefers_rows(self.pending, n_pending):
                return self.read_all()
            self.design.fetch(self.pending, n_pending)
            self.design.correlate(self.pending, n_pending, &self.predictor.gradient[0],
                                  &self.gradient[0], True)
        return 0

    cdef int read_all(self) except -1 nogil:
        """List every block, and read its gradient from the rows of X."""
        cdef Py_ssize_t g, c
        self.design.correlate_by_rows(NULL, self.design.size, &self.predictor.gradient[0],
                                      &self.gradient[0])
        for c in range(self.design.size):
            if self.design.norms[c] == 0:
                self.gradient[c] = 0
        self.n_listed, self.cutoff = self.optimality.n_blocks, 0
        for g in range(self.n_listed):
            self.listed[g] = g
        memset(self.is_fresh, True, self.n_listed)
        return 0

    cdef int scan(self, double cutoff) except -1 nogil:
        """List and read every block that might not be at rest under a strength of `cutoff`."""
        if self.is_scanned and cutoff >= self.cutoff:
            return 0
        self.measure_gradient()
        cdef double multiple = 1, error = 0
        if not self.is_scanned:
            multiple = self.overlap / self.reference_square if self.reference_square else 0
            # The last term covers the cancellation in the first, and rounding in the gradient.
            error = sqrt(max(self.residual_norm ** 2 - multiple * self.overlap, 0))
            multiple, error = fabs(multiple), error + 1e-6 * self.residual_norm
        if self.reference != &self.predictor.gradient[0]:
            long_copy(&self.predictor.gradient[0], self.reference, self.predictor.length,
                      self.loss.n_threads)
        self.reference_square, self.is_scanned = self.residual_norm ** 2, True
        self.cutoff = cutoff
        if (self.design.size == self.optimality.n_blocks > BATCH and self.design.copy is None
                and self.design.n_outputs == 1):
            return _scan_in_parallel(self, multiple, error)
        self.n_listed = _screen(self, multiple, error)
        self.read(self.listed, self.n_listed)
        if self.n_listed < self.optimality.n_blocks:
            self.workspace.note(SCREENING)
        return 0

    cdef int certify(self, double cutoff, Certificate* certificate) except -1 nogil:
        """The certificate of w. A `cutoff` below the strength reads ahead for the next one."""
        if self.typical_residual_norm == 0 and self.is_unpenalised():
            with gil:
                self.typical_residual_norm = self.loss.typical_distance()
        self.scan(cutoff)
        self.optimality.select(self.listed, self.n_listed, self.bounds)
        certificate[0] = self.conclude()
        return 0

    cdef int certify_on(self, const Py_ssize_t* blocks, Py_ssize_t count,
                        Certificate* certificate) except -1 nogil:
        """The certificate that w would have if these were the only blocks."""
        self.measure_gradient()
        self.read(blocks, count)
        self.optimality.select(blocks, count, NULL)
        certificate[0] = self.conclude()
        return 0

    cdef Certificate conclude(self) noexcept nogil:
        cdef double size = self.optimality.size, value = self.predictor.value, gap, scale
        self.optimality.measure(self.noise + self.noise_growth * (size + self.update_size / 4))
        # To fit a few huge rows is no exact fit, however far the residual falls.
        cdef LossSums sums = LossSums(
            n_rows=self.loss.n_rows, value=value, lower_bound=self.loss.lower_bound,
            baseline=self.first_value + self.penalty.strength * self.first_penalty,
            residual_norm=self.residual_norm, first_residual_norm=self.first_residual_norm,
            exact_fit_norm=self.is_unpenalised() * min(self.first_residual_norm,
                                                       self.typical_residual_norm),
            noise_growth=self.noise_growth, is_quadratic=self.loss.is_quadratic)
        cdef Certificate certificate
        self.working_residual_norm = working_residual_norm(self.optimality, sums)
        gap = value + self.optimality.value - sums.lower_bound
        if not self.has_gap():
            if not (self.penalty.is_convex or self.is_unpenalised()):
                sums.residual_norm = sums.first_residual_norm = sqrt(2 * self.mean_curvature * gap)
            self.decay = (sums.residual_norm / sums.exact_fit_norm if sums.exact_fit_norm
                          else INFINITY)
            return certify_by_stationarity(self.optimality, sums)
        for scale in (self.optimality.scales[0], self.optimality.scales[1]):
            gap = min(gap, self.optimality.gap(scale) + self.loss.gap(
                &self.predictor.gradient[0], value, scale))
            if self.optimality.scales[0] == self.optimality.scales[1]:
                break
        certificate = certify_by_gap(self.optimality, sums, gap)
        if self.is_by_gram:
            certificate.floor += ROUNDING * (self.first_residual_norm + size) ** 2 / sums.n_rows
        return certificate


cdef Py_ssize_t _screen(CompiledProblem problem, double multiple, double error) noexcept nogil:
    """Renew the bounds on the gradient; list the blocks that they leave in doubt, and count them.
    """
    # Local copies, or each store would make the compiler load every attribute again.
    cdef double* bounds = problem.bounds
    cdef Py_ssize_t* listed = problem.listed
    cdef const double* norms = &problem.block_norms[0]
    cdef const double* radii = &problem.optimality.radii[0]
    cdef Py_ssize_t g, count = 0, stride = problem.optimality.radii.strides[0] // sizeof(double)
    cdef Py_ssize_t n_blocks = problem.optimality.n_blocks
    cdef double cutoff = problem.cutoff
    # Apart, since this loop can then be vectorised.
    for g in range(n_blocks):
        bounds[g] = multiple * bounds[g] + error * norms[g]
    for g in range(n_blocks):
        listed[count] = g
        count += not bounds[g] < cutoff * radii[g * stride]
    return count


cdef (Py_ssize_t, Py_ssize_t) _scan_run(CompiledProblem problem, Py_ssize_t first, double multiple,
                                        double error, Py_ssize_t* listed) noexcept nogil:
    """Screen a run of coordinates and read the rest. Counts those listed, and those screened out.
    """
    cdef Py_ssize_t k, c, n_read = 0, n_listed = 0
    cdef Py_ssize_t last = min(first + <Py_ssize_t>CHUNK, problem.design.size)
    cdef double* bounds = problem.bounds
    for c in range(first, last):
        bounds[c] = multiple * bounds[c] + error * problem.block_norms[c]
        listed[n_read] = c
        n_read += not bounds[c] < problem.cutoff * problem.optimality.radii[c]
    for k in range(n_read):
        c = listed[k]
        if not problem.is_fresh[c]:
            problem.is_fresh[c] = True
            problem.gradient[c] = 0 if problem.design.norms[c] == 0 else column_dot(
                problem.design, c, listed[min(k + 1, n_read - 1)], &problem.predictor.gradient[0])
        bounds[c] = INFINITY if problem.w[c] != 0 else fabs(problem.gradient[c])
        listed[n_listed] = c
        n_listed += bounds[c] > nearly_active() * problem.cutoff * problem.optimality.radii[c]
    return n_listed, last - first - n_read


cdef int _scan_in_parallel(CompiledProblem problem, double multiple, double error) except -1 nogil:
    """`scan`, for many single coordinates whose columns are at hand.

    Only the candidates stay listed, so that most of the list's memory is never used.
    """
    cdef (Py_ssize_t, Py_ssize_t) counts[<int>CHUNK]
    cdef Py_ssize_t first = 0, run, n_runs, size = problem.design.size
    cdef Py_ssize_t cost = CHUNK * mean_cost(problem.design.columns)
    cdef Py_ssize_t* listed
    cdef int team = problem.workspace.n_threads
    problem.n_listed = 0
    while first < size:
        n_runs = min(<Py_ssize_t>CHUNK, (size - first - 1) // CHUNK + 1,
                     team * (<Py_ssize_t>QUANTUM // cost + 1))
        listed = problem.listed + problem.n_listed
        for run in prange(n_runs, num_threads=team, schedule="dynamic"):
            counts[run] = _scan_run(problem, first + run * CHUNK, multiple, error,
                                    listed + run * CHUNK)
        for run in range(n_runs):
            memmove(problem.listed + problem.n_listed, listed + run * CHUNK,
                    counts[run][0] * sizeof(Py_ssize_t))
            problem.n_listed += counts[run][0]
            if counts[run][1]:
                problem.workspace.note(SCREENING)
        spend(&problem.workspace.spent, n_runs * cost)
        first += n_runs * CHUNK
    return 0
