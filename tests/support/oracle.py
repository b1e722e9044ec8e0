"""The truth about a problem: its objective, a near-optimal point, and its stationarity.

Values are computed in extended precision, from the data exactly as the estimator gets it.
"""

from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np

from .cones import Program
from .oracle_losses import LogLink, LogLoss, MarginLoss, Pinball, Trials, loss_of
from .oracle_penalties import Concave, penalty_of

# The share of its terms' sizes by which rounding may move a prediction.
ROUNDING = 100 * np.finfo(float).eps


class Oracle:
    # The least that the loss could be, under any scores.
    saturated = 0.0

    def __init__(self, model, X, y, weights=None):
        """The model gives only its parameters. A classifier's labels are -1 and 1."""
        weights = np.ones(len(y)) if weights is None else weights
        if getattr(model, "class_weight", None):
            weights = weights * np.where(y > 0, model.class_weight[1], 1)
        self.X, self.y, weights = (a[weights > 0].astype(np.longdouble) for a in (X, y, weights))
        scales = 1.0
        if getattr(model, "standardize", False):
            # A constant column is held at zero, as if it were empty, unless it has no penalty.
            factors = 1 if model.penalty_weights is None else model.penalty_weights
            self.X[:, (np.ptp(self.X, axis=0) == 0) & (model.alpha * factors > 0)] = 0
            deviations = self.X - np.average(self.X, axis=0, weights=weights)
            scales = np.sqrt(np.average(deviations**2, axis=0, weights=weights)).astype(float)
        self.loss = loss_of(model, self.y, weights)
        self.terms = penalty_of(model, X.shape[1], scales)
        self.is_convex = not any(isinstance(term, Concave) for term in self.terms)
        self.is_positive = getattr(model, "positive", False)
        self.fit_intercept, self.shares = model.fit_intercept, weights / weights.sum()
        self.means = self.fit_intercept * (self.shares @ self.X)
        self.centred = self.X - self.means
        self.centred[:, self.fit_intercept & (np.ptp(self.X, axis=0) == 0)] = 0
        self.spreads = np.sqrt(self.shares @ self.centred**2)
        self.level = self.loss.best_constant(0 * self.y) if self.fit_intercept else 0.0
        self.unit = self._unit(self.loss)

    def _unit(self, loss):
        """The likely size of a score."""
        if isinstance(loss, MarginLoss | LogLink | Trials):
            return 1.0
        return np.sqrt(self.shares @ (loss.origin - self.level) ** 2)

    def allows(self, w):
        return all(term.allows(w) for term in self.terms)

    def objective(self, w, b, blur=0):
        """With a `blur`, the most that it can be if each score moves so far."""
        w = w.astype(np.longdouble)
        scores = self.X @ w + b
        rows = np.maximum(self.loss.rows(scores + blur), self.loss.rows(scores - blur))
        return self.loss.total(rows) + sum(term.value(w) for term in self.terms)

    def blur(self, w, b):
        """How far rounding may move each score. Centring adds the mean row's terms to its own."""
        sizes = np.abs(self.X) @ np.abs(w) + abs(b)
        has_link = isinstance(self.loss, LogLink | Trials)
        sizes += 1 + np.abs(self.loss.origin) if has_link else np.abs(self.y)
        return ROUNDING * (sizes + self.shares @ sizes)

    def slack(self, w, b):
        """How far rounding may move the objective."""
        rise = self.objective(w, b, self.blur(w, b)) - (1 - 1e-12) * self.objective(w, b)
        return rise + ROUNDING * sum(term.sizes(w) for term in self.terms)

    def gap_floor(self, w, b):
        """How far rounding may move a gap, whose terms are as large as those of a score."""
        sizes = self.blur(w, b) / ROUNDING
        # Far out a log loss is linear, but one ulp of w still moves its slopes at curvature 1/4.
        curved = isinstance(self.loss, LogLoss | Trials) * self.shares @ sizes**2 / 4
        return ROUNDING * (self.objective(w, b, sizes) + curved)

    @cached_property
    def baseline(self):
        """The objective at zero coefficients and their best intercept, if that is allowed."""
        zeros = np.zeros(self.X.shape[1])
        return self.objective(zeros, self.level) if self.allows(zeros) else np.inf

    @cached_property
    def upper_bound(self):
        """The objective at Clarabel's point, however rough that is, or at zero if that is lower."""
        losses = [self.loss]
        if isinstance(self.loss, Pinball):
            # An outlier acts by its sign alone, and its size only costs Clarabel digits.
            limit = 1000 * np.median(np.abs(self.y - self.level))
            if 0 < limit < np.abs(self.y - self.level).max():
                clipped = self.y.clip(self.level - limit, self.level + limit)
                losses.append(replace(self.loss, y=clipped))
        spreads = [self.spreads]
        # A few large values or weights hide a column's usual size.
        usual = np.median(np.abs(self.X - self.fit_intercept * np.median(self.X, axis=0)), axis=0)
        usual = np.where(usual > 0, usual, self.spreads)
        if ((usual > 100 * self.spreads) | (self.spreads > 100 * usual)).any():
            spreads.append(usual)
        best = self.baseline
        for loss, spread in product(losses, spreads):
            size = loss.total(loss.rows(self.level)) or 1
            best = min(best, self.objective(*self._solve(loss, spread, size)))
        # Clarabel's tolerances are absolute, so a small objective needs another, rescaled run.
        if 1e-14 * size < best < 1e-4 * size:
            best = min(best, self.objective(*self._solve(loss, spread, best)))
        return best

    def _solve(self, loss, spreads, size):
        """A loss that has no cones takes Newton's steps, each of which is a program."""
        if not isinstance(loss, Trials):
            return self._solve_program(loss, spreads, size)
        w, b = np.zeros(self.X.shape[1]), self.level
        for _ in range(15):
            v, c = self._solve_program(replace(loss, around=self.X @ w + b), spreads, size)
            before = self.objective(w, b) if self.allows(w) else np.inf
            points = [(v + t * (w - v), c + t * (b - c)) for t in 1 - 0.5 ** np.arange(12)]
            # Rounding may take a point between two feasible ones outside.
            points = points[:1] + [point for point in points[1:] if self.allows(point[0])]
            w, b = min(points, key=lambda point: self.objective(*point))
            if not self.objective(w, b) < (1 - 1e-8) * before:
                break
        return w, b

    def _solve_program(self, loss, spreads, size):
        (n, p), unit, size = self.X.shape, self._unit(loss) or 1, float(size)
        scales = spreads / unit + sum(term.scales(size) for term in self.terms)
        program, i = Program(), np.arange(n)
        w = program.variables(1 / np.where(scales > 0, scales, scales.max() or 1))
        b, x = program.variables(unit), program.variables(np.full(n, unit))
        scores = (i[:, None], w, self.centred), (i, b, float(self.fit_intercept))
        program.require_zero(n, self.level - loss.origin, *scores, (i, x, -1))
        loss.add_to(program, x)
        for term in self.terms:
            term.add_to(program, w)
        point = program.solve(size).astype(np.longdouble)
        coef = point[:p]
        for term in self.terms:
            coef = term.repair(coef)
        return coef, self.fit_intercept * (self.level + point[b[0]] - self.means @ coef)

    def residuals(self, w, b):
        """Minus the gradient of the loss in the scores."""
        return self.shares * self.loss.residuals(self.X @ w + b)

    def violations(self, w, b):
        """How far each coordinate is from its first-order condition, in units of the scores."""
        curvature = getattr(self.loss, "curvature", 1)
        residuals = self.residuals(w, b) / curvature
        correlations = residuals @ self.centred
        spreads = np.where(self.spreads > 0, self.spreads, np.inf)
        at_zero, here, at_one, at_two = (
            sum(term.slopes(v) for term in self.terms) / curvature
            for v in (0 * w, w, 0 * w + 1, 0 * w + 2)
        )
        # A ridge term leaves less to gain from the same slope.
        spreads = np.sqrt(spreads**2 + np.maximum(at_two - at_one, 0))
        excess = (correlations if self.is_positive else np.abs(correlations)) - at_zero
        via_zero = excess.clip(0) / spreads + np.abs(w) * self.spreads
        in_place = np.abs(correlations - here * np.sign(w)) / spreads
        return np.append(np.minimum(via_zero, in_place), self.fit_intercept * abs(residuals.sum()))

    def distance(self, w, b):
        """The root mean square of the residuals, in the same units."""
        total = self.residuals(w, b) ** 2 @ (1 / self.shares)
        return np.sqrt(total) / getattr(self.loss, "curvature", 1)

    def outside_row_space(self, w):
        """The length of the part of w that no equation sees; zero if the rank is unclear."""
        _, values, directions = np.linalg.svd(self.centred.astype(float), full_matrices=False)
        size = np.abs(self.X).max()
        seen = directions[values > ROUNDING * size]
        # The rank must not hang on the columns' units or on the weights.
        units = np.where(self.spreads > 0, self.spreads, 1)
        scaled = np.sqrt(self.shares)[:, None] * self.centred / units
        scaled_values = np.linalg.svd(scaled.astype(float), compute_uv=False)
        ranks = {np.sum(scaled_values > limit) for limit in (1e-5, 1e-12)}
        is_clear = ranks == {len(seen)} == {np.sum(values > 1e-5 * size)}
        return np.linalg.norm(w - seen @ w @ seen) if is_clear else 0.0
