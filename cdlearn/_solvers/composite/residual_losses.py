"""The losses L(r) of a composite problem, scaled by n, with their conjugates.

A dual point q has one entry a row, and leaves out the weights: it acts as weights * q.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import brentq

from ..._kernels.data.scans import inner
from ..._kernels.linalg.weighted_sums import by_sign, signed_sums, weighted_inner
from ..._kernels.losses.huber import ProfiledHuber
from ..._kernels.penalties.jacobian import Jacobian
from ..._kernels.penalties.sets import InL1Ball
from ..._kernels.sweeps.smoothed import cubic_roots
from ..._types import EPSILON, Floats
from ..outliers import typical_size

# A residual is an outlier if it is this many times the typical one.
OUTLYING = 1e3


class ResidualLoss:
    """A weighted sum over the rows, for which L(c * r) = c**degree * L(r)."""

    degree: int

    def __init__(self, weights: Floats) -> None:
        self.weights = weights

    def norm(self, v: Floats) -> float:
        return math.sqrt(weighted_inner(self.weights, v, v))

    def size(self, v: Floats) -> float:
        """Like `norm` for an even v, but not inflated if v sits on a few rows."""
        below, above = signed_sums(self.weights, v)
        return (above - below) / math.sqrt(len(v))

    def value(self, r: Floats) -> float:
        return weighted_inner(self.weights, r, self.slopes(r)) / self.degree

    def slopes(self, r: Floats) -> Floats:
        """A subgradient, as a dual point."""
        raise NotImplementedError

    def intercept(self, r: Floats) -> float:
        """The b that minimises L(r - b); the middle one, if there are many."""
        raise NotImplementedError

    def conjugate(self, q: Floats) -> float:
        return 0.0

    def reach(self, q: Floats) -> float:
        """The largest factor, up to one, that brings q into the conjugate's domain."""
        return 1.0

    def outlier_limit(self, r: Floats) -> float:
        """The size beyond which these residuals act only by their signs; infinite if none do."""
        return math.inf

    def dual_prox(self, m: Floats, step: float) -> Floats:
        """The conjugate's proximal map, in the metric of the weights."""
        raise NotImplementedError

    def dual_jacobian(self, m: Floats, step: float, q: Floats) -> Jacobian:
        """The derivative of weights * dual_prox at m, where the map's value is q."""
        raise NotImplementedError

    def _mean(self, v: Floats) -> float:
        return inner(self.weights, v) / self.weights.sum()


class Squares(ResidualLoss):
    degree = 2

    def slopes(self, r: Floats) -> Floats:
        return r

    def intercept(self, r: Floats) -> float:
        return self._mean(r)

    def conjugate(self, q: Floats) -> float:
        return self.value(q)

    def dual_prox(self, m: Floats, step: float) -> Floats:
        return m / (1 + step)

    def dual_jacobian(self, m: Floats, step: float, q: Floats) -> Jacobian:
        return Jacobian(self.weights / (1 + step))


class FourthPowers(ResidualLoss):
    degree = 4

    def slopes(self, r: Floats) -> Floats:
        return r * r * r

    def intercept(self, r: Floats) -> float:
        mean = self._mean(r)
        centred = r - mean
        if (variance := self._mean(centred * centred)) == 0:
            return mean
        return mean + cubic_roots(3 * variance, np.array([self._mean(self.slopes(centred))]))[0]

    def conjugate(self, q: Floats) -> float:
        return 0.75 * weighted_inner(self.weights, q, np.cbrt(q))

    def dual_prox(self, m: Floats, step: float) -> Floats:
        return self.slopes(cubic_roots(step, m))

    def dual_jacobian(self, m: Floats, step: float, q: Floats) -> Jacobian:
        curvature = 3 * np.cbrt(q) ** 2
        return Jacobian(self.weights * curvature / (curvature + step))


