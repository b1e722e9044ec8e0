# Preconditioned conjugate gradients. The caller forms the products, and decides when to stop:
#
#     turn(&cg, precondition(cg.residual))
#     while advance(&cg, multiply(cg.direction)) and not good_enough:
#         turn(&cg, precondition(cg.residual))

from ..simd cimport plain_axpy, plain_dot


cdef struct ConjugateGradients:
    Py_ssize_t n
    # At the start x is zero, the residual is the right-hand side, and `size` is zero.
    double* x
    double* residual
    double* direction
    # residual @ precondition(residual)
    double size


cdef inline void turn(ConjugateGradients* cg, const double* preconditioned) noexcept nogil:
    """Choose the next direction."""
    cdef Py_ssize_t i
    cdef double previous = cg.size
    cg.size = plain_dot(cg.residual, preconditioned, cg.n)
    cdef double kept = cg.size / previous if previous else 0
    for i in range(cg.n):
        cg.direction[i] = preconditioned[i] + (kept * cg.direction[i] if kept else 0)


cdef inline bint advance(ConjugateGradients* cg, const double* image) noexcept nogil:
    """Minimise along the direction, given its product; False if it has no curvature."""
    cdef double length = cg.size / plain_dot(cg.direction, image, cg.n)
    if not 0 < length < 1e308:
        return False
    plain_axpy(cg.direction, length, cg.x, cg.n)
    plain_axpy(image, -length, cg.residual, cg.n)
    return True
