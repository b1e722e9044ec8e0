"""Sums over the rows of the logistic loss. Weights of None stand for ones."""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, exp, fabs, log, log1p

from ..data.storage cimport address


def best_intercept(const double[::1] signs, const double[::1] weights,
                   const double[::1] scores) -> float:
    """The root of the loss's slope, by Newton's method inside a shrinking bracket."""
    cdef const double* weight = address(weights)
    cdef Py_ssize_t i, n = signs.shape[0]
    cdef double positive = 0, negative = 0, low = INFINITY, high = -INFINITY, last_step = INFINITY
    cdef double b, centre = INFINITY, v, wrong, descent, bend, total, step
    cdef double factors[2]
    cdef double[::1] odds = np.empty(n)
    with nogil:
        for i in range(n):
            v = weight[i] if weight else 1
            positive, negative = positive + v * (signs[i] > 0), negative + v * (signs[i] < 0)
            if v > 0:
                low, high = min(low, -scores[i]), max(high, -scores[i])
        b = log(positive) - log(negative)
        low, high = low + b, high + b
        b = min(max(b, low), high)
        while True:
            # Near one centre, a new intercept only multiplies the odds.
            if not fabs(b - centre) < 30:
                centre = b
                for i in range(n):
                    odds[i] = exp(min(signs[i] * (scores[i] + b), 650))
            factors[0], factors[1] = exp(centre - b), exp(b - centre)
            descent = bend = total = 0
            for i in range(n):
                wrong = 1 / (1 + odds[i] * factors[signs[i] > 0])
                v = wrong * (weight[i] if weight else 1)
                descent, bend, total = descent + v * signs[i], bend + v * (1 - wrong), total + v
            if not fabs(descent) > DBL_EPSILON * total:
                break
            low, high = (b, high) if descent > 0 else (low, b)
            step = descent / bend if bend > 0 else INFINITY
            if fabs(step) < 1e-8:
                b += step
                break
            if not (low < b + step < high and fabs(step) < last_step / 2):
                step = (low + high) / 2 - b
            if not low < b + step < high:
                break
            b, last_step = b + step, fabs(step)
    return b


def evaluate(const double[::1] signs, const double[::1] weights, const double[::1] scores):
    """The loss, and each row's probability of the wrong label."""
    cdef const double* weight = address(weights)
    result = np.empty(signs.shape[0])
    cdef double[::1] wrong = result
    cdef double margin, odds, total = 0, lost = 0, term, added
    cdef Py_ssize_t i
    with nogil:
        for i in range(signs.shape[0]):
            margin = signs[i] * scores[i]
            odds = exp(-fabs(margin))
            wrong[i] = (odds if margin > 0 else 1) / (1 + odds)
            # Kahan's sum: line searches compare nearly equal totals.
            term = (weight[i] if weight else 1) * (log1p(odds) + max(-margin, 0)) - lost
            added = total + term
            lost, total = (added - total) - term, added
    return total, result


def divergence(const double[::1] signs, const double[::1] weights, const double[::1] scores,
               const double[::1] residual, const double[::1] dual) -> float:
    """The relative entropy of the dual's probabilities; infinite if they are none."""
    cdef const double* weight = address(weights)
    cdef double wrong, right, moved, term, total = 0
    cdef Py_ssize_t i
    with nogil:
        for i in range(signs.shape[0]):
            wrong, moved = signs[i] * residual[i], signs[i] * (dual[i] - residual[i])
            if moved == 0 or (weight and weight[i] == 0):
                continue
            right = 1 - wrong if wrong < 0.99 else 1 / (1 + exp(-signs[i] * scores[i]))
            term = _entropy(wrong, moved, signs[i] * scores[i])
            term += _entropy(right, -moved, -signs[i] * scores[i])
            total += (weight[i] if weight else 1) * term
    return max(total, 0)


cdef inline double _entropy(double p, double moved, double margin) noexcept nogil:
    """(p + moved) * log(1 + moved / p), where p is exp(-margin) if that has underflowed."""
    if p + moved <= 0:
        return 0 if p + moved == 0 else INFINITY
    return (p + moved) * (log1p(moved / p) if p > 1e-300 else log(p + moved) + margin)
