"""A Newton step by conjugate gradients, for supports too large for a factor."""

from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy, memset

from ..linalg.conjugate_gradients cimport ConjugateGradients, advance, turn
from ..penalties.penalty cimport clip
from ..simd cimport plain_axpy, plain_dot
from .design cimport output_of
from .newton cimport is_free
from .workspace cimport CONJUGATE_GRADIENTS, NEWTON, growing

# Columns count as dependent if a combination of them is shorter than this share of its terms.
cdef double DEPENDENT = 1e-10


cdef enum:
    # Those of a precise step.
    MOST_ITERATIONS = 300


cdef class Krylov:
    """It works on the data, and shares the `newton` step's expansion of the penalty."""

    def __init__(self, Newton newton):
        self.newton, self.model = newton, newton.model
        growing(self.model.workspace, &self.inverse)
        growing(self.model.workspace, &self.image)
        if self.model.design.n_outputs > 1 and self.model.design.has_matrix_products:
            self.blocks = OutputBlocks(newton)

    cdef int multiply(self, const double* v) except -1 nogil:
        """image = the Hessian of the loss and the penalty times v."""
        cdef Py_ssize_t k, i, size
        cdef const double* radial = self.newton.radial
        cdef double* image = self.image
        self.model.form_image(v)
        self.model.correlate(self.model.image, image)
        for i in range(self.model.size):
            image[i] += max(self.newton.pieces[i].curvature, 0) * v[i]
        for i in range(self.model.size if self.model.is_thin else 0):
            image[i] += self.model.left_out[i] * v[i]
        for k in range(self.model.working_set.n_blocks if self.newton.has_radial else 0):
            i = self.model.working_set.offsets[k]
            size = self.model.working_set.offsets[k + 1] - i
            plain_axpy(radial + i, -plain_dot(radial + i, v + i, size), image + i, size)
        return 0

    cdef int solve(self, double enough, Py_ssize_t max_iterations, bint has_factor,
                   double least_curvature) except -1 nogil:
        """Put Newton's step in its `proposal`, given the model's `slopes` and the expansion.

        It stops once a sweep would move less than `enough`, or at a direction with less than this
        share of its coordinates' own curvature. If it `has_factor`, that is the preconditioner.
        """
        cdef Py_ssize_t i, size = self.model.size
        cdef double own
        cdef ConjugateGradients cg = ConjugateGradients(size, self.newton.proposal,
                                                        self.newton.right, self.newton.direction, 0)
        memset(cg.x, 0, size * sizeof(double))
        for i in range(size):
            cg.residual[i] = -self.model.slopes[i] - self.newton.pieces[i].slope
            self.inverse[i] = 0
            if is_free(self.newton, i):
                self.inverse[i] = 1 / (self.model.diagonal[i]
                                       + max(self.newton.pieces[i].curvature, 0))
        self.n_iterations = 0
        cdef bint has_blocks = not has_factor and self.blocks is not None and self.blocks.prepare()
        while self.n_iterations < max_iterations:
            for i in range(size):
                self.image[i] = self.inverse[i] * cg.residual[i]
            if (self.n_iterations or least_curvature) and (
                    plain_dot(cg.residual, self.image, size) <= enough):
                break
            if has_factor:
                self.newton.solve(cg.residual, self.image)
            elif has_blocks:
                self.blocks.solve(cg.residual, self.image)
            turn(&cg, self.image)
            self.multiply(cg.direction)
            self.n_iterations += 1
            own = 0
            for i in range(size if least_curvature else 0):
                own += self.model.diagonal[i] * cg.direction[i] * cg.direction[i]
            if own and plain_dot(cg.direction, self.image, size) < least_curvature * own or (
                    not advance(&cg, self.image)):
                break
        return 0

    cdef int step(self, double enough, Py_ssize_t max_iterations) except -1 nogil:
        """Lower the model by a step that `solve` finds, and say whether."""
        if self.model.design.n_outputs > 1 and not (self.model.problem.loss.is_diagonal
                                                    or self.model.penalty.bounds):
            _settle_levels(self.newton, self.model)
        self.solve(enough, max_iterations, False, 0)
        plain_axpy(self.model.x, 1, self.newton.proposal, self.model.size)
        if not self.newton.backtrack():
            return False
        self.model.workspace.note(NEWTON)
        self.model.workspace.note(CONJUGATE_GRADIENTS)
        return True

    cdef int step_precisely(self, bint has_factor) except -1 nogil:
        """Take a step that nearly collinear columns do not spoil. True if it met a kink.

        A Gram matrix squares the columns' condition number, and products with X do not.
        """
        cdef Py_ssize_t i, blocker = -1
        cdef double* x = self.model.x
        cdef double* step = self.newton.proposal
        cdef double length = 1, edge, wall = 0
        self.solve(self.model.negligible_movement(), MOST_ITERATIONS, has_factor,
                   DEPENDENT * DEPENDENT)
        if self.newton.has_radial:
            plain_axpy(x, 1, step, self.model.size)
            self.newton.backtrack()
            return False
        for i in range(self.model.size):
            edge = self.newton.pieces[i].upper if step[i] > 0 else self.newton.pieces[i].lower
            if fabs(edge - x[i]) < length * fabs(step[i]):
                length, blocker, wall = (edge - x[i]) / step[i], i, edge
        if blocker >= 0 and self.crosses_kinks(length):
            return True
        for i in range(self.model.size):
            if step[i] != 0:
                x[i] = wall if i == blocker else clip(
                    x[i] + length * step[i], self.newton.pieces[i].lower,
                    self.newton.pieces[i].upper)
        return blocker >= 0

    cdef bint crosses_kinks(self, double length) noexcept nogil:
        """Take the whole of a precise step if that gains more than this share of it, and say so."""
        cdef Py_ssize_t i, size = self.model.size
        cdef const double* step = self.newton.proposal
        cdef double* end = self.newton.direction
        cdef double loss_slope = plain_dot(self.model.slopes, step, size), slope = loss_slope
        for i in range(size):
            end[i] = self.model.x[i] + step[i]
            slope += self.newton.pieces[i].slope * step[i]
            if self.model.penalty.has_constraints and (self.model.penalty.bounds or end[i] != (
                    self.model.penalty.prox(self.model.working_set.blocks[i], end[i], 0))):
                return False
        # The curvature along a Newton step is minus its slope.
        if not (loss_slope - slope / 2 + self.model.penalty_change(self.model.x, end)
                < slope * length * (1 - length / 2)):
            return False
        memcpy(self.model.x, end, size * sizeof(double))
        return True


