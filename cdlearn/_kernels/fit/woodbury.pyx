"""A Newton step in n x n, for a ridge term on more free coordinates than X has rows.

Let C be the penalty's curvatures, and R.T @ R the loss's Hessian in the predictor. By Woodbury's
identity, the step d for a right-hand side r is

    d = inv(C) (r - X.T R.T z),  where  (I + R K R.T) z = R X inv(C) r  and  K = X inv(C) X.T.

K does not depend on the loss, and along a path it only changes in scale and by a few columns.

Where coordinates meet kinks of the penalty, d is clipped there. Then z minimises a convex function
that is quadratic in pieces, and Newton's method finds it, with K summed over the unclipped columns.
"""

from libc.math cimport fabs, sqrt
from libc.string cimport memcpy, memset

from ..costs cimport DENSE_ENTRY, GRAM_ENTRY, PRODUCT
from ..data.any_storage cimport any_axpy, any_entry
from ..data.gram cimport GramTask, fill_dense_gram
from ..linalg.line_search cimport LineSearch, begin_search, keeps_searching
from ..linalg.long_vectors cimport long_shift
from ..simd cimport plain_axpy, plain_dot
from ..work cimport spend
from .design cimport column_of
from .newton cimport is_free
from .workspace cimport NEWTON, WOODBURY, fixed

# The step loses digits in proportion to the loss's curvature over the penalty's.
cdef double WORST_CONDITION = 1e9
# Newton's method on z is cut off after this many rounds.
cdef Py_ssize_t MOST_ROUNDS = 50


