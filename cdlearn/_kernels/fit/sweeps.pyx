"""Cyclic coordinate descent on a quadratic model, with Anderson extrapolation."""

import numpy as np

from libc.string cimport memcpy

from ..linalg.anderson cimport N_MIXED, mix_iterates
from ..penalties.penalty cimport block_size
from ..work cimport spend
from .model cimport curvature_of, move, slope
from .workspace cimport EXTRAPOLATION, SWEEPS, fixed, growing


cdef class Sweeps:
    """`steering`, unless it is None, makes each sweep in Python as the user's settings ask."""

    def __init__(self, Model model, steering):
        self.model, self.steering, self.lanes = model, steering, Lanes(model)
        growing(model.workspace, &self.iterates, N_MIXED + 1)
        if model.penalty.bounds:
            self.scratch = np.empty(2 * len(model.problem.optimality.scratch))
            fixed(model.workspace, &self.multipliers, model.problem.optimality.n_blocks)
            np.asarray(<double[:model.problem.optimality.n_blocks]>self.multipliers)[:] = 1

    cdef double run(self) except -1 nogil:
        """Sweep once. Returns the movement, sum(curvature * change**2)."""
        cdef Py_ssize_t k, size = self.model.size
        cdef const Py_ssize_t* blocks = self.model.working_set.blocks
        cdef double* x = self.model.x
        cdef double* before = self.iterates + self.n_iterates * size
        cdef double movement = 0
        cdef Py_ssize_t cost = size // 4 if self.model.has_gram else (
            <Py_ssize_t>(2 * self.model.pass_cost) // (size + 1) + 1)
        self.model.workspace.note(SWEEPS)
        memcpy(before, x, size * sizeof(double))
        if self.steering is not None:
            with gil:
                movement = self.run_steered()
        elif self.model.penalty.bounds:
            for k in range(self.model.working_set.n_blocks):
                movement += self.update_block(k)
                spend(&self.model.workspace.spent, cost * block_size(self.model.penalty, blocks[k]))
        else:
            movement = self.lanes.sweep(before, self.n_iterates > 0)
        self.n_nonzero = self.n_changes = 0
        for k in range(size):
            self.n_nonzero += x[k] != 0
            self.n_changes += (x[k] != 0) != (before[k] != 0)
        return movement if movement >= 0 else 0

    cdef double update_block(self, Py_ssize_t k) noexcept nogil:
        """A proximal gradient step on block k, scaled by each coordinate's own curvature.

        Correlation within the block adds curvature, which the step measures as it goes. The block's
        multiplier allows for the most that has been seen, and a step that meets more is redone.
        """
        cdef Py_ssize_t j, g = self.model.working_set.blocks[k]
        cdef Py_ssize_t first = self.model.working_set.offsets[k]
        cdef Py_ssize_t size = self.model.working_set.offsets[k + 1] - first
        cdef double* old = &self.scratch[0]
        cdef double* slopes = old + size
        cdef double* step = slopes + size
        cdef double* new = step + size
        cdef double* residual = self.model.residual
        cdef double own, cross, curvature, ratio
        # One feature's outputs do not interact on the data.
        cdef bint interacts = size > self.model.design.n_outputs or (
            self.model.has_gram and not self.model.problem.loss.is_diagonal)
        for j in range(size):
            old[j], slopes[j] = self.model.x[first + j], slope(self.model, first + j, residual)
        while True:
            for j in range(size):
                curvature = curvature_of(self.model, first + j)
                step[j] = 1 / (self.multipliers[g] * curvature) if curvature > 0 else 0
                step[j] = min(step[j], self.model.penalty.longest_step(
                    self.model.penalty.bounds[g] + j))
                new[j] = old[j] - step[j] * slopes[j]
            self.model.penalty.prox_block(g, new, step)
            own = cross = 0
            for j in range(size):
                if new[j] != old[j]:
                    if own > 0 and interacts:
                        cross += (new[j] - old[j]) * (
                            slope(self.model, first + j, residual) - slopes[j])
                    own += curvature_of(self.model, first + j) * (new[j] - old[j]) ** 2
                    move(self.model, first + j, new[j], residual, 1)
            ratio = min(1 + 2 * cross / own, size) if own > 0 else 1
            if not ratio > self.multipliers[g] * (1.5 if self.model.penalty.is_convex else 1):
                return self.multipliers[g] * own
            # By a fair share, or rounding alone could keep a tiny step going round.
            self.multipliers[g] = max(ratio, 1.1 * self.multipliers[g])
            for j in range(size):
                if new[j] != old[j]:
                    move(self.model, first + j, old[j], residual, 1)

    cdef double run_steered(self) except -1:
        cdef Model model = self.model
        cdef Py_ssize_t n = model.design.n_rows
        return self.steering(
            np.array(<Py_ssize_t[:model.working_set.n_blocks]>model.working_set.blocks),
            np.array(<Py_ssize_t[:model.size]>model.working_set.coordinates),
            np.asarray(<double[:model.size]>model.x),
            np.asarray(<double[:n + 2]>model.residual),
            np.asarray(model.hessian.curvature),
            model.gram.version,
        )

    cdef int extrapolate(self) except -1 nogil:
        """Call after each sweep. Every N_MIXED sweeps, it tries the best mix of their iterates."""
        self.n_iterates += 1
        if self.n_iterates < N_MIXED:
            return 0
        cdef Py_ssize_t size = self.model.size
        cdef double* proposal = self.iterates + N_MIXED * size
        self.n_iterates = 0
        memcpy(proposal, self.model.x, size * sizeof(double))
        if mix_iterates(self.iterates, size, self.model.diagonal, size,
                        self.model.response) and self.model.accepts(proposal):
            self.model.workspace.note(EXTRAPOLATION)
        return 0
