"""A proximal Newton step on a working set: form the quadratic model, solve it, search the line."""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs

from ..costs cimport LEVEL, LOSS_ROW, STEEP
from ..linalg.long_vectors cimport long_shift
from ..simd cimport plain_axpy
from .design cimport DesignView, output_of
from .workspace cimport growing

from ... import _types
from ..penalties.penalty import ElasticNet

cdef double NEGLIGIBLE = _types.NEGLIGIBLE
# The terms of a step in the predictor may be this many times a typical residual, and no more.
cdef double LONGEST_STEP = 1e9
# The share of a step over which the penalty's slope is measured.
cdef double NUDGE = 0.01
# A row is flat below this share of the mean curvature.
cdef double FLAT = 0.05
# Each time that an inexact Hessian holds the steps back, its `roughness` falls by this factor.
cdef double SHARPENING = 30, LEAST_ROUGHNESS = 1e-6


cdef enum:
    # A sketch is enlarged after this many steps on it that did not halve the violations.
    STEPS_ON_A_SKETCH = 6
    # A Gram matrix's entries are long sums, with about this many times one product's rounding.
    GRAM_ROUNDING = 8


cdef class Descent:
    """If `is_careful`, it solves exactly, and its Hessians are never stale or sketched."""

    def __init__(self, WorkingSet working_set, steering, bint is_careful):
        self.working_set, self.problem = working_set, working_set.problem
        self.model = Model(working_set, is_careful)
        self.method, self.is_careful = Method(self.model, steering), is_careful
        self.may_thin = not is_careful and steering is None and _suits_thinning(self.problem)
        self.roughness = 1
        if is_careful:
            self.method.sketch_factor = self.method.allowance = _types.LARGEST
        elif steering is None and _suits_dual_sweeps(self.problem):
            self.dual_sweeps = DualSweeps(self.problem)
        elif steering is None and self.method.woodbury is not None and _is_ridge(self.problem):
            self.kernel_steps = KernelSteps(self.method.woodbury)
        growing(self.problem.workspace, &self.guess)

    cdef int set_roughness(self, double roughness) except -1 nogil:
        """Scale the curvature below which a row is left out, and the least that a row is given.

        Far from the minimum these make steps cheap and safe. Near it they can dwarf the true
        curvature along a direction, as between two words that occur in the same documents.
        """
        if roughness != self.roughness:
            with gil:
                self.problem.loss.scale_least_curvature(roughness)
        self.roughness, self.short_movement = roughness, 0
        self.model.flat_share = FLAT * roughness * self.may_thin
        return 0

    cdef int renew_working_set(self) except -1 nogil:
        """Choose it from the latest certificate, and keep what is known of its members."""
        cdef Py_ssize_t i, origin, n_measured = 0
        self.short_movement *= self.problem.optimality.n_violating == 0
        self.working_set.choose(self.model.gram.size > 0, self.method.reuse > 1)
        self.model.gram.compact()
        for i in range(self.working_set.n_kept):
            origin = self.working_set.origins[i]
            self.model.sums[i] = self.model.sums[origin]
            self.model.diagonal[i] = self.model.diagonal[origin]
            self.model.left_out[i] = self.model.left_out[origin]
            n_measured += origin < self.model.n_measured
        self.model.n_measured = n_measured
        return 0

    cdef int step(self, double enough, Py_ssize_t max_epochs, WarmStart warm_start) except -1 nogil:
        """Move the problem's point. Sweeps end at a movement of `enough`. `warm_start` may be None.
        """
        cdef Py_ssize_t i
        cdef double movement = self.problem.optimality.movement
        self.n_sketched += 0 < self.sketched_movement < 4 * movement
        if self.n_sketched >= STEPS_ON_A_SKETCH:
            self.method.sketch_factor, self.n_sketched = 2 * self.method.sketch_factor, 0
        # A short step should have cut the violations many times over.
        cdef bint is_held_back = self.roughness > LEAST_ROUGHNESS and (
            0 < self.short_movement < (4 if self.may_thin else 2) * movement)
        # With no penalty, only the least curvature keeps steps down a flat tail in bounds.
        if is_held_back and self.problem.penalty.strength > 0:
            self.set_roughness(self.roughness / SHARPENING)
            self.problem.evaluate()
        self.model.load(not (self.is_careful or self.was_cut or is_held_back))
        cdef bint has_guess = warm_start is not None and warm_start.extrapolate(
            self.model, self.guess)
        if self.kernel_steps is not None and self.step_by_kernel(max_epochs):
            return 0
        self.method.minimise(enough, max_epochs, self.guess if has_guess else NULL)
        if self.is_careful:
            self.method.refine()
        cdef bint is_sketch = self.model.has_gram and self.model.gram.is_sketch
        self.sketched_movement = movement if is_sketch else 0
        self.was_exact, self.was_cut = self.problem.loss.is_quadratic and not is_sketch, False
        for i in range(self.model.size):
            self.model.change[i] = self.model.x[i] - self.model.start[i]
        if not self.problem.loss.is_quadratic:
            _shorten(self.model)
        self.problem.invalidate(self.working_set.blocks, self.working_set.n_blocks)
        # A step is checked on the data if rounding in its Gram matrix could matter.
        if self.was_exact and self.model.has_gram and (
                not self.model.gram_rounding() <= NEGLIGIBLE * self.problem.predictor.value):
            self.was_exact = False
            if self.problem.is_by_gram:
                self.problem.evaluate()
        if self.was_exact:
            return self.take_whole_step()
        cdef double promise = self.search_line()
        self.short_movement = 0
        if self.problem.loss.is_diagonal and self.method.sweeps.steering is None and not (
                self.is_careful or is_sketch or self.problem.loss.is_quadratic):
            self.short_movement = movement * (
                promise < NEGLIGIBLE * fabs(self.problem.predictor.value))
        self.n_sketched += STEPS_ON_A_SKETCH if is_sketch and self.was_cut else 0
        return 0

    cdef Py_ssize_t step_by_kernel(self, Py_ssize_t max_epochs) except -1 nogil:
        """Take `KernelSteps` from a loaded model, and count them: zero if they do not suit."""
        cdef Py_ssize_t n_steps = 0, n_free = self.method.newton.expand()
        cdef double penalty = self.problem.optimality.value, slope, rise, share
        cdef double objective = self.problem.predictor.value + penalty, gap
        cdef double last_objective = INFINITY, last_gap = INFINITY
        if self.model.gram.size or n_free <= self.problem.design.n_rows or not (
                self.method.woodbury.applies() and self.method.woodbury.cost(n_free)
                < self.method.expected * self.method.sweep_cost(False, n_free)):
            return 0
        self.kernel_steps.begin(n_free)
        while n_steps < max_epochs:
            gap = self.kernel_steps.gap()
            if gap <= self.tol / 2 * min(objective, self.problem.first_value - objective) or not (
                    objective < last_objective or gap < last_gap / 2):
                break
            slope = self.kernel_steps.aim() + self.kernel_steps.curvature / 2
            # Digits below this are lost in the kernel, until X gives a new gradient.
            if not -slope > GRAM_ROUNDING * DBL_EPSILON * self.kernel_steps.first_square:
                break
            rise = self.kernel_steps.rise_at(1)
            share = self.problem.predictor.search(self.model.scores, rise, slope)
            if share == 1 and -slope > NEGLIGIBLE * fabs(objective):
                share = self.lengthen(rise, slope, True)
            self.kernel_steps.move(share)
            self.problem.predictor.intercept[0] += share * self.model.hessian.totals[1]
            self.problem.predictor.fit_intercepts()
            n_steps, penalty = n_steps + 1, penalty + self.kernel_steps.rise_at(share)
            last_objective, last_gap = objective, gap
            objective = self.problem.predictor.value + penalty
        if n_steps:
            self.kernel_steps.finish()
            self.method.n_epochs, self.was_exact, self.was_cut = n_steps, False, False
        return n_steps

    cdef int take_whole_step(self) except -1 nogil:
        cdef Py_ssize_t i, c
        cdef double* intercept = &self.problem.predictor.intercept[0]
        for i in range(self.model.size):
            c = self.working_set.coordinates[i]
            self.problem.w[c] = self.model.x[i]
            intercept[output_of(self.problem.design, c)] -= (
                self.problem.design.means[c] * self.model.change[i])
        if self.problem.gram is not None and self.problem.may_use_gram:
            self.problem.evaluate_by_gram()
            return 0
        cdef double update_size = self.problem.update_size
        self.problem.evaluate()
        if self.model.has_gram and self.problem.may_use_gram and not self.is_careful:
            # The model's slopes spare a pass over the working set, and gather rounding errors.
            for i in range(self.model.size):
                c = self.working_set.coordinates[i]
                self.problem.gradient[c] = self.model.slopes[i]
                update_size += (
                    GRAM_ROUNDING * fabs(self.model.change[i]) * self.problem.design.norms[c])
            for i in range(self.working_set.n_blocks):
                self.problem.is_fresh[self.working_set.blocks[i]] = True
            self.problem.update_size = update_size
        return 0

    cdef double search_line(self) except? -1 nogil:
        """Returns what the whole step would gain, to first order.

        The penalty is convex along the step, or nearly, so its chord stands for it.
        """
        cdef Py_ssize_t i, k, c, n = self.problem.loss.n_rows
        cdef Py_ssize_t n_outputs = self.problem.loss.n_outputs
        cdef double* direction = self.model.scores
        cdef const double* shifts = &self.model.hessian.totals[n_outputs]
        cdef double rise = self.model.penalty_change(self.model.start, self.model.x), size = 0
        self.model.form_image(self.model.change, True)
        for k in range(n_outputs):
            if shifts[k] != 0:
                long_shift(shifts[k], direction + k * n, n, self.problem.workspace.n_threads)
        cdef double slope = rise + self.problem.predictor.slope_along(direction)
        self.was_cut = True
        if not slope < 0:
            return 0
        cdef double share = self.problem.predictor.search(direction, rise, slope)
        if share == 1 and self.may_lengthen(slope):
            share = self.lengthen(rise, slope, False)
        plain_axpy(shifts, share, &self.problem.predictor.intercept[0], n_outputs)
        self.was_cut = share < 1
        for i in range(self.model.size):
            c = self.working_set.coordinates[i]
            size += fabs(self.model.change[i]) * self.problem.design.norms[c]
            self.problem.w[c] = self.model.x[i] - (1 - share) * self.model.change[i] if (
                share > 0.5) else self.model.start[i] + share * self.model.change[i]
        self.problem.update_size += max(share, 1) * size + self.problem.optimality.size
        self.problem.predictor.fit_intercepts()
        return -slope

    cdef bint may_lengthen(self, double first_slope) noexcept nogil:
        """Whether going beyond a full step is safe, and cheap beside another step."""
        cdef Py_ssize_t i
        if (self.is_careful or self.problem.loss.is_quadratic
                or not (self.model.has_gram or self.method.has_ridge)
                or not self.problem.has_gap() or self.problem.optimality.n_free
                or self.problem.penalty.has_constraints
                or not -first_slope > NEGLIGIBLE * fabs(self.problem.predictor.value)
                or self.model.pass_cost < 2 * LOSS_ROW * self.model.hessian.length):
            return False
        for i in range(self.model.size):
            # A longer step would lose this exact zero.
            if self.model.x[i] == 0 and self.model.start[i] != 0:
                return False
        return True

    cdef double lengthen(self, double rise, double first_slope, bint is_by_kernel) except -1 nogil:
        """Go on from a full step while the objective falls steeply, and return the new length.

        Where the curvature falls along the way, as the log loss's does, Newton's step is too short.
        """
        cdef const double* direction = self.model.scores
        cdef double length = 1, last_length = 0, last_slope = first_slope, slope, more, before
        while True:
            slope = self.problem.predictor.slope_along(direction) + (
                _rise_at(self, length + NUDGE, is_by_kernel) - rise) / NUDGE
            if not last_slope < slope < (LEVEL if last_length else STEEP) * first_slope:
                break
            # The secant through the slopes also falls short, so its step is doubled.
            more = min(2 * (length - last_length) * slope / (last_slope - slope), length)
            before = self.problem.predictor.value + rise
            rise = _rise_at(self, length + more, is_by_kernel)
            self.problem.predictor.advance(direction, more)
            if not self.problem.predictor.value + rise < before:
                self.problem.predictor.advance(direction, -more)
                break
            length, last_length, last_slope = length + more, length, slope
        return length


