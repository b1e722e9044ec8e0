"""The driver's solver of its quadratic models, for a caller that brings its own Gram matrix."""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY

from ..penalties.penalty cimport Penalty
from .design cimport DesignView
from .method cimport Method
from .model cimport Model
from .problem cimport CompiledProblem
from .working_set cimport WorkingSet
from .workspace cimport Workspace

from ..data.storage import from_dense
from ..losses.loss import Squared


def minimise_quadratic(gram, Penalty penalty, double[::1] x, const double[::1] slopes,
                       Py_ssize_t max_epochs) -> None:
    """Move x to the minimum of a quadratic plus a penalty on single coordinates.

    The quadratic has the Hessian `gram`, and these `slopes` at x.
    """
    cdef Py_ssize_t i, size = len(x)
    # A problem that has its Gram matrix never reads X, so one row of zeros stands for that.
    zeros, squared_norms = np.zeros(size), np.maximum(gram.diagonal(), 0)
    norms, columns = np.sqrt(squared_norms), from_dense(zeros[:, None])
    design = DesignView(columns, columns, None, None, squared_norms, norms, zeros, 1,
                        Workspace(1, size))
    cdef CompiledProblem problem = CompiledProblem(design, Squared(zeros[:1]), Penalty(zeros),
                                                   False, None, gram, zeros)
    # Only a certificate needs a penalty's weights, which a subset of one lacks.
    problem.penalty = penalty
    cdef WorkingSet everything = WorkingSet(problem, 0, 0, False)
    for i in range(size):
        everything.add(i)
    cdef Model model = Model(everything)
    cdef Method method = Method(model, None)
    model.load(False)
    for i in range(size):
        model.x[i], model.slopes[i] = x[i], slopes[i]
    # The size of the terms in a slope, over its column's norm, sets the rounding.
    cdef double scale = max(np.abs(x) @ norms, np.max(np.abs(slopes) / np.where(norms, norms, 1)))
    problem.optimality.noise = DBL_EPSILON * scale
    with nogil:
        method.minimise(DBL_EPSILON * scale * scale, max_epochs, NULL)
        # Sweeps only seem to converge on correlated columns, so Newton's steps follow at any cost.
        method.allowance = INFINITY
        method.minimise(size * problem.optimality.noise ** 2, max_epochs, NULL)
    for i in range(size):
        x[i] = model.x[i]
