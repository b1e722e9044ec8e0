cdef struct Certificate:
    # As in `_solvers/certificate.py`, and so divided by the number of rows.
    double objective, gap, floor, stationarity, baseline, precise_gain


cdef inline bint has_gap(const Certificate* c) noexcept nogil:
    return c.gap == c.gap


cdef inline double error_of(const Certificate* c) noexcept nogil:
    return c.gap if has_gap(c) else c.stationarity


cdef inline double gain_of(const Certificate* c) noexcept nogil:
    return max(c.precise_gain if c.precise_gain == c.precise_gain else c.baseline - c.objective, 0)
