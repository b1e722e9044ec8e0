"""Accelerated, parallel and proximal coordinate descent, at O(nnz) an update.

Algorithm 4 of Wright, "Coordinate Descent Algorithms", with the proximal map and the batches
of Fercoq and Richtarik, "Accelerated, Parallel and Proximal Coordinate Descent". With n
batches in an epoch, and sigma a modulus of strong convexity in the norm of the steps:

    y = x + mix * (v - x),          v = y + keep * (v - y)
    d = prox step on v, gamma times as long as a plain one, with the gradient at y
    v += d,                          x = y + d / gamma

The dense lines cost O(1), as x is held as U + t * E and v - x as s * E.
"""

import numpy as np

from libc.math cimport sqrt

from .batches cimport Batch, State, move_all, propose
from .momentum cimport fold, loses_digits
from ..penalties.penalty cimport Penalty
from .samplers cimport Sampler
from ..data.storage cimport Storage


def accelerated_epoch(Storage A, Penalty penalty, Sampler sampler, const double[::1] step,
                      double[::1] x, double[::1] residual, double[::1] lead,
                      double[::1] lead_residual, double gamma, double sigma, int n_threads):
    """Update x, its `lead` v - x and their residuals. Returns the next gamma and the movement."""
    cdef double[::1] v = np.empty(x.shape[0])
    cdef State state = State(&v[0], &residual[0], &step[0], 0, 0)
    cdef Batch batch = Batch(penalty, sampler, x.shape[0])
    cdef double n = <double>sampler.n_coordinates / sampler.batch_size
    cdef double t = 0, s = 1, mix, keep, to_lead, to_base, change, rise
    cdef Py_ssize_t b, k, i
    batch.lead = &lead_residual[0]
    with nogil:
        sampler.draw_epoch()
        for b in range(sampler.n_batches):
            mix, keep = (n - gamma * sigma) / (gamma * (n * n - sigma)), 1 - gamma * sigma / n
            t, s = t + mix * s, s * keep * (1 - mix)
            if loses_digits(s):
                fold(x, lead, t, s)
                fold(residual, lead_residual, t, s)
                t, s = 0, 1
            batch.load(penalty, sampler, b)
            for k in range(batch.size):
                i = batch.drawn[k]
                v[i] = x[i] + (t + s) * lead[i]
            batch.lead_weight, batch.stretch = t, gamma
            propose(A, penalty, batch, &state, n_threads)
            batch.keep_movers(&v[0])

            to_lead = (1 - 1 / gamma) / s
            to_base = 1 / gamma - t * to_lead
            move_all(A, batch, to_base, &v[0], &residual[0], n_threads)
            move_all(A, batch, to_lead, &v[0], &lead_residual[0], n_threads)
            for k in range(batch.size):
                i = batch.drawn[k]
                change = batch.new[k] - v[i]
                x[i] += to_base * change
                lead[i] += to_lead * change
                state.movement += (change / gamma) ** 2 / step[i]
            rise = (1 - sigma * gamma * gamma) / n
            gamma = (rise + sqrt(rise * rise + 4 * gamma * gamma)) / 2
        fold(x, lead, t, s)
        fold(residual, lead_residual, t, s)
    return gamma, state.movement
