"""Cox's partial likelihood for (start, stop] rows, whose risk sets are not nested.

Each pass is one loop over the edges of `RiskSets`. An edge carries its source's share of its
target's risk. Forwards, the shares give means over the risk sets. Backwards, they divide each
time's events among the rows at risk. Shares are at most 1, so nothing overflows.
"""

import numpy as np

from .risk_sets import RiskSets

cimport cython
from libc.float cimport DBL_MAX
from libc.math cimport log
from libc.string cimport memcmp, memcpy, memset

from ..simd cimport simd_exp
from .loss cimport LEAST_EXPECTED, Loss


@cython.final
cdef class IntervalCox(Loss):
    """As `Cox`, with a row at risk after its start and up to its stop.

    A curvature array holds each row's expected number of events, and then eta.
    """

    cdef readonly double saturated
    cdef readonly object groups
    cdef bint is_efron
    cdef Py_ssize_t n_times, n_edges, n_nodes
    cdef const Py_ssize_t[::1] sources, targets, bounds, survivors, deaths, totals
    cdef const double[::1] log_weights, observed, masses
    cdef const unsigned char[::1] is_alone
    cdef double constant
    # At the last eta: each edge's share, and each node's risk, which is sums * exp(shifts).
    cdef double[::1] last_eta, shares, shifts, sums
    # The last gradient, and the divergence that `gap` needs there.
    cdef double[::1] last_gradient
    cdef double chi_squared
    # Scratch, for each node.
    cdef double[::1] means, flows

    def __init__(self, starts, stops, events, strata, weights, bint is_efron):
        super().__init__(events, weights)
        self.is_diagonal, self.has_flat_tail, self.is_efron = False, True, is_efron
        sets = RiskSets(starts, stops, events, strata, self.weights)
        self.sources, self.targets = sets.edges()
        self.groups = sets.groups
        self.survivors, self.deaths, self.totals = sets.survivors, sets.deaths, sets.totals
        self.bounds, self.n_times = sets.bounds, len(sets.totals)
        self.n_edges, self.n_nodes = len(self.sources), sets.n_nodes
        # An event that is alone at risk adds a constant. Leaving it out keeps its features, however
        # large, from the Hessian's diagonal.
        is_alone = np.bincount(self.targets, minlength=self.n_nodes)[sets.survivors] == 0
        self.is_alone = (is_alone & (np.diff(sets.bounds) == 1)).view(np.uint8)
        observed = self.weights * events
        observed[sets.event_rows[sets.bounds[np.flatnonzero(self.is_alone)]]] = 0
        self.observed = observed
        self.log_weights = np.log(np.where(self.weights > 0, self.weights, 1))
        self.masses = np.add.reduceat(self.weights[sets.event_rows], sets.bounds[:self.n_times])
        self.shares = np.empty(self.n_edges + 1)
        self.shifts, self.sums, self.means, self.flows = np.empty((4, self.n_nodes))
        self.last_eta, self.last_gradient = np.full((2, self.n_rows), np.nan)
        cdef Py_ssize_t k, term, n_terms
        for k in range(self.n_times):
            n_terms = self.n_terms(k)
            for term in range(1, n_terms):
                self.constant -= self.masses[k] / n_terms * log(<double>term / n_terms)
            self.saturated += self.masses[k] * log(self.masses[k])
        self.saturated -= self.constant

    cdef inline Py_ssize_t n_terms(self, Py_ssize_t k) noexcept nogil:
        """A time's terms share its mass equally. Term l keeps l / n_terms of its events' risk."""
        return self.bounds[k + 1] - self.bounds[k] if self.is_efron else 1

    cdef inline (double, double) split(self, Py_ssize_t k) noexcept nogil:
        """The shares of a risk set that its survivors and its events hold."""
        k += self.n_edges - self.n_times
        return self.shares[k - self.n_times], self.shares[k]

    cdef void form_shares(self, const double* eta) noexcept nogil:
        cdef Py_ssize_t i, e
        cdef const Py_ssize_t* sources = &self.sources[0]
        cdef const Py_ssize_t* targets = &self.targets[0]
        cdef double* shares = &self.shares[0]
        cdef double* shifts = &self.shifts[0]
        cdef double* sums = &self.sums[0]
        memcpy(&self.last_eta[0], eta, self.n_rows * sizeof(double))
        for i in range(self.n_rows):
            shifts[i], sums[i] = eta[i] + self.log_weights[i], 1
        for i in range(self.n_rows, self.n_nodes):
            shifts[i], sums[i] = -DBL_MAX, 0
        for e in range(self.n_edges):
            shifts[targets[e]] = max(shifts[targets[e]], shifts[sources[e]])
        for e in range(self.n_edges):
            # Far smaller risks would make later products subnormal, which is slow.
            shares[e] = max(shifts[sources[e]] - shifts[targets[e]], -150)
        simd_exp(shares, self.n_edges)
        for e in range(self.n_edges):
            shares[e] *= sums[sources[e]]
            sums[targets[e]] += shares[e]
        for e in range(self.n_edges):
            # Only an empty node has a sum below 1.
            shares[e] /= max(sums[targets[e]], 1)

    cdef void flow_back(self) noexcept nogil:
        """Divide the `flows` of each time's survivors and deaths among their rows."""
        cdef Py_ssize_t e
        cdef double* flows = &self.flows[0]
        for e in range(self.n_edges - 2 * self.n_times - 1, -1, -1):
            flows[self.sources[e]] += self.shares[e] * flows[self.targets[e]]

    cdef double evaluate(self, const double* eta, double* gradient,
                         double* curvature) noexcept nogil:
        cdef Py_ssize_t k, i, e, term, n_terms
        cdef double value = self.constant, lost = 0, added, part
        cdef double mass, each, alive, dead, kept, left, odds
        self.form_shares(eta)
        memset(&self.flows[0], 0, self.n_nodes * sizeof(double))
        self.chi_squared = 0
        for k in range(self.n_times):
            if self.is_alone[k]:
                continue
            mass, n_terms, odds = self.masses[k], self.n_terms(k), 0
            alive, dead = self.split(k)
            part, each = mass * log(self.sums[self.totals[k]] / mass), mass / n_terms
            for e in range(self.bounds[k], self.bounds[k + 1]):
                i = self.sources[e]
                part += self.observed[i] * (self.shifts[self.totals[k]] - eta[i])
                odds += (self.observed[i] / mass) ** 2 / self.shares[e]
            for term in range(1, n_terms + 1):
                kept, left = dead * term / n_terms, 1
                if term < n_terms:
                    left = alive + kept
                    part += each * log(left)
                self.flows[self.survivors[k]] += each * alive / left
                self.flows[self.deaths[k]] += each * kept / left
                self.chi_squared += each * odds * left / kept
            # Kahan's sum: nearly equal totals are compared.
            added = value + (part - lost)
            lost, value = (added - value) - (part - lost), added
        self.flow_back()
        for i in range(self.n_rows):
            self.last_gradient[i] = gradient[i] = self.flows[i] - self.observed[i]
            curvature[i] = max(self.flows[i], LEAST_EXPECTED * self.observed[i])
            curvature[self.n_rows + i] = eta[i]
        return 0 if value < 0 else value

    cdef void hessian_times(self, const double* curvature, const double* v,
                            double* out) noexcept nogil:
        """It is diag(expected events), less p p.T for each term, where p holds the term's shares.
        """
        cdef Py_ssize_t k, i, e, term, n_terms
        cdef double alive, dead, kept, mean, part
        cdef double* means = &self.means[0]
        if memcmp(curvature + self.n_rows, &self.last_eta[0], self.n_rows * sizeof(double)):
            self.form_shares(curvature + self.n_rows)
        memset(means, 0, self.n_nodes * sizeof(double))
        memset(&self.flows[0], 0, self.n_nodes * sizeof(double))
        memcpy(means, v, self.n_rows * sizeof(double))
        for e in range(self.n_edges - 2 * self.n_times):
            means[self.targets[e]] += self.shares[e] * means[self.sources[e]]
        for k in range(self.n_times):
            if self.is_alone[k]:
                continue
            n_terms = self.n_terms(k)
            alive, dead = self.split(k)
            for term in range(1, n_terms + 1):
                kept = dead * term / n_terms
                mean = alive * means[self.survivors[k]] + kept * means[self.deaths[k]]
                part = self.masses[k] * mean / (n_terms * (alive + kept) ** 2)
                self.flows[self.survivors[k]] += part * alive
                self.flows[self.deaths[k]] += part * kept
        self.flow_back()
        for i in range(self.n_rows):
            out[i] = curvature[i] * v[i] - self.flows[i]

    cdef double gap(self, const double* gradient, double value, double scale) noexcept nogil:
        """At most (1 - scale)**2 * sum(mass * sum(d**2 / p)) over the terms.

        Here p holds a term's shares, and d those of its time's events in their weight. The dual
        point divides each term's mass as scale * p + (1 - scale) * d. The gap is at most the
        relative entropy of that from p, and so at most chi-squared. The gradient does not give p,
        so away from the last eta this is the bound that holds for any loss.
        """
        if scale >= 1:
            return 0
        if memcmp(gradient, &self.last_gradient[0], self.n_rows * sizeof(double)):
            return (1 - scale) * value
        return (1 - scale) * min((1 - scale) * self.chi_squared, value)

    def log_jumps(self, const double[::1] eta):
        """For each time, one of its events and the log of the jump in Breslow's baseline hazard."""
        self.form_shares(&eta[0])
        log_risks = np.take(self.shifts, self.totals) + np.log(np.take(self.sums, self.totals))
        return np.take(self.sources, self.bounds[:self.n_times]), np.log(self.masses) - log_risks

    def hessian_products(self, const double[::1] eta, const double[:, ::1] columns):
        """The Hessian, with no floor on its diagonal, times each row of `columns`."""
        cdef Py_ssize_t j
        cdef double[::1] curvature = self.exact_curvature(eta)
        cdef double[:, ::1] products = np.empty_like(columns)
        for j in range(columns.shape[0]):
            self.hessian_times(&curvature[0], &columns[j, 0], &products[j, 0])
        return np.asarray(products)

    def score_residuals(self, const double[::1] eta, const double[:, ::1] columns):
        """Each row's part of the score for each of `columns`, per unit of its weight.

        It is its Schoenfeld residual if it has an event, less its entry of the Hessian's product.
        """
        cdef Py_ssize_t i, j, k, e
        cdef double mean
        cdef double[::1] curvature = self.exact_curvature(eta)
        cdef double[:, ::1] negated = np.empty_like(columns)
        for j in range(columns.shape[0]):
            self.hessian_times(&curvature[0], &columns[j, 0], &negated[j, 0])
            for k in range(self.n_times):
                mean = self.mean_of_terms(k)
                for e in range(self.bounds[k], self.bounds[k + 1]):
                    i = self.sources[e]
                    negated[j, i] -= self.observed[i] * (columns[j, i] - mean)
        return np.divide(negated, np.where(self.weights > 0, -self.weights, 1))

    cdef exact_curvature(self, const double[::1] eta):
        self.at(eta)
        return np.append(self.flows[:self.n_rows], eta)

    cdef double mean_of_terms(self, Py_ssize_t k) noexcept nogil:
        """The mean over a time's risk set of the last vector that the Hessian multiplied."""
        cdef Py_ssize_t term, n_terms = self.n_terms(k)
        cdef double alive, dead, kept, total = 0
        alive, dead = self.split(k)
        for term in range(1, n_terms + 1):
            kept = dead * term / n_terms
            total += (alive * self.means[self.survivors[k]]
                      + kept * self.means[self.deaths[k]]) / (alive + kept)
        return total / n_terms

    def gap_at(self, const double[::1] eta, double scale):
        """The `gap` at eta."""
        return self.gap(&self.last_gradient[0], self.at(eta)[0], scale)
