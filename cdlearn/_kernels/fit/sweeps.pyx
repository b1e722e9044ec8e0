"""Cyclic coordinate descent on a quadratic model, with Anderson extrapolation.

Bertrand and Massias, "Anderson Acceleration of Coordinate Descent".
"""

import numpy as np

from libc.string cimport memcpy, memset

from ..costs cimport PRODUCT_GAIN
from ..data.any_storage cimport any_axpy
from ..linalg.definite cimport factorise, solve_factored
from ..penalties.penalty cimport block_size
from ..simd cimport plain_axpy, plain_dot
from ..work cimport spend
from .design cimport column_of
from .model cimport curvature_of, move, slope
from .workspace cimport EXTRAPOLATION, SWEEPS, fixed, growing


cdef extern from "simd_panels.h" nogil:
    void simd_panel_dots(const double* panel, Py_ssize_t width, Py_ssize_t n, const double* v,
                         Py_ssize_t stride, Py_ssize_t n_outputs, double* out)
    void simd_panel_sums(const double* panel, Py_ssize_t width, Py_ssize_t n,
                         const double* factors, Py_ssize_t n_outputs, double* out,
                         Py_ssize_t stride)


cdef enum:
    # The features in a panel, and the fewest outputs that repay their inner products.
    PANEL = 6
    FEWEST_OUTPUTS = 3


cdef class Sweeps:
    """`steering`, unless it is None, makes each sweep in Python as the user's settings ask."""

    def __init__(self, Model model, steering):
        self.model, self.steering, self.lanes = model, steering, Lanes(model)
        self.gain = PRODUCT_GAIN if _suits_panels(model) else 1
        growing(model.workspace, &self.iterates, N_MIXED + 1)
        if model.penalty.bounds:
            size = 2 * len(model.problem.optimality.scratch)
            if _suits_panels(model):
                size = max(size, 2 * (PANEL + 1) * (model.design.n_rows + model.design.n_outputs))
            self.scratch = np.empty(size)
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
        elif not self.model.has_gram and _suits_panels(self.model):
            for k in range((self.model.working_set.n_blocks + PANEL - 1) // PANEL):
                movement += _update_panel(self.model, k * PANEL, &self.scratch[0])
                spend(&self.model.workspace.spent, cost * PANEL * self.model.design.n_outputs)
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
        cdef Py_ssize_t a, b, i, size = self.model.size
        cdef double factor[N_MIXED * N_MIXED]
        cdef double mix[N_MIXED]
        cdef double* moves = self.iterates
        cdef double* proposal = self.iterates + N_MIXED * size
        cdef double* scaled = self.model.response
        cdef double total = 0, product = 0
        self.n_iterates = 0
        memcpy(proposal, self.model.x, size * sizeof(double))
        for i in range(N_MIXED * size):
            moves[i] = moves[i + size] - moves[i]
        # The Cholesky factor of the moves' inner products.
        for a in range(N_MIXED):
            for i in range(size):
                scaled[i] = self.model.diagonal[i] * moves[a * size + i]
            for b in range(a, N_MIXED):
                factor[b * N_MIXED + a] = plain_dot(scaled, moves + b * size, size)
            if not factor[a * (N_MIXED + 1)] > 0:
                return 0
            factor[a * (N_MIXED + 1)] *= 1 + 1e-12
            mix[a] = 1
        factorise(factor, N_MIXED, N_MIXED, 1)
        solve_factored(factor, N_MIXED, N_MIXED, mix)
        for a in range(N_MIXED):
            total += mix[a]
        # A mix of the iterates is the last one less each move times the weight of those before it.
        for a in range(1, N_MIXED):
            product += mix[a - 1] / total
            plain_axpy(moves + a * size, -product, proposal, size)
        if self.model.accepts(proposal):
            self.model.workspace.note(EXTRAPOLATION)
        return 0


cdef bint _suits_panels(Model model) noexcept nogil:
    """Whether this is least squares on dense columns, with a block for each feature's outputs."""
    cdef Py_ssize_t n_outputs = model.design.n_outputs
    return (n_outputs >= FEWEST_OUTPUTS and model.problem.loss.is_quadratic
            and model.design.has_matrix_products and model.penalty.is_convex
            and model.problem.optimality.n_blocks * n_outputs == model.design.size)


cdef double _update_panel(Model model, Py_ssize_t first, double* scratch) noexcept nogil:
    """`update_block` on the next few features, with one matrix product before and one after.

    In between, the features' inner products keep their slopes up to date. Dense columns are read
    centred, so the intercepts do not drift.
    """
    cdef Py_ssize_t j, k, later, column, n = model.design.n_rows, K = model.design.n_outputs
    cdef Py_ssize_t width = min(<Py_ssize_t>PANEL, model.working_set.n_blocks - first)
    cdef double* columns = scratch
    cdef double* weighted = columns + width * n if model.weights else columns
    cdef double* slopes = weighted + width * n
    cdef double* changes = slopes + width * K
    cdef double* step = changes + width * K
    cdef double* x
    cdef double* change
    cdef double overlaps[PANEL * PANEL]
    cdef double curvature, length, movement = 0
    memset(scratch, 0, (changes - scratch) * sizeof(double))
    memset(overlaps, 0, sizeof(overlaps))
    for j in range(width):
        column = column_of(model.design, model.working_set.coordinates[(first + j) * K])
        any_axpy(model.design.columns, column, 1, NULL, columns + j * n, 0, n)
        if model.weights:
            any_axpy(model.design.columns, column, 1, model.weights, weighted + j * n, 0, n)
    simd_panel_dots(columns, width, n, model.residual, n, K, slopes)
    simd_panel_dots(columns, width, n, weighted, n, width, overlaps)
    for j in range(width):
        x, change = model.x + (first + j) * K, changes + j * K
        curvature = model.diagonal[(first + j) * K]
        length = 1 / curvature if curvature > 0 else 0
        for k in range(K):
            change[k], step[k] = x[k], length
            x[k] -= length * slopes[j * K + k]
        model.penalty.prox_block(model.working_set.blocks[first + j], x, step)
        for k in range(K):
            change[k] = x[k] - change[k]
            movement += curvature * change[k] * change[k]
        for later in range(j + 1, width):
            for k in range(K):
                slopes[later * K + k] += overlaps[j * width + later] * change[k]
    if movement > 0:
        simd_panel_sums(weighted, width, n, changes, K, model.residual, n)
    return movement
