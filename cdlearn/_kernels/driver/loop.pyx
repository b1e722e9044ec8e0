"""The driver: it solves a problem at each of a falling sequence of strengths, without the GIL.

`Driver.solve` is the algorithm. Working sets, Gram matrices, factors and screening bounds carry
over from one strength to the next. A single fit is a path of one point.
"""

cimport cython
from libc.math cimport INFINITY

from ..certificate cimport error_of
from ..fit.descent cimport MOST_STEPS, Descent
from ..fit.problem cimport CompiledProblem
from ..fit.warm_start cimport WarmStart, screening_cutoff
from ..fit.working_set cimport WorkingSet
from ..stopping cimport CALLBACK, UNFINISHED, Stopping
from .certifier cimport Certifier
from .polish cimport PRECISE_SWEEPS
from .recorder cimport Recorder
from .subproblem cimport SLOW_EPOCHS, Subproblem

from ... import _types

# A round that has taken this many epochs counts as whole.
cdef Py_ssize_t WHOLE_ROUND = 100


@cython.final
cdef class Driver:
    """`working_sets` holds the arguments of a `WorkingSet`, and `steering` that of `Sweeps`.

    `allowance` is the nanoseconds that an exact solution of a model is worth, and `polishing` those
    that are always worth spending on the polish.
    """

    cdef readonly CompiledProblem problem
    cdef readonly Certifier certifier
    cdef readonly Recorder recorder
    cdef Stopping stopping
    cdef Descent descent
    cdef Subproblem subproblem
    cdef WarmStart warm_start
    cdef object observer
    cdef double allowance
    cdef Py_ssize_t n_epochs, max_iter, n_rounds
    # So many rounds at each strength are taken whole, even if that is past `max_iter`.
    cdef public Py_ssize_t least_rounds
    # The epoch at which the error last halved, that error, and how long a wait is too long.
    cdef Py_ssize_t halved_at, longest_wait
    cdef double halved_error

    def __init__(self, CompiledProblem problem, working_sets, steering, double allowance,
                 double polishing):
        self.problem, self.allowance, self.recorder = problem, allowance, Recorder(problem)
        self.stopping, self.warm_start = Stopping(0, _types.PATIENCE), WarmStart()
        self.descent = Descent(WorkingSet(problem, *working_sets), steering, False)
        self.certifier = Certifier(self.descent, self.stopping, polishing)
        self.subproblem = Subproblem(self.descent, self.stopping)

    def follow(self, const double[::1] strengths, Py_ssize_t first, Py_ssize_t last, double tol,
               Py_ssize_t max_iter, Py_ssize_t epochs_spent, const Py_ssize_t[::1] held_out,
               observer) -> None:
        """Solve at strengths[first:last], and record each point with its `held_out` rows.

        The `observer`, unless it is None, hears each epoch, certificate and whether that is the
        last. True asks for a stop.
        """
        cdef Py_ssize_t k, count = strengths.shape[0]
        cdef int reason
        self.warm_start.reserve(self.problem.design.size if count > 1 else 0)
        self.max_iter, self.observer = max_iter, observer
        self.descent.tol, self.descent.method.allowance = tol, self.allowance / count
        try:
            with nogil:
                for k in range(first, last):
                    self.begin(strengths[k], tol, count - k, epochs_spent if k == first else 0)
                    reason = self.solve(strengths[k], strengths[min(k + 1, count - 1)])
                    self.recorder.add_point(self.certifier.certificate, reason, self.n_epochs,
                                            held_out)
        finally:
            self.observer = None

    cdef int solve(self, double strength, double following) except -1 nogil:
        """Minimise loss + strength * penalty from the present point, and say why that ended.

        The error is the duality gap or, for a problem that has none, the stationarity.
        """
        cdef double error, last_error
        cdef int reason
        # A scan of X skips the features that cannot leave zero at this strength. On a path it is
        # a lower one, so that the last scan here also serves the `following` strength.
        cdef double cutoff = screening_cutoff(strength, following)

        error = self.certify(strength, last_error=INFINITY)
        # Until the error meets tol, the epochs are spent, or the run stalls.
        while (reason := self.judge()) == UNFINISHED:
            # A ridge model of wide, sparse rows is quicker to solve in the dual.
            if not self.sweep_dual(error):
                # The support, and the features that most violate the optimality conditions.
                self.descent.renew_working_set()
                # Proximal Newton steps on those alone, until their own error is small.
                self.solve_subproblem()
            self.n_rounds += 1

            # The error of the whole problem, which also ranks the features for the next set.
            last_error, error = error, self.certify(cutoff, error)
            # If it has hardly fallen, later subproblems are solved more tightly.
            self.subproblem.calibrate(error, last_error)

            # First-order steps crawl on badly conditioned columns, and exact ones do not.
            if self.is_crawling(error, last_error):
                error = self.take_exact_steps(cutoff, error)
        return reason

    cdef int begin(self, double strength, double tol, Py_ssize_t n_points_left,
                   Py_ssize_t epochs_spent) except -1 nogil:
        """Set the strength, and start the counts that are kept for each."""
        self.problem.penalty.strength, self.problem.may_use_gram = strength, True
        self.stopping.restart(tol)
        self.warm_start.move_to(strength)
        self.descent.set_roughness(1)
        self.subproblem.inner_tolerance_factor, self.recorder.history.size = 1, 0
        self.n_epochs = self.halved_at = epochs_spent
        self.n_rounds = 0
        self.halved_error, self.longest_wait = INFINITY, SLOW_EPOCHS
        # A Gram matrix serves several points, but fewer if the Hessian changes on the way.
        self.descent.method.reuse = min(n_points_left, 8 if self.problem.loss.is_quadratic else 2)
        if (self.problem.is_unpenalised() and self.problem.loss.is_quadratic
                and self.problem.design.size < self.problem.design.n_rows):
            # The polish would need a Gram matrix anyway, so the first steps may as well use it.
            self.descent.method.expected = max(self.descent.method.expected, PRECISE_SWEEPS)
        return 0

    cdef Py_ssize_t epochs_left(self) noexcept nogil:
        # On the kernel of a wide X, each epoch is a whole step already.
        cdef bint is_owed = self.n_rounds < self.least_rounds and self.descent.kernel_steps is None
        return max(self.max_iter - self.n_epochs, WHOLE_ROUND if is_owed else 0)

    cdef double certify(self, double cutoff, double last_error) except? -1 nogil:
        """Renew the certificate, and return its error."""
        self.certifier.renew(cutoff, last_error, self.epochs_left() <= 0)
        return error_of(&self.certifier.certificate)

    cdef int judge(self) except -1 nogil:
        """Report the certificate, and return the `Reason` to stop at it."""
        cdef bint is_capped = self.epochs_left() <= 0
        cdef int reason = UNFINISHED
        if self.stopping.ends_at(self.certifier.certificate, self.problem.optimality.movement,
                                 is_capped):
            self.certifier.make_final()
            reason = self.stopping.conclude(self.certifier.certificate, is_capped)
        self.recorder.add_round(&self.certifier.certificate, self.n_epochs)
        if self.observer is not None:
            with gil:
                if self.observer(self.n_epochs, self.certifier.certificate, reason != UNFINISHED):
                    reason = reason or CALLBACK
        return reason

    cdef bint sweep_dual(self, double error) except -1 nogil:
        """Sweep over the rows' dual variables. False if that does not suit, or no longer does."""
        cdef Py_ssize_t n_sweeps = 0
        if self.descent.dual_sweeps is not None:
            n_sweeps = self.descent.dual_sweeps.step(
                self.subproblem.goal(self.certifier.certificate), error,
                self.epochs_left())
        self.n_epochs += n_sweeps
        return n_sweeps > 0

    cdef int solve_subproblem(self) except -1 nogil:
        self.n_epochs += self.subproblem.solve(
            self.certifier.certificate, self.epochs_left(), self.warm_start)
        return 0

    cdef bint is_crawling(self, double error, double last_error) noexcept nogil:
        """Whether many epochs have failed to halve the error, or the run is about to stall."""
        if error <= min(self.halved_error, last_error) / 2:
            self.halved_at, self.halved_error = self.n_epochs, error
        return self.n_epochs - self.halved_at >= self.longest_wait or (
            self.stopping.n_idle == self.stopping.patience
            and not self.stopping.is_near_floor(self.certifier.certificate))

    cdef double take_exact_steps(self, double cutoff, double first_error) except? -1 nogil:
        """Newton's steps on a Gram matrix, if the wasted epochs would pay for one. Returns the
        new error. If they too fail to halve it, the next try waits twice as long.
        """
        cdef double gain, error = first_error
        cdef Py_ssize_t _step
        for _step in range(min(<Py_ssize_t>MOST_STEPS, self.epochs_left())):
            if self.stopping.convergence(self.certifier.certificate) != UNFINISHED:
                break
            gain = self.certifier.polish.step(cutoff, &self.certifier.certificate,
                                              self.longest_wait)
            self.n_epochs += 1
            error = self.certify(cutoff, INFINITY)
            if gain == 0 or self.certifier.polish.careful.model.gram.size == 0:
                break
        self.longest_wait *= 1 if error <= first_error / 2 else 2
        self.halved_at, self.halved_error = self.n_epochs, error
        return error
