"""Armijo's rule; and the line search, for slopes that are computed in Python."""

# The share of the first-order decrease that a step must deliver.
cdef double ARMIJO = 1e-4


cpdef bint falls_enough(double rise, double predicted) noexcept nogil:
    """Whether to accept a step, given the change in value and the one that the slope predicts."""
    return rise <= ARMIJO * min(predicted, 0)


def line_search(slope, double first_slope) -> float:
    """A length up to one near the root of a rising `slope`, which was last called there.

    It is zero, with no call, unless the slope at zero is negative.
    """
    if not first_slope < 0:
        return 0.0
    cdef LineSearch search = begin_search(first_slope)
    while keeps_searching(&search, slope(search.length)):
        pass
    return search.length
