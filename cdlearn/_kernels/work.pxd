# Work is counted in entries read, never in seconds, so that results are reproducible.

cdef enum:
    # Entries between two looks at Ctrl-C: some tens of milliseconds.
    QUANTUM = 16_000_000
    # Entries that repay waking one more thread.
    GRAIN = 20_000
    # What visiting a vector costs beyond its entries.
    VISIT = 12


cpdef int check_interrupt() except -1


cdef inline int spend(Py_ssize_t* spent, Py_ssize_t work) except -1 nogil:
    """Count work, and after each quantum look for Ctrl-C or a cancellation."""
    spent[0] += work
    if spent[0] >= QUANTUM:
        spent[0] = 0
        with gil:
            check_interrupt()
    return 0


cdef inline int team_size(Py_ssize_t work, int n_threads) noexcept nogil:
    """As many of the threads as the work repays."""
    return <int>max(1, min(n_threads, work // <Py_ssize_t>GRAIN))


cdef inline Py_ssize_t share(Py_ssize_t n, Py_ssize_t part, Py_ssize_t n_parts) noexcept nogil:
    """Where one of n_parts equal parts of range(n) begins."""
    return n * part // n_parts
