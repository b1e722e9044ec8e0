"""Cox's partial likelihood, with its gradient and Hessian products in O(n) after one sort.

Rows are sorted by stratum and falling time, and cut into a block for each time of an event: the
censored rows that join the risk set there, and then the events. A risk set is a block and all
before it in the stratum. Sums are carried as shares of the set's total, so that none overflows.
"""

import numpy as np

from .cox_intervals import IntervalCox

cimport cython
from libc.math cimport INFINITY, exp, log, sqrt
from libc.string cimport memset

from ..memory cimport allocate, release
from ..simd cimport simd_exp
from .loss cimport LEAST_EXPECTED
from .rooted cimport RootedLoss


cdef struct Block:
    # The censored rows are order[start:split], and the events order[split:stop].
    Py_ssize_t start, split, stop
    # Efron's rule has a term for each event, and term l keeps 1 - l / n_terms of the events' risk.
    # Breslow's has one term. The events' weight, `mass`, is shared equally between the terms.
    Py_ssize_t n_terms
    double mass, log_mass
    bint opens_stratum
    # Scratch: risks are divided by exp(shift), and then add up to `total` over the risk set.
    double shift, total
    # Scratch: the share of the risk set that earlier blocks hold, and what this block's terms
    # add to the factor on the share of a row that survives it, or that has its event in it.
    double carried, for_survivors, for_events