cdef class Woodbury:
    """It works on dense columns, and shares the `newton` step's expansion of the penalty."""

    def __init__(self, Newton newton):
        self.newton, self.model = newton, newton.model
        self.kernel, self.factor, self.n_rounds = Square(), Cholesky(0), 1
        fixed(self.model.workspace, &self.members, self.model.design.size)
        fixed(self.model.workspace, &self.scales, self.model.design.columns.n_vectors)
        fixed(self.model.workspace, &self.rows, self.model.design.n_rows)
        fixed(self.model.workspace, &self.roots, self.model.design.n_rows)
        fixed(self.model.workspace, &self.dual, self.model.design.n_rows)
        fixed(self.model.workspace, &self.dual_step, self.model.design.n_rows)
        memset(self.scales, 0, self.model.design.columns.n_vectors * sizeof(double))

    cdef bint applies(self) noexcept nogil:
        """Whether the penalty, as last expanded, is curved enough in every coordinate."""
        cdef Py_ssize_t i
        cdef double condition = 0
        for i in range(self.model.size):
            if not self.newton.pieces[i].curvature > 0:
                return False
            condition += self.model.diagonal[i] / self.newton.pieces[i].curvature
        return condition < WORST_CONDITION

    cdef double cost(self, Py_ssize_t n_free) noexcept nogil:
        """The nanoseconds of a step."""
        cdef double n = self.model.design.n_rows
        cdef double n_changes = fabs(n_free - self.n_members) + n_free / 32.0
        # K is formed afresh in a matrix product, or is changed by a column at a time.
        cdef double forming = min(PRODUCT * n_free, DENSE_ENTRY * n_changes) / 2
        return self.n_rounds * (3 * self.model.pass_cost
                                + n * n * (GRAM_ENTRY + PRODUCT * n / 4 + forming))

    cdef double update_kernel(self, Py_ssize_t n_free) except -1 nogil:
        """Make it a multiple of the unclipped coordinates' K, and return K's ratio to it."""
        cdef Py_ssize_t i, j, k, n_kept = 0, n = self.model.design.n_rows
        cdef const Py_ssize_t* coordinates = self.model.working_set.coordinates
        cdef double ratio = 0, own
        # A negative scale marks a column that stays.
        for i in range(self.model.size):
            j = column_of(self.model.design, coordinates[i])
            if self.scales[j] > 0 and _is_unclipped(self.newton, i):
                own = 1 / (self.newton.pieces[i].curvature * self.scales[j] * self.scales[j])
                ratio = ratio or own
                if fabs(own - ratio) < 1e-13 * ratio:
                    self.scales[j], n_kept = -self.scales[j], n_kept + 1
        cdef Py_ssize_t n_changes = self.n_members + n_free - 2 * n_kept
        self.n_updates += n_changes
        # Updates also gather rounding errors.
        cdef bint is_afresh = DENSE_ENTRY * n_changes > PRODUCT * n_free or (
            self.n_updates > 2 * n_free)
        n_kept = 0
        for k in range(self.n_members):
            j = self.members[k]
            if self.scales[j] > 0 and not is_afresh:
                _add_column(self, j, -1)
            self.members[n_kept], self.scales[j] = j, 0 if is_afresh else max(-self.scales[j], 0)
            n_kept += self.scales[j] > 0
        self.n_members, ratio = n_kept, 1 if is_afresh else ratio
        for i in range(self.model.size):
            j = column_of(self.model.design, coordinates[i])
            if self.scales[j] == 0 and _is_unclipped(self.newton, i):
                self.members[self.n_members] = j
                self.n_members += 1
                self.scales[j] = 1 / sqrt(ratio * self.newton.pieces[i].curvature)
                if not is_afresh:
                    _add_column(self, j, 1)
        if not is_afresh:
            return ratio
        self.kernel.reserve(n, 0, n)
        for i in range(n):
            self.rows[i] = i
        cdef GramTask task = GramTask(self.rows, n, 0, self.members, n_free, self.scales,
                                      self.kernel.values, self.kernel.stride, True, False)
        fill_dense_gram(self.model.design.columns, &task, self.model.workspace.n_threads)
        self.n_updates = 0
        return 1

    cdef Py_ssize_t factorise(self, double ratio) except -1 nogil:
        """Factor I + R K R.T on the rows that have curvature, and count those.

        R scales by their `roots`, and then projects out those roots if there is an intercept.
        """
        cdef Py_ssize_t i, j, size = 0
        cdef double* means = self.dual_step
        cdef double* row
        cdef const double* products
        for i in range(self.model.design.n_rows):
            self.rows[size], self.roots[size] = i, sqrt(self.model.hessian.curvature[i])
            size += self.roots[size] > 0
        self.factor.upper.reserve(size, 0, size)
        memset(means, 0, size * sizeof(double))
        for i in range(size):
            row = self.factor.upper.values + i * self.factor.upper.stride
            products = self.kernel.values + self.rows[i] * self.kernel.stride
            for j in range(i + 1):
                row[j] = ratio * self.roots[i] * self.roots[j] * products[self.rows[j]]
            means[i] = plain_dot(row, self.roots, i + 1)
            plain_axpy(row, self.roots[i], means, i)
        cdef double share = self.model.hessian.has_intercept / self.model.hessian.totals[0]
        plain_axpy(self.roots, -share * plain_dot(means, self.roots, size) / 2, means, size)
        for i in range(size):
            row = self.factor.upper.values + i * self.factor.upper.stride
            for j in range(i + 1):
                row[j] -= share * (self.roots[i] * means[j] + means[i] * self.roots[j])
            row[i] += 1
        self.factor.restart(size, self.model.workspace.n_threads)
        return size

    cdef double advance(self, Py_ssize_t n_moving, bint searches) except -1 nogil:
        """A Newton step on z, the `dual`, from the model's `change`. Returns its length.

        It leaves the unclipped x + d in the Newton step's `right`.
        """
        cdef Py_ssize_t i, size = self.factorise(self.update_kernel(n_moving))
        cdef double* image = self.model.image
        cdef double* pull = self.newton.direction
        cdef double* target = self.newton.right
        cdef double shift, slope = 0
        # The image is R.T R X d, so dividing it by the roots leaves R X d.
        self.model.form_image(self.model.change)
        for i in range(size):
            self.dual_step[i] = image[self.rows[i]] / self.roots[i] - self.dual[i]
        self.factor.solve_in_place(self.dual_step)
        for i in range(size):
            slope += self.dual_step[i] * (self.dual[i] - image[self.rows[i]] / self.roots[i])
            image[self.rows[i]] = self.dual_step[i] * self.roots[i]
        self.model.hessian.centre(image, &shift)
        self.model.correlate(image, pull)
        for i in range(self.model.size):
            pull[i] = pull[i] / self.newton.pieces[i].curvature if is_free(self.newton, i) else 0
        cdef LineSearch search = begin_search(slope)
        while searches and search.first_slope < 0:
            slope = plain_dot(self.dual, self.dual_step, size) + search.length * plain_dot(
                self.dual_step, self.dual_step, size)
            for i in range(self.model.size):
                slope -= self.newton.pieces[i].curvature * pull[i] * (_clipped(
                    self.newton, i, target[i] - search.length * pull[i]) - self.model.x[i])
            searches = keeps_searching(&search, slope)
        plain_axpy(self.dual_step, search.length, self.dual, size)
        plain_axpy(pull, -search.length, target, self.model.size)
        return search.length

    cdef int step(self) except -1 nogil:
        """Lower the model on the data, given its `slopes`, and say whether."""
        cdef Py_ssize_t i, n_moving = self.newton.expand(), n_rounds = 0
        cdef double* proposal = self.newton.proposal
        cdef double* change = self.model.change
        cdef bint is_settled = False, was_unclipped
        # Since it was chosen, sweeps may have moved to where a concave penalty bends down.
        if n_moving == 0 or not self.applies():
            return False
        # The first round ignores the kinks.
        memset(self.dual, 0, self.model.design.n_rows * sizeof(double))
        _step_by_penalty(self.newton)
        while not is_settled and n_rounds < MOST_ROUNDS:
            is_settled = self.advance(n_moving, n_rounds > 0) == 1
            n_moving, n_rounds = 0, n_rounds + 1
            for i in range(self.model.size):
                was_unclipped = _is_unclipped(self.newton, i)
                proposal[i] = _clipped(self.newton, i, self.newton.right[i])
                change[i] = proposal[i] - self.model.x[i]
                n_moving += _is_unclipped(self.newton, i)
                is_settled &= was_unclipped == _is_unclipped(self.newton, i)
        self.n_rounds = (self.n_rounds + n_rounds) / 2
        if not self.newton.backtrack():
            self.n_updates = 4 * self.model.design.size
            return False
        self.model.workspace.note(NEWTON)
        self.model.workspace.note(WOODBURY)
        return True


