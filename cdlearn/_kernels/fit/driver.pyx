"""The driver: it solves a problem at each of a falling sequence of strengths, without the GIL.

At each it certifies, chooses a working set, descends on that, and certifies again, until the
certificate passes. Working sets, Gram matrices, factors and screening bounds carry over from one
strength to the next. A single fit is a path of one point.
"""

import numpy as np

cimport cython
from cpython.time cimport perf_counter
from cython.view cimport array
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isfinite, sqrt

from ..certificate cimport Certificate, error_of
from ..memory cimport reallocate, release
from ..stopping cimport allowed_by
from .descent cimport Descent
from .polish cimport PRECISE_SWEEPS, Polish
from .problem cimport CompiledProblem
from .working_set cimport WorkingSet
from .workspace cimport WORKING_SETS

# While many blocks outside the support violate optimality, a round cuts the error only this far.
cdef double LOOSE = 0.07
# A working set is unsettled while the violators number more than this share of the support.
cdef double UNSETTLED = 0.1
# A step on an inexact model is asked to cut the error by a factor between these.
cdef double TIGHTEST_STEP = 0.02, LOOSEST_STEP = 0.2
# A path whose strength falls by less than this at a time is smooth enough to extrapolate.
cdef double GRADUAL = 0.8
# A rounding floor matters once it is this share of the objective.
cdef double HIGH_FLOOR = 1e-6
# A run that stalls within this factor of the floor counts as converged: see `_solvers/monitor.py`.
cdef double FLOOR_UNCERTAINTY = 1000
# Cosines that fall slowly below this are a sign of nearly collinear columns.
cdef double SMALL_COSINE = 1e-5
# Coefficients cancel each other if the terms of Xw are this many times their sum.
cdef double CANCELLATION = 1e3
# Unpenalised blocks that leave less than this share of the loss have fitted every row.
cdef double EXPLAINED = 1e-12


cdef enum:
    MOST_STEPS = 12
    MOST_EPOCHS_UNCERTIFIED = 500
    # Those of one step on the unpenalised blocks.
    FREE_EPOCHS = 12
    # Cheap steps are too slow if this many epochs do not halve the error.
    SLOW_EPOCHS = 500
    # A run has stalled after this many certificates without a record.
    PATIENCE = 10


cpdef enum Ending:
    PASSED, CAPPED, STALLED, CALLBACK


@cython.final
cdef class Record:
    """A list of floats that grows without the GIL, for which other folds would have to wait."""

    cdef double* values
    cdef Py_ssize_t size, room

    def __dealloc__(self):
        release(self.values)

    cdef int reserve(self, Py_ssize_t count) except -1 nogil:
        """Make room for so many more."""
        cdef Py_ssize_t room = 2 * self.size + count + 64
        if self.size + count > self.room:
            self.values, self.room = <double*>reallocate(self.values, room * sizeof(double)), room
        return 0

    cdef inline int append(self, double value) except -1 nogil:
        self.reserve(1)
        self.values[self.size] = value
        self.size += 1
        return 0

    cdef int extend(self, const double* values, Py_ssize_t count) except -1 nogil:
        cdef Py_ssize_t k
        for k in range(count):
            self.append(values[k])
        return 0

    def take(self, Py_ssize_t width):
        """Empty it into a table."""
        if self.size == 0:
            return np.empty((0, width))
        cdef array table = <double[:self.size]>self.values
        table.callback_free_data = release
        self.values, self.size, self.room = NULL, 0, 0
        return np.asarray(table).reshape(-1, width)


