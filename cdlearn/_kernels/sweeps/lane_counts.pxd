# How sweeps are shared among lanes: threads that each move a copy of the residual, and add up their
# changes after every round. `work` is the entries that a sweep reads, and `length` the residual's.

from libc.math cimport sqrt


cdef enum:
    # The fewest entries that a lane reads in a round, and in a sweep for each of the residual's.
    LANE_WORK = 50_000
    SWEEP_WORK = 3


cdef inline int lanes_repaid(double work, double length, double most) noexcept nogil:
    """Each must have work for two rounds."""
    return <int>max(1, min(most, work / (<double>SWEEP_WORK * length), work / (2.0 * LANE_WORK)))


cdef inline double rounds_repaid(double work, double length, int n_lanes) noexcept nogil:
    """Each costs a pass over the residual. With fewer, lanes miss more of the others' moves."""
    return max(2, min(sqrt(work / n_lanes / length) + 0.7, work / n_lanes / <double>LANE_WORK))