cdef void _settle_levels(Newton newton, Model model) noexcept nogil:
    """Shift each feature that is free in all outputs to a kink, if the penalty falls all the way.

    A softmax ignores such a shift, so Newton's step along it would be huge.
    """
    cdef Py_ssize_t i, j, blocker, n_outputs = model.design.n_outputs
    cdef const Py_ssize_t* coordinates = model.working_set.coordinates
    cdef double slope, curvature, shift, edge, wall = 0
    for i in range(model.size - n_outputs + 1):
        if output_of(model.design, coordinates[i]):
            continue
        slope = curvature = 0
        for j in range(i, i + n_outputs):
            if coordinates[j] - j != coordinates[i] - i or not is_free(newton, j):
                break
            slope += newton.pieces[j].slope
            curvature += newton.pieces[j].curvature
        else:
            shift, blocker = fabs(slope) / curvature if curvature > 0 else INFINITY, -1
            for j in range(i, i + n_outputs if slope else i):
                edge = newton.pieces[j].lower if slope > 0 else newton.pieces[j].upper
                if fabs(edge - model.x[j]) < fabs(shift):
                    shift, blocker, wall = edge - model.x[j], j, edge
            for j in range(i, i + n_outputs if blocker >= 0 else i):
                model.x[j] = wall if j == blocker else model.x[j] + shift
    newton.expand()
