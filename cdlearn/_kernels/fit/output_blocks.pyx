"""A preconditioner for a Newton step with several outputs: the Hessian's block for each.

Correlated features slow conjugate gradients far more than coupled outputs do, and K blocks cost a
K-th as much to form as the whole Hessian. They need not be exact, so they sum a sample of the rows
in float32, and serve for several steps.
"""

from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy, memset

from ..costs cimport BLOCK_ITERATIONS, KRYLOV_SWEEPS, PRODUCT
from ..data.any_storage cimport any_dot
from ..data.gram cimport GramTask, fill_dense_gram
from ..linalg.definite cimport factorise, solve_factored
from ..memory cimport allocate, release
from ..simd cimport plain_axpy
from ..work cimport spend
from .design cimport column_of, output_of
from .newton cimport is_free
from .row_samples cimport sample_by_curvature
from .workspace cimport fixed, growing

from ... import _types

cdef double SINGLE_ROUNDING = _types.SINGLE_ROUNDING


cdef inline Py_ssize_t _rows_wanted(Py_ssize_t size) noexcept nogil:
    return 3 * size + 600


cdef inline double _block_cost(Model model, Py_ssize_t size) noexcept nogil:
    """That of forming and factoring one, counted in products with the Hessian."""
    cdef double depth = min(model.design.n_rows, _rows_wanted(size)) / 4.0 + size / 3.0
    return PRODUCT * depth * size * size / (model.pass_cost / 2)