class Pinball(ResidualLoss):
    """Each row costs max(low * r, high * r), with low < 0 < high."""

    degree = 1

    def __init__(self, weights: Floats, low: float, high: float) -> None:
        super().__init__(weights)
        self.low, self.high = low, high
        self._is_uniform = weights.min() == weights.max()

    def value(self, r: Floats) -> float:
        below, above = signed_sums(self.weights, r)
        return self.low * below + self.high * above

    def slopes(self, r: Floats) -> Floats:
        return by_sign(r, self.low, self.high)

    def intercept(self, r: Floats) -> float:
        if self._is_uniform:
            ranked, below = np.sort(r), np.arange(1.0, len(r) + 1)
        else:
            order = np.argsort(r)
            ranked, below = r[order], np.cumsum(self.weights[order])
        share = below[-1] * self.high / (self.high - self.low)
        # A tie must not be decided by the rounding of the weights.
        first, last = below.searchsorted([share * (1 - 1e-13), min(share * (1 + 1e-13), below[-1])])
        return float(ranked[first] + ranked[last]) / 2

    def reach(self, q: Floats) -> float:
        return 1 / max(1.0, q.max() / self.high, q.min() / self.low)

    def outlier_limit(self, r: Floats) -> float:
        present = r[self.weights > 0]
        limit = OUTLYING * typical_size(present)
        return limit if np.abs(present).max() > limit else math.inf

    def dual_prox(self, m: Floats, step: float) -> Floats:
        return m.clip(self.low, self.high)

    def dual_jacobian(self, m: Floats, step: float, q: Floats) -> Jacobian:
        return Jacobian(self.weights * (m == q))


class Largest(ResidualLoss):
    """n * max(|r|), over the rows that have any weight."""

    degree = 1

    def __init__(self, weights: Floats) -> None:
        super().__init__((weights > 0).astype(float))
        self._ball = InL1Ball(len(weights), len(weights))

    def slopes(self, r: Floats) -> Floats:
        worst, q = np.argmax(self.weights * np.abs(r)), np.zeros(len(r))
        q[worst] = len(r) * np.sign(r[worst]) * self.weights[worst]
        return q

    def intercept(self, r: Floats) -> float:
        present = r[self.weights > 0]
        return float(present.max() + present.min()) / 2

    def reach(self, q: Floats) -> float:
        return len(q) / max(len(q), inner(self.weights, np.abs(q)))

    def dual_prox(self, m: Floats, step: float) -> Floats:
        return self._ball.proximal(self.weights * m, step)

    def dual_jacobian(self, m: Floats, step: float, q: Floats) -> Jacobian:
        face = self._ball.jacobian(self.weights * m, step, q)
        return Jacobian(self.weights * face.diagonal, face.basis, face.sign)


class JointHuberLoss(ResidualLoss):
    """The largest sum(weights * q * r) for |q| <= epsilon and a mean square of q of at most one."""

    degree = 1

    def __init__(self, weights: Floats, epsilon: float) -> None:
        super().__init__(weights)
        self._epsilon, self._loss = epsilon, ProfiledHuber(np.zeros(len(weights)), weights, epsilon)

    def _scaled(self, r: Floats, scale: float) -> Floats:
        q = r / scale if scale else self._epsilon * np.sign(r)
        return q.clip(-self._epsilon, self._epsilon)

    def slopes(self, r: Floats) -> Floats:
        return self._scaled(r, self._loss.scale_at(r))

    def intercept(self, r: Floats) -> float:
        present = r[self.weights > 0]
        if (low := present.min()) == (high := present.max()):
            return float(low)
        accuracy = max(EPSILON * np.median(np.abs(present)), 1e-300)
        return brentq(
            lambda b: self._mean(self.slopes(r - b)), low, high, xtol=accuracy, maxiter=2000
        )

    def reach(self, q: Floats) -> float:
        return 1 / max(1.0, np.abs(q).max() / self._epsilon, math.sqrt(self._mean(q * q)))

    def dual_prox(self, m: Floats, step: float) -> Floats:
        return self._scaled(m, max(self._loss.scale_at(m), 1.0))

    def dual_jacobian(self, m: Floats, step: float, q: Floats) -> Jacobian:
        scale = max(self._loss.scale_at(m), 1.0)
        diagonal = self.weights * (np.abs(q) < self._epsilon) / scale
        normal = diagonal * q
        if scale == 1 or not (square := inner(normal, q)) > 0:
            return Jacobian(diagonal)
        return Jacobian(diagonal, normal[:, None] / math.sqrt(square), -1.0)
