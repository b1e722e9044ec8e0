cimport cython

from ..costs cimport AHEAD, NEAR_CACHE
from ..penalties.penalty cimport Penalty
from .samplers cimport Sampler
from ..simd cimport simd_prefetch
from ..data.storage cimport Storage, prefetch


cdef struct State:
    double* x
    double* residual
    const double* step
    double movement
    Py_ssize_t spent


@cython.final
cdef class Batch:
    # Block k of the batch is blocks[k], and has the entries from offset[k] to offset[k + 1].
    cdef Py_ssize_t n_blocks, size
    cdef const Py_ssize_t* blocks
    cdef const Py_ssize_t* drawn
    cdef Py_ssize_t[::1] offset, listed
    cdef double[::1] slope, new, scratch
    # Slopes are those at residual + lead_weight * lead, and steps are multiplied by `stretch`.
    cdef const double* lead
    cdef double lead_weight, stretch

    cdef void load(self, Penalty penalty, Sampler sampler, Py_ssize_t b) noexcept nogil
    cdef double descent(self, Penalty penalty, const double* x) noexcept nogil
    cdef void damp(self, const double* x, double factor) noexcept nogil
    cdef void keep_movers(self, const double* x) noexcept nogil


cdef int propose(Storage A, Penalty penalty, Batch batch, State* state,
                 int n_threads) except -1 nogil
cdef void move_all(Storage A, Batch batch, double factor, const double* x, double* residual,
                   int n_threads) noexcept nogil
cdef void gradients(Storage A, const Py_ssize_t* drawn, Py_ssize_t size, const double* residual,
                    double* out, int n_threads) noexcept nogil
cdef double curvature(Storage A, Batch batch, State* state, int n_threads) noexcept nogil


cdef inline Py_ssize_t look_ahead(Storage A, const Py_ssize_t* drawn, Py_ssize_t n_left,
                                  State* state) noexcept nogil:
    """Request the beginnings of later draws, and return one to fetch whole, or -1."""
    # A draw's bounds are needed first, to find its entries.
    if n_left > AHEAD:
        simd_prefetch(A.start + drawn[<int>AHEAD])
        simd_prefetch(state.x + drawn[AHEAD // 2])
        simd_prefetch(state.step + drawn[AHEAD // 2])
        prefetch(A, drawn[AHEAD // 2])
        if A.n_stored > NEAR_CACHE:
            return drawn[2]
    return -1
