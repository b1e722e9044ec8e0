"""Minimisation of a quadratic model plus the penalty, by whichever means cost least.

Sweeps find the support, and are cheapest on sparse or weakly correlated columns. A Gram matrix
makes them cheaper where the columns are long. Newton's step finishes what sweeps would take long
over. Each choice compares costs that are estimated from sizes and from the sweeps' own rate.
"""

from libc.math cimport INFINITY, log

from ..costs cimport (
    AMPLE_ROWS, DENSE_ENTRY, DENSE_SWEEPS, KRYLOV_SWEEPS, MANY_COLUMNS, PRODUCT, SKETCH_ROWS,
    SPARSE_SKETCH_ROWS, VECTOR_VISIT,
)
from ..linalg.anderson cimport N_MIXED

# Sweeps that the user has steered get this many turns before each Newton step.
cdef double STEERED_SWEEPS = 50
# A factor of an exact Gram matrix gives an accurate step if no pivot is below this share.
cdef double RELIABLE_PIVOT = 1e-6


cdef enum:
    # A refinement gives up after stopping at this many kinks.
    MOST_KINKS = 6


cdef class Method:
    def __init__(self, Model model, steering):
        self.model, self.sweeps, self.newton = model, Sweeps(model, steering), Newton(model)
        self.krylov = Krylov(self.newton)
        self.expected = DENSE_SWEEPS if not model.design.is_weakly_correlated else 6 if (
            model.problem.loss.is_quadratic) else 12
        self.reuse = self.sketch_factor = 1
        if (model.design.has_matrix_products and model.design.n_outputs == 1
                and model.problem.loss.is_diagonal and not model.penalty.bounds
                and model.design.n_rows < min(model.design.size, model.workspace.gram_capacity)):
            self.woodbury = Woodbury(self.newton)

    cdef double woodbury_cost(self, Py_ssize_t n_free) noexcept nogil:
        return self.woodbury.cost(n_free) if self.has_ridge else INFINITY

    cdef double sweep_cost(self, bint has_gram, Py_ssize_t n_nonzero) noexcept nogil:
        if has_gram:
            return self.model.size * (DENSE_ENTRY * n_nonzero / 2 + VECTOR_VISIT)
        return self.model.pass_cost * (1 + <double>n_nonzero / self.model.size)

    cdef Py_ssize_t sketch_rows(self) noexcept nogil:
        """The rows that a new Gram matrix should sum: usually as many as cost a few passes."""
        cdef double size = self.model.size, n = self.model.design.n_rows
        cdef double n_passes = 8, most = 0.7, ample = INFINITY, n_rows
        if self.model.design.has_rare_features:
            n_rows = self.sketch_factor * (SPARSE_SKETCH_ROWS * size + 10000)
            return <Py_ssize_t>(n_rows if 4 * n_rows < n and self.model.gram.may_sample() else n)
        if not self.model.problem.loss.is_quadratic:
            # A Hessian that will soon be stale is worth less, and gains from single precision
            # even on nearly all rows.
            n_passes, most = 2, 2 if size > MANY_COLUMNS else most
            ample = AMPLE_ROWS * size + 10000
        elif self.model.working_set.seems_uncorrelated:
            # The set will soon stand still, and one step on an exact matrix saves several.
            n_passes, most = 16, 0.3
        n_rows = self.sketch_factor * max(SKETCH_ROWS * size + 1000, self.reuse * min(
            n_passes * self.model.pass_cost / (PRODUCT * size * size), ample))
        return <Py_ssize_t>(min(n_rows, n - 1) if n_rows < most * n else n)

    cdef bint prefers_gram(self, double n_sweeps, Py_ssize_t n_nonzero,
                           Py_ssize_t n_rows) noexcept nogil:
        """Whether the Gram form is the cheaper, for a solve that takes so many sweeps."""
        cdef double forming = self.model.gram.cost(self.model.gram.size, n_rows)
        cdef double sweep = self.sweep_cost(True, n_nonzero)
        cdef double solving = min(n_sweeps * sweep, 2 * (sweep + self.newton.cost(n_nonzero, 2)))
        sweep = self.sweep_cost(False, n_nonzero)
        return forming < INFINITY and forming / self.reuse + solving < min(
            n_sweeps * sweep + self.allowance, 2 * sweep + self.woodbury_cost(n_nonzero))

    cdef int minimise(self, double enough, Py_ssize_t max_epochs, double* guess) except -1 nogil:
        """Go on until a sweep would move no more than `enough`. A `guess` at x may be NULL."""
        cdef Py_ssize_t i, n_nonzero = 0, n_rows = self.sketch_rows()
        cdef bint is_steered = self.sweeps.steering is not None
        self.n_epochs, self.last_movement = 0, 0
        if self.model.gram.is_sketch and self.model.gram.n_rows < n_rows // 3:
            self.model.gram.clear()
        for i in range(self.model.size):
            n_nonzero += self.model.x[i] != 0
        cdef Py_ssize_t n_free = 0 if is_steered else self.newton.expand()
        cdef bint is_smooth = n_free == self.model.size
        n_nonzero = max(n_nonzero, max(n_free, self.model.size // 3))
        if self.model.gram.is_sketch:
            # Steps on a sketch are short, and say little of how many sweeps the data would take.
            self.expected = max(self.expected, DENSE_SWEEPS)
        cdef bint gram_reads_rows = self.model.design.forms_gram_by_rows
        if not gram_reads_rows and (not is_smooth or self.expected > KRYLOV_SWEEPS):
            self.model.use_columns()
        self.has_ridge = self.woodbury is not None and not is_steered and (
            self.model.size > self.model.design.n_rows and self.woodbury.applies())
        if not is_steered and (gram_reads_rows or not self.model.is_by_rows) and (
                self.model.problem.gram is not None or self.prefers_gram(
                    self.expected * (1 if self.model.problem.loss.is_diagonal else 3), n_nonzero,
                    n_rows)):
            self.model.use_gram(n_rows)
        else:
            if self.model.gram.size:
                self.model.gram.clear()
            if gram_reads_rows:
                self.model.use_columns()
            self.model.use_data()
        if is_smooth and not self.model.has_gram:
            if self.woodbury_cost(n_free) < self.expected * self.sweep_cost(False, n_free) and (
                    self.woodbury.step()):
                self.n_epochs = 1
                return 0
            self.krylov.step(enough, max_epochs)
            self.n_epochs = self.krylov.n_iterations
            self.expected = max(self.n_epochs * 1.5, (self.expected + self.n_epochs) / 2)
            if self.n_epochs == max_epochs or not self.newton.has_radial and _has_moved(self.model):
                return 0
        if not self.model.has_gram:
            self.model.use_columns()
        if self.model.has_gram or self.model.problem.loss.is_diagonal:
            if guess:
                self.model.accepts(guess)
            return self.alternate(enough, max_epochs)
        # On the data, sweeps see only the Hessian's diagonal. They choose the support.
        self.sweeps.n_iterates = 0
        while self.n_epochs < min(max_epochs, STEERED_SWEEPS if is_steered else 2):
            self.n_epochs += 1
            if self.sweeps.run() <= enough and is_steered:
                return 0
        self.model.use_data()
        if self.n_epochs < max_epochs:
            self.step_by_newton(INFINITY, enough, max_epochs)
        self.expected = (self.expected + self.n_epochs) / 2
        return 0

    cdef int refine(self) except -1 nogil:
        """After `minimise`, go on along the directions that sweeps and Gram matrices cannot see."""
        cdef bint has_factor = self.model.has_gram, is_blocked = True
        cdef Py_ssize_t turn, n_free = 0, n_free_before
        if not self.model.design.measures_by_rows:
            self.model.use_columns()
        for turn in range(MOST_KINKS):
            if not self.model.has_gram:
                self.model.use_columns()
                self.model.use_data()
            # A sweep moves coordinates off their kinks, where Newton's step would leave them.
            self.sweeps.n_iterates = 0
            self.sweeps.run()
            n_free_before, n_free = n_free, self.newton.expand()
            if n_free == 0 or (n_free == n_free_before and not is_blocked):
                break
            if has_factor and self.newton.smallest_pivot(False) > RELIABLE_PIVOT and turn == 0:
                break
            self.model.use_data()
            self.model.update_slopes()
            is_blocked = self.krylov.step_precisely(has_factor)
            if not is_blocked and n_free == self.model.size:
                break
        return 0

    cdef int alternate(self, double enough, Py_ssize_t max_epochs) except -1 nogil:
        """Sweeps, with a Newton step whenever that should cost less than the sweeps that it saves.
        """
        # Their rate of convergence is judged over one cycle of extrapolation.
        cdef double movements[N_MIXED + 1]
        cdef double movement, to_go = 0, sweep, turns, newton, newton_factor = 1, longest = 0
        cdef Py_ssize_t n_sweeps = 0, n_steps = 0, n_nonzero, back, window = N_MIXED + 1
        cdef bint is_done, is_steered = self.sweeps.steering is not None
        self.sweeps.n_iterates = 0
        while self.n_epochs < max_epochs:
            movement, n_nonzero = self.sweeps.run(), self.sweeps.n_nonzero
            self.n_epochs, n_sweeps = self.n_epochs + 1, n_sweeps + 1
            is_done, self.last_movement = movement <= enough, 0 if n_steps else movement
            if is_done and (is_steered or movement == 0 or n_steps > 4
                            or (n_steps and not self.sweeps.n_changes)):
                break
            back = min(n_sweeps - 1, window - 1)
            to_go = max(self.expected - n_sweeps, 1)
            if back < 3 and not (self.model.has_gram or self.has_ridge):
                # A loose goal may be near, so wait to see the rate before paying for a factor.
                to_go = min(to_go, log(movement / enough))
            elif back >= 3:
                to_go = log(movement / enough) * back / max(
                    log(movements[(n_sweeps - back) % window] / movement), 1e-3 * back)
                to_go = min(max(to_go, n_sweeps / 2.0), 4.0 * n_sweeps + self.expected)
            to_go = 0 if is_done else to_go
            movements[n_sweeps % window], longest = movement, max(longest, n_sweeps + to_go)
            if self.n_epochs == max_epochs or (is_steered and n_sweeps < STEERED_SWEEPS):
                self.sweeps.extrapolate()
                continue
            if not self.model.has_gram and back >= 3 and self.prefers_gram(
                    to_go, n_nonzero, self.model.design.n_rows):
                self.model.update_slopes()
                self.model.use_gram(self.model.design.n_rows)
            sweep = self.sweep_cost(self.model.has_gram, n_nonzero)
            # The rate of sweeps says little of what extrapolation will gain, so it gets its chance.
            turns = KRYLOV_SWEEPS
            if self.krylov.blocks is not None:
                turns = min(turns, self.krylov.blocks.sweeps_in_a_step(n_nonzero))
            newton = turns * sweep if n_sweeps > turns else INFINITY
            newton = min(newton, self.woodbury_cost(n_nonzero))
            if self.model.has_gram:
                newton = self.newton.cost(n_nonzero, self.sweeps.n_changes)
            if newton_factor * newton <= to_go * sweep + self.allowance or (
                    is_steered and self.model.has_gram):
                if not self.step_by_newton(4 * newton + self.allowance, enough, max_epochs):
                    if is_done:
                        break
                    newton_factor *= 4
                n_steps, n_sweeps, self.sweeps.n_iterates = n_steps + 1, 0, 0
                if is_steered:
                    self.model.use_data()
            elif is_done:
                break
            else:
                self.sweeps.extrapolate()
        self.expected = (self.expected + (longest if n_steps else n_sweeps)) / 2
        return 0

    cdef int step_by_newton(self, double budget, double enough,
                            Py_ssize_t max_epochs) except -1 nogil:
        if self.model.has_gram:
            self.n_epochs += 1
            return self.newton.step(budget)
        cdef Py_ssize_t n_free = self.newton.expand()
        self.model.update_slopes()
        if self.woodbury_cost(n_free) < KRYLOV_SWEEPS * self.sweep_cost(False, n_free):
            self.n_epochs += 1
            return self.woodbury.step()
        has_moved = self.krylov.step(enough, min(max_epochs - self.n_epochs,
                                                 <Py_ssize_t>KRYLOV_SWEEPS))
        self.n_epochs += self.krylov.n_iterations
        return has_moved


cdef bint _has_moved(Model model) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(model.size):
        if model.x[i] != model.start[i]:
            return True
    return False
