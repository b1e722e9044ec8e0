# The line search: a length up to one near the minimum of a convex function, found from its
# slopes, which keep their digits where differences of its values would not. The caller runs
#
#     search = begin_search(slope(0))
#     while keeps_searching(&search, slope(search.length)):
#         pass
#
# It is false position in the Illinois form, which halves the slope at an end that stays twice.

cpdef bint falls_enough(double rise, double predicted) noexcept nogil


cdef struct LineSearch:
    double length, first_slope, low, at_low, high, at_high
    int n_trials, last_side


cdef inline LineSearch begin_search(double first_slope) noexcept nogil:
    """`first_slope` must be negative."""
    return LineSearch(1, first_slope, 0, first_slope, 1, 0, 0, 0)


cdef inline bint keeps_searching(LineSearch* s, double slope) noexcept nogil:
    """Hear the slope at `s.length`. False accepts that length, and True sets another."""
    # Just past the minimum, a full step of Newton's method must still be accepted.
    cdef double highest = -s.first_slope * (0.1 if s.n_trials == 0 else 1e-6)
    cdef bint is_short = s.n_trials > 0 and slope < 0.1 * s.first_slope
    s.n_trials += 1
    if (slope <= highest and not is_short) or s.n_trials > 80:
        return False
    if is_short:
        s.low, s.at_low = s.length, slope
        s.at_high /= 2 if s.last_side < 0 else 1
    else:
        s.high, s.at_high = s.length, slope
        s.at_low /= 2 if s.last_side > 0 else 1
    s.last_side = -1 if is_short else 1
    cdef double share = s.at_low / (s.at_low - s.at_high)
    # A slope that explodes, as an exponential's does, would make the steps vanish or be NaN.
    if not share > (0.1 if s.n_trials % 2 else 0):
        share = 0.25
    s.length = s.low + (s.high - s.low) * share if s.n_trials < 80 else s.low
    return True
