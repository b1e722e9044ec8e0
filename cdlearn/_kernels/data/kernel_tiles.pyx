"""Entries of a kernel matrix, a tile at a time, in float32 or float64.

A `Band` is some columns of K. Their points are packed side by side, in strips. The points of the
rows stream past them, a few at a time, and each tile is used while it is in the cache.

An entry depends only on its two points: not on their order, their places or the threads.
"""

import numpy as np

cimport cython
from cython cimport floating
from cython.parallel cimport prange
from libc.math cimport copysign, fabs
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from .any_storage cimport any_position
from .simd_blocks cimport simd_add_product, simd_add_rows, simd_convert
from .storage cimport Vectors
from ..simd cimport FLOAT32, simd_axpy, simd_dot, simd_prefetch, value_at
from ..work cimport QUANTUM, share, spend, team_size

from .block_products import empty_block


cdef extern from "data/simd_tiles.h" nogil:
    enum: RUN
    void simd_overlaps(bint is_single, const double* factors, const ptrdiff_t* rows,
                       Py_ssize_t count, const void* block, void* out, Py_ssize_t width)
    bint simd_distances(bint is_single, void* tile, Py_ssize_t height, Py_ssize_t width,
                        const void* left, const void* left_limits, const void* right,
                        const void* right_limits, int64_t* flags)
    void simd_decay(bint is_single, void* tile, Py_ssize_t n, double gamma, double constant)
    void simd_power(bint is_single, void* tile, Py_ssize_t n, double gamma, double coef0,
                    Py_ssize_t degree)
    void simd_sum_across(bint is_single, const void* tile, Py_ssize_t height, Py_ssize_t width,
                         const double* x, double* sums)
    void simd_sum_down(bint is_single, const void* tile, Py_ssize_t height, Py_ssize_t width,
                       const double* x, double* sums)


cdef enum:
    HEIGHT = 48
    # The most values of the rows' points in a tile. Very long ones get a lower tile.
    TILE_VALUES = 1 << 19
    # A strip's width under a matrix product, and where the rows' entries are looked up one by one.
    NARROW = 64
    WIDE = 128
    # The most columns in a band, and the most bytes that their packed points should take.
    MOST_COLUMNS = 1024
    PACKED_BYTES = 1 << 22
    # Scattered rows are requested so many places early, and so many cache lines of each.
    AHEAD = 8


# Features that are multiplied at a time.
cdef Py_ssize_t SPAN = 192
globals().update(SPAN=SPAN)


cdef enum Use:
    WRITE, WRITE_SYMMETRIC, WRITE_COLUMNS, MULTIPLY


cdef inline Py_ssize_t _whole(Py_ssize_t n, Py_ssize_t unit) noexcept nogil:
    return (n + unit - 1) // unit * unit


cdef inline double _raw(Vectors A, Py_ssize_t k) noexcept nogil:
    return value_at(A.any_values, A.value_type, k)


cdef inline double _shifted(Vectors A, Py_ssize_t k, Py_ssize_t position) noexcept nogil:
    return _raw(A, k) - A.position_shift[position] if A.position_shift else _raw(A, k)


cdef inline void _put(bint is_single, void* array, Py_ssize_t k, double value) noexcept nogil:
    if is_single:
        (<float*>array)[k] = <float>value
    else:
        (<double*>array)[k] = value


cdef double _distance(Vectors A, Py_ssize_t i, Vectors B, Py_ssize_t j, bint is_l1) noexcept nogil:
    """The L1 or the squared distance, from differences. Positions must be in order."""
    cdef Py_ssize_t k, a = A.start[i], b = B.start[j], at_a, at_b
    cdef double total = 0, difference
    if A.any_values == B.any_values and a == b and A.stop[i] == B.stop[j]:
        return 0
    if A.is_dense:
        for k in range(A.length):
            difference = _raw(A, a + k) - _raw(B, b + k)
            total += fabs(difference) if is_l1 else difference * difference
        return total
    while a < A.stop[i] or b < B.stop[j]:
        at_a = any_position(A, i, a) if a < A.stop[i] else A.length
        at_b = any_position(B, j, b) if b < B.stop[j] else A.length
        difference = (_raw(A, a) if at_a <= at_b else 0) - (_raw(B, b) if at_b <= at_a else 0)
        total += fabs(difference) if is_l1 else difference * difference
        a, b = a + (at_a <= at_b), b + (at_b <= at_a)
    return total


