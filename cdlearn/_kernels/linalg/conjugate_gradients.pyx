"""Conjugate gradients, for products that are formed in Python."""

import numpy as np


def conjugate_gradients(multiply, precondition, right):
    """Yield ever better x for multiply(x) = right, with the residual and its squared size.

    The size is in the preconditioner's norm. The same two arrays are yielded each time, the
    first time before any step. It ends once nothing is left, or a direction has no curvature.
    """
    x, residual, direction = np.zeros(len(right)), np.array(right), np.empty(len(right))
    cdef double[::1] solution = x, left = residual, search = direction
    cdef const double[::1] given
    cdef ConjugateGradients cg = ConjugateGradients(len(right), &solution[0], &left[0],
                                                    &search[0], 0)
    while True:
        given = precondition(residual)
        turn(&cg, &given[0])
        yield x, residual, cg.size
        if not cg.size > 0:
            return
        given = multiply(direction)
        if not advance(&cg, &given[0]):
            return
