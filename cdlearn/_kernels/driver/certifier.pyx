"""The driver's certificate, with the steps that make it safe to stop on.

A duality gap holds only where the unpenalised blocks are optimal, so they are fitted first. Running
sums gather rounding errors, so a certificate that those might decide is computed afresh from X.
Where there is no gap, `Polish` checks that a small stationarity hides no gain.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs

from ..fit.descent cimport CAREFUL_EPOCHS, MOST_STEPS
from ..fit.working_set cimport WorkingSet
from ..stopping cimport allowed_by, floor_matters
from .polish cimport MOST_TAIL_STEPS

from ... import _types

cdef double ROUNDING = _types.ROUNDING, NEGLIGIBLE = _types.NEGLIGIBLE
cdef double CANCELLATION = _types.CANCELLATION
# Cosines that fall slowly below this are a sign of nearly collinear columns.
cdef double SMALL_COSINE = 1e-5


cdef class Certifier:
    def __init__(self, Descent descent, Stopping stopping, double allowance):
        cdef CompiledProblem problem = descent.problem
        self.problem, self.descent, self.stopping = problem, descent, stopping
        self.polish, self.is_thorough = Polish(descent, allowance), True
        if 0 < problem.optimality.n_free < problem.optimality.n_blocks:
            self.free_descent = Descent(WorkingSet(problem, 0, 0, False), None, True)
            for g in problem.penalty.unpenalised():
                self.free_descent.working_set.add(g)

    cdef int renew(self, double cutoff, double last_error, bint is_capped) except -1 nogil:
        """Certify the problem's point. Blocks at rest under a strength of `cutoff` are screened."""
        cdef double gain
        if self.descent.dual_sweeps is not None and self.descent.dual_sweeps.certify(
                &self.certificate):
            return 0
        self.certify(cutoff)
        if self.stopping.is_gap_hidden(self.certificate) and self.free_blocks_cancel():
            self.problem.forgoes_gap = True
            self.certify(cutoff)
        if (self.problem.update_size or self.problem.is_by_gram) and (
                self.stopping.rounding_may_decide(self.certificate, is_capped)):
            self.problem.may_use_gram = False
            self.problem.evaluate()
            self.certify(cutoff)
        if self.needs_polish(self.certificate.stationarity > last_error / 2):
            gain = self.polish.run(self.stopping.tol, cutoff, &self.certificate)
            self.certificate.stationarity = max(self.certificate.stationarity, gain)
        return 0

    def examine(self, double tol):
        """The certificate of a point that another method has reached. The point may move on."""
        cdef Certificate ahead
        cdef double strength = self.problem.penalty.strength
        with nogil:
            self.stopping.restart(tol)
            if self.is_separated:
                # The minimum is next to zero, and a long refit would only show that again.
                self.problem.certify(strength, &self.certificate)
            else:
                self.certify(strength)
            if self.is_separated:
                self.certificate.gap = self.certificate.objective
            ahead = self.certificate
            if self.needs_polish(False):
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

    cdef int certify(self, double cutoff) except -1 nogil:
        if self.free_descent is not None and self.problem.has_gap():
            self.minimise_free_blocks()
        return self.problem.certify(cutoff, &self.certificate)

    cdef bint free_blocks_cancel(self) noexcept nogil:
        """Whether the unpenalised blocks are nearly collinear, and have grown to cancel out."""
        cdef Py_ssize_t i, c
        cdef double size = 0
        if self.free_descent is None:
            return False
        for i in range(self.free_descent.working_set.size):
            c = self.free_descent.working_set.coordinates[i]
            size += fabs(self.problem.w[c]) * self.problem.design.norms[c]
        return size * self.problem.noise_growth > CANCELLATION * self.problem.noise

    cdef bint needs_polish(self, bint is_slow) noexcept nogil:
        """Whether the cosines are so small that only a Newton step can tell what is left."""
        return self.is_thorough and not self.problem.has_gap() and (
            self.certificate.stationarity <= max(self.stopping.tol, SMALL_COSINE * is_slow)
            or self.stopping.is_near_floor(self.certificate))

    cdef int make_final(self) except -1 nogil:
        """Widen the gap to one that forgives the gradient no rounding, if that may hide much."""
        cdef Certificate strict
        cdef double noise = self.problem.noise, growth = self.problem.noise_growth
        cdef double gap = self.certificate.gap
        cdef bint is_doubtful = not gap <= self.stopping.goal(self.certificate)
        if floor_matters(self.certificate):
            is_doubtful = self.may_hide_a_block() or (
                not gap <= allowed_by(self.certificate, self.stopping.tol))
        if is_doubtful and self.problem.has_gap():
            self.problem.noise = self.problem.noise_growth = 0
            self.problem.certify(self.problem.penalty.strength, &strict)
            self.problem.noise, self.problem.noise_growth = noise, growth
            self.certificate.gap = max(gap, strict.gap)
        return 0

    cdef bint may_hide_a_block(self) noexcept nogil:
        """Whether a block may be held back because its gradient has been forgiven its noise.

        That is one at zero that would move, or one whose only penalty is a faint ridge term.
        """
        cdef Py_ssize_t k, g
        # So may a part of a group be. That can matter once the floor exceeds the objective.
        if self.problem.penalty.bounds and self.certificate.floor > self.certificate.objective:
            return True
        for k in range(self.problem.optimality.n_candidates):
            g = self.problem.optimality.candidates[k]
            if 0 < self.problem.optimality.scores[k] < INFINITY or not (
                    self.problem.optimality.radii[g] or self.problem.optimality.is_free[g]):
                return True
        return False

    cdef int minimise_free_blocks(self) except -1 nogil:
        """Newton's method on the unpenalised blocks, until only rounding is left."""
        cdef Py_ssize_t _step, n_blocks = self.free_descent.working_set.n_blocks
        cdef double movement = INFINITY, value = INFINITY, least = self.problem.loss.lower_bound
        cdef double noise, share_left
        cdef Certificate part
        for _step in range(MOST_TAIL_STEPS):
            self.problem.certify_on(self.free_descent.working_set.blocks, n_blocks, &part)
            noise = self.problem.optimality.noise
            share_left = (self.problem.predictor.value - least) / (self.problem.first_value - least)
            if self.problem.loss.has_flat_tail and share_left <= DBL_EPSILON ** 2:
                break
            # Stop below the noise, or once neither the violations nor the loss still fall.
            if self.problem.optimality.movement <= noise * noise / 16 or (
                    self.problem.optimality.movement > movement / 4
                    and self.problem.predictor.value >= value * (1 - ROUNDING)):
                break
            movement, value = self.problem.optimality.movement, self.problem.predictor.value
            self.free_descent.step(max(noise * noise / 64, 1e-20 * movement), CAREFUL_EPOCHS, None)
        # Newton's method needs so many steps only down a tail.
        self.is_separated = (self.problem.loss.has_flat_tail and self.problem.has_gap()
                             and _step > MOST_STEPS and share_left < NEGLIGIBLE ** 2)
        return 0