def l1_norms(Vectors A):
    result = np.zeros(A.n_vectors)
    cdef double[::1] out = result
    cdef Py_ssize_t i, k, spent = 0
    with nogil:
        for i in range(A.n_vectors):
            for k in range(A.start[i], A.stop[i]):
                out[i] += fabs(_shifted(A, k, any_position(A, i, k)))
            spend(&spent, A.stop[i] - A.start[i])
    return result


cdef class Operand:
    """Points as a tile reads them, for one kernel and one precision.

    `vectors` are shifted to lie around zero, and may be rounded; `given` are neither. A distance is
    size[i] + size[j] - 2 * <i, j>. If that is below limit[i] + limit[j], it may have lost too many
    digits, and is taken from the `given` points. Tiles hold K - constant.
    """

    cdef Vectors vectors, given
    cdef const double[::1] sizes, limits
    cdef readonly bint is_single
    cdef readonly double constant
    cdef bint is_l1, is_of_distance, is_sigmoid, is_looked_up
    cdef double gamma, coef0
    cdef Py_ssize_t degree, item_bytes, longest

    def __init__(self, kernel, Vectors vectors, Vectors given, sizes, limits, Py_ssize_t longest,
                 bint is_single, double constant):
        self.vectors, self.given, self.sizes, self.limits = vectors, given, sizes, limits
        self.is_l1, self.is_sigmoid = kernel.function == "laplacian", kernel.function == "sigmoid"
        self.is_of_distance = kernel.is_of_distance
        self.gamma, self.coef0, self.degree = kernel.gamma, kernel.coef0, kernel.degree
        self.is_single, self.constant, self.longest = is_single, constant, longest
        self.item_bytes = 4 if is_single else 8
        self.is_looked_up = self.is_l1 or not vectors.is_dense

    @property
    def band_width(self):
        """The most columns that a `Band` may have."""
        cdef Py_ssize_t length = self.vectors.length, width = WIDE
        if not self.is_looked_up:
            width = min(<Py_ssize_t>PACKED_BYTES // (length * self.item_bytes) + 1, MOST_COLUMNS)
            return _whole(width, NARROW if width > 1 else RUN)
        # Only the features that a band's points have are packed, and seldom are all the longest.
        while width > RUN and width * min(length, width * self.longest) > 4 * PACKED_BYTES:
            width //= 2
        return width


cdef struct Scratch:
    # One thread's: a tile, the rows' points, their sizes and limits, and its sums.
    char* tile
    char* points
    char* sizes
    char* limits
    double* across
    double* down


cdef class Band:
    """K[rows][:, columns], for points of `left` and of `right`, to be put to one use.

    `packed` holds strips of the columns' points, each with `depth` rows, one for each feature.
    `measures` holds their sizes and their limits. Both are padded with zeros to `width` columns.
    """

    cdef Operand left, right
    cdef const Py_ssize_t[::1] rows, columns
    cdef int[::1] slots
    cdef unsigned char[:, ::1] packed, measures
    cdef Py_ssize_t n_rows, n_columns, width, strip, height, depth, pitch
    cdef Py_ssize_t n_vectors, first_mirrored
    cdef int n_threads
    cdef Use use
    cdef double[:, :] out
    cdef const double[:, ::1] x, mirrored_x
    cdef const size_t[::1] addresses
    cdef char* kept
    cdef bint is_known

    def __init__(self, Operand left, rows, Operand right, columns, int n_threads):
        self.left, self.rows, self.right, self.columns = left, rows, right, columns
        self.n_rows, self.n_columns, self.n_threads = len(rows), len(columns), n_threads
        self.width = _whole(self.n_columns, RUN)
        self.strip = WIDE if right.is_looked_up else NARROW
        self.height = min(<Py_ssize_t>TILE_VALUES // (left.longest + 1) + 1, HEIGHT)
        # An odd number of cache lines spreads the rows' points over the cache.
        self.pitch = _whole(right.vectors.length, RUN) | <Py_ssize_t>RUN

    @property
    def n_kept(self):
        """The length of the array in which `multiply` can keep the tiles."""
        return self.n_rows * self.width

    def write(self, out, bint is_symmetric):
        """Fill `out`. If the band's columns are its first rows, `out` is square: fill both arms."""
        self.use, self.out = WRITE_SYMMETRIC if is_symmetric else WRITE, out
        self._run()

    def as_columns(self):
        """Each column less the constant, as a float32 array of its own."""
        columns = [np.empty(self.n_rows, np.float32) for _ in range(self.n_columns)]
        self.use, self.addresses = WRITE_COLUMNS, _addresses(columns)
        self._run()
        return columns

    def multiply(self, x, out, mirrored_x=None, float[::1] kept=None, bint is_known=False):
        """out += x @ (band - constant).T, with a row of x for each vector.

        If the columns are the first rows, K's symmetry gives the other arm too: `mirrored_x` has
        the factors of all the rows. The tiles are left in `kept`, or read there if it `is_known`.
        """
        padded = np.zeros((len(x), self.width))
        padded[:, : self.n_columns] = x
        self.use, self.x, self.out, self.n_vectors = MULTIPLY, padded, out, len(x)
        self.first_mirrored = self.n_rows
        if mirrored_x is not None:
            self.mirrored_x, self.first_mirrored = np.ascontiguousarray(mirrored_x), self.n_columns
        self.kept, self.is_known = NULL if kept is None else <char*>&kept[0], is_known
        down = self._run()
        if mirrored_x is not None:
            out[:, : self.n_columns] += down.sum(axis=0)[:, : self.n_columns]

    cdef _pack(self):
        cdef Operand right = self.right
        cdef Vectors B = right.vectors
        cdef Py_ssize_t j, k, strip, size = right.item_bytes
        self.depth = B.length
        if not B.is_dense:
            # A feature's slot is its row in the packed strip. Slot 0 is for all that it lacks.
            self.slots, self.depth = np.zeros(B.length, dtype=np.intc), 1
            for j in range(self.n_columns):
                for k in range(B.start[self.columns[j]], B.stop[self.columns[j]]):
                    if not self.slots[any_position(B, 0, k)]:
                        self.slots[any_position(B, 0, k)] = self.depth
                        self.depth += 1
        self.packed = empty_block(1, self.depth * self.width * size, np.uint8)
        self.measures = np.empty((2, self.width * size), np.uint8)
        for strip in prange(_whole(self.width, self.strip) // self.strip, nogil=True,
                            num_threads=team_size(self.depth * self.width, self.n_threads)):
            self._pack_strip(B, strip * self.strip)

    cdef void _pack_strip(self, Vectors B, Py_ssize_t first) noexcept nogil:
        cdef Py_ssize_t width = min(self.strip, self.width - first), i, j, k, at
        cdef Py_ssize_t count = min(width, self.n_columns - first)
        cdef bint is_single = self.right.is_single
        cdef unsigned char* out = &self.packed[0, first * self.depth * self.right.item_bytes]
        cdef Py_ssize_t starts[WIDE]
        memset(out, 0, self.depth * width * self.right.item_bytes)
        for j in range(count, width):
            _put(is_single, &self.measures[0, 0], first + j, 0)
            _put(is_single, &self.measures[1, 0], first + j, 0)
        for j in range(count):
            i = self.columns[first + j]
            _put(is_single, &self.measures[0, 0], first + j, self.right.sizes[i])
            _put(is_single, &self.measures[1, 0], first + j, self.right.limits[i])
            starts[j] = B.start[i]
            for k in range(B.start[i], B.start[i] if B.is_dense else B.stop[i]):
                _put(is_single, out, self.slots[any_position(B, i, k)] * width + j, _raw(B, k))
        for at in range(self.depth if B.is_dense else 0):
            for j in range(count):
                _put(is_single, out, at * width + j, _shifted(B, starts[j] + at, at))

    cdef _run(self):
        """Use every tile. Returns each thread's sums down the columns."""
        cdef Operand left = self.left
        cdef Py_ssize_t n_tiles = _whole(self.n_rows, self.height) // self.height
        cdef Py_ssize_t length = left.vectors.n_stored // left.vectors.n_vectors
        cdef Py_ssize_t per_line = 4 if left.is_looked_up else 16
        cdef Py_ssize_t cost = self.height * self.width * (
            1 + (length + 4 * self.n_vectors) // per_line)
        cdef int part, team = team_size(n_tiles * cost // 2, min(self.n_threads, n_tiles))
        cdef Py_ssize_t first = 0, count, tile, spent = 0
        cdef double[:, ::1] memory = self._scratch(team)
        down = np.zeros((team, self.n_vectors + 1, self.width))  # The spare row parts the threads.
        cdef double[:, :, ::1] sums = down
        if not self.is_known:
            self._pack()
        with nogil:
            while first < n_tiles:
                count = min(n_tiles - first, team * (<Py_ssize_t>QUANTUM // cost + 1))
                for part in prange(team, num_threads=team):
                    for tile in range(first + share(count, part, team),
                                      first + share(count, part + 1, team)):
                        self._use_rows(tile * self.height, &memory[part, 0], &sums[part, 0, 0])
                spend(&spent, count * cost)
                first += count
        return down[:, : self.n_vectors]

    cdef _scratch(self, int team):
        """The memory of a `Scratch` for each thread."""
        room = 2 * self.left.longest if self.left.is_looked_up else self.height * self.pitch
        return empty_block(team, HEIGHT * (WIDE + 2 + RUN * self.n_vectors) + room, np.float64)

    cdef void _run_alone(self, Use use, Py_ssize_t n_rows, Py_ssize_t n_columns,
                         double* memory) noexcept nogil:
        """Use the first rows and columns of a dense band again, on this thread."""
        cdef Py_ssize_t k
        self.use, self.n_vectors = use, use == MULTIPLY
        self.n_rows, self.n_columns, self.width = n_rows, n_columns, _whole(n_columns, RUN)
        for k in range(_whole(self.width, self.strip) // self.strip):
            self._pack_strip(self.right.vectors, k * self.strip)
        for k in range(_whole(n_rows, self.height) // self.height):
            self._use_rows(k * self.height, memory, NULL)

    cdef void _use_rows(self, Py_ssize_t top, double* memory, double* down) noexcept nogil:
        cdef Py_ssize_t height = min(self.height, self.n_rows - top), first = 0, width, i, t
        cdef Scratch own
        own.tile, own.sizes = <char*>memory, <char*>(memory + HEIGHT * WIDE)
        own.limits, own.across = own.sizes + 8 * HEIGHT, memory + HEIGHT * (WIDE + 2)
        own.points, own.down = <char*>(own.across + HEIGHT * RUN * self.n_vectors), down
        memset(own.across, 0, HEIGHT * RUN * self.n_vectors * sizeof(double))
        if not self.is_known:
            self._read_rows(top, height, &own)
        while first < self.width and not (self.use == WRITE_SYMMETRIC and first >= top + height):
            width = min(self.strip, self.width - first)
            if self.kept:
                own.tile = self.kept + (top * self.width + first * height) * sizeof(float)
            if not self.is_known:
                self._fill(top, height, first, width, &own)
            if self.use == MULTIPLY:
                self._add_products(top, height, first, width, &own)
            elif self.left.is_single:
                _write(self, <float*>own.tile, top, height, first, width)
            else:
                _write(self, <double*>own.tile, top, height, first, width)
            first += width
        for t in range(self.n_vectors):
            for i in range(height):
                self.out[t, top + i] += _total(own.across + (t * HEIGHT + i) * RUN)

    cdef void _read_rows(self, Py_ssize_t top, Py_ssize_t height, Scratch* own) noexcept nogil:
        cdef Py_ssize_t i, row
        cdef bint is_single = self.left.is_single
        for i in range(height):
            row = self.rows[top + i]
            _put(is_single, own.sizes, i, self.left.sizes[row])
            _put(is_single, own.limits, i, self.left.limits[row])
            if not self.left.is_looked_up:
                _convert(self.left.vectors, row, is_single,
                         own.points + i * self.pitch * self.left.item_bytes)

    cdef void _fill(self, Py_ssize_t top, Py_ssize_t height, Py_ssize_t first, Py_ssize_t width,
                    Scratch* own) noexcept nogil:
        """Compute a tile: inner products, and then the kernel's function of them."""
        cdef bint is_single = self.left.is_single
        cdef Py_ssize_t size = self.left.item_bytes, i, at = 0
        cdef const unsigned char* strip = &self.packed[0, first * self.depth * size]
        cdef int64_t flags[WIDE]
        memset(own.tile, 0, height * width * size)
        if self.left.is_looked_up:
            for i in range(height):
                self._look_up(self.left.vectors, self.rows[top + i], strip, width,
                              own.tile + i * width * size, <double*>own.points)
        while at < self.depth and not self.left.is_looked_up:
            simd_add_product(is_single, own.points + at * size, self.pitch, 1, height,
                             min(SPAN, self.depth - at), strip + at * width * size,
                             own.tile, width)
            at += SPAN
        if not self.left.is_of_distance:
            simd_power(is_single, own.tile, height * width, self.left.gamma, self.left.coef0,
                       self.left.degree)
            for i in range(height if self.left.is_sigmoid else 0):
                if is_single:
                    _tanh(<float*>own.tile + i * width, width)
                else:
                    _tanh(<double*>own.tile + i * width, width)
            return
        if simd_distances(is_single, own.tile, height, width, own.sizes, own.limits,
                          &self.measures[0, first * size], &self.measures[1, first * size], flags):
            for i in range(min(width, self.n_columns - first)):
                if flags[i] < 0 and is_single:
                    _mend(self, <float*>own.tile + i, top, height, first + i, width, own)
                elif flags[i] < 0:
                    _mend(self, <double*>own.tile + i, top, height, first + i, width, own)
        simd_decay(is_single, own.tile, height * width, self.left.gamma, self.left.constant)

    cdef void _look_up(self, Vectors A, Py_ssize_t row, const void* strip, Py_ssize_t width,
                       void* out, double* values) noexcept nogil:
        """One row of a tile, from the features that the row shares with the strip."""
        cdef ptrdiff_t* slots = <ptrdiff_t*>(values + self.left.longest)
        cdef Py_ssize_t k, count = 0
        if A.is_dense:
            _convert(A, row, False, values)
            for k in range(A.length):
                slots[k] = k
            count = A.length
        else:
            for k in range(A.start[row], A.stop[row]):
                slots[count], values[count] = self.slots[any_position(A, row, k)], _raw(A, k)
                count += slots[count] != 0
        if self.left.is_l1:
            simd_overlaps(self.left.is_single, values, slots, count, strip, out, width)
        else:
            simd_add_rows(self.left.is_single, values, slots, count, strip, out, width)

    cdef void _add_products(self, Py_ssize_t top, Py_ssize_t height, Py_ssize_t first,
                            Py_ssize_t width, Scratch* own) noexcept nogil:
        cdef Py_ssize_t t, skipped = min(height, max(0, self.first_mirrored - top))
        cdef const char* below = own.tile + skipped * width * self.left.item_bytes
        for t in range(self.n_vectors):
            simd_sum_across(self.left.is_single, own.tile, height, width, &self.x[t, first],
                            own.across + t * HEIGHT * RUN)
            if skipped < height:
                simd_sum_down(self.left.is_single, below, height - skipped, width,
                              &self.mirrored_x[t, top + skipped], own.down + t * self.width + first)


@cython.final
cdef class Reader:
    """K among selected dense points, in float64 and on demand, for one thread without Python.

    At most `most_rows` are selected. A block, or the non-zeros of a vector, has at most
    `most_columns` of them.
    """

    def __init__(self, Operand points, Py_ssize_t most_rows, Py_ssize_t most_columns):
        self.most_columns = most_columns
        self.is_linear = not (points.is_of_distance or points.is_sigmoid) and (
            points.degree == points.gamma == 1 and points.coef0 == 0)
        self.selected, self.columns = np.empty(most_rows, np.intp), np.zeros(most_columns, np.intp)
        cdef Band tall = Band(points, self.selected, points, self.columns, 1)
        cdef Band square = Band(points, self.columns, points, self.columns, 1)
        factors, sums = np.zeros((1, tall.width)), np.empty((1, most_rows))
        self.tall, self.square, self.factors, self.sums = tall, square, factors[0], sums[0]
        tall.x, tall.out, tall.n_vectors, tall.first_mirrored = factors, sums, 1, most_rows
        tall._pack()
        square.packed, square.measures, square.depth = tall.packed, tall.measures, tall.depth
        square.out = np.empty((most_columns, most_columns))
        self.memory, self.w = tall._scratch(1)[0], np.empty(tall.depth)

    cdef void gather(self, const Py_ssize_t* chosen, Py_ssize_t n, double* gram) noexcept nogil:
        """K among these places in the selection."""
        cdef Py_ssize_t i
        for i in range(n):
            self.columns[i] = self.selected[chosen[i]]
        (<Band>self.square)._run_alone(WRITE_SYMMETRIC, n, n, &self.memory[0])
        for i in range(n):
            memcpy(gram + i * n, &(<Band>self.square).out[i, 0], n * sizeof(double))

    cdef const double* times(self, const double* x, Py_ssize_t n) noexcept nogil:
        """K @ x among the first n that are selected. It lasts until the next call."""
        cdef Py_ssize_t i, count = 0
        memset(&self.factors[0], 0, self.factors.shape[0] * sizeof(double))
        for i in range(n):
            if x[i] != 0:
                self.columns[count], self.factors[count] = self.selected[i], x[i]
                count += 1
        if self.is_linear:
            _linear_products(self, (<Band>self.tall).left.vectors, n, count)
        else:
            memset(&self.sums[0], 0, n * sizeof(double))
            (<Band>self.tall)._run_alone(MULTIPLY, n, count, &self.memory[0])
        return &self.sums[0]


cdef void _linear_products(Reader reader, Vectors A, Py_ssize_t n_rows,
                           Py_ssize_t n_columns) noexcept nogil:
    """A @ (A.T @ x) takes one product for each row, however many columns there are."""
    cdef const Py_ssize_t* rows = &reader.selected[0]
    cdef double* w = &reader.w[0]
    cdef const char* upcoming
    cdef Py_ssize_t i, line
    memset(w, 0, A.length * sizeof(double))
    for i in range(n_columns):
        simd_axpy(_values(A, reader.columns[i]), A.value_type, 0, NULL, reader.factors[i], NULL, w,
                  A.length)
    for i in range(n_rows):
        upcoming = _values(A, rows[min(i + AHEAD, n_rows - 1)])
        for line in range(min(A.length * A.value_size // 64 + 1, <Py_ssize_t>AHEAD)):
            simd_prefetch(upcoming + 64 * line)
        reader.sums[i] = simd_dot(_values(A, rows[i]), A.value_type, 0, NULL, w, A.length)


cdef inline const char* _values(Vectors A, Py_ssize_t i) noexcept nogil:
    return A.any_values + A.start[i] * A.value_size


cdef inline void _convert(Vectors A, Py_ssize_t i, bint is_single, void* out) noexcept nogil:
    if is_single and A.value_type == FLOAT32 and not A.position_shift:
        memcpy(out, _values(A, i), A.length * A.value_size)
    else:
        simd_convert(is_single, _values(A, i), A.value_type, 0, A.position_shift, out, A.length)


cdef inline void _tanh(floating* row, Py_ssize_t width) noexcept nogil:
    """tanh(|z|) is -e / (2 + e), for e = expm1(-2 |z|)."""
    cdef floating decays[WIDE]
    cdef floating size, two = 2
    cdef Py_ssize_t k
    for k in range(width):
        decays[k] = fabs(row[k])
    simd_decay(floating is float, decays, width, 2, 1)
    for k in range(width):
        size = decays[k] / (two + decays[k])
        row[k] = copysign(size, row[k])


cdef inline double _total(const double* lanes) noexcept nogil:
    cdef double total = 0
    cdef int k
    for k in range(RUN // 4):
        total += (lanes[k] + lanes[k + 4]) + (lanes[k + 8] + lanes[k + 12])
    return total


cdef void _mend(Band band, floating* column, Py_ssize_t top, Py_ssize_t height, Py_ssize_t j,
                Py_ssize_t width, const Scratch* own) noexcept nogil:
    """Measure again those distances in a tile's column that are below their limits."""
    cdef floating limit = (<const floating*>&band.measures[1, 0])[j]
    cdef Py_ssize_t i
    for i in range(height):
        if column[i * width] < (<const floating*>own.limits)[i] + limit:
            column[i * width] = _distance(band.left.given, band.rows[top + i], band.right.given,
                                          band.columns[j], band.left.is_l1)


cdef void _write(Band band, const floating* tile, Py_ssize_t top, Py_ssize_t height,
                 Py_ssize_t first, Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t i, j, count = min(width, band.n_columns - first), n_above
    cdef double constant = band.left.constant
    cdef double* out
    cdef float* column
    if band.use == WRITE_COLUMNS:
        for j in range(count):
            column = <float*>band.addresses[first + j] + top
            for i in range(height):
                column[i] = <float>tile[i * width + j]
        return
    # Under symmetry, what lies above the diagonal is written from below, perhaps by another thread.
    for i in range(height):
        out = &band.out[top + i, first]
        for j in range(min(count, top + i - first + 1) if band.use == WRITE_SYMMETRIC else count):
            out[j] = tile[i * width + j] + constant
    for j in range(count if band.use == WRITE_SYMMETRIC else 0):
        out, n_above = &band.out[first + j, top], max(0, first + j + 1 - top)
        for i in range(n_above, height):
            out[i] = tile[i * width + j] + constant


cdef size_t[::1] _addresses(list arrays):
    cdef size_t[::1] addresses = np.empty(len(arrays), np.uintp)
    cdef const float[::1] array
    cdef Py_ssize_t k
    for k in range(len(arrays)):
        array = arrays[k]
        addresses[k] = <size_t>&array[0]
    return addresses


def add_rows(list rows, const double[:, :] x, double[:, ::1] out, int n_threads):
    """out += x @ rows, for float32 rows, which are added in their order."""
    cdef const size_t[::1] addresses = _addresses(rows)
    cdef Py_ssize_t n = out.shape[1], n_rows = len(rows), part, left, right, k, t
    cdef int team = team_size(n * n_rows // 4, n_threads)
    for part in prange(team, nogil=True, num_threads=team):
        left, right = share(n, part, team), share(n, part + 1, team)
        for k in range(n_rows):
            for t in range(out.shape[0]):
                if x[t, k] != 0:
                    simd_axpy(<const float*>addresses[k] + left, FLOAT32, 0, NULL, x[t, k], NULL,
                              &out[t, left], right - left)
