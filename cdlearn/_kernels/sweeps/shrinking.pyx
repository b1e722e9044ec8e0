"""Sweeps with shrinking for an SVM whose sum(u) is free, from start to end in one call.

On small data, the rounds of `svm/shrinking.py` would spend most of their time in Python. The
notation is that of `svm/problem.py`.
"""

import numpy as np

from libc.math cimport INFINITY, copysign, sqrt

from ..data.storage cimport Storage, gradient_before, move
from ..work cimport VISIT, spend
from .samplers cimport Sampler

# A row at a bound is set aside if its slope holds it there by this many typical violations.
cdef double SAFETY = 2.5
# A gap that is summed during an epoch is about this many times that at its end.
cdef double GAP_LAG = 2
# All rows are looked at again after the work of this many passes.
cdef double ROUND = 4
# A step treats the constant feature as if its square were at most this share of a mean curvature,
# so that steps are longer. The intercept then catches up with q * sum(u) over the next steps.
cdef double CONSTANT_SHARE = 0.1


def sweep_until(Storage A, problem, Sampler sampler, double[::1] u, double[::1] w, double tol,
                Py_ssize_t most_epochs, double most_passes, double momentum) -> int:
    """Update u and w = A.T @ u until the gap seems to meet tol. Return the epochs.

    A row's step also repeats the share `momentum` of its last one. That is halved whenever the
    dual objective has fallen in an epoch.
    """
    cdef const double[::1] targets = problem.targets, sides = problem.sides, costs = problem.costs
    cdef const double[::1] lower = problem.box[0], upper = problem.box[1]
    cdef const double[::1] curvature = problem.curvature
    diagonal = problem.design.squared_norms + problem.curvature
    cdef double q = problem.constant_square, typical = diagonal.mean() or 1
    cdef double rho = min(q, CONSTANT_SHARE * typical), baseline = problem.baseline
    cdef double pull = min(rho * rho / (2 * typical * q), 1) if q else 0
    cdef const double[::1] steps = 1 / np.maximum(diagonal + rho, 1e-300)
    cdef Py_ssize_t n = u.shape[0], n_active = n, n_kept, n_violated, n_epochs = 0, spent = 0
    cdef Py_ssize_t[::1] active = np.arange(n, dtype=np.intp)
    cdef Py_ssize_t i, j, k
    cdef double total = np.sum(u), b = q * total, least = -INFINITY, passes = 0, checked = 0
    cdef double dual = problem.dual_objective(np.asarray(u), np.asarray(w)[:A.length])
    cdef double gap, squares, residual, error, lag, slope, violation, change, new, allowed, before
    cdef double[::1] changes = np.zeros(n)
    cdef bint is_squared = problem.is_squared, is_check = False, is_due
    with nogil:
        while n_epochs < most_epochs and passes < most_passes:
            # A check measures every row in order, and moves none.
            if is_check:
                n_active = n
                for k in range(n):
                    active[k] = k
            for k in range(0 if is_check else n_active - 1):
                j = k + <Py_ssize_t>(sampler.uniform() * (n_active - k))
                active[k], active[j] = active[j], active[k]
            gap, squares, n_kept, n_violated, before = 0, 0, 0, 0, dual
            for k in range(n_active):
                i = active[k]
                residual = targets[i] - b - gradient_before(
                    A, i, active[min(k + 1, n_active - 1)], &w[0])
                error = residual * (sides[i] * residual >= 0)
                lag = costs[i] * (2 * error if is_squared else copysign(1, error)) - u[i]
                gap += lag * (curvature[i] * lag / 2 if is_squared else error)
                gap += u[i] * (error - residual)
                slope = curvature[i] * u[i] - residual
                violation = max(slope if u[i] > lower[i] else -INFINITY,
                                -slope if u[i] < upper[i] else -INFINITY)
                active[n_kept] = i
                n_kept += violation >= least
                spend(&spent, A.stop[i] - A.start[i] + <Py_ssize_t>VISIT)
                if violation > 0:
                    squares, n_violated = squares + violation * violation, n_violated + 1
                if violation <= 0:
                    changes[i] = 0
                elif not is_check:
                    new = u[i] - steps[i] * slope + momentum * changes[i]
                    new = min(max(new, lower[i]), upper[i])
                    changes[i] = change = new - u[i]
                    u[i] = new
                    move(A, i, change, &w[0])
                    # The mean of the true slope along the step.
                    slope += q * total - b + change * (1 / steps[i] + q - rho) / 2
                    dual, total = dual - change * slope, total + change
                    b += rho * change + pull * (q * total - b - rho * change)
            passes, n_epochs = passes + <double>n_active / n, n_epochs + (not is_check)
            n_active, least = n_kept, -SAFETY * sqrt(squares / max(n_violated, 1))
            if dual < before:
                momentum /= 2
            allowed = tol * min(dual, baseline - dual)
            if is_check:
                if gap + (b - q * total) ** 2 / (2 * q if q else 1) <= allowed:
                    break
                checked, is_check = passes, False
            else:
                is_due = passes > checked + ROUND and 2 * n_active < n
                is_check = is_due or gap <= GAP_LAG * allowed
    return n_epochs
