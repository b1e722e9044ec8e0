"""A head start for the SVMs of many labels on sparse rows: sweeps that they all share.

These only propose the duals, in float32. Each label's own solver then certifies them, and goes on
if it must.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._data.design import Design
from ..._kernels.costs import LINE
from ..._kernels.data.scans import Term, along, inner
from ..._kernels.sweeps.label_lanes import N_LANES, sweep_lanes
from ..._types import SINGLE_LARGEST, SINGLE_ROUNDING, Floats, Mask
from ..costs import MOST_HARDNESS, MOST_ROWS_PER_FEATURE
from ..monitor import Solution
from ..settings import Settings
from ..sweeps.sampling import Sampling
from .few_rows import MOST_ROWS
from .problem import MarginPoint, SupportVectorDual
from .shrinking import solve_with_shrinking

# After these, the slow labels are better off with their own sweeps, which skip most rows.
MOST_EPOCHS = 20
# A gap that is summed during an epoch is at least about this many times that at its end.
GAP_LAG = 2
# The square of the constant feature, in typical curvatures of a row over sqrt(n).
CONSTANT_FEATURE = 3


class HeadStart(NamedTuple):
    """One label's dual, and the epochs that it took."""

    dual: Floats
    n_epochs: int

    def finish(
        self, problem: SupportVectorDual, settings: Settings
    ) -> tuple[Solution, MarginPoint]:
        # A cold start is already exact on empty rows, which no sweep can move.
        cold = problem.start(None)
        u = np.where(cold != 0, cold, np.clip(self.dual, *problem.box))
        settings = replace(settings, epochs_spent=self.n_epochs)
        solution, point = solve_with_shrinking(problem, u, settings)
        return replace(solution, methods=("shared_sweeps", *solution.methods)), point


class SharedSweeps:
    """The part of the work that is the same for all labels."""

    def __init__(
        self,
        rows: Design,
        costs: Floats,
        is_squared: bool,
        has_intercept: bool,
        settings: Settings,
        constant_square: float = 0.0,
    ) -> None:
        # The rows are not centred: an intercept makes up for that.
        self._vectors = rows.vectors.replace(vector_shift=None, position_shift=None)
        self._costs, self._has_intercept = costs, has_intercept
        self._is_squared, self._settings = is_squared, settings
        squares = along(self._vectors, None, rows.n_threads, Term.MOMENTS)[:, 1].copy()
        hardness = inner(costs, squares + constant_square) / np.count_nonzero(costs)
        extreme = max(1 / costs[costs > 0].min(), costs.max(), squares.max())
        fits_float32 = extreme < SINGLE_LARGEST and hardness > 1 / SINGLE_LARGEST
        self.is_promising = fits_float32 and hardness <= MOST_HARDNESS
        if not self.is_promising:
            return
        typical = (1 + hardness) / costs.mean()
        self._rho = CONSTANT_FEATURE * typical / math.sqrt(len(costs)) * has_intercept
        self._rho += constant_square
        curvature = 0.5 * is_squared / np.where(costs > 0, costs, np.inf)
        # Rounded up, so that a row on its bound is still there once it is clipped in float64.
        upper = np.where(costs > 0, np.inf, 0) if is_squared else costs * (1 + SINGLE_ROUNDING)
        steps = 1 / np.maximum(squares + self._rho + curvature, 1 / SINGLE_LARGEST**2)
        self._rows = np.column_stack([costs, curvature, upper, steps]).astype(np.float32)

    @staticmethod
    def suit(rows: Design, n_labels: int, settings: Settings) -> bool:
        """Whether the sizes and settings are those for which shared sweeps are made."""
        n, p = len(rows), rows.length
        is_wide = min(n, p) > MOST_ROWS and n <= MOST_ROWS_PER_FEATURE * p
        is_free = settings.is_automatic and settings.max_iter > MOST_EPOCHS
        # One group would keep only one thread busy.
        return n_labels > N_LANES and rows.n_indexed > 0 and is_wide and is_free

    @staticmethod
    def groups(n_labels: int) -> list[list[int]]:
        """The labels that share sweeps. The threads have no say in this, nor so in the models."""
        parts = np.array_split(np.arange(n_labels), math.ceil(n_labels / N_LANES))
        return [part.tolist() for part in parts]

    def run(self, members: Sequence[Mask]) -> list[HeadStart]:
        """For up to N_LANES labels, given the rows that have each."""
        n, n_labels, costs = len(self._costs), len(members), self._costs
        # Spare lanes repeat the labels.
        is_member = np.array([members[t % n_labels] for t in range(N_LANES)])
        signs = np.ascontiguousarray(2 * is_member.T.astype(np.int8) - 1)
        positive = np.array([costs[each].sum() for each in is_member])
        baselines, levels = self._empty_models(positive, costs.sum() - positive)
        intercepts = (levels * self._has_intercept).astype(np.float32)
        a, w = _aligned_zeros(n), _aligned_zeros(self._vectors.length)
        sampler = Sampling("shuffle", n, 1).sampler(self._settings.seed)
        tol, n_epochs, is_near = max(self._settings.tol, SINGLE_ROUNDING), 0, False
        while n_epochs < MOST_EPOCHS and not is_near:
            gaps, objectives, totals = sweep_lanes(
                self._vectors, sampler, self._rows, signs, self._is_squared, self._rho, a, w,
                intercepts,
            )  # fmt: skip
            if self._has_intercept:
                # A step of the method of multipliers, for the constraint sum(u) = 0.
                intercepts += self._rho * totals
                gaps += totals**2
            allowed = tol * np.minimum(objectives, baselines - objectives)
            n_epochs, is_near = n_epochs + 1, bool((gaps <= GAP_LAG * allowed).all())
        duals = (a * signs).T[:n_labels].astype(np.float64, order="C")
        duals[~np.isfinite(duals)] = 0
        return [HeadStart(dual, n_epochs) for dual in duals]

    def _empty_models(self, positive: Floats, negative: Floats) -> tuple[Floats, Floats]:
        """The objective and the intercept at zero coefficients, from each side's total cost."""
        total = positive + negative
        if not self._rho:
            return total, np.zeros(N_LANES)
        if self._is_squared:
            return 4 * positive * negative / total, (positive - negative) / total
        return 2 * np.minimum(positive, negative), np.sign(positive - negative)


def _aligned_zeros(n_rows: int) -> np.ndarray:
    """Rows of lanes, none of which straddles two cache lines."""
    memory = np.zeros((n_rows + 1) * N_LANES, np.float32)
    first = -memory.ctypes.data % LINE // memory.itemsize
    return memory[first : first + n_rows * N_LANES].reshape(n_rows, N_LANES)