cdef class KernelSteps:
    """Under a ridge term alone, Newton's steps on the loss itself need only K, and never read X.

    Let g0 be the loss's first gradient in the predictor, G0 the objective's in the coefficients,
    and d0 = -inv(C) G0. All steps keep the coefficients' change in the form t d0 - inv(C) X.T a.
    Where the loss's gradient is g, the objective's is then (1 - t) G0 + X.T b, for b = g - g0 - a.

    Call `begin`; then `gap`, `aim` and `move` for each step; then `finish`.
    The caller moves the predictor.
    """

    def __init__(self, Woodbury woodbury):
        self.woodbury, self.model = woodbury, woodbury.model
        fixed(self.model.workspace, &self.dual, self.model.design.n_rows)
        fixed(self.model.workspace, &self.dual_step, self.model.design.n_rows)
        fixed(self.model.workspace, &self.first_gradient, self.model.design.n_rows)
        fixed(self.model.workspace, &self.first_scores, self.model.design.n_rows)

    cdef int begin(self, Py_ssize_t n_free) except -1 nogil:
        """Leave d0 in the model's `change`. The penalty must have been expanded."""
        cdef size_t n_bytes = self.model.design.n_rows * sizeof(double)
        self.left, self.first_square = 1, _step_by_penalty(self.woodbury.newton)
        self.ratio = self.woodbury.update_kernel(n_free)
        self.model.form_image(self.model.change)
        memcpy(self.first_scores, self.model.scores, n_bytes)
        memcpy(self.first_gradient, &self.model.problem.predictor.gradient[0], n_bytes)
        memset(self.dual, 0, n_bytes)
        return 0

    cdef double gap(self) noexcept nogil:
        """The duality gap, G @ inv(C) @ G / 2 for the objective's gradient G.

        It leaves b in `dual_step`, and -X inv(C) G in the model's `scores`.
        """
        cdef Py_ssize_t i, n = self.model.design.n_rows
        cdef const double* gradient = &self.model.problem.predictor.gradient[0]
        for i in range(n):
            self.dual_step[i] = gradient[i] - self.first_gradient[i] - self.dual[i]
            self.model.scores[i] = self.left * self.first_scores[i]
        self.subtract_product(self.dual_step, self.model.scores)
        return -(plain_dot(self.dual_step, self.model.scores, n) + _first_slope(self)) / 2

    cdef double aim(self) except? -1 nogil:
        """Put Newton's step for the predictor in the model's `scores`, and return its slope.

        The intercept's part of it is left as by `Hessian.times`.
        """
        cdef Py_ssize_t i, n = self.model.design.n_rows
        cdef double* image = self.model.image
        cdef double* scores = self.model.scores
        cdef double* z = self.woodbury.dual
        cdef double slope, shift
        memcpy(&self.model.hessian.curvature[0],
               &self.model.problem.predictor.hessian.curvature[0], n * sizeof(double))
        self.model.hessian.prepare()
        cdef Py_ssize_t size = self.woodbury.factorise(self.ratio)
        memcpy(image, scores, n * sizeof(double))
        self.model.hessian.times(image)
        for i in range(size):
            z[i] = image[self.woodbury.rows[i]] / self.woodbury.roots[i]
        self.woodbury.factor.solve_in_place(z)
        for i in range(size):
            image[self.woodbury.rows[i]] = z[i] * self.woodbury.roots[i]
        self.model.hessian.centre(image, &shift)
        self.subtract_product(image, scores)
        slope = plain_dot(self.dual_step, scores, n)
        plain_axpy(image, 1, self.dual_step, n)
        slope += _first_slope(self)
        self.curvature = max(-plain_dot(self.dual_step, scores, n) - _first_slope(self), 0)
        memcpy(image, scores, n * sizeof(double))
        self.model.hessian.times(image)
        long_shift(self.model.hessian.totals[1], scores, n, 1)
        self.slope = slope - self.model.problem.predictor.slope_along(scores)
        spend(&self.model.workspace.spent, 4 * n * n)
        return slope

    cdef double rise_at(self, double length) noexcept nogil:
        """The change in the penalty over this multiple of the step."""
        return length * (self.slope + length * self.curvature / 2)

    cdef void move(self, double length) noexcept nogil:
        plain_axpy(self.dual_step, length, self.dual, self.model.design.n_rows)
        self.left *= 1 - length

    cdef int finish(self) except -1 nogil:
        """Move the problem's coefficients to where the steps have led."""
        cdef Py_ssize_t i
        cdef double* pull = self.model.response
        self.model.correlate(self.dual, pull)
        for i in range(self.model.size):
            if is_free(self.woodbury.newton, i):
                self.model.problem.w[self.model.working_set.coordinates[i]] += (
                    (1 - self.left) * self.model.change[i]
                    - pull[i] / self.woodbury.newton.pieces[i].curvature)
        self.model.problem.invalidate(self.model.working_set.blocks,
                                      self.model.working_set.n_blocks)
        self.model.workspace.note(NEWTON)
        self.model.workspace.note(WOODBURY)
        return self.model.problem.evaluate()

    cdef void subtract_product(self, const double* v, double* out) noexcept nogil:
        """out -= K @ v, from the kernel's lower triangle."""
        cdef Py_ssize_t i
        cdef const double* row
        for i in range(self.model.design.n_rows):
            row = self.woodbury.kernel.values + i * self.woodbury.kernel.stride
            out[i] -= self.ratio * plain_dot(row, v, i + 1)
            plain_axpy(row, -self.ratio * v[i], out, i)


