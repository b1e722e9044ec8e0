"""How running work is stopped: by Ctrl-C in the main thread, and by a flag in any other."""

import threading

from cpython.exc cimport PyErr_CheckSignals

_local = threading.local()


class Cancelled(BaseException):
    """Raised inside work whose result is no longer wanted."""


def cancel_when(flag) -> None:
    """Make this thread's work raise `Cancelled` soon after any thread sets the event `flag`."""
    _local.flag = flag


cpdef int check_interrupt() except -1:
    """Raise if the present work is to stop."""
    PyErr_CheckSignals()
    flag = getattr(_local, "flag", None)
    if flag is not None and flag.is_set():
        raise Cancelled
    return 0
