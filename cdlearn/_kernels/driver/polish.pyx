"""What a Newton step would still gain, for problems that have no duality gap.

If two columns differ by a share e of their length, a residual that lies along their difference
has a cosine of only e with each, although all of it could be fitted. So small cosines do not end a
fit until a precise Newton step has gained next to nothing, or a factor shows that it would.
"""

from libc.float cimport DBL_MIN
from libc.math cimport fabs

from ..fit.descent cimport CAREFUL_EPOCHS
from ..fit.working_set cimport WorkingSet
from ..stopping cimport relative_gain

from ... import _types

cdef double ROUNDING = _types.ROUNDING, NEGLIGIBLE_COSINE = _types.NEGLIGIBLE_COSINE
cdef double TAIL_STEP = _types.TAIL_STEP
cdef Py_ssize_t PATIENCE = _types.PATIENCE
# A Gram matrix that is stale, or sketched in single precision, resolves pivots down to this share.
cdef double VISIBLE_PIVOT = 1e-4
# The smallest pivot is taken to exceed the smallest eigenvalue by at most this factor.
cdef double PIVOT_MARGIN = 100


cdef double _tail_step(Polish polish) noexcept with gil:
    return TAIL_STEP / polish.problem.loss.tail_rate


cdef class Polish:
    def __init__(self, Descent ordinary, double allowance):
        self.allowance = allowance
        self.ordinary, self.problem, self.follows_tails = ordinary, ordinary.problem, True

    cdef double run(self, double tol, double cutoff, Certificate* certificate) except -1 nogil:
        """Move on from a point and renew its certificate. Returns the gain, relative as `tol` is.
        """
        cdef Py_ssize_t k
        cdef double gain = 0, last
        if self.is_needless(tol, certificate):
            return 0
        # A step is followed by another if it frees blocks outside its working set, or goes far.
        for k in range(MOST_TAIL_STEPS):
            last = self.step(cutoff, certificate, PRECISE_SWEEPS)
            gain += last
            if gain > tol or (last == 0 and k >= PATIENCE) or (
                    self.careful.working_set.will_do() and not self.was_far()):
                break
        return gain

    cdef bint was_far(self) noexcept nogil:
        """Whether the last step went so far down a tail that its quadratic model says little.

        A far row on the right side holds a coefficient back, until its curvature has died away.
        """
        cdef Py_ssize_t i
        cdef double far
        if self.follows_tails and self.problem.loss.has_flat_tail and self.careful.model.size:
            far = _tail_step(self)
            for i in range(self.problem.predictor.length):
                if fabs(self.careful.model.scores[i]) > far:
                    return True
        return False

    cdef int is_needless(self, double tol, const Certificate* certificate) except -1 nogil:
        """Whether the cosines bound the gain: they are tiny, or no columns are nearly collinear."""
        cdef Py_ssize_t i, n_moving = 0, size = self.ordinary.working_set.size
        cdef double cosine = certificate.stationarity, pivot
        if max(cosine, certificate.floor) <= NEGLIGIBLE_COSINE or self.problem.decay <= tol:
            return True
        if self.problem.optimality.n_active + self.problem.optimality.n_violating == 0:
            return True
        if self.follows_tails and self.problem.loss.has_flat_tail:
            return False
        if self.problem.optimality.n_violating and self.problem.penalty.bounds:
            return False
        if self.problem.penalty.has_constraints or not (
                0 < size == self.ordinary.model.gram.size and self.ordinary.working_set.will_do()):
            return False
        for i in range(size):
            self.ordinary.model.x[i] = self.problem.w[self.ordinary.working_set.coordinates[i]]
            # One that is about to leave zero belongs in the factor too.
            if self.ordinary.model.x[i] == 0 and self.problem.optimality.n_violating and (
                    self.problem.optimality.violation(self.ordinary.working_set.blocks[i],
                                                      &self.problem.optimality.scratch[0]) > 0):
                self.ordinary.model.x[i] = DBL_MIN
            n_moving += self.ordinary.model.x[i] != 0
        if self.ordinary.method.newton.expand() < n_moving:
            return False
        pivot = self.ordinary.method.newton.smallest_pivot(True)
        return pivot > VISIBLE_PIVOT and PIVOT_MARGIN * cosine * cosine <= pivot * max(
            tol, certificate.floor)

    cdef double step(self, double cutoff, Certificate* certificate,
                     Py_ssize_t n_sweeps) except -1 nogil:
        """One careful step on the blocks that are non-zero or nearly so, and its relative gain.

        It forms a Gram matrix unless that costs much more than `n_sweeps`.
        """
        if self.careful is None:
            with gil:
                self.careful = Descent(WorkingSet(self.problem, self.problem.optimality.n_blocks, 1,
                                                  False), None, True)
            # Scores last only for a step, so the two models share an array.
            self.problem.workspace.resize(&self.careful.model.scores, 1)
            self.careful.model.scores = self.ordinary.model.scores
        self.problem.may_use_gram = False
        if self.problem.is_by_gram:
            self.problem.evaluate()
            self.problem.certify(cutoff, certificate)
        cdef double before = certificate.objective, n = self.problem.loss.n_rows
        cdef double noise = self.problem.optimality.noise
        cdef double rounding = noise * self.problem.working_residual_norm / n
        rounding += ROUNDING * fabs(before)
        cdef double enough = max(noise / 8, NEGLIGIBLE_COSINE * self.problem.residual_norm) ** 2
        self.careful.renew_working_set()
        if self.careful.working_set.n_blocks == 0:
            return 0
        self.careful.method.expected, self.careful.method.allowance = n_sweeps, self.allowance
        self.careful.step(enough, CAREFUL_EPOCHS, None)
        self.problem.certify(cutoff, certificate)
        cdef double least = self.problem.loss.lower_bound / n
        return relative_gain(before - least, certificate.objective - least,
                             certificate.baseline - least, rounding)