cdef double _first_slope(KernelSteps steps) noexcept nogil:
    """The slope of (1 - t) G0 along (1 - t) d0 - inv(C) X.T @ dual_step."""
    return steps.left * (plain_dot(steps.first_scores, steps.dual_step, steps.model.design.n_rows)
                         - steps.left * steps.first_square)


cdef double _step_by_penalty(Newton newton) noexcept nogil:
    """Set `change` to the step d that ignores the loss's curvature. Returns d @ C @ d.

    It leaves x in the `proposal`, and x + d in `right`.
    """
    cdef Py_ssize_t i
    cdef double* change = newton.model.change
    cdef double square = 0
    for i in range(newton.model.size):
        change[i] = -(newton.model.slopes[i] + newton.pieces[i].slope) / (
            newton.pieces[i].curvature) if is_free(newton, i) else 0
        newton.proposal[i], newton.right[i] = newton.model.x[i], newton.model.x[i] + change[i]
        square += newton.pieces[i].curvature * change[i] * change[i]
    return square


cdef inline double _clipped(Newton newton, Py_ssize_t i, double value) noexcept nogil:
    return min(max(value, newton.pieces[i].lower), newton.pieces[i].upper)


cdef inline bint _is_unclipped(Newton newton, Py_ssize_t i) noexcept nogil:
    return is_free(newton, i) and (
        newton.pieces[i].lower < newton.proposal[i] < newton.pieces[i].upper)


cdef int _add_column(Woodbury woodbury, Py_ssize_t j, double sign) except -1 nogil:
    """Add its outer product to the kernel's lower triangle, or take that away."""
    cdef Py_ssize_t i, n = woodbury.model.design.n_rows
    cdef Py_ssize_t first = woodbury.model.design.columns.start[j]
    cdef double weight = sign * woodbury.scales[j] * woodbury.scales[j]
    for i in range(n):
        any_axpy(woodbury.model.design.columns, j,
                 weight * any_entry(woodbury.model.design.columns, j, first + i), NULL,
                 woodbury.kernel.values + i * woodbury.kernel.stride, 0, i + 1)
    return spend(&woodbury.model.workspace.spent, n * n // 2)
