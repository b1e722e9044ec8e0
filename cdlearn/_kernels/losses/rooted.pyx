"""A coupled loss may offer a square root of its Hessian, which makes Gram matrices cheaper."""


cdef class RootedLoss(Loss):
    """A loss whose Hessian is R.T @ R, for an R that multiplies a vector in linear time."""

    cdef void prepare_root(self, const double* curvature) noexcept nogil:
        """Let R be that of the Hessian as `evaluate` wrote it."""

    cdef void root_times(self, const double* v, double* out) noexcept nogil:
        """out = R @ v"""
