"""A list of vectors A_i, read in place from the caller's arrays.

    A_i = S_i - multiple[i] * c,        <u, v> = sum(metric * u * v)

S_i is what is stored, less a shift that is subtracted from each stored value as it is
read. The second term centres sparse data without filling it in: c is the vector of ones
when the A_i are columns, and the mean row when they are rows. Kernels never read c, only
overlap[i] = <S_i, c> and direction_square = <c, c>.

A residual stands for Ax - b = s - drift * c. It is one array: metric * s, followed by the
two numbers drift and <c, Ax - b>. So an update touches only the stored entries of S_i.
"""

from typing import NamedTuple

import numpy as np

from ..simd cimport FLOAT32, FLOAT64, INT8, UINT8
from .any_storage cimport any_entry, any_position

_VALUE_TYPES = {"d": FLOAT64, "f": FLOAT32, "b": INT8, "B": UINT8, "?": UINT8}


class Parts(NamedTuple):
    """The arrays behind a `Vectors`; vector i is values[start[i]:stop[i]]."""

    values: np.ndarray
    indices: object
    start: np.ndarray
    stop: np.ndarray
    length: int
    is_sorted: bool = True
    vector_shift: object = None
    position_shift: object = None
    metric: object = None
    multiple: object = None
    overlap: object = None
    direction_square: float = 0.0


cdef const void* _first_byte(array) except? NULL:
    cdef const unsigned char[::1] raw = array.view(np.uint8)
    return &raw[0] if raw.shape[0] else NULL


cdef class Vectors:
    """What all storages share. Build one with `from_dense` or `from_compressed`."""

    def __init__(self, parts):
        self.parts = parts
        self.n_vectors = len(parts.start)
        self.length = parts.length
        self.is_sorted, self.is_dense = parts.is_sorted, parts.indices is None
        self.any_values = <const char*>_first_byte(parts.values)
        self.value_type = _VALUE_TYPES[parts.values.dtype.char]
        self.value_size = parts.values.itemsize
        if not self.is_dense:
            self.any_indices, self.index_size = _first_byte(parts.indices), parts.indices.itemsize
        self.start = <const Py_ssize_t*>_first_byte(parts.start)
        self.stop = <const Py_ssize_t*>_first_byte(parts.stop)
        self.vector_shift = address(parts.vector_shift)
        self.position_shift = address(parts.position_shift)
        self.metric = address(parts.metric)
        self.multiple = address(parts.multiple)
        self.overlap = address(parts.overlap)
        self.direction_square = parts.direction_square
        cdef Py_ssize_t i
        for i in range(self.n_vectors):
            self.n_stored += self.stop[i] - self.start[i]

    cdef Py_ssize_t unpack(self, Py_ssize_t i, Py_ssize_t* at, double* out) noexcept nogil:
        """Copy out the positions and values of S_i, and count them."""
        cdef Py_ssize_t k, first = self.start[i]
        for k in range(first, self.stop[i]):
            at[k - first], out[k - first] = any_position(self, i, k), any_entry(self, i, k)
        return self.stop[i] - first

    def replace(self, **changes):
        """The same storage with some of its parts changed."""
        return type(self)(self.parts._replace(**changes))

    def take(self, chosen):
        """A view of the chosen vectors."""
        per_vector = ("start", "stop", "vector_shift", "multiple", "overlap")
        arrays = {name: getattr(self.parts, name) for name in per_vector}
        return self.replace(**{name: a[chosen] for name, a in arrays.items() if a is not None})


cdef class Dense8(Vectors):
    def __cinit__(self, parts):
        self.values = <const signed char*>_first_byte(parts.values)


cdef class Dense32(Vectors):
    def __cinit__(self, parts):
        self.values = <const float*>_first_byte(parts.values)


cdef class Dense64(Vectors):
    def __cinit__(self, parts):
        self.values = <const double*>_first_byte(parts.values)


cdef class Compressed32x32(Vectors):
    def __cinit__(self, parts):
        self.values = <const float*>_first_byte(parts.values)
        self.indices = <const int32_t*>_first_byte(parts.indices)


cdef class Compressed32x64(Vectors):
    def __cinit__(self, parts):
        self.values = <const float*>_first_byte(parts.values)
        self.indices = <const int64_t*>_first_byte(parts.indices)


cdef class Compressed64x32(Vectors):
    def __cinit__(self, parts):
        self.values = <const double*>_first_byte(parts.values)
        self.indices = <const int32_t*>_first_byte(parts.indices)


cdef class Compressed64x64(Vectors):
    def __cinit__(self, parts):
        self.values = <const double*>_first_byte(parts.values)
        self.indices = <const int64_t*>_first_byte(parts.indices)


cdef class Gram(Vectors):
    """Vectors known only by their inner products. The "residual" is then the gradient."""

    def __cinit__(self, parts):
        self.values = <const double*>_first_byte(parts.values)


_DENSE = {1: Dense8, 4: Dense32, 8: Dense64}
_COMPRESSED = {
    (4, 4): Compressed32x32,
    (4, 8): Compressed32x64,
    (8, 4): Compressed64x32,
    (8, 8): Compressed64x64,
}


def from_parts(parts):
    """The storage that suits these arrays' types."""
    if parts.indices is None:
        return _DENSE[parts.values.itemsize](parts)
    return _COMPRESSED[parts.values.itemsize, parts.indices.itemsize](parts)


def _rows_of(array):
    n_vectors, length = array.shape
    bounds = np.arange(n_vectors + 1, dtype=np.intp) * length
    return Parts(array.reshape(-1), None, bounds[:n_vectors], bounds[1:], length)


def from_dense(array):
    """The rows of a C-ordered array."""
    return from_parts(_rows_of(array))


def from_gram(matrix):
    """The vectors whose inner products are this symmetric float64 matrix."""
    return Gram(_rows_of(matrix))


def from_compressed(values, indices, indptr, length, is_sorted):
    """The rows of a CSR matrix or the columns of a CSC one, free of duplicate entries."""
    bounds = np.ascontiguousarray(indptr, dtype=np.intp)
    return from_parts(
        Parts(values, indices, bounds[:len(bounds) - 1], bounds[1:], length, is_sorted)
    )