@cython.final
cdef class Cox(RootedLoss):
    """Minus the log partial likelihood, less its infimum, which is `saturated`.

    `events` holds zeros and ones, and `strata` integers. Rows of no weight are not seen at all.
    A curvature array holds each row's expected number of events, a diagonal that bounds the
    Hessian from above, and then each sorted row's share of the first risk set that it joins.
    """

    cdef readonly double saturated
    cdef const Py_ssize_t[::1] order
    cdef const double[::1] log_weights, observed
    # The root's factor on each sorted row's distance from a running mean, and that mean's step.
    cdef double[::1] root_factors, root_steps
    cdef Block* blocks
    cdef Py_ssize_t n_blocks, most_terms
    # The part of the value that does not depend on eta: Efron's, for the risk that terms drop.
    cdef double constant
    cdef object arguments, intervals

    def __init__(self, times, events, strata, weights, bint is_efron):
        super().__init__(events, weights)
        self.is_diagonal, self.has_flat_tail = False, True
        self.arguments = times, events, strata, weights, is_efron
        self.observed = self.weights * events
        order = np.lexsort((events != 0, -times, strata))
        order = order[self.weights[order] > 0]
        self.blocks = <Block*>allocate((np.count_nonzero(events) + 1) * sizeof(Block))
        self.order = order = order[:self.cut(order, times, strata, is_efron)]
        self.log_weights = np.log(self.weights[order]) if self.is_weighted else np.zeros(len(order))
        self.root_length = len(order)
        self.root_factors, self.root_steps = np.empty((2, len(order)))

    def __dealloc__(self):
        release(self.blocks)

    cdef Py_ssize_t cut(self, Py_ssize_t[::1] order, const double[::1] times,
                        const Py_ssize_t[::1] strata, bint is_efron) noexcept:
        """Make the blocks. Drop the rows that are in no risk set from `order`, and count the rest.
        """
        cdef Py_ssize_t i, term, row, following, n = order.shape[0]
        cdef Py_ssize_t start = 0, stop = 0, n_events = 0
        cdef bint opens_stratum = True, ends_stratum
        cdef double mass = 0
        cdef Block* block
        for i in range(n):
            row, following = order[i], order[min(i + 1, n - 1)]
            order[stop], stop = row, stop + 1
            n_events, mass = n_events + (self.y[row] != 0), mass + self.observed[row]
            ends_stratum = i == n - 1 or strata[following] != strata[row]
            if n_events and (ends_stratum or times[following] != times[row]):
                block = self.blocks + self.n_blocks
                block.start, block.split, block.stop = start, stop - n_events, stop
                block.n_terms, block.opens_stratum = n_events if is_efron else 1, opens_stratum
                block.mass, block.log_mass = mass, log(mass)
                for term in range(1, block.n_terms):
                    self.constant -= mass / block.n_terms * log(<double>term / block.n_terms)
                self.saturated += mass * block.log_mass
                self.n_blocks += 1
                self.most_terms = max(self.most_terms, block.n_terms)
                start, n_events, mass, opens_stratum = stop, 0, 0, False
            if ends_stratum:
                stop, opens_stratum = start, True
        self.saturated -= self.constant
        return stop

    @property
    def groups(self):
        """Each row's stratum, numbered from 1, or 0 if the row is in no risk set."""
        cdef Py_ssize_t k, i, group = 0
        cdef Py_ssize_t[::1] groups = np.zeros(self.n_rows, dtype=np.intp)
        for k in range(self.n_blocks):
            group += 1 if self.blocks[k].opens_stratum else 0
            for i in range(self.blocks[k].start, self.blocks[k].stop):
                groups[self.order[i]] = group
        return np.asarray(groups)

    def log_jumps(self, const double[::1] eta):
        """For each block, one of its events and the log of the jump in Breslow's baseline hazard.
        """
        cdef Py_ssize_t k
        cdef Py_ssize_t[::1] rows = np.empty(self.n_blocks, dtype=np.intp)
        cdef double[::1] jumps = np.empty(self.n_blocks)
        self.at(eta)
        for k in range(self.n_blocks):
            rows[k] = self.order[self.blocks[k].split]
            jumps[k] = self.blocks[k].log_mass - self.blocks[k].shift - log(self.blocks[k].total)
        return np.asarray(rows), np.asarray(jumps)

    def hessian_products(self, eta, columns):
        return self.as_intervals().hessian_products(eta, columns)

    def score_residuals(self, eta, columns):
        return self.as_intervals().score_residuals(eta, columns)

    cdef as_intervals(self):
        """The same loss in the general form, which has what standard errors need."""
        if self.intervals is None:
            self.intervals = IntervalCox(np.full(self.n_rows, -np.inf), *self.arguments)
        return self.intervals

    cdef double evaluate(self, const double* eta, double* gradient,
                         double* curvature) noexcept nogil:
        cdef Py_ssize_t i
        cdef double* shares = curvature + self.n_rows
        self.form_risks(eta, shares)
        cdef double value = self.form_shares(eta, shares)
        memset(curvature, 0, self.n_rows * sizeof(double))
        self.add_terms(shares, 1, curvature)
        for i in range(self.n_rows):
            gradient[i] = curvature[i] - self.observed[i]
            curvature[i] = max(curvature[i], LEAST_EXPECTED * self.observed[i])
        return 0 if value < 0 else value

    cdef void form_risks(self, const double* eta, double* risks) noexcept nogil:
        """weight * exp(eta) of the sorted rows, over the largest in the first set that each joins.
        """
        cdef Py_ssize_t k, i
        cdef double shift = 0
        cdef Block* block
        for k in range(self.n_blocks):
            block = self.blocks + k
            shift = -INFINITY if block.opens_stratum else shift
            for i in range(block.start, block.stop):
                risks[i] = eta[self.order[i]] + self.log_weights[i]
                shift = max(shift, risks[i])
            for i in range(block.start, block.stop):
                # Far smaller risks would make later products subnormal, which is slow.
                risks[i] = max(risks[i] - shift, -300)
            block.shift = shift
        simd_exp(risks, self.order.shape[0])

    cdef double form_shares(self, const double* eta, double* shares) noexcept nogil:
        """Turn the risks into shares, set the blocks' factors for the gradient, return the value.
        """
        cdef Py_ssize_t k, i, term
        cdef double value = self.constant, lost = 0, added, part, earlier, survivors, events
        cdef double inverse, kept, left, each
        cdef Block* block
        for k in range(self.n_blocks):
            block = self.blocks + k
            earlier = 0 if block.opens_stratum else self.blocks[k - 1].total
            if earlier and block.shift != self.blocks[k - 1].shift:
                earlier *= exp(self.blocks[k - 1].shift - block.shift)
            survivors, events, part = earlier, 0, 0
            for i in range(block.start, block.split):
                survivors += shares[i]
            for i in range(block.split, block.stop):
                events += shares[i]
                part += self.observed[self.order[i]] * (block.shift - eta[self.order[i]])
            block.total, inverse = survivors + events, 1 / (survivors + events)
            for i in range(block.start, block.stop):
                shares[i] *= inverse
            part += block.mass * (log(block.total) - block.log_mass)
            block.carried, each = earlier * inverse, block.mass / block.n_terms
            block.for_survivors = block.for_events = each
            for term in range(1, block.n_terms):
                kept = <double>term / block.n_terms
                left = (survivors + kept * events) * inverse
                part += each * log(left)
                block.for_survivors += each / left
                block.for_events += each / left * kept
            # Kahan's sum: nearly equal totals are compared.
            added = value + (part - lost)
            lost, value = (added - value) - (part - lost), added
        return value

    cdef void add_terms(self, const double* shares, double sign, double* out) noexcept nogil:
        """Add to each row its share of every risk set that it is in, times that block's factor."""
        cdef Py_ssize_t k, i
        cdef const Py_ssize_t* order = &self.order[0]
        cdef double later = 0, for_survivors, for_events
        cdef Block* block
        for k in range(self.n_blocks - 1, -1, -1):
            block = self.blocks + k
            for_survivors = later + sign * block.for_survivors
            for_events = later + sign * block.for_events
            for i in range(block.start, block.split):
                out[order[i]] += shares[i] * for_survivors
            for i in range(block.split, block.stop):
                out[order[i]] += shares[i] * for_events
            later = block.carried * for_survivors

    cdef void hessian_times(self, const double* curvature, const double* v,
                            double* out) noexcept nogil:
        """It is diag(expected events), less p p.T for each term, where p holds the term's shares.
        """
        cdef Py_ssize_t k, i, term
        cdef const Py_ssize_t* order = &self.order[0]
        cdef const double* shares = curvature + self.n_rows
        cdef double mean = 0, censored, events, of_survivors, of_events, kept, part, each
        cdef Block* block
        for k in range(self.n_blocks):
            block = self.blocks + k
            censored = events = of_survivors = of_events = 0
            for i in range(block.start, block.split):
                censored += shares[i]
                of_survivors += shares[i] * v[order[i]]
            for i in range(block.split, block.stop):
                events += shares[i]
                of_events += shares[i] * v[order[i]]
            block.carried = 0 if block.opens_stratum else 1 - censored - events
            of_survivors += block.carried * mean
            mean, each = of_survivors + of_events, block.mass
            if block.n_terms > 1:
                each /= block.n_terms
            block.for_survivors = block.for_events = each * mean
            for term in range(1, block.n_terms):
                kept = <double>term / block.n_terms
                part = each * (of_survivors + kept * of_events) / (1 - (1 - kept) * events) ** 2
                block.for_survivors += part
                block.for_events += part * kept
        for i in range(self.n_rows):
            out[i] = curvature[i] * v[i]
        self.add_terms(shares, -1, out)

    cdef void prepare_root(self, const double* curvature) noexcept nogil:
        """v.T H v is a sum of variances over nested sets. As in Welford's method, each row adds
        its squared distance from the mean of those before it. A block's events are pooled among
        themselves, and the first one's place is taken by their distance from the survivors.
        """
        cdef Py_ssize_t k, i, term
        cdef const double* shares = curvature + self.n_rows
        cdef double survivors, events, expected, weight, kept
        cdef Block* block
        for k in range(self.n_blocks):
            block, survivors = self.blocks + k, 1
            for i in range(block.start, block.stop):
                survivors -= shares[i]
            survivors = 0 if block.opens_stratum else max(survivors, 0)
            for i in range(block.start, block.split):
                survivors = self.pool(i, survivors, curvature)
            events = expected = 0
            for i in range(block.split, block.stop):
                events = self.pool(i, events, curvature)
                expected += curvature[self.order[i]]
            weight = expected * survivors
            for term in range(1, block.n_terms):
                kept = events * term / block.n_terms
                kept /= survivors + kept
                weight += block.mass / block.n_terms * kept * (events - kept)
            self.root_factors[block.split] = sqrt(max(weight, 0))
            self.root_steps[block.split] = events

    cdef inline double pool(self, Py_ssize_t i, double before,
                            const double* curvature) noexcept nogil:
        """Add sorted row i to rows whose shares sum to `before`, and return the new sum."""
        cdef double share = curvature[self.n_rows + i], after = max(before + share, 1e-300)
        self.root_factors[i] = sqrt(curvature[self.order[i]] * before / after)
        self.root_steps[i] = share / after
        return after

    cdef void root_times(self, const double* v, double* out) noexcept nogil:
        cdef Py_ssize_t k, i, split
        cdef const Py_ssize_t* order = &self.order[0]
        cdef const double* factors = &self.root_factors[0]
        cdef const double* steps = &self.root_steps[0]
        cdef double mean = 0, of_events
        for k in range(self.n_blocks):
            split = self.blocks[k].split
            for i in range(self.blocks[k].start, split):
                out[i] = factors[i] * (v[order[i]] - mean)
                mean = (1 - steps[i]) * mean + steps[i] * v[order[i]]
            of_events = v[order[split]]
            for i in range(split + 1, self.blocks[k].stop):
                out[i] = factors[i] * (v[order[i]] - of_events)
                of_events = (1 - steps[i]) * of_events + steps[i] * v[order[i]]
            out[split] = factors[split] * (of_events - mean)
            mean = (1 - steps[split]) * mean + steps[split] * of_events

    cdef double gap(self, const double* gradient, double value, double scale) noexcept nogil:
        """At most e**2 / scale * sum(d**2 / m) over the events, where e = 1 - scale.

        Here d is an event's weight and m its expected count. The gradient is m - d: each term's
        mass flows to the rows in proportion to their risk, and m arrives. Any other flow that
        delivers scale * m + e * d bounds the gap by its relative entropy, and that by chi-squared.
        Keep every split but two in each block, whose events weigh D and expect M. Sending them
        e * D more costs at most e**2 D**2 / (scale * M), and is possible if e * n_terms <= 1.
        Sharing it out costs at most e**2 / scale * (sum(d**2 / m) - D**2 / M).
        """
        cdef Py_ssize_t k, i
        cdef double odds = 0, observed, expected
        if scale >= 1:
            return 0
        if (1 - scale) * self.most_terms >= 1:
            return (1 - scale) * value
        for k in range(self.n_blocks):
            for i in range(self.blocks[k].split, self.blocks[k].stop):
                observed = self.observed[self.order[i]]
                expected = gradient[self.order[i]] + observed
                odds += observed * (observed / expected) if expected > 0 else INFINITY
        return (1 - scale) * min((1 - scale) / scale * odds, value)

    def second_order(self, const double[::1] eta, const double[::1] v, double scale):
        """At eta: the Hessian times v, its root times v, and the `gap`."""
        value, gradient, curvature = self.at(eta)
        cdef double[::1] slopes = gradient, bends = curvature, out = np.empty(self.n_rows)
        cdef double[::1] root = np.empty(self.root_length)
        self.hessian_times(&bends[0], &v[0], &out[0])
        self.prepare_root(&bends[0])
        self.root_times(&v[0], &root[0])
        return np.asarray(out), np.asarray(root), self.gap(&slopes[0], value, scale)
