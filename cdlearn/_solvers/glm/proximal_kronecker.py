"""Proximal steps in an approximation of the multinomial loss's Hessian.

It has each coefficient's own curvature on its diagonal. In those units it is the Kronecker product
of the features' shared correlations with a matrix that has little curvature along a shift of all
classes. Models and gradients are flat, with the intercepts last.
"""

from __future__ import annotations

import numpy as np

from ..._kernels.penalties.feature_rows import proximal_map, proximal_sweeps
from ..._kernels.penalties.penalty import ElasticNet, Penalty
from ..._types import Floats, Indices
from .class_moments import LEAST_LEFT, ClassMoments


class ProximalKronecker:
    """For the chosen `features`. Until it has been told to `correlate` them, it is diagonal."""

    def __init__(self, penalty: Penalty, features: Indices, n_classes: int) -> None:
        self._penalty, self._features = penalty, features
        self._correlations: Floats | None = None
        if isinstance(penalty, ElasticNet) and penalty.l2:
            firsts = n_classes * features
            self._l1_over_l2 = penalty.radii()[firsts] / penalty.curvatures()[firsts]

    def renew(self, moments: ClassMoments) -> None:
        """Take a new diagonal, and new means."""
        self._means, totals = moments.means, moments.totals
        diagonal = np.where(moments.squares[:, None] > 0, moments.diagonal(), 1)
        self._diagonal = np.vstack([diagonal, totals])
        self._steps = 1 / self._diagonal
        self._typical = np.append(moments.squares, totals.sum())[:, None] / len(totals)
        # The loss ignores a shift of all classes, so that direction loses most of its curvature.
        self._shift = np.sqrt((1 - LEAST_LEFT) * totals / totals.sum())
        self.metric = self._steps.ravel()

    def correlate(self, moments: ClassMoments) -> None:
        scales = 1 / np.sqrt(np.where(moments.squares > 0, moments.squares, np.inf))
        lower = (moments.gram() * scales * scales[:, None]).astype(np.float32)
        self._correlations = np.ascontiguousarray(lower + np.tril(lower, -1).T)

    def step(self, x: Floats, gradient: Floats, length: float, n_sweeps: int) -> Floats:
        """Where the penalty and the quadratic at x are least. A `length` below one damps it."""
        steps = self._steps
        if length < 1:
            # The least curvatures are the least to be trusted, so they rise most.
            damping = np.maximum(self._diagonal, self._typical)
            steps = 1 / (self._diagonal + (1 / length - 1) * damping)
        start, (slopes, sums) = x.reshape(steps.shape), self._centred(gradient)
        end, rows = start.copy(), (self._penalty, self._features)
        if self._correlations is None:
            end[:-1] -= steps[:-1] * slopes
            proximal_map(*rows, end[:-1], steps[:-1])
        else:
            hessian = self._correlations, self._shift
            proximal_sweeps(*rows, end[:-1], steps[:-1], slopes, *hessian, n_sweeps)
        if self._means is not None:
            end[-1] -= steps[-1] * sums + np.einsum("jk,jk->k", self._means, (end - start)[:-1])
        self._shift_rows(end[:-1])
        return end.ravel()

    def _shift_rows(self, w: Floats) -> None:
        """Shift each feature's coefficients to their least penalty, which the loss cannot see.

        For an elastic net that is a median (Li and Osher, "A new median formula with applications
        to PDE based denoising"). Sparse rows are left, as zero is about theirs.
        """
        penalty, n_classes = self._penalty, w.shape[1]
        if not isinstance(penalty, ElasticNet):
            w -= w.mean(axis=1, keepdims=True)
        elif len(rows := np.flatnonzero(2 * np.count_nonzero(w, axis=1) > n_classes)):
            dense, sides = w[rows], np.linspace(-1, 1, n_classes + 1)
            if penalty.l2:
                others = dense.mean(axis=1, keepdims=True) + np.outer(self._l1_over_l2[rows], sides)
            else:
                others = np.tile(sides * np.finfo(np.float64).max, (len(rows), 1))
            points = np.partition(np.hstack([dense, others]), n_classes)
            w[rows] = dense - points[:, n_classes, None]

    def residual(self, x: Floats, gradient: Floats) -> Floats:
        """A diagonal proximal step, in the gradient's units. It is zero only at the optimum."""
        start, (slopes, sums) = x.reshape(self._steps.shape), self._centred(gradient)
        result, steps = np.empty_like(start), self._steps[:-1]
        end = start[:-1] - steps * slopes
        proximal_map(self._penalty, self._features, end, steps)
        result[:-1], result[-1] = (start[:-1] - end) / steps, sums
        return result.ravel()

    def _centred(self, gradient: Floats) -> tuple[Floats, Floats]:
        matrix = gradient.reshape(self._steps.shape)
        slopes, sums = matrix[:-1], matrix[-1]
        return slopes if self._means is None else slopes - self._means * sums, sums