cdef class OutputBlocks:
    def __init__(self, Newton newton):
        self.newton, self.model = newton, newton.model
        fixed(self.model.workspace, &self.edges, self.model.design.n_outputs + 1)
        fixed(self.model.workspace, &self.rows, self.model.design.n_rows)
        fixed(self.model.workspace, &self.weights, self.model.design.n_rows)
        fixed(self.model.workspace, &self.sqrt_weights, self.model.design.n_rows)
        growing(self.model.workspace, &self.members)
        growing(self.model.workspace, &self.factored)
        growing(self.model.workspace, &self.ids)
        growing(self.model.workspace, &self.scratch)
        growing(self.model.workspace, &self.levels)

    def __dealloc__(self):
        release(self.factors)

    cdef double sweeps_in_a_step(self, Py_ssize_t n_free) noexcept nogil:
        """How many sweeps cost as much as a Newton step, if the outputs are alike."""
        cdef Py_ssize_t n_outputs = self.model.design.n_outputs
        cdef double cost = n_outputs * _block_cost(self.model, n_free // n_outputs)
        if cost > KRYLOV_SWEEPS / 2 or n_free * n_free > n_outputs * (
                <double>self.model.workspace.gram_capacity) ** 2:
            return INFINITY
        # A sweep costs about four products with the Hessian.
        return (cost + BLOCK_ITERATIONS) / 4

    cdef int prepare(self) except -1 nogil:
        """Have factors for the free coordinates, and say so; unless they would cost too much."""
        cdef Py_ssize_t k, i, size, count = 0, n_entries = 0
        cdef const Py_ssize_t* coordinates = self.model.working_set.coordinates
        cdef double cost = 2
        cdef bint is_same = True
        for k in range(self.model.design.n_outputs):
            self.edges[k] = count
            for i in range(self.model.size):
                if output_of(self.model.design, coordinates[i]) == k and is_free(self.newton, i):
                    is_same &= count < self.n_factored and self.factored[count] == coordinates[i]
                    self.members[count], self.factored[count] = i, coordinates[i]
                    count += 1
            self.edges[k + 1], size = count, count - self.edges[k]
            n_entries += size * size
            cost += _block_cost(self.model, size)
            spend(&self.model.workspace.spent, 8 * self.model.size)
        if is_same and count == self.n_factored and self.credit > 0:
            return True
        self.n_factored, self.credit = 0, cost
        if not (count and self.credit < KRYLOV_SWEEPS
                and sqrt(<double>n_entries) <= self.model.workspace.gram_capacity):
            return False
        self.model.design.fetch(coordinates, self.model.size)
        release(self.factors)
        self.factors = NULL
        self.factors = <double*>allocate(n_entries * sizeof(double))
        n_entries = 0
        for k in range(self.model.design.n_outputs):
            self.form(k, self.factors + n_entries)
            spend(&self.model.workspace.spent,
                  self.model.design.n_rows * (8 + self.edges[k + 1] - self.edges[k]))
            n_entries += (self.edges[k + 1] - self.edges[k]) * (self.edges[k + 1] - self.edges[k])
        self.n_factored = count
        return True

    cdef int form(self, Py_ssize_t k, double* block) except -1 nogil:
        """The Cholesky factor of output k's block."""
        cdef Py_ssize_t i, j, size = self.edges[k + 1] - self.edges[k]
        cdef const Py_ssize_t* members = self.members + self.edges[k]
        cdef double* sums = self.scratch
        # The diagonal is raised to cover the rounding errors of a row of the block.
        cdef double total = 0, damped = 1 + SINGLE_ROUNDING * sqrt(<double>size)
        if size == 0:
            return 0
        cdef Py_ssize_t n = self.model.design.n_rows
        cdef double spacing = self.model.hessian.totals[k] / _rows_wanted(size)
        memset(self.weights, 0, n * sizeof(double))
        cdef Py_ssize_t n_drawn = sample_by_curvature(
            &self.model.hessian.curvature[k * n], n, 1, spacing, self.weights, self.sqrt_weights,
            self.rows)
        cdef GramTask task = GramTask(self.ids, size, 0, self.rows, n_drawn, self.sqrt_weights,
                                      block, size, False, True)
        for j in range(size):
            self.ids[j] = column_of(self.model.design, self.factored[self.edges[k] + j])
            task.is_rough &= 1e-20 < self.model.diagonal[members[j]] < 1e20
        fill_dense_gram(self.model.design.columns, &task, self.model.workspace.n_threads)
        for i in range(task.length):
            total += self.weights[self.rows[i]]
        for j in range(size):
            if self.model.hessian.has_intercept and total > 0:
                sums[j] = any_dot(self.model.design.columns, self.ids[j], -1, self.weights)
                plain_axpy(sums, -sums[j] / total, block + j * size, j + 1)
            # A sample may miss a rare feature.
            i = members[j]
            block[j * (size + 1)] = max(self.newton.pieces[i].curvature, 0) + damped * max(
                block[j * (size + 1)], self.model.diagonal[i] / 2)
        return factorise(block, size, size, self.model.workspace.n_threads)

    cdef void remove_levels(self, double* v, bint is_before) noexcept nogil:
        """A softmax ignores a feature's mean over the outputs, so only the penalty curves that.

        That part of v is solved for before the blocks are applied, and is put back after.
        """
        cdef Py_ssize_t i, j, n_outputs = self.model.design.n_outputs
        cdef const Py_ssize_t* coordinates = self.model.working_set.coordinates
        cdef double mean
        for i in range(self.model.size - n_outputs + 1):
            if output_of(self.model.design, coordinates[i]) or not (
                    self.newton.pieces[i].curvature > 0):
                continue
            mean = 0
            for j in range(i, i + n_outputs):
                if coordinates[j] - j != coordinates[i] - i or not is_free(self.newton, j):
                    break
                mean += v[j] / n_outputs
            else:
                if is_before:
                    self.levels[i] = mean / self.newton.pieces[i].curvature
                for j in range(i, i + n_outputs):
                    v[j] -= mean if is_before else mean - self.levels[i]

    cdef void solve(self, const double* residual, double* out) noexcept nogil:
        """Write the free coordinates of the preconditioned residual, and zero the others."""
        cdef Py_ssize_t k, j, size
        cdef const double* block = self.factors
        self.credit -= 1
        memcpy(out, residual, self.model.size * sizeof(double))
        if not self.model.problem.loss.is_diagonal:
            self.remove_levels(out, True)
        for j in range(self.n_factored):
            self.scratch[j] = out[self.members[j]]
        for k in range(self.model.design.n_outputs):
            size = self.edges[k + 1] - self.edges[k]
            solve_factored(block, size, size, self.scratch + self.edges[k])
            block += size * size
        for j in range(self.model.size):
            out[j] = 0
        for j in range(self.n_factored):
            out[self.members[j]] = self.scratch[j]
        if not self.model.problem.loss.is_diagonal:
            self.remove_levels(out, False)
