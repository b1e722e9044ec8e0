"""Anderson extrapolation: the mix of a map's last iterates whose moves most nearly cancel.

Bertrand and Massias, "Anderson Acceleration of Coordinate Descent".
"""

from ..simd cimport plain_axpy, plain_dot
from .definite cimport factorise, solve_factored


cdef int mix_iterates(double* iterates, Py_ssize_t length, const double* weights, Py_ssize_t size,
                      double* scratch) except -1 nogil:
    """Put the mix in place of the last of N_MIXED + 1 iterates, and say whether there is one.

    Moves are measured by the weighted squares of their first `size` entries. The rest, such as a
    residual, are mixed alike. The earlier iterates are overwritten.
    """
    cdef Py_ssize_t a, b, i
    cdef double factor[N_MIXED * N_MIXED]
    cdef double mix[N_MIXED]
    cdef double* moves = iterates
    cdef double total = 0, product = 0
    for i in range(N_MIXED * length):
        moves[i] = moves[i + length] - moves[i]
    # The Cholesky factor of the moves' inner products.
    for a in range(N_MIXED):
        for i in range(size):
            scratch[i] = weights[i] * moves[a * length + i]
        for b in range(a, N_MIXED):
            factor[b * N_MIXED + a] = plain_dot(scratch, moves + b * length, size)
        if not factor[a * (N_MIXED + 1)] > 0:
            return False
        factor[a * (N_MIXED + 1)] *= 1 + 1e-12
        mix[a] = 1
    factorise(factor, N_MIXED, N_MIXED, 1)
    solve_factored(factor, N_MIXED, N_MIXED, mix)
    for a in range(N_MIXED):
        total += mix[a]
    # A mix of the iterates is the last one less each move times the weight of those before it.
    for a in range(1, N_MIXED):
        product += mix[a - 1] / total
        plain_axpy(moves + a * length, -product, iterates + N_MIXED * length, length)
    return True
