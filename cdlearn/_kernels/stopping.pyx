"""When a run is over, and why. Every linear model asks here, with the GIL or without.

A certificate's error is its duality gap or, where none exists, its stationarity. Its floor is an
estimate of what rounding leaves of that error. A run ends for the first of these reasons to hold:

    "tol"        The error and the floor are both within what `tol` allows.
    "rounding"   The error is within that, or is down to a floor that is harmless.
    "max_iter"   The epochs are spent.
    "stalled"    No record has been set for long. Near the floor, this too counts as "rounding".

From Python, pass the `Certificate` of `_solvers/certificate.py`.
"""

from libc.math cimport INFINITY, fabs, isfinite

from .certificate cimport error_of, gain_of, has_gap

from .. import _types

cdef double NEGLIGIBLE = _types.NEGLIGIBLE, VISIBLE = _types.VISIBLE
cdef double LEAST_PROGRESS = _types.LEAST_PROGRESS
# Whatever tol is, a stop at the rounding floor may leave this relative error without a warning.
cdef double HARMLESS_ERROR = 1e-4
# A run that has stalled within this factor of the estimated floor has found the true one. An error
# that could matter gets the smaller factor.
cdef double FLOOR_UNCERTAINTY = 1000, LEAST_FLOOR_UNCERTAINTY = 10

# The values of `stop_reason_`, in the order of `Reason`.
REASONS = (None, "tol", "rounding", "max_iter", "stalled", "callback")


def name_of(Reason reason):
    """One of the `REASONS`."""
    if reason == OVERFLOWED:
        raise ValueError(
            "The fit overflowed: X, y and the penalty differ too much in scale. Rescale them."
        )
    return REASONS[<int>reason]


cpdef double allowed_by(Certificate c, double tol) noexcept nogil:
    """The error that `tol` permits. What no model can explain does not loosen it."""
    return tol * min(c.objective, gain_of(&c)) if has_gap(&c) else tol


cpdef bint is_at_floor(Certificate c) noexcept nogil:
    """Whether the error is down to rounding. A floor too high to accept may yet be beaten."""
    return error_of(&c) <= c.floor and not (
        c.gap > HARMLESS_ERROR * max(c.objective, NEGLIGIBLE * c.baseline))


cpdef bint floor_matters(Certificate c) noexcept nogil:
    return c.floor > NEGLIGIBLE * c.objective


cpdef double relative_gain(double before, double after, double baseline,
                           double rounding) noexcept nogil:
    """The fall between two objectives, as `tol` measures errors: zero if it may be `rounding`."""
    cdef double gain = before - after
    return gain / max(gain, min(before, baseline - after)) if gain > rounding else 0


cdef inline bint _sets_record(double* record, double value, double least_fall) noexcept nogil:
    if value + least_fall < record[0]:
        record[0] = value
        return True
    return False


