"""Nesterov's smoothing of the loss and the penalty: "Smooth minimization of non-smooth functions".

Each is a maximum over dual points, from which a strongly convex function of them is taken. That
lowers the objective by a bias in proportion to the smoothing, which must shrink as a fit goes on.
"""

from __future__ import annotations

import math

import numpy as np

from ..._kernels.data.scans import inner, norm
from ..._kernels.penalties.coupled import ChainVariation
from ..._kernels.penalties.penalty import Penalty, uniform_net
from ..._kernels.sweeps import smoothed
from ..._types import ROUNDING, Floats
from ..linalg.linear_maps import Columns
from .envelopes import Smoothing
from .problem import CompositePoint, CompositeProblem
from .residual_losses import OUTLYING, Largest, Pinball

# The factor by which the smoothing falls when its bias limits the model.
SHRINKING = 3.0


def _smoothed(term: Penalty, x: Floats, step: float) -> tuple[float, float]:
    """Two parts of the smoothed value at x: the term at a nearby point, and the move's cost."""
    w = term.proximal(x, step)
    return term.value(w), norm(x - w) ** 2 / (2 * step)


class Nesterov(Smoothing):
    """At a `smoothing` of one, the loss and the penalty are about as curved as least squares."""

    kernel: smoothed.Huber

    def __init__(self, problem: CompositeProblem, smoothing: float) -> None:
        self._problem, loss, n = problem, problem.loss, problem.design.length
        self._columns = columns = Columns(problem.design, problem.fit_intercept)
        # Outliers are pulled in, so that smoothed values keep their digits, but only so far that
        # they are still outliers beside their limit: no run of steps could reach them.
        self._target = problem.baseline.clipped(problem.target, OUTLYING)
        self._unit = problem.slope_ratio(problem.inliers)
        self._squared_norms = self._squares = columns.squares(loss.weights)
        self._term, self._tv = problem.term, 0.0
        if isinstance(term := problem.term, ChainVariation):
            # Each absolute value is smoothed on its own, so that only the neighbours count.
            self._term, self._tv = uniform_net(len(problem.design), term.l1), term.tv
        shared = columns.vectors, columns.size, loss.weights, self._term, self._tv
        if isinstance(loss, Largest):
            self.kernel = smoothed.SoftMaximum(*shared, -n, n)
            self._squares = n * self.kernel.peaks() ** 2
        elif isinstance(loss, Pinball):
            self.kernel = smoothed.Huber(*shared, loss.low, loss.high)
        else:
            self.kernel = smoothed.Huber(*shared, -math.inf, math.inf)
        self._smooth_by(smoothing)

    def _smooth_by(self, smoothing: float) -> None:
        problem, kernel, self._smoothing = self._problem, self.kernel, smoothing
        kernel.width = smoothing / self._unit if problem.loss.degree == 1 else 1.0
        kernel.step = smoothing / (self._unit * problem.typical_squared_norm)
        self.bound = self._squares / kernel.width
        n_terms = (not self._term.is_zero) + 2 * (self._tv > 0)
        self.bound[: len(problem.design)] += n_terms / kernel.step

    def coordinates(self, w: Floats) -> Floats:
        return self._problem.with_intercept(self._columns, w)

    def state(self, x: Floats) -> Floats:
        return np.concatenate([x, self._target - self._columns.combine(x)])

    def _smoothed_loss(self, r: Floats) -> tuple[float, Floats]:
        """Its value, and its slopes as a dual point."""
        loss, width = self._problem.loss, self.kernel.width
        if isinstance(loss, Largest):
            top = np.abs(r * loss.weights).max()
            up, down = (np.exp(np.minimum(s - top, 0) / width) * loss.weights for s in (r, -r))
            mass = up.sum() + down.sum()
            value = top + width * math.log(mass / (2 * loss.weights.sum()))
            return len(r) * value, len(r) / mass * (up - down)
        q = (r / width).clip(loss.low, loss.high) if isinstance(loss, Pinball) else r
        return inner(loss.weights * q, r - width * q / 2), q

    def examine(self, state: Floats) -> tuple[CompositePoint, float]:
        problem, step = self._problem, self.kernel.step
        x, r, loss = state[: len(problem.design)], state[self._columns.size :], problem.loss
        (misfit, q), (penalty, move) = self._smoothed_loss(r), _smoothed(self._term, x, step)
        if self._tv:
            jumps = _smoothed(uniform_net(len(x) - 1, self._tv), np.diff(x), step)
            penalty, move = penalty + jumps[0], move + jumps[1]
        # The Lagrangian at x and its dual points is the dual objective once x is stationary.
        self._lagrangian = inner(loss.weights * q, r) - loss.conjugate(q) + penalty + 2 * move
        self._q_size = loss.size(q)
        return problem.examine(problem.term.proximal(x, step), q), misfit + penalty + move

    def sharpen(self, state: Floats, point: CompositePoint) -> bool:
        problem, certificate = self._problem, point.certificate
        if problem.term.has_gap:
            r = self._target - problem.design.combine(point.coef) - point.intercept
            bias = problem.loss.value(r) + problem.term.value(point.coef) - self._lagrangian
            is_biased = certificate.gap <= 2 * bias / len(r)
        else:
            norms = np.sqrt(np.where(self._squared_norms, self._squared_norms, np.inf))
            goal = min(certificate.stationarity / 2, self._smoothing) * self._q_size
            is_biased = norm(self.kernel.gradient(state) / norms) <= goal
        if is_biased := is_biased and self._smoothing > ROUNDING:
            self._smooth_by(self._smoothing / SHRINKING)
        return is_biased
