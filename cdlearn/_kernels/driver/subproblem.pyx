"""The problem on a working set, solved only as far as is worth while.

There are three nested tolerances. The whole problem's comes from `tol`. The working set's is that
too, unless many blocks have yet to join the set. A quadratic model's is on the movement of a sweep,
the weighted sum of its squared steps, which costs nothing to measure.
"""

from libc.math cimport sqrt

from ..certificate cimport error_of
from ..costs cimport LOOSE_ROUND, LOOSEST_STEP, SATURATED, TIGHTEST_STEP
from ..fit.descent cimport MOST_STEPS
from ..fit.workspace cimport WORKING_SETS


cdef class Subproblem:
    def __init__(self, Descent descent, Stopping stopping):
        self.problem, self.descent, self.stopping = descent.problem, descent, stopping

    cdef double goal(self, Certificate certificate) noexcept nogil:
        """The error at which the whole problem would be solved, with room to spare."""
        # The gain may still be zero, and then the gap stands in for it.
        certificate.baseline = max(certificate.baseline,
                                   certificate.objective + error_of(&certificate) / 2)
        return self.inner_tolerance_factor * self.stopping.goal(certificate) / 2

    cdef Py_ssize_t solve(self, Certificate certificate, Py_ssize_t max_epochs,
                          WarmStart warm_start) except -1 nogil:
        """Proximal Newton steps from a point with this certificate. Returns their epochs."""
        cdef Py_ssize_t _step, n_epochs = 0, n_blocks = self.descent.working_set.n_blocks
        cdef bint is_all = n_blocks == self.problem.optimality.n_blocks
        cdef Py_ssize_t n_violating = self.problem.optimality.n_violating
        cdef double violators = n_violating / (self.problem.optimality.n_active + 1.0)
        cdef double goal, enough, loose_goal = 0
        if not is_all:
            self.problem.workspace.note(WORKING_SETS)
        if n_blocks == 0:
            return 1
        # The more blocks have yet to join the support, the sooner the set will change. Along a
        # gradual path, though, a first set that holds all the violators is usually the last.
        if not (is_all or warm_start.is_near and self.descent.working_set.is_complete):
            loose_goal = LOOSE_ROUND * min(1, 2 * violators) * error_of(&certificate)
        for _step in range(MOST_STEPS):
            goal = max(self.goal(certificate), self.inner_tolerance_factor * loose_goal)
            enough = self.sweep_tolerance(goal, error_of(&certificate), goal > loose_goal)
            self.descent.step(enough, min(max_epochs - n_epochs, <Py_ssize_t>SLOW_EPOCHS),
                              warm_start)
            n_epochs += max(self.descent.method.n_epochs, 1)
            if self.descent.was_exact or is_all or n_epochs >= max_epochs:
                break
            # While blocks are still joining, one step on a sketched Hessian is accurate enough.
            if self.problem.loss.is_quadratic and n_violating and not self.descent.was_cut:
                self.descent.n_sketched, self.descent.sketched_movement = 0, 0
                break
            self.problem.certify_on(self.descent.working_set.blocks, n_blocks, &certificate)
            if error_of(&certificate) <= max(2 * goal, certificate.floor):
                break
            if self.is_mostly_idle():
                break
        return n_epochs

    cdef bint is_mostly_idle(self) noexcept nogil:
        """Whether a scan of X for a smaller set costs less than going on with this one.

        Near separation the last steps need a Gram matrix, which should hold no idle blocks.
        """
        cdef Py_ssize_t n_needed = (self.problem.optimality.n_active
                                    + 2 * self.problem.optimality.n_violating + 10)
        return (self.descent.model.is_thin and not self.descent.model.has_gram
                and n_needed < SATURATED * self.descent.working_set.n_blocks
                and self.problem.design.rows_cost()
                < 2 * self.descent.method.expected * self.descent.model.pass_cost)

    cdef double sweep_tolerance(self, double goal, double error, bint is_final) except -1 nogil:
        """The movement of a sweep at which the error should have fallen to the goal."""
        goal, error = _first_order(self.problem, goal), _first_order(self.problem, error)
        cdef double movement = self.problem.optimality.movement, factor = min(goal / error, 0.5)
        # The movement is of the second order in the violations.
        cdef double enough = factor * factor * movement
        if not self.problem.loss.is_quadratic:
            # An inexact Newton method: the model is not worth many more digits than it has itself.
            factor = min(max(factor, TIGHTEST_STEP), LOOSEST_STEP)
            enough = (self.inner_tolerance_factor * factor ** 2 * movement
                      / self.problem.curvature_share())
        elif self.error_per_move > 0 and is_final:
            # The last solve's ratio of error to movement is a better guide, within limits.
            enough = min(max((goal / self.error_per_move) ** 2, enough / 1e3),
                         min(1e3 * enough, movement / 4))
        elif self.problem.design.is_weakly_correlated and not self.descent.model.has_gram:
            # The gap may fall much faster than foreseen, and costs only a few sweeps to check.
            enough = max(enough, self.inner_tolerance_factor * movement / 64)
        # Rounding alone keeps the sweeps moving by this much.
        return max(enough, (self.problem.optimality.noise / 8) ** 2 * sqrt(
            self.descent.working_set.n_blocks))

    cdef void calibrate(self, double error, double last_error) noexcept nogil:
        """Learn from the errors of the whole problem, after a round and before it."""
        cdef double movement = self.descent.method.last_movement
        if self.descent.was_exact and self.problem.optimality.n_violating == 0 and movement > 0:
            self.error_per_move = _first_order(self.problem, error) / sqrt(movement)
        # A round that had the right blocks and hardly cut the error has stopped too soon.
        if self.problem.optimality.n_violating <= 1 and error > last_error / 2:
            self.inner_tolerance_factor = max(self.inner_tolerance_factor / 3, 1e-3)


cdef inline double _first_order(CompiledProblem problem, double error) noexcept nogil:
    """A measure that is proportional to the violations, as the Lasso's gap is.

    With a ridge term the dual point needs no scaling, and the gap goes as their square.
    """
    cdef bint has_ridge = problem.optimality.scales[1] < problem.optimality.scales[0] == 1
    return sqrt(error) if has_ridge and problem.loss.is_quadratic and problem.has_gap() else error
