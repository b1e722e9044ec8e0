"""The line search, for slopes that are computed in Python."""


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
