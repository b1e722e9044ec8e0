cimport cython

from ..data.kernel_tiles cimport Reader
from ..linalg.cholesky cimport Cholesky
from .greedy cimport Quadratic


cdef enum:
    # A run is given up after so many nanoseconds for each entry of K, and for this many more.
    TIME_PER_ENTRY = 50
    SPARE_ENTRIES = 1 << 16
    # The entries that a thread takes on between two looks at Ctrl-C.
    WAVE = 1 << 20


cdef struct Blocks:
    # K among the first coordinates, from them to the second ones, and among those. The rows of
    # `first` and of `cross` are `stride` apart.
    Py_ssize_t n_first, n_second, stride
    const double* first
    const double* cross
    const double* second


@cython.final
cdef class Solver:
    cdef Blocks K
    cdef Reader reader
    cdef bint is_on_demand
    cdef Py_ssize_t n_rounds
    # All the coordinates, and the working set, which alone has a Gram matrix.
    cdef Quadratic whole, part
    cdef double[:, ::1] vectors, box, gram
    cdef double[::1] change, direction, response
    cdef Py_ssize_t[::1] chosen, moved
    cdef Cholesky factor
    # The largest residual of a coordinate that can rise, and the least of one that can fall.
    cdef double highest, lowest
    # The largest size on the diagonal of K.
    cdef double scale
    # Nanoseconds: those that the run may still take, and those since Newton's last turn.
    cdef double time_left, greedy_time
    cdef readonly bint has_used_newton

    cdef void start(self, Blocks K) noexcept nogil
    cdef bint run(self, double enough) noexcept nogil
    cdef double noise(self) noexcept nogil
    cdef void _find_extremes(self, Quadratic q) noexcept nogil
    cdef void refresh(self) noexcept nogil
    cdef void _subtract_products(self, const double* x) noexcept nogil
    cdef void _advance(self, double enough) noexcept nogil
    cdef bint _advance_on_demand(self, double enough) noexcept nogil
    cdef void _minimise(self, double enough) noexcept nogil
    cdef void _choose(self) noexcept nogil
    cdef void _gather(self) noexcept nogil
    cdef void _newton(self, Py_ssize_t* free, Py_ssize_t n_free) noexcept nogil
    cdef Py_ssize_t _newton_step(self, const Py_ssize_t* free, Py_ssize_t n_free) noexcept nogil
