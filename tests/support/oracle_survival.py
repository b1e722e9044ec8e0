"""The oracle of Cox's model, whose loss is no sum over rows."""

from functools import cached_property

import numpy as np

from .cones import Program
from .oracle import ROUNDING, Oracle
from .oracle_penalties import Concave, penalty_of
from .survival import PartialLikelihood


class SurvivalOracle(Oracle):
    level, unit, loss, is_positive, fit_intercept = 0.0, 1.0, None, False, False

    def __init__(self, model, X, y, weights=None):
        weights = np.ones(len(y)) if weights is None else weights / weights.mean()
        self.n, kept = len(y), weights > 0
        self.X, self.shares = X[kept].astype(np.longdouble), weights[kept] / self.n
        self.likelihood = PartialLikelihood(y[kept], weights[kept], ties=model.ties)
        places = np.searchsorted(np.unique(y[:, -2]), y[kept, -2]).astype(np.longdouble)
        self.saturated = self.likelihood.value(100 * y[kept, -1] - 200 * places) / self.n
        self.terms = penalty_of(model, X.shape[1])
        self.is_convex = not any(isinstance(term, Concave) for term in self.terms)
        self.centred = (self.X - self.shares @ self.X) * (np.ptp(self.X, axis=0) > 0)
        self.spreads = np.sqrt(self.shares @ self.centred**2)

    def objective(self, w, b, blur=0):
        w = w.astype(np.longdouble)
        loss = self.likelihood.value(self.centred @ w) + 2 * self.n * np.sum(self.shares * blur)
        return loss / self.n + sum(term.value(w) for term in self.terms)

    def blur(self, w, b):
        sizes = np.abs(self.X) @ np.abs(w) + 1 + np.abs(np.log(self.n * self.shares))
        return ROUNDING * (sizes + self.shares @ sizes)

    def slack(self, w, b):
        return 2 * self.shares @ self.blur(w, b) + 1e-12 * abs(self.objective(w, b))

    def gap_floor(self, w, b):
        return self.shares @ self.blur(w, b) ** 2 / ROUNDING + self.slack(w, b)

    @cached_property
    def upper_bound(self):
        return min(self.baseline, self.objective(self._minimiser(), 0))

    def _minimiser(self):
        """From the last term to the first, a risk set is the one before and a few more shares.

        If a row has left it, it is summed afresh.
        """
        (n, p), truth, program = self.X.shape, self.likelihood, Program()
        scales, i = self.spreads + sum(term.scales(1.0) for term in self.terms), np.arange(n)
        w = program.variables(1 / np.where(scales > 0, scales, scales.max() or 1))
        x = program.variables(np.ones(n), -truth.observed / self.n)
        program.require_zero(n, 0, (i[:, None], w, self.centred), (i, x, -1))
        # exp(z) bounds each term's risk, over that at zero coefficients.
        factors, m = truth.factors[::-1], len(truth.masses)
        z, totals = program.variables(np.ones(m), truth.masses[::-1] / self.n), factors.sum(axis=1)
        added = np.diff(factors, axis=0, prepend=0)
        has_lost = (added < 0).any(axis=1)
        added[has_lost], nested = factors[has_lost], 1 + np.flatnonzero(~has_lost[1:])
        joined, rows = np.nonzero(added > 0)
        owners, parts = np.append(joined, nested), np.append(x[rows], z[nested - 1])
        sizes = np.append(added[joined, rows], totals[nested - 1]) / totals[owners]
        u = program.variables(np.ones(len(parts)))
        program.require_exponentials([(parts, 1), (z[owners], -1)], 0, (u, 1))
        program.require_nonnegative(m, 1, (owners, u, -sizes))
        for term in self.terms:
            term.add_to(program, w)
        coef = program.solve(1.0)[:p].astype(np.longdouble)
        for term in self.terms:
            coef = term.repair(coef)
        return coef

    def residuals(self, w, b):
        return -self.likelihood.gradient(self.centred @ w) / self.n
