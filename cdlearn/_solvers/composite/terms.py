"""The penalty g(w) of a composite problem, with its strength included: norms and their kin."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._kernels.data.scans import inner, norm
from ..._kernels.penalties import proximal
from ..._kernels.penalties.jacobian import Jacobian, by_label
from ..._types import EPSILON, Floats, Indices, Mask


class Term(proximal.Prox):
    """A convex function of `size` coefficients. By default it is a norm.

    Each subclass takes its constructor and `prox(v, step)` from a compiled class.
    """

    # Whether `prox` takes one step for each coordinate.
    takes_unequal_steps = True
    # Whether it is a sum over the coordinates.
    is_separable = False
    has_gap = True
    # Whether it ignores a constant added to every coefficient.
    ignores_constants = False
    # Whether it keeps most coefficients at zero, and has `violation` and `resized`.
    is_sparse = False
    # The curvature that smoothing by a step of one adds along a coordinate.
    smoothed_curvature = 1.0

    def value(self, w: Floats) -> float:
        """g(w), for a w that `prox` could have returned."""
        raise NotImplementedError

    def split(self, v: Floats, step: Any) -> tuple[Floats, Floats]:
        """prox(v), and the subgradient of g there that leads back to v."""
        w = self.proximal(v, step)
        return w, (v - w) / step

    def jacobian(self, v: Floats, step: Any, w: Floats) -> Jacobian:
        """A derivative of `prox` at v, where its value is w, in the variables w / sqrt(step)."""
        raise NotImplementedError

    def dual(self, c: Floats, noise: Floats) -> tuple[float, float]:
        """A factor s <= 1 at which the conjugate g*(s * c) is finite, and its value there.

        An excess of c within `noise` is rounding. The dual norm is the least step at which
        prox(c) vanishes, and Newton's method rises to it.
        """
        step, noise = 1.0, noise + EPSILON * np.abs(c).max()
        for _ in range(100):
            w = self.proximal(c, step)
            if np.all(np.abs(w) <= noise) or (value := self.value(w)) == 0:
                return 1 / step, 0.0
            step += max(inner(w, w) / value, 2 * EPSILON * step)
        return 0.0, 0.0

    def smoothed(self, x: Floats, step: float) -> tuple[float, float]:
        """Two parts of the smoothed value at x: g at a nearby point, and the cost of the move."""
        w = self.proximal(x, step)
        return self.value(w), norm(x - w) ** 2 / (2 * step)

    def excess_correlation(self, c: Floats, w: Floats) -> Floats:
        """By how much correlations c are too strong for a coefficient to stay at zero."""
        raise NotImplementedError

    def take(self, chosen: Indices) -> Term:
        """The same function of some of the coefficients, the rest being zero."""
        raise NotImplementedError


class Elastic(proximal.Separable, Term):
    """l1 * |w|_1 + l2 * |w|**2 / 2, where at most one of the two is non-zero."""

    is_separable = True

    def __init__(self, size: int, l1: float = 0.0, l2: float = 0.0) -> None:
        super().__init__(size, l1, l2)
        self.has_gap, self.is_sparse = l1 + l2 > 0, l1 > 0
        self.smoothed_curvature = float(self.has_gap)

    def value(self, w: Floats) -> float:
        return self.l1 * float(np.abs(w).sum()) + (self.l2 and self.l2 * inner(w, w) / 2)

    def split(self, v: Floats, step: Any) -> tuple[Floats, Floats]:
        shrinkage = v.clip(-step * self.l1, step * self.l1)
        w = (v - shrinkage) / (1 + step * self.l2)
        return w, shrinkage / step + self.l2 * w

    def jacobian(self, v: Floats, step: Any, w: Floats) -> Jacobian:
        return Jacobian((np.abs(v) >= step * self.l1) / (1 + step * self.l2))

    def dual(self, c: Floats, noise: Floats) -> tuple[float, float]:
        certain = np.maximum(np.abs(c) - noise, 0)
        if self.l2:
            return 1.0, inner(certain, certain) / (2 * self.l2)
        return self.l1 / max(certain.max(), self.l1), 0.0

    def excess_correlation(self, c: Floats, w: Floats) -> Floats:
        return np.abs(c) - self.l1

    def take(self, chosen: Indices) -> Term:
        return Elastic(len(chosen), self.l1, self.l2)


class GroupedNorms(proximal.Groups, Term):
    """l1 * |w|_1 + sum(strengths[g] * |w[labels == g]|)"""

    def __init__(self, l1: float, labels: Indices, strengths: Floats) -> None:
        super().__init__(l1, labels, strengths)
        self.labels, self.strengths = labels, strengths

    def _norms(self, w: Floats) -> Floats:
        return np.sqrt(np.bincount(self.labels, w * w))

    def value(self, w: Floats) -> float:
        return self.l1 * float(np.abs(w).sum()) + inner(self.strengths, self._norms(w))

    def jacobian(self, v: Floats, step: Any, w: Floats) -> Jacobian:
        norms = self._norms(w)[self.labels]
        is_free = (norms > 0) & (np.abs(v) >= step * self.l1)
        norms[norms == 0] = 1
        # Across the direction of w a norm is curved, and along it flat.
        curvature, direction = self.strengths[self.labels] / norms, w / norms
        kept = is_free / (1 + step * curvature)
        total = np.bincount(self.labels, kept * direction**2)[self.labels]
        radial = kept * direction * np.sqrt(step * curvature / np.where(total > 0, total, 1))
        return Jacobian(kept, by_label(radial, self.labels))

    def split(self, v: Floats, step: Any) -> tuple[Floats, Floats]:
        w, shrinkage = self.proximal(v, step), v.clip(-step * self.l1, step * self.l1)
        norms = self._norms(w)[self.labels]
        # v - w would lose digits where w is large, so the subgradient is taken from w itself.
        z = np.divide(
            self.strengths[self.labels] * w, norms, out=(v - shrinkage) / step, where=norms > 0
        )
        return w, shrinkage / step + z

    def dual(self, c: Floats, noise: Floats) -> tuple[float, float]:
        return super().dual(c - c.clip(-noise, noise), 0 * noise)


class PowerOfNorm(proximal.Power, Term):
    """strength * |w|**power"""

    def value(self, w: Floats) -> float:
        return float(self.strength * np.power(norm(w), self.power))

    def jacobian(self, v: Floats, step: Any, w: Floats) -> Jacobian:
        length, e = norm(w), self.power - 2
        lost = step * self.strength * self.power * np.power(length, e)
        kept, direction = np.ones(len(w)) / (1 + lost), w / (length or 1)
        radial = kept * direction * np.sqrt(e * lost / (1 + e * inner(lost * kept, direction**2)))
        return Jacobian(kept, radial[:, None], -1)

    def split(self, v: Floats, step: Any) -> tuple[Floats, Floats]:
        w = self.proximal(v, step)
        return w, self.strength * self.power * np.power(norm(w), self.power - 2) * w

    def dual(self, c: Floats, noise: Floats) -> tuple[float, float]:
        slope = norm(c - c.clip(-noise, noise))
        length = np.power(slope / (self.strength * self.power), 1 / (self.power - 1))
        return 1.0, float(slope * length * (1 - 1 / self.power))


class ChainVariation(proximal.Chain, Term):
    """l1 * |w|_1 + tv * sum(|w[j + 1] - w[j]|)"""

    takes_unequal_steps = False

    def __init__(self, size: int, l1: float, tv: float) -> None:
        super().__init__(size, l1, tv)
        self.ignores_constants, self.smoothed_curvature = l1 == 0, 2.0 + (l1 > 0)

    def value(self, w: Floats) -> float:
        return float(self.l1 * np.abs(w).sum() + self.tv * np.abs(np.diff(w)).sum())

    def _runs(self, w: Floats) -> tuple[Indices, Mask]:
        """A label for each run of equal coefficients, and where the L1 term does not hold them."""
        return np.cumsum(np.diff(w, prepend=w[0]) != 0), (w != 0) | (self.l1 == 0)

    def split(self, v: Floats, step: Any) -> tuple[Floats, Floats]:
        w, z = super().split(v, step)
        runs, is_free = self._runs(w)
        # v - w loses digits where w is large, but the signs give each run's sum of z exactly.
        jumps = np.diff(np.sign(np.diff(w)), prepend=0, append=0)
        missing = np.bincount(runs, self.l1 * np.sign(w) - self.tv * jumps - z)
        return w, z + is_free * (missing / np.bincount(runs))[runs]

    def jacobian(self, v: Floats, step: Any, w: Floats) -> Jacobian:
        runs, is_free = self._runs(w)
        averages = by_label(is_free / np.sqrt(np.bincount(runs))[runs], runs)
        return Jacobian(np.zeros(len(w)), averages)

    def smoothed(self, x: Floats, step: float) -> tuple[float, float]:
        """Each absolute value is smoothed on its own."""
        jumps = Elastic(len(x) - 1, self.tv).smoothed(np.diff(x), step)
        sizes = Elastic(len(x), self.l1).smoothed(x, step)
        return jumps[0] + sizes[0], jumps[1] + sizes[1]
