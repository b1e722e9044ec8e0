"""The SVM's dual over a working set, whose block of K is in memory.

Greedy steps are cheap, but crawl if the block is badly conditioned, as under a large C. So the
active-set method takes over once they have cost as much as it would. `small_svm.Solver` has the
same plan with less overhead, but for a limited time. It goes first on a block that holds the whole
support, and alone if K is indefinite.
"""

from __future__ import annotations

import numpy as np

from ..._data.kernel import NotSemidefiniteError
from ..._kernels.linalg.active_set import ActiveSet
from ..._kernels.penalties.penalty import BoxedQuadratic
from ..._kernels.sweeps.greedy import descend_by_pairs, descend_singly
from ..._kernels.sweeps.small_svm import Solver
from ..._types import LARGEST, ROUNDING, Floats, Indices, Mask
from .. import costs
from ..svm.few_rows import STIFFNESS, minimise_with_fixed_sum
from .svm_problem import KernelDual

# Nanoseconds for each coordinate of the block in a greedy step, and for each entry that the
# active-set method reads.
GREEDY_ENTRY, FACTOR_ENTRY = 1.5, 0.15
# The active-set method gives up after this many times its expected cost.
NEWTON_OVERRUN = 100
# `Solver` renews its factor often, so on a hard block it gets only this share of its usual time.
TRIAL = 0.08
# A Newton step is dropped if the entries, which should cancel, sum to this share of their sizes.
MOST_IMBALANCE = 1e-3


def newton_time(n_free: int, size: int) -> float:
    """Nanoseconds for a factor, and for a change of it for one free coordinate in 25."""
    return FACTOR_ENTRY * (n_free**3 / 6 + (10 + n_free / 25) * (n_free + 8) * (size + 2 * n_free))


class Block:
    """Some coordinates of the dual, and its Hessian on them.

    `greedy_time` is about the nanoseconds that the last call of `minimise` spent on greedy steps.
    """

    def __init__(self, problem: KernelDual, chosen: Indices, holds_support: bool) -> None:
        self.chosen, self._has_intercept = chosen, problem.has_intercept
        self.greedy_time, self._is_convex = 0.0, problem.is_convex
        is_tried_compiled = problem.has_intercept and (holds_support or not problem.is_convex)
        # It is kept between calls, for its count of the time since Newton's last turn.
        self._solver = Solver(len(chosen)) if is_tried_compiled else None
        rows = problem.samples[chosen]
        self._hessian = problem.design.block(rows, rows)
        # Rounding can leave the block slightly indefinite. This damps the steps, not the solution.
        self._damping = problem.entry_error * problem.scales[chosen] ** 2
        self._least_curvature = max(self._damping.min(), 1 / LARGEST)
        self._diagonal = problem.curvature[chosen]
        self._hessian.flat[:: len(chosen) + 1] += self._diagonal
        self._lower, self._upper = (bound[chosen] for bound in problem.box)

    def products(self, step: Floats) -> Floats:
        """The block of K, times a step. BLAS would leave its threads spinning."""
        return np.einsum("ij,j->i", self._hessian, step) - self._diagonal * step

    def minimise(self, u: Floats, slopes: Floats, enough: float, spare_time: float) -> bool:
        """Move u until none of its downhill `slopes`, which follow it, is violated by `enough`.

        Return whether Newton's method ran. It does in any case if it fits in the `spare_time`.
        """
        quadratic, size, self.greedy_time = (self._hessian, self._lower, self._upper), len(u), 0.0
        if (solver := self._solver) is not None:
            is_solved = solver.descend(
                *quadratic, u, slopes, enough, TRIAL if self._is_convex else 1
            )
            is_newton = solver.has_used_newton
            if is_solved and self._newton_time(u) < spare_time:
                solver.descend(*quadratic, u, slopes, 0.0)
            if is_solved or not self._is_convex:
                return is_newton or solver.has_used_newton
            self._solver = solver = None
            if not np.isfinite(slopes).all():
                raise NotSemidefiniteError
            # Greedy steps have had their turn, and have shown which coordinates are free.
            self.greedy_time = self._newton_time(u)
            self._newton(u, slopes, enough)
            return True
        descend = descend_by_pairs if self._has_intercept else descend_singly
        while True:
            n_steps = descend(*quadratic, u, slopes, enough, 2 * size, self._least_curvature)
            if not np.isfinite(slopes).all():
                raise NotSemidefiniteError
            is_solved = n_steps < 2 * size
            self.greedy_time += n_steps * size * GREEDY_ENTRY + costs.PYTHON_CALL
            if self._newton_time(u) < (spare_time if is_solved else self.greedy_time):
                self._newton(u, slopes, enough)
                return True
            if is_solved:
                return False

    def _is_free(self, u: Floats) -> Mask:
        return (self._lower < u) & (u < self._upper)

    def _newton_time(self, u: Floats) -> float:
        return newton_time(int(self._is_free(u).sum()), len(u))

    def _damped(self, gram: Floats) -> Floats:
        gram.flat[:: len(gram) + 1] += self._damping
        return gram

    def _newton(self, u: Floats, slopes: Floats, enough: float) -> None:
        work_limit = NEWTON_OVERRUN * max(self._newton_time(u) / FACTOR_ENTRY, len(u) ** 2)
        zeros = np.zeros(len(u))
        box = BoxedQuadratic(zeros, zeros, self._lower, self._upper)
        if not self._has_intercept:
            ActiveSet(self._damped(self._hessian.copy()), box, u, -slopes).minimise(work_limit)
            return
        # Moving the origin to one row changes nothing for steps that sum to zero, and keeps the
        # digits of a K that is nearly constant.
        origin = self._hessian.diagonal().argmin()
        gram = self._hessian - self._hessian[origin]
        gram -= gram[:, origin, None].copy()
        # The penalty on the sum costs digits, so the free coordinates share it. In a small box it
        # must be stiffer, to move the intercept far enough.
        is_free = self._is_free(u)
        curvature = _middle(gram.diagonal()) / max(int(is_free.sum()), 1)
        rho = STIFFNESS * max(curvature, enough / (abs(u).max() or 1), self._least_curvature)
        gram += rho
        self._damped(gram)
        gradient = _middle(slopes[is_free] if is_free.any() else slopes) - slopes
        moved = u.copy()
        method = ActiveSet(gram, box, moved, gradient)
        minimise_with_fixed_sum(method, moved, gradient, rho, u.sum(), work_limit)
        step = moved - u
        if abs(step.sum()) <= MOST_IMBALANCE * abs(step).sum() + 4 * ROUNDING * abs(u).sum():
            u[:] = moved


def _middle(values: Floats) -> float:
    """A median, in a fifth of the time that NumPy's takes on a small array."""
    return float(np.sort(values)[len(values) // 2])
