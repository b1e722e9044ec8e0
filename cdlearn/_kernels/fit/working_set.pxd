cimport cython

from .problem cimport CompiledProblem


@cython.final
cdef class WorkingSet:
    cdef CompiledProblem problem
    # Its block k is blocks[k], and has the coordinates from offsets[k] to offsets[k + 1].
    cdef Py_ssize_t n_blocks, size
    cdef Py_ssize_t* blocks
    cdef Py_ssize_t* offsets
    cdef Py_ssize_t* coordinates
    # After `choose`, the first `n_kept` coordinates stood at these places before.
    cdef Py_ssize_t* origins
    cdef Py_ssize_t n_kept, smallest, n_chosen
    cdef bint may_sort, is_complete
    # Whether most blocks wanted to join the first set, each for a reason of its own.
    cdef bint seems_uncorrelated
    cdef double growth
    cdef unsigned char* states

    cdef int add(self, Py_ssize_t g) except -1 nogil
    cdef bint will_do(self) noexcept nogil
    cdef Py_ssize_t shortlist(self, double lookahead) except -1 nogil
    cdef int choose(self, bint keeps_order, bint is_on_path) except -1 nogil
    cdef int sort_longest_first(self, Py_ssize_t count) except -1 nogil