@cython.final
cdef class Driver:
    """`working_sets` holds the arguments of a `WorkingSet`, and `steering` that of `Sweeps`.

    `allowance` is the nanoseconds that an exact solution of a model is worth.
    """

    cdef readonly CompiledProblem problem
    cdef Descent descent, free_descent
    cdef readonly Polish polish
    # Whether stationarity must allow for what a Newton step would gain.
    cdef public bint is_thorough
    # Whether the unpenalised blocks alone have been seen to fit every row, down a flat tail.
    cdef bint is_separated
    cdef Certificate certificate
    cdef Record history, points, entries
    cdef object observer
    cdef double allowance, tol
    cdef Py_ssize_t n_epochs, max_iter
    # The solution before the last, and the last two strengths.
    cdef double[::1] previous
    cdef Py_ssize_t[::1] previous_support
    cdef Py_ssize_t n_previous
    cdef double last_strength, last_fall
    # The error that was left for each unit of the last sweep's move, or zero if it is not known.
    cdef double error_per_move

    def __init__(self, CompiledProblem problem, working_sets, steering, double allowance):
        self.problem, self.allowance = problem, allowance
        self.descent = Descent(WorkingSet(problem, *working_sets), steering, False)
        self.polish, self.is_thorough = Polish(self.descent), True
        self.history, self.points, self.entries = Record(), Record(), Record()
        self.previous, self.previous_support = None, None
        if 0 < problem.optimality.n_free < problem.optimality.n_blocks:
            self.free_descent = Descent(WorkingSet(problem, 0, 0, False), None, True)
            for g in problem.penalty.unpenalised():
                self.free_descent.working_set.add(g)

    def follow(self, const double[::1] strengths, Py_ssize_t first, Py_ssize_t last, double tol,
               Py_ssize_t max_iter, Py_ssize_t epochs_spent, const Py_ssize_t[::1] held_out,
               observer) -> None:
        """Solve at strengths[first:last], and record each point with its `held_out` rows.

        The `observer`, unless it is None, hears each epoch, certificate and whether that is the
        last. True asks for a stop.
        """
        cdef Py_ssize_t k, count = strengths.shape[0]
        if count > 1 and self.previous is None:
            self.previous = np.zeros(self.problem.design.size)
            self.previous_support = np.empty(self.problem.design.size, dtype=np.intp)
        self.tol, self.max_iter, self.observer = tol, max_iter, observer
        self.descent.tol, self.descent.method.allowance = tol, self.allowance / count
        try:
            with nogil:
                for k in range(first, last):
                    self.n_epochs = epochs_spent if k == first else 0
                    self.descent.method.reuse = min(
                        count - k, 8 if self.problem.loss.is_quadratic else 2)
                    self.record(self.solve(strengths[k], strengths[min(k + 1, count - 1)]),
                                held_out)
        finally:
            self.observer = None

    def adopt(self, Certificate certificate, int ending, Py_ssize_t n_epochs,
              const Py_ssize_t[::1] held_out) -> None:
        """Record the present point, which another method has reached."""
        self.certificate, self.n_epochs = certificate, n_epochs
        self.record(ending, held_out)

    def results(self, held_out):
        """Three tables of what has been recorded since the last call.

        The first has a row for each point: its certificate, `Ending`, epochs, clock, count of
        non-zeros, intercepts, and predictor on the held-out rows. The second has the coordinate
        and the value of each non-zero, and the third the last point's history.
        """
        width = 9 + self.problem.loss.n_outputs * (1 + len(held_out))
        return self.points.take(width), self.entries.take(2), self.history.take(4)

    def certify(self, double tol):
        """The certificate of the present point, whose unpenalised blocks are first made optimal.

        The point may move further, as the certificate looks ahead.
        """
        cdef Certificate ahead
        cdef double strength = self.problem.penalty.strength
        with nogil:
            if not self.is_separated:
                self.refit_free_blocks()
            self.problem.certify(strength, &self.certificate)
            if self.is_separated:
                # The minimum is next to zero, and a long refit would only show that again.
                self.certificate.gap = self.certificate.objective
            ahead = self.certificate
            if self.may_end(tol, False):
                self.certificate.stationarity = max(self.certificate.stationarity,
                                                    self.polish.run(tol, strength, &ahead))
        return self.certificate

    def emptying_strength(self) -> float:
        """At zero coefficients, the least strength that keeps the penalised ones there."""
        cdef Py_ssize_t g
        cdef double strongest = 0, level
        with nogil:
            if self.free_descent is not None:
                self.minimise_free_blocks()
            self.problem.scan(0)
            self.problem.optimality.select(self.problem.listed, self.problem.n_listed,
                                           self.problem.bounds)
            self.problem.optimality.noise = 0
            for g in range(self.problem.optimality.n_blocks):
                if self.problem.bounds[g] > strongest * self.problem.optimality.radii[g] and (
                        not self.problem.optimality.is_free[g]):
                    level = self.problem.penalty.dual_norm(g, self.problem.optimality.correlations(
                        g, 1, &self.problem.optimality.scratch[0]))
                    strongest = max(strongest, level)
        return strongest

    cdef int solve(self, double strength, double following) except -1 nogil:
        """Descend at this strength until the certificate passes, and return the `Ending`."""
        cdef double fall = self.last_strength - strength, momentum = 0, caution = 1, error
        cdef double least_objective = INFINITY, least_error = INFINITY, last_error = INFINITY
        cdef double last_movement = INFINITY
        cdef bint is_gradual = GRADUAL * self.last_strength < strength < self.last_strength
        cdef bint is_falling
        cdef Py_ssize_t n_idle = 0, n_rounds = 0
        # The epoch at which the error last halved, that error, and how long a wait is too long.
        cdef Py_ssize_t halved_at = self.n_epochs, wait = SLOW_EPOCHS
        cdef double halved_error = INFINITY, cutoff
        cdef int ending
        if is_gradual and self.last_fall > 0:
            # Between its kinks, the Lasso's solution is linear in the strength.
            momentum = min(fall / self.last_fall, 2)
        self.last_strength, self.last_fall = strength, fall if is_gradual else 0
        self.problem.penalty.strength = strength
        self.problem.may_use_gram, self.history.size = True, 0
        if (self.problem.is_unpenalised() and self.problem.loss.is_quadratic
                and self.problem.design.size < self.problem.design.n_rows):
            # The polish would need a Gram matrix anyway, so the first steps may as well use it.
            self.descent.method.expected = max(self.descent.method.expected, PRECISE_SWEEPS)
        self.check(strength, INFINITY)
        while True:
            error = error_of(&self.certificate)
            n_idle += 1
            if self.certificate.objective < least_objective or error < least_error:
                n_idle, least_error = 0, min(least_error, error)
                least_objective = min(least_objective, self.certificate.objective)
            # A gap of the second order is lost in rounding long before the violations are.
            is_falling = max(error, 0) < last_error / 2 or (
                self.problem.optimality.movement < last_movement / 4)
            ending = self.judge(n_idle > max(PATIENCE, n_rounds // 3), is_falling)
            last_movement = self.problem.optimality.movement
            if ending >= 0:
                return ending
            # A round that aimed at the end and hardly cut the error has misjudged how far to go.
            if self.problem.optimality.n_violating <= 1 and error > last_error / 2:
                caution = max(caution / 3, 1e-3)
            self.descend(caution, is_gradual and n_rounds == 0, momentum if n_rounds == 0 else 0)
            last_error, n_rounds = error, n_rounds + 1
            # The sequential strong rule says which blocks the next strength may free.
            cutoff = (max(2 * following - strength, GRADUAL * following) if following < strength
                      else 0.9 * strength)
            self.check(cutoff, error)
            if error_of(&self.certificate) <= min(halved_error, error) / 2:
                halved_at, halved_error = self.n_epochs, error_of(&self.certificate)
            elif self.n_epochs - halved_at >= wait:
                wait *= 1 if self.rescue(cutoff, wait) else 2
                halved_at, halved_error = self.n_epochs, error_of(&self.certificate)
            if self.descent.was_exact and self.problem.optimality.n_violating == 0 and (
                    self.descent.method.last_movement > 0):
                self.error_per_move = error_of(&self.certificate) / sqrt(
                    self.descent.method.last_movement)

    cdef int rescue(self, double cutoff, Py_ssize_t n_wasted) except -1 nogil:
        """Careful steps, where cheap ones have wasted many epochs. True if they halve the error.

        Sweeps and conjugate gradients crawl on badly conditioned columns, and on a support that
        has more columns than X has rows. Newton's steps on a Gram matrix do not.
        """
        cdef double first_error = error_of(&self.certificate), gain
        cdef Py_ssize_t _step
        for _step in range(min(<Py_ssize_t>MOST_STEPS, self.max_iter - self.n_epochs)):
            if error_of(&self.certificate) <= allowed_by(self.certificate, self.tol):
                break
            gain = self.polish.step(cutoff, &self.certificate, n_wasted)
            self.n_epochs += 1
            self.check(cutoff, INFINITY)
            if gain == 0 or self.polish.careful.model.gram.size == 0:
                break
        return error_of(&self.certificate) <= first_error / 2

    cdef bint may_end(self, double tol, bint is_slow) noexcept nogil:
        """Whether the columns' cosines are so small that only a Newton step can tell what is left.
        """
        return self.is_thorough and self.certificate.stationarity <= max(
            tol, FLOOR_UNCERTAINTY * self.certificate.floor, SMALL_COSINE * is_slow)

    cdef int check(self, double cutoff, double last_error) except -1 nogil:
        """Renew the certificate. If rounding in a running sum might decide it, do so from scratch.
        """
        if self.descent.dual_sweeps is not None and self.descent.dual_sweeps.certify(
                &self.certificate):
            return 0
        self.refit_free_blocks()
        self.problem.certify(cutoff, &self.certificate)
        if self.is_gap_swamped():
            self.problem.forgoes_gap = True
            self.problem.certify(cutoff, &self.certificate)
        cdef double allowed = allowed_by(self.certificate, self.tol)
        cdef double floor = self.certificate.floor
        cdef double scale = self.certificate.objective if self.problem.has_gap() else 1
        if (self.problem.update_size or self.problem.is_by_gram) and (
                floor > min(1e-2 * allowed, 1e-10 * scale)
                and (error_of(&self.certificate) <= max(allowed, 100 * floor)
                     or self.n_epochs >= self.max_iter)):
            self.problem.may_use_gram = False
            self.problem.evaluate()
            self.refit_free_blocks()
            self.problem.certify(cutoff, &self.certificate)
        cdef double gain
        if self.may_end(self.tol, self.certificate.stationarity > last_error / 2):
            gain = self.polish.run(self.tol, cutoff, &self.certificate)
            self.certificate.stationarity = max(self.certificate.stationarity, gain)
        return 0

    cdef bint is_gap_swamped(self) noexcept nogil:
        """Whether nearly collinear unpenalised blocks are so large that rounding hides the gap."""
        cdef Py_ssize_t i, c
        cdef double size = 0
        if self.free_descent is None or not self.problem.has_gap() or self.certificate.floor <= max(
                allowed_by(self.certificate, self.tol), HIGH_FLOOR * self.certificate.objective):
            return False
        for i in range(self.free_descent.working_set.size):
            c = self.free_descent.working_set.coordinates[i]
            size += fabs(self.problem.w[c]) * self.problem.design.norms[c]
        # The gap of a fit that is all but exact needs no digits, as the objective bounds it.
        return size * self.problem.noise_growth > CANCELLATION * self.problem.noise and (
            self.certificate.objective > HIGH_FLOOR * self.certificate.baseline)

    cdef int judge(self, bint is_stalled, bint is_falling) except -2 nogil:
        """Record the certificate. Returns an `Ending`, or -1 to go on."""
        cdef double error = error_of(&self.certificate)
        cdef int ending = -1
        cdef double floor = self.certificate.floor
        cdef double allowed = allowed_by(self.certificate, self.tol)
        cdef bint is_blurred = floor > HIGH_FLOOR * self.certificate.objective
        # The floor is a worst case. While the error falls fast, the model is still gaining digits.
        if is_falling and (self.n_epochs < self.max_iter and self.history.size > 0
                           or self.certificate.gap > HIGH_FLOOR * self.certificate.objective):
            # A tol below the floor asks for all of them, and a gap can pass it by chance.
            floor, allowed = -1, allowed if allowed > floor else -1
        if error <= max(allowed, floor):
            ending = PASSED
        elif self.n_epochs >= self.max_iter:
            ending = CAPPED
        elif is_stalled or not isfinite(error + self.certificate.objective):
            ending = STALLED
        if ending > PASSED or (ending == PASSED and is_blurred and self.may_hide_a_block()):
            self.distrust_rounding()
        cdef double[4] row = [self.n_epochs, perf_counter(), self.certificate.objective,
                              self.certificate.gap]
        self.history.extend(row, 4)
        if self.observer is not None:
            with gil:
                if self.observer(self.n_epochs, self.certificate, ending >= 0) and ending < 0:
                    ending = CALLBACK
        return ending

    cdef bint may_hide_a_block(self) noexcept nogil:
        """Whether a block is at zero only because its gradient has been forgiven its noise."""
        cdef Py_ssize_t k
        # So may a part of a group be. That can matter once the floor exceeds the objective.
        if self.problem.penalty.bounds and self.certificate.floor > self.certificate.objective:
            return True
        for k in range(self.problem.optimality.n_candidates):
            if 0 < self.problem.optimality.scores[k] < INFINITY:
                return True
        return False

    cdef int distrust_rounding(self) except -1 nogil:
        """Widen the gap to one that forgives the gradient nothing, as its noise may hide much."""
        cdef Certificate strict
        cdef double noise = self.problem.noise, growth = self.problem.noise_growth
        if self.problem.has_gap():
            self.problem.noise = self.problem.noise_growth = 0
            self.problem.certify(self.problem.penalty.strength, &strict)
            self.problem.noise, self.problem.noise_growth = noise, growth
            self.certificate.gap = max(self.certificate.gap, strict.gap)
        return 0

    cdef int descend(self, double caution, bint is_foreseen, double momentum) except -1 nogil:
        """One round: steps on a new working set, until its own certificate is good enough."""
        cdef Certificate part = self.certificate
        cdef double error = error_of(&part), movement = self.problem.optimality.movement
        cdef double violators = self.problem.optimality.n_violating / (
            self.problem.optimality.n_active + 1.0)
        cdef double goal, factor, enough
        cdef Py_ssize_t _step, n_sweeps
        # Before the first step the gain is unknown, and the gap bounds it.
        part.baseline = max(part.baseline, part.objective + error / 2)
        goal = caution * max(allowed_by(part, self.tol), part.floor) / 2
        if n_sweeps := self.descent.step_by_rows(goal, error, self.max_iter - self.n_epochs):
            self.n_epochs += n_sweeps
            return 0
        self.descent.renew_working_set()
        cdef Py_ssize_t n_blocks = self.descent.working_set.n_blocks
        cdef bint is_all = n_blocks == self.problem.optimality.n_blocks
        cdef double least = LOOSE * min(1, 2 * violators) * error
        if is_all or (is_foreseen and self.descent.working_set.is_complete):
            least = 0
        if not is_all:
            self.problem.workspace.note(WORKING_SETS)
        if n_blocks == 0:
            self.n_epochs += 1
            return 0
        for _step in range(MOST_STEPS):
            part.baseline = max(part.baseline, part.objective + error_of(&part) / 2)
            goal = caution * max(least, max(allowed_by(part, self.tol), part.floor) / 2)
            # The gap is of the first order in the violations, and the movement of the second.
            factor = min(goal / error_of(&part), 0.5)
            enough = factor * factor * movement
            if not self.problem.loss.is_quadratic:
                enough = caution * min(max(factor, TIGHTEST_STEP), LOOSEST_STEP) ** 2 * movement / (
                    self.problem.curvature_share())
            elif self.error_per_move > 0 and goal > least:
                enough = min(max((goal / self.error_per_move) ** 2, enough / 1e3),
                             min(1e3 * enough, movement / 4))
            elif self.problem.design.is_weakly_correlated and not self.descent.model.has_gram:
                # The gap may fall much faster than foreseen, and costs only a few sweeps to check.
                enough = max(enough, caution * movement / 64)
            enough = max(enough, (self.problem.optimality.noise / 8) ** 2 * sqrt(n_blocks))
            self.descent.step(enough, min(self.max_iter - self.n_epochs, MOST_EPOCHS_UNCERTIFIED),
                              &self.previous[0] if momentum else NULL, momentum)
            self.n_epochs += max(self.descent.method.n_epochs, 1)
            if is_foreseen and _step == 0 and self.previous is not None:
                self.remember_start()
            momentum = 0
            if self.descent.was_exact or is_all or self.n_epochs >= self.max_iter:
                break
            # While the working set is far from settled, one step on a sketch is accurate enough.
            if self.problem.loss.is_quadratic and violators > UNSETTLED and (
                    not self.descent.was_cut):
                self.descent.n_sketched, self.descent.sketched_movement = 0, 0
                break
            self.problem.certify_on(self.descent.working_set.blocks, n_blocks, &part)
            if error_of(&part) <= max(2 * goal, part.floor) or not (
                    self.problem.optimality.movement < 4 * movement):
                break
            movement = self.problem.optimality.movement
        return 0

    cdef void remember_start(self) noexcept nogil:
        """Keep the point from which the last step began, which was the last strength's solution."""
        cdef Py_ssize_t i
        for i in range(self.n_previous):
            self.previous[self.previous_support[i]] = 0
        self.n_previous = self.descent.model.size
        for i in range(self.n_previous):
            self.previous_support[i] = self.descent.working_set.coordinates[i]
            self.previous[self.previous_support[i]] = self.descent.model.start[i]

    cdef int refit_free_blocks(self) except -1 nogil:
        if self.free_descent is not None and self.problem.has_gap():
            self.minimise_free_blocks()
        return 0

    cdef int minimise_free_blocks(self) except -1 nogil:
        """Newton's method on the unpenalised blocks, until only rounding is left."""
        cdef Py_ssize_t _step, n_blocks = self.free_descent.working_set.n_blocks
        cdef double movement = INFINITY, value = INFINITY, noise, left
        cdef Certificate part
        for _step in range(100):
            self.problem.certify_on(self.free_descent.working_set.blocks, n_blocks, &part)
            noise, left = self.problem.optimality.noise, self.share_of_loss_left()
            if self.problem.loss.has_flat_tail and left <= DBL_EPSILON ** 2:
                break
            if self.problem.optimality.movement <= noise * noise / 16 or (
                    self.problem.optimality.movement > movement / 4
                    and self.problem.predictor.value >= value * (1 - 4 * DBL_EPSILON)):
                break
            movement, value = self.problem.optimality.movement, self.problem.predictor.value
            self.free_descent.step(max(noise * noise / 64, 1e-20 * movement), FREE_EPOCHS, NULL, 0)
        self.is_separated = (self.problem.loss.has_flat_tail and self.problem.has_gap()
                             and _step > MOST_STEPS and left < EXPLAINED)
        return 0

    cdef double share_of_loss_left(self) noexcept nogil:
        cdef double least = self.problem.loss.lower_bound
        return (self.problem.predictor.value - least) / (self.problem.first_value - least)

    cdef int record(self, int ending, const Py_ssize_t[::1] held_out) except -1 nogil:
        cdef Py_ssize_t k, i, n_outputs = self.problem.loss.n_outputs
        if held_out.shape[0] and self.problem.is_by_gram:
            self.problem.form_predictor()
        cdef Py_ssize_t count = self.problem.list_support()
        cdef double[4] row = [ending, max(self.n_epochs, 1), perf_counter(), count]
        self.points.extend(<double*>&self.certificate, 5)
        self.points.extend(row, 4)
        self.points.extend(&self.problem.predictor.intercept[0], n_outputs)
        for k in range(n_outputs):
            for i in range(held_out.shape[0]):
                self.points.append(
                    self.problem.predictor.eta[k * self.problem.loss.n_rows + held_out[i]])
        self.entries.reserve(2 * count)
        for k in range(count):
            self.entries.append(self.problem.pending[k])
            self.entries.append(self.problem.values[k])
        return 0