cdef class Stopping:
    """The stopping rule of one run.

    It has stalled when no record has been set for `patience` certificates, nor in the last third
    of the run. The records are the lowest objective and error, and the highest lower bound.
    """

    def __init__(self, double tol, Py_ssize_t patience=0):
        self.patience = patience
        self.restart(tol)

    cdef void restart(self, double tol) noexcept nogil:
        self.tol, self.last_error, self.last_movement = tol, INFINITY, INFINITY
        self.least_objective = self.least_error = self.least_minus_bound = INFINITY
        self.n_idle = self.n_checks = 0

    cpdef double goal(self, Certificate c) noexcept nogil:
        """The error to aim at: what `tol` allows, unless rounding leaves more."""
        return max(allowed_by(c, self.tol), c.floor)

    cpdef void update(self, Certificate c) noexcept nogil:
        """Hear of a new iterate. Creeping sets no record, until the steps have added up to one."""
        cdef double error = error_of(&c)
        cdef double margin = LEAST_PROGRESS * self.tol * min(fabs(c.objective), gain_of(&c))
        if has_gap(&c):
            # A loose gap says little of what is left to gain, so any step that tol can see counts.
            margin = min(LEAST_PROGRESS * c.gap, self.goal(c))
        self.n_idle, self.n_checks = self.n_idle + 1, self.n_checks + 1
        # With no gap the bound is NaN, which is never the smaller.
        if (_sets_record(&self.least_objective, c.objective, margin)
                | _sets_record(&self.least_error, error, LEAST_PROGRESS * error)
                | _sets_record(&self.least_minus_bound, c.gap - c.objective, margin)):
            self.n_idle = 0

    cpdef bint has_stalled(self) noexcept nogil:
        return self.n_idle > max(self.patience, (self.n_checks - 1) // 3)

    cdef bint ends_at(self, Certificate c, double movement, bint is_capped) noexcept nogil:
        """`update`, and say whether the run is over, for a method that converges fast at the end.

        The floor is a worst case, and a gap may meet a `tol` below it by chance. So such a run goes
        on while its error halves, or else its violations do: their squares sum to `movement`.
        """
        cdef Reason reason = self.convergence(c)
        cdef bint is_falling = (max(error_of(&c), 0) < self.last_error / 2
                                or movement < self.last_movement / 4)
        # At the start no fall has been seen, so only a gap that matters is worth a step.
        if reason == AT_FLOOR and is_falling and (
                self.n_checks or c.gap > NEGLIGIBLE * c.objective):
            reason = UNFINISHED
        self.update(c)
        self.last_error, self.last_movement = error_of(&c), movement
        return reason != UNFINISHED or is_capped or self.has_stalled()

    cdef Reason convergence(self, Certificate c) noexcept nogil:
        """Why this certificate alone ends a run, if it does."""
        cdef double error = error_of(&c), allowed = allowed_by(c, self.tol)
        if not isfinite(error + c.objective):
            return OVERFLOWED
        if max(error, c.floor) <= allowed:
            return MET_TOL
        return AT_FLOOR if error <= allowed or is_at_floor(c) else UNFINISHED

    cdef Reason conclude(self, Certificate c, bint is_capped) noexcept nogil:
        """Why a run has ended here: it has converged, or else reached max_iter or stalled."""
        cdef Reason reason = self.convergence(c)
        if reason != UNFINISHED:
            return reason
        return CAPPED if is_capped else AT_FLOOR if self.is_near_floor(c) else STALLED

    def has_converged(self, Certificate c) -> bool:
        return name_of(self.convergence(c)) is not None

    def final_reason(self, Certificate c, bint is_capped) -> str:
        """The name of the reason that `conclude` gives."""
        return name_of(self.conclude(c, is_capped))

    cdef bint is_near_floor(self, Certificate c) noexcept nogil:
        """Whether rounding may be what keeps the error from falling."""
        cdef bint is_harmless = error_of(&c) <= HARMLESS_ERROR * (c.objective if has_gap(&c) else 1)
        return error_of(&c) <= c.floor * (
            FLOOR_UNCERTAINTY if is_harmless else LEAST_FLOOR_UNCERTAINTY)

    def blames_rounding(self, Certificate c) -> bool:
        """Whether rounding explains a stall: the floor is near the error, or hides the gain."""
        return error_of(&c) <= LEAST_FLOOR_UNCERTAINTY * c.floor or allowed_by(c, 1) < c.floor

    cdef bint rounding_may_decide(self, Certificate c, bint is_capped) noexcept nogil:
        """Whether this certificate may be the last, and its floor is high enough to sway it."""
        cdef double allowed = allowed_by(c, self.tol), scale = c.objective if has_gap(&c) else 1
        return c.floor > min(allowed / VISIBLE, NEGLIGIBLE * HARMLESS_ERROR * scale) and (
            is_capped or error_of(&c) <= max(allowed, VISIBLE * c.floor))

    cpdef bint is_gap_hidden(self, Certificate c) noexcept nogil:
        """Whether rounding leaves too few digits of the gap to show that `tol` is met.

        The gap of a fit that is all but exact needs no digits, as the objective bounds it.
        """
        return (has_gap(&c) and c.floor > allowed_by(c, self.tol) and floor_matters(c)
                and c.objective > NEGLIGIBLE * c.baseline)

    def is_resolved(self, Certificate c, double typical=0, double explicable=0) -> bool:
        """Whether rounding leaves enough digits to vouch for a model that stopped at the floor.

        An exact fit has no objective to compare with, and an optimal zero model no gain. Two
        shares of the baseline stand in for them: see `outliers.baseline_shares`.
        """
        cdef double gain = gain_of(&c)
        if not has_gap(&c):
            return VISIBLE * c.floor <= 1 or (typical if gain > 0 else explicable) > NEGLIGIBLE ** 2
        gain = max(gain, explicable * c.baseline)
        cdef double scale = min(gain, max(c.objective, NEGLIGIBLE * c.baseline))
        return VISIBLE * c.floor <= min(gain, max(c.objective, typical * c.baseline)) and (
            c.gap <= max(self.tol, HARMLESS_ERROR) * scale)
