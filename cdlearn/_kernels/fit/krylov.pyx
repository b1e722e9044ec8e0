"""A Newton step by conjugate gradients, for supports too large for a factor."""

from libc.math cimport INFINITY, fabs
from libc.string cimport memset

from ..linalg.conjugate_gradients cimport ConjugateGradients, advance, turn
from ..simd cimport plain_axpy, plain_dot
from .design cimport output_of
from .newton cimport is_free
from .workspace cimport CONJUGATE_GRADIENTS, NEWTON, growing


cdef class Krylov:
    """It works on the data, and shares the `newton` step's expansion of the penalty."""

    def __init__(self, Newton newton):
        self.newton, self.model = newton, newton.model
        growing(self.model.workspace, &self.inverse)
        growing(self.model.workspace, &self.image)
        if self.model.design.n_outputs > 1 and self.model.design.columns.is_dense:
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
        for k in range(self.model.working_set.n_blocks if self.newton.has_radial else 0):
            i = self.model.working_set.offsets[k]
            size = self.model.working_set.offsets[k + 1] - i
            plain_axpy(radial + i, -plain_dot(radial + i, v + i, size), image + i, size)
        return 0

    cdef int step(self, double enough, Py_ssize_t max_iterations) except -1 nogil:
        """Lower the model, given its `slopes` and the expansion, and say whether.

        It stops once a sweep would move less than `enough`.
        """
        cdef Py_ssize_t i, size = self.model.size
        cdef ConjugateGradients cg = ConjugateGradients(size, self.newton.proposal,
                                                        self.newton.right, self.newton.direction, 0)
        if self.model.design.n_outputs > 1 and not (self.model.problem.loss.is_diagonal
                                                    or self.model.penalty.bounds):
            _settle_levels(self.newton, self.model)
        memset(cg.x, 0, size * sizeof(double))
        for i in range(size):
            cg.residual[i] = -self.model.slopes[i] - self.newton.pieces[i].slope
            self.inverse[i] = 0
            if is_free(self.newton, i):
                self.inverse[i] = 1 / (self.model.diagonal[i]
                                       + max(self.newton.pieces[i].curvature, 0))
        self.n_iterations = 0
        cdef bint has_blocks = self.blocks is not None and self.blocks.prepare()
        while self.n_iterations < max_iterations:
            for i in range(size):
                self.image[i] = self.inverse[i] * cg.residual[i]
            if self.n_iterations and plain_dot(cg.residual, self.image, size) <= enough:
                break
            if has_blocks:
                self.blocks.solve(cg.residual, self.image)
            turn(&cg, self.image)
            self.multiply(cg.direction)
            self.n_iterations += 1
            if not advance(&cg, self.image):
                break
        plain_axpy(self.model.x, 1, cg.x, size)
        if not self.newton.backtrack():
            return False
        self.model.workspace.note(NEWTON)
        self.model.workspace.note(CONJUGATE_GRADIENTS)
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
