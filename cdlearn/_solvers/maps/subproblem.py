"""A convex quadratic plus h(Mw), minimised to rounding by the method of multipliers.

The objective is piecewise quadratic. Once the rounds have found the right piece, each is one
linear solve that divides the error by the sharpness, so the last digits come cheaply.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._kernels.data.scans import inner, norm
from ..._types import ROUNDING, VISIBLE, Floats
from ..linalg.curvatures import Curvature, Diagonal
from ..linalg.linear_maps import Identity
from ..linalg.multipliers import MOST_GROWTH, MOST_STEPS, Clipped, MethodOfMultipliers, Round, Term
from ..linalg.newton_system import NewtonSystem
from .hinges import Hinges, rounding_of
from .rounds import MappedRound

# Enough to raise the sharpness as far as rounding allows, even if most rounds are hard.
MOST_ROUNDS = 40
# The stiffest and the softest directions differ by its square, which a factor must resolve.
MOST_SHARPNESS = (VISIBLE * ROUNDING) ** -0.5


@dataclass(frozen=True)
class Quadratic:
    """gradient @ step + step @ (hessian + diag(ridge)) @ step / 2. Any intercept comes last.

    `scales` are typical curvatures, all positive, and `noise` is the rounding of the gradient.
    """

    gradient: Floats
    hessian: Curvature
    scales: Floats
    ridge: Floats | float = 0.0
    noise: Floats | float = 0.0


class Subproblem(MethodOfMultipliers):
    """Finds the `step` from w, and the multipliers `z`.

    A proximal term, which fades as the sharpness grows, keeps singular systems definite. Once the
    sharpness is at its limit, `boosts` are further factors on it: for that term, and for the rows.
    """

    def __init__(
        self, quadratic: Quadratic, hinges: Hinges, w: Floats, system: NewtonSystem
    ) -> None:
        self.quadratic, self.hinges, self.w, self.system = quadratic, hinges, w, system
        self.step, self.z = np.zeros(len(quadratic.scales)), np.zeros(len(hinges.low))
        self.is_solved, self._excess, self.boosts = False, math.inf, [1.0, 1.0]
        self._gradient, self._t = quadratic.gradient, hinges.at(w)
        # Where every coefficient is zero, the gradient's rounding is all that gives them a scale.
        self._sizes = np.maximum(np.abs(w), (quadratic.noise / quadratic.scales)[: len(w)])
        self._roots = np.sqrt(quadratic.scales)
        self._sigma = hinges.dual_steps(quadratic.scales[: len(w)])

    @property
    def errors(self) -> Floats:
        """What rounding leaves in each coefficient."""
        return rounding_of(self._sizes, self._roots[: len(self.w)])

    def resume(self, earlier: Any) -> None:
        """Start from the multipliers of an earlier subproblem, whose solution is near."""
        # A high sharpness magnifies their rounding, so it must climb again.
        self.z, self.sharpness = earlier.z, math.sqrt(earlier.sharpness)
        self.boosts = [math.sqrt(boost) for boost in earlier.boosts]

    def solve(self, most_steps: int = MOST_ROUNDS * MOST_STEPS) -> int:
        """Run the rounds, and count Newton's steps."""
        n_steps = 0
        for _ in range(MOST_ROUNDS):
            n_steps += self.advance(most_steps - n_steps)
            if self.is_solved or n_steps >= most_steps:
                break
        return n_steps

    def coef(self) -> Floats:
        """w after the step, with its zeros, limits and equal pairs made exact."""
        return self.hinges.snapped(self.w + self.step[: len(self.w)], VISIBLE * self.errors)

    def terms(self) -> list[Term]:
        hinges, sigma = self.hinges, self.sharpness * self.boosts[1] * self._sigma
        return [Clipped((hinges.low, hinges.high), hinges.map, sigma, self.z, self._t)]

    def begin_round(self) -> Round:
        quadratic, zeros = self.quadratic, np.zeros(len(self.step))
        # With no limits, a clipped term is a square.
        damping = quadratic.ridge + self._damping()
        square = Clipped((-np.inf, np.inf), Identity(len(zeros)), damping, zeros, zeros)
        parts = quadratic.hessian, self._gradient, [*self.terms(), square], quadratic.scales
        return MappedRound(self.system, *parts, norm(self.noise() / self._roots))

    def end_round(self, finished: Round) -> float:
        moved, p = finished.moved, len(self.w)
        self.step, self.z = self.step + moved, finished.terms[0].multiplier
        self._sizes = np.maximum(self._sizes, np.abs(self.w + self.step[:p]))
        # By increments, since the sharpness would magnify the rounding of a fresh product.
        self._t = self._t + self.hinges.map.combine(moved[:p])
        self._gradient = self._gradient + self.quadratic.hessian.times(moved)
        self._gradient += self.quadratic.ridge * moved
        before, self._excess = self._excess, self._error_over_rounding(finished)
        # The rounding is an estimate. Chasing it along a flat direction would end in overflow.
        self.is_solved = self._excess <= 1 or before / 2 < self._excess <= VISIBLE / 2
        if self.sharpness == MOST_SHARPNESS:
            self._rebalance(finished)
        return MOST_SHARPNESS

    def _error_over_rounding(self, finished: Round) -> float:
        """At the minimum the gradient is zero, and a row off its kink has that side's slope."""
        gradient = finished.with_terms(self._gradient) - finished.terms[-1].multiplier
        is_wrong = np.where(self._t > 0, self.z < self.hinges.high, self.z > self.hinges.low)
        errors = np.abs(np.concatenate([self._t * is_wrong, gradient]))
        rounding = np.concatenate([self.hinges.rounding(self.errors), self.noise()])
        return float(np.max(errors / np.where(rounding > 0, rounding, 1)))

    def _rebalance(self, finished: Round) -> None:
        """Boost whichever of x and z still moves more. If Newton's steps suffer, the other pays."""
        slower = int(finished.terms[0].squared_move() > inner(self._damping(), finished.moved**2))
        self.boosts[slower] = min(self.boosts[slower] * MOST_GROWTH, MOST_SHARPNESS)
        if finished.n_steps > 2:
            self.boosts[1 - slower] = min(self.boosts[1 - slower], 1 / self.boosts[slower])

    def _damping(self) -> Floats:
        return self.quadratic.scales / (self.sharpness * self.boosts[0])

    def noise(self) -> Floats:
        """The rounding of the whole gradient."""
        terms = self._roots * inner(self._roots, np.abs(self.step))
        terms[: len(self.w)] += np.abs(self.z) @ self.hinges.magnitudes
        return self.quadratic.noise + ROUNDING * terms


def proximal(hinges: Hinges, w: Floats, z: Floats, scales: Floats, system: NewtonSystem) -> Floats:
    """The proximal map of h(Mw) at w + M.T @ z / scales, in the metric of the scales."""
    quadratic = Quadratic(-hinges.map.products(z), Diagonal(scales), scales)
    subproblem = Subproblem(quadratic, hinges, w, system)
    subproblem.z = z
    subproblem.solve()
    return subproblem.coef()