cdef double _rise_at(Descent descent, double length, bint is_by_kernel) noexcept nogil:
    """The change in the penalty over this multiple of the step."""
    cdef Py_ssize_t i
    if is_by_kernel:
        return descent.kernel_steps.rise_at(length)
    for i in range(descent.model.size):
        descent.model.response[i] = descent.model.start[i] + length * descent.model.change[i]
    return descent.model.penalty_change(descent.model.start, descent.model.response)


cdef bint _is_ridge(CompiledProblem problem):
    """Whether the penalty is quadratic and the loss is not, so that there will be several steps."""
    return (isinstance(problem.penalty, ElasticNet) and not problem.penalty.l1
            and not (problem.penalty.has_constraints or problem.loss.is_quadratic))


cdef bint _suits_dual_sweeps(CompiledProblem problem):
    """X must be stored by sparse rows, and have too many columns for a cheap exact step."""
    cdef DesignView X = problem.design
    return (X.stored is not X.columns and X.has_short_rows and not (X.has_ids or X.n_outputs > 1)
            and <double>X.size * X.size > 10 * X.stored.n_stored
            and problem.loss.is_diagonal and not problem.loss.is_quadratic
            and problem.penalty.edges is None and not problem.has_thresholds)


cdef bint _suits_thinning(CompiledProblem problem):
    """Sweeps must read sparse columns, and each row must have a curvature of its own."""
    cdef DesignView X = problem.design
    return (X.has_rare_features and not X.measures_by_rows and X.n_outputs == 1
            and problem.loss.is_diagonal and not problem.loss.is_quadratic)


cdef void _shorten(Model model) noexcept nogil:
    """Where the loss is flat a step can be so long that rounding in X @ w swamps what it gains."""
    cdef Py_ssize_t i
    cdef double size = 0, loss = model.problem.first_value - model.problem.loss.lower_bound
    cdef double longest = LONGEST_STEP * loss / model.problem.first_residual_norm
    for i in range(model.size):
        size += fabs(model.change[i]) * model.design.norms[model.working_set.coordinates[i]]
    for i in range(model.size if size > longest else 0):
        model.change[i] *= longest / size
        model.x[i] = model.start[i] + model.change[i]
